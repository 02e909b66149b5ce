"""Every step and smooth statistic against finite differences, in seeded random chains."""

import numpy as np
import pandas as pd
import pytest
from support import naive
from support.samples import assert_close, population, sample

from fastew import Survey
from fastew._base.errors import collected_warnings

TARGETS = population()
SHARES = {"a": {"x": 30, "y": 45, "z": 25}, "b": {1: 0.45, 2: 0.55}}
MODELS = {
    "logistic": lambda s: s.equivalent("y ~ a + b + c", TARGETS),
    "labelled response": lambda s: s.equivalent("wave ~ a * b", TARGETS),
    "linear": lambda s: s.equivalent("z ~ a * b + c", TARGETS, family="linear"),
    "pooled": lambda s: s.equivalent("share ~ a + (1 | b:c)", TARGETS, sd=0.6),
    "pooled linear": lambda s: s.equivalent("z ~ b + (1 | c)", TARGETS, family="linear", sd=0.3),
}
ADJUSTMENTS = {
    "rake": lambda s: s.rake(TARGETS, on=[("a", "b"), "c"], tol=1e-13),
    "rake to shares": lambda s: s.rake(SHARES, tol=1e-13),
    "rake by": lambda s: s.rake(SHARES, by="wave", tol=1e-13),
    "poststratify": lambda s: s.poststratify(TARGETS, on=["a", "b"]),
    "linear calibration": lambda s: s.calibrate(TARGETS, on=["a", "c"]).positive(),
    "logit calibration": lambda s: s.calibrate(SHARES, method="logit", ratio_bounds=(0.2, 6)),
    "ratio bounds": lambda s: s.calibrate(SHARES, method="raking", ratio_bounds=(0.5, 2.6)),
}
BOUNDED = {
    "trim": lambda s: s.trim(lower=0.4, upper=1.8),
    "trim and rake": lambda s: s.trim(upper=2).rake(SHARES, tol=1e-13),
    "bounded rake": lambda s: s.rake(TARGETS, on=["a", "b"], bounds=(0.4, 2.2)),
    "bounded rake to shares": lambda s: s.rake(SHARES, by="wave", bounds=(0.4, 2.2)),
    "bounded calibration": lambda s: s.calibrate(SHARES, bounds=(0.4, 2.2)),
}


def nudged(data, measure, rows, step=1e-4):
    """d·∂measure/∂d for each of the rows."""

    def at(row, change):
        return measure(data.assign(d=data["d"] * (1 + change * (data.index == row))))

    return np.array([(at(row, step) - at(row, -step)) / (2 * step) for row in rows])


def random_chain(seed):
    """Seeds 0 to 6 between them use every step."""
    rng = np.random.default_rng(seed)
    steps = [lambda s: s.nonresponse("responded", by="b")] * (seed % 2)
    steps += [list(MODELS.values())[seed % len(MODELS)], Survey.positive]
    steps += [list(ADJUSTMENTS.values())[seed % len(ADJUSTMENTS)]]
    steps += [rng.choice([*list(ADJUSTMENTS.values())[:4], *MODELS.values()])] * int(
        rng.integers(2)
    )

    def run(data, **design):
        survey = Survey(data, **design)
        for step in steps:
            survey = step(survey)
        return survey

    return run


@pytest.mark.parametrize("base", [True, False])
@pytest.mark.parametrize("length", [1, 2, 3])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_influence_values_of_each_chain(model, length, base):
    data = sample(120, seed=3, skew=1.7)
    data["d"] = data["d"] if base else 1.0

    def run(data, weights="d"):
        survey = MODELS[model](Survey(data, weights=weights))
        for step in [Survey.positive, ADJUSTMENTS["rake to shares"]][: length - 1]:
            survey = step(survey)
        return survey

    with collected_warnings():
        slopes = nudged(data, lambda d: np.average(d["x"], weights=run(d).weights()), data.index)
        assert_close(run(data, "d" if base else None).influence("x"), len(data) * slopes, 1e-6)


def by_hand(data):
    """The same statistics as functions of the weights, in plain NumPy."""
    z, x, y = (data[name].to_numpy() for name in "zxy")
    has_x, x = ~np.isnan(x), np.nan_to_num(x)
    waves, opinions, a, b = (
        pd.get_dummies(data[name]).to_numpy(float).T for name in ("wave", "opinion", "a", "b")
    )
    linear = np.column_stack([np.ones(len(x)), x, *a[1:]])
    logistic = np.column_stack([np.ones(len(x)), x, waves[1], x * waves[1]])

    def estimates(survey):
        w = survey.weights()
        v, beta = w * has_x, np.zeros(4)
        for _ in range(12):
            p = 1 / (1 + np.exp(-logistic @ beta))
            beta += np.linalg.solve(
                (logistic.T * v * p * (1 - p)) @ logistic, logistic.T @ (v * (y - p))
            )
        means = a @ (v * x) / (a @ v)
        parts = [
            waves @ (w * z) / (waves @ w),
            ((waves * w) @ opinions.T / (waves @ w)[:, np.newaxis]).ravel(),
            [v @ x, *opinions @ w],
            b @ (v * x) / (b @ (v * z)),
            means[[1, 2, 2]] - means[[0, 0, 1]],
            np.linalg.solve((linear.T * v) @ linear, linear.T @ (v * z)),
            beta,
            survey.model.estimate("b", variance="model")["estimate"],
        ]
        return np.concatenate(parts)

    return estimates


