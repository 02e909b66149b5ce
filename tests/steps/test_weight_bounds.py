"""Bounds in the weights' own units."""

import duckdb
import numpy as np
import pytest
from support.differences import assert_influences
from support.samples import assert_close, population, sample

from fastew import ConvergenceError, FastewWarning, InputError, Survey

DATA, SHARES = sample(), {"a": {"x": 30, "y": 45, "z": 25}, "b": {1: 45, 2: 55}}
MEAN = DATA["d"].mean()
STEPS = {
    "rake": lambda s, **bounds: s.rake(SHARES, **bounds),
    "calibrate": lambda s, **bounds: s.calibrate(SHARES, **bounds),
    "trim": lambda s, bounds=(None, None), **own: s.trim(lower=bounds[0], upper=bounds[1], **own),
}


@pytest.mark.parametrize("step", STEPS)
def test_they_are_bounds_times_the_mean_weight(step):
    survey = Survey(DATA, weights="d")
    expected = STEPS[step](survey, bounds=(0.5, 2)).weights()
    for options in (
        {"weight_bounds": (0.5 * MEAN, 2 * MEAN)},
        {"weight_bounds": (0.5 * MEAN, 9 * MEAN), "bounds": (0.1, 2)},
    ):
        assert_close(STEPS[step](survey, **options).weights(), expected, 1e-9)
    lazy = Survey(duckdb.connect().from_df(DATA), weights="d")
    assert_close(STEPS[step](lazy, **options).attach().df()["weight"], expected, 1e-9)


@pytest.mark.parametrize("bounds", [(None, None), (0.5, None), (None, 1.9)])
@pytest.mark.parametrize("step", STEPS)
def test_they_do_not_move_with_the_total(step, bounds):
    def weigh(data):
        return STEPS[step](Survey(data, weights="d"), bounds=bounds, weight_bounds=(9, 50))

    weights = weigh(DATA).weights()
    free = np.flatnonzero((weights > 1.1 * weights.min()) & (weights < 0.9 * weights.max()))
    assert_influences(weigh, DATA, "z", free[:6])


def test_bounds_that_cannot_hold_are_named():
    survey = Survey(DATA, weights="d")
    with pytest.raises(ConvergenceError, match=r"upper weight bound 60 .*weight_bounds=\(None, "):
        survey.rake(population(), on=["a", "c"], weight_bounds=(None, 60))
    with pytest.raises(ConvergenceError, match="no possible weight within weight_bounds"):
        survey.trim(upper=2, weight_bounds=(100, 200))
    with pytest.raises(InputError, match="weight_bounds takes limits in the weights' own units"):
        survey.trim(lower=5, upper=50)


@pytest.mark.parametrize("step", STEPS)
def test_a_relative_bound_that_no_weight_reaches_is_queried(step):
    with pytest.warns(FastewWarning, match=r"20,000, .* weight_bounds=\(None, 20000\)"):
        STEPS[step](Survey(DATA, weights="d"), bounds=(None, 20_000))


def test_the_method_statement():
    tables = Survey(DATA, weights="d").trim(lower=0.5, weight_bounds=(None, 50)).tables("a")
    assert "trimmed at 0.5 times their mean, and at 50." in tables._layout.notes[0]
