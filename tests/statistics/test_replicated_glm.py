"""Regressions under replicates, whether they borrow the full fit's curvature or use their own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support.replicates import COUNT, errors, published, with_columns
from support.samples import population, sample

import fastew
from fastew import FastewWarning, Survey
from fastew._kernels.methods import forcing


def newton(x, y, weights, family):
    """A regression with dense matrices, from 0."""
    beta = np.zeros(x.shape[1])
    for _ in range(25):
        mean = x @ beta if family == "linear" else 1 / (1 + np.exp(-x @ beta))
        variance = 1 if family == "linear" else mean * (1 - mean)
        beta += np.linalg.solve(x.T * (weights * variance) @ x, x.T @ (weights * (y - mean)))
    return beta


def told(work):
    """The result, and the words of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(each.message) for each in caught]


def _levels(data, name):
    return pd.get_dummies(data[name]).to_numpy(float)


MATRICES = {
    "a + c": lambda d: [np.ones(len(d)), *_levels(d, "a").T[1:], *_levels(d, "c").T[1:]],
    "a + x": lambda d: [np.ones(len(d)), *_levels(d, "a").T[1:], d["x"]],
    "a:x": lambda d: [np.ones(len(d)), *(_levels(d, "a").T * d["x"].to_numpy())],
    "0 + x": lambda d: [d["x"]],
}


@pytest.mark.parametrize("terms", MATRICES)
@pytest.mark.parametrize(("family", "response"), [("logistic", "y"), ("linear", "z")])
def test_regressions_are_those_of_each_replicate(terms, family, response):
    data = with_columns(sample(401), (0.0, 1.0, 2.0))
    data.loc[::13, response] = np.nan
    survey = published(data).rake(population(), on=["b", "c"])
    used = data[response].notna().to_numpy()
    x, y = np.array(MATRICES[terms](data)).T[used], data[response].to_numpy()[used]
    full, *others = (
        newton(x, y, weights[used], family)
        for weights in (survey.weights(), *survey.replicates().T)
    )
    for way in ("borrowed", "own"):
        with forcing(refits=way):
            found = survey.glm(f"{response} ~ {terms}", family=family)
        np.testing.assert_allclose(found["se"], errors(full, others), rtol=1e-8)


def test_ordinary_replicates_need_no_fit_of_their_own(monkeypatch):
    data = with_columns(sample(), (0.0, 1.0, 2.0))
    data["r2"] = data["d"]
    with forcing(refits="borrowed"):
        monkeypatch.setattr("fastew._statistics.glm.regression.Regression.recompute", None)
        assert np.isfinite(published(data).glm("y ~ a + x", family="logistic")["se"]).all()


AWKWARD = {
    "a level is gone": (lambda d: d["a"] != "z", True),
    "the reference level is gone": (lambda d: d["a"] != "x", True),
    "two terms coincide": (lambda d: (d["a"] == "z") == (d["wave"] == "spring"), True),
    "a level weighs less than nothing": (lambda d: np.where(d["a"] == "z", -1, 1), True),
    "a level is separated": (lambda d: (d["a"] != "z") | (d["y"] == 1), False),
    "a level is nearly separated": (lambda d: ((d["a"] != "z") | (d["y"] == 1)) + 1e-5, False),
    "some weights are negative": (lambda d: np.where(d.index % 20, 1, -0.5), False),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("formula", ["y ~ a + wave", "y ~ a + wave + x"])
@pytest.mark.parametrize("family", ["logistic", "linear"])
def test_an_awkward_replicate_means_the_same_either_way(name, formula, family):
    data = with_columns(sample(200), count=3)
    multiple, fails = AWKWARD[name]
    data["r1"] *= multiple(data)
    found = {}
    for way in ("borrowed", "own"):
        with forcing(refits=way):
            found[way] = told(lambda: published(data).glm(formula, family=family))
    assert found["borrowed"][1] == found["own"][1]
    assert any("1 of 3 replicates failed" in each for each in found["borrowed"][1]) == fails
    np.testing.assert_allclose(found["borrowed"][0]["se"], found["own"][0]["se"], rtol=1e-7)


def test_an_aliased_column_has_no_error_and_spoils_no_other():
    data = with_columns(sample()).assign(twice=lambda d: 2 * d["x"])
    with forcing(refits="borrowed"), pytest.warns(FastewWarning, match="aliased"):
        found = published(data).glm("y ~ x + twice + a", family="logistic").set_index("term")["se"]
    x = np.array(MATRICES["a + x"](data)).T[:, [0, 3, 1, 2]]
    names = ["d", *(f"r{at}" for at in range(COUNT))]
    full, *others = (newton(x, data["y"].to_numpy(), data[w].to_numpy(), "logistic") for w in names)
    assert np.isnan(found["twice"])
    np.testing.assert_allclose(found.drop("twice"), errors(full, others), rtol=1e-8)


@pytest.mark.slow
def test_batches_are_bit_identical_for_any_thread_count():
    survey = Survey(sample(70_000), weights="d").rake(population(), on="c", bounds=(0.1, 6))
    replicated = survey.with_replicates("bootstrap", count=40, seed=1)
    few = (
        Survey(sample())
        .rake(population(), on=["b", "c"])
        .with_replicates("bootstrap", count=300, seed=1)
    )
    found = set()
    for count in (1, 3, None):
        fastew.set_threads(count)
        tables = [each.glm("y ~ a + x", family="logistic") for each in (replicated, few)]
        tables.append(replicated.quantile("z", 0.5, by="a"))
        found.add(pd.concat(tables)["se"].to_numpy().tobytes())
    assert len(found) == 1
