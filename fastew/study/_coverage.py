"""How often 95% intervals cover, by default and with `small_sample`, where that is hard."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from fastew import FastewError
from fastew.study import _design_trials, _outcome_trials, _poll_trials
from fastew.study._scoring import scores
from fastew.study._trials import Trial


def run(replications: int, seed: int, advance: Callable[[int], None]) -> pd.DataFrame:
    """A row for each case, with the correction and without. See `summary`."""
    rng = np.random.default_rng(seed)
    country = _poll_trials.Country(rng)
    results = []
    for number in range(replications):
        for trial in _trials(rng, country):
            try:
                found = [trial.outcome(small_sample) for small_sample in (False, True)]
            except FastewError:  # a sample that cannot be weighted is counted out
                continue
            results += [frame.assign(number=number) for frame in found]
        advance(1)
    return summary(pd.concat(results, ignore_index=True))


def _trials(rng: np.random.Generator, country: _poll_trials.Country) -> Iterator[Trial]:
    yield from _poll_trials.polls(rng, country)
    yield from _poll_trials.healthy_book(rng)
    yield from _design_trials.clusters(rng)
    yield from _design_trials.response(rng, 0.5)
    yield from _design_trials.response(rng, 1)
    yield from _design_trials.areas(rng, 50)
    yield from _design_trials.areas(rng, 12)
    yield from _design_trials.thin_margins(rng)
    yield from _design_trials.domain_in_few_clusters(rng)
    yield from _outcome_trials.rare_counts(rng)
    yield from _outcome_trials.skewed_means(rng)


def summary(outcomes: pd.DataFrame) -> pd.DataFrame:
    """The scores and mean width of each case, from its trials' outcomes and their `number`.

    `warns` is the share of intervals that came with a warning, and `silent_misses` the share that
    missed and came with none. A missing interval counts as a miss.
    """
    by = ["case", "small_sample"]
    is_covered = outcomes["truth"].between(outcomes["ci_low"], outcomes["ci_high"])
    groups = outcomes.assign(
        width=outcomes["ci_high"] - outcomes["ci_low"],
        is_silent_miss=~is_covered & ~outcomes["warned"],
    ).groupby(by, sort=False)
    extra = groups.agg(
        width=("width", "mean"),
        samples=("number", "nunique"),
        warns=("warned", "mean"),
        silent_misses=("is_silent_miss", "mean"),
    )
    return scores(outcomes, by).join(extra, on=by)
