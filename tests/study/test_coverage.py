"""The study of coverage. Its full run is in the docs."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from fastew import Survey
from fastew._base.errors import warn
from fastew.study import _coverage, _design_trials, _outcome_trials, _poll_trials
from fastew.study._trials import Trial


def test_a_miss_is_silent_only_without_a_warning():
    outcomes = pd.DataFrame(
        {
            "ci_low": [-1, -1, 1, 1, np.nan],
            "ci_high": [1, 1, 3, 3, np.nan],
            "warned": [False, True, False, True, True],
            "number": range(5),
        }
    ).assign(case="a", small_sample=True, truth=0.0, estimate=0.0, se=1.0)
    row = _coverage.summary(outcomes).iloc[0]
    assert row[["coverage", "warns", "silent_misses", "samples"]].tolist() == [0.4, 0.6, 0.2, 5]


def test_only_the_estimates_own_warnings_count():
    def noisy(job, *arguments, **options):
        warn("Look out.")
        return job(*arguments, **options)

    sampled = partial(Survey, pd.DataFrame({"y": np.arange(100.0)}))
    in_weighting = Trial("a", 49.5, partial(noisy, sampled))
    in_estimate = Trial("a", 49.5, sampled, lambda survey: noisy(survey.mean, "y"))
    assert not in_weighting.outcome(True)["warned"].item()
    assert in_estimate.outcome(True)["warned"].item()


@pytest.mark.slow
@pytest.mark.parametrize(
    "trials",
    [
        _design_trials.thin_margins,
        _design_trials.domain_in_few_clusters,
        _outcome_trials.rare_counts,
        _outcome_trials.skewed_means,
        _poll_trials.healthy_book,
    ],
)
def test_estimates_centre_on_the_truth_of_their_case(trials):
    rng = np.random.default_rng(0)
    found = pd.concat(trial.outcome(True) for _ in range(25) for trial in trials(rng))
    errors = (found["estimate"] - found["truth"]).groupby(found["case"])
    assert (errors.mean().abs() < 4 * errors.std() / 25**0.5).all()