@pytest.mark.parametrize("seed", range(7))
@pytest.mark.slow
def test_standard_errors_of_every_smooth_statistic_under_every_design(seed):
    data, run = sample(120, seed=seed, skew=1.15), random_chain(seed)
    data.loc[::9, "x"] = np.nan

    def table(survey):
        frames = [
            survey.mean(["z", "opinion"], by="wave"),
            survey.total(["x", "opinion"]),
            survey.ratio("x", "z", by="b"),
            survey.difference("x", by="a"),
            survey.glm("z ~ x + a", family="linear"),
            survey.glm("y ~ x * wave", family="logistic"),
            survey.model.estimate("b", variance="design"),
        ]
        return np.concatenate([frame[["estimate", "se"]].to_numpy() for frame in frames])

    with collected_warnings():
        estimates = by_hand(data)
        u = nudged(data, lambda d: estimates(run(d, weights="d")), data.index)
        # Odd seeds have nonresponse, whose variance an fpc must not shrink. See test_designs.py.
        fraction = 1e-12 if seed % 2 else 0.2
        designs = [
            ({}, ()),
            ({"strata": "stratum"}, (data["stratum"],)),
            (
                {"strata": "stratum", "cluster": "psu", "fpc": "f"},
                (data["stratum"], data["psu"], fraction),
            ),
        ]
        for design, columns in designs:
            survey = run(data.assign(f=fraction), weights="d", **design)
            covariance = naive.design_covariance(u, *columns)
            found = table(survey)
            np.testing.assert_allclose(found[:, 0], estimates(survey), rtol=1e-9)
            np.testing.assert_allclose(found[:, 1], covariance.diagonal() ** 0.5, rtol=2e-6)
            assert_close(survey.covariance("z", by="wave"), covariance[:2, :2], 2e-6)


@pytest.mark.parametrize("step", BOUNDED)
@pytest.mark.slow
def test_bounded_steps(step):
    """A record at a bound ignores its base weight, so there the number of its copies is nudged."""
    data = sample(200, seed=1, skew=1.2)

    def run(data):
        return BOUNDED[step](
            MODELS["logistic"](
                Survey(data, weights="d").nonresponse("responded", by="a")
            ).positive()
        )

    def total(weights):
        return weights @ data["x"]

    survey = run(data)
    chain = survey._state.chain.for_replicates
    cell = chain.source.cell_of_records(chain.cells)
    assert any(step.at_bound is not None and step.at_bound.any() for step in chain.applied[4:])

    def with_copies(row, change):
        d = data["d"] * (1 + change * (data.index == row))
        sums = np.array([np.bincount(cell, d), np.bincount(cell, d * data["y"])])
        weights = d * chain.recompute(sums)[cell]
        return np.array([total(weights), total(weights) / weights.sum()])

    u = np.array([(with_copies(row, 1e-5) - with_copies(row, -1e-5)) / 2e-5 for row in data.index])
    assert_close(survey.influence("x"), len(data) * u[:, 1], 1e-6)
    assert_close(survey.total("x")["se"] ** 2, naive.design_covariance(u[:, 0]), 1e-6)
    free = np.flatnonzero(~chain.applied[4].at_bound[cell])[:15]
    slopes = nudged(data, lambda d: np.average(d["x"], weights=run(d).weights()), free, 1e-5)
    assert_close(survey.influence("x")[free], len(data) * slopes, 1e-6)


def test_a_linear_model_of_shares_keeps_a_total_that_is_an_estimate():
    data = sample(100)

    def run(data):
        return Survey(data, weights="d").equivalent("~ a + b", SHARES, family="linear")

    u = nudged(data, lambda d: run(d).weights() @ d["x"], data.index)
    assert_close(run(data).total("x")["se"] ** 2, naive.design_covariance(u), 1e-6)


def test_influence_values_under_separation():
    data = sample(150, seed=2)
    data.loc[data["c"] == "p", "y"] = 1

    def run(data):
        return MODELS["logistic"](Survey(data, weights="d"))

    with collected_warnings():
        slopes = nudged(data, lambda d: np.average(d["x"], weights=run(d).weights()), range(40))
        assert_close(run(data).influence("x")[:40], len(data) * slopes, 1e-6)
