"""Multilevel models. mgcv and lme4 check the fits in test_r, and test_derivatives the errors."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import naive
from support.samples import FORMULA, assert_close, cells, population, sample

from fastew import FastewWarning, InputError, Population, Survey

POOLED = "y ~ a + b + (1 | c)"


@pytest.mark.parametrize("family", ["logistic", "linear"])
@pytest.mark.parametrize(("sd", "terms"), [(1e4, "abc"), (1e9, "abc"), (1e-5, "ab"), (0, "ab")])
def test_extreme_standard_deviations(sd, terms, family):
    data = sample(skew=1.3)
    survey = Survey(data).equivalent(POOLED, population(), family=family, sd=sd)
    expected = naive.Paper(data, cells(), list(terms), logistic=family == "logistic").raw()
    assert_close(survey.weights("raw"), expected, 1e-6)


def test_an_empty_level_is_predicted_from_the_rest():
    data, table = sample().query("c != 's'"), cells()
    survey = Survey(data).equivalent(POOLED, population(), sd={"c": 0.5})
    model, (x, x_pop) = survey.model, naive.dummies(data, table, ["a", "b"])
    assert model.effects["c[s]"] == 0
    x, x_pop = (
        np.hstack([m, t[["c"]].to_numpy() == list("pqrs")]) for m, t in ((x, data), (x_pop, table))
    )
    beta = np.concatenate([model.coef, model.effects])
    penalty, p = np.diag([0.0] * 4 + [4.0] * 4), expit(x @ beta)
    assert np.abs(x.T @ (data["y"] - p) - penalty @ beta).max() < 1e-9

    found, information = model.estimate("c"), (x.T * p * (1 - p)) @ x + penalty
    for row in found.itertuples():
        q, p = (table["n"] * (table["c"] == row.c)).to_numpy(), expit(x_pop @ beta)
        gradient = x_pop.T @ (q * p * (1 - p)) / q.sum()
        assert row.estimate == pytest.approx(q @ p / q.sum(), rel=1e-10)
        assert row.se**2 == pytest.approx(
            gradient @ np.linalg.solve(information, gradient), rel=1e-9
        )
        assert 0 < row.ci_low < row.estimate < row.ci_high < 1
        assert row.n == (data["c"] == row.c).sum()
    with pytest.warns(
        FastewWarning, match="'c' has levels with no respondents, so it is not among"
    ):
        raked = survey.positive().rake(population())
    assert raked.balance(population(), on=["a", "b"])["difference"].abs().max() < 1e-10
    with pytest.raises(InputError, match="'c' has no respondents"):
        survey.positive().rake(population(), on="c")


def test_a_zero_estimate_is_an_ordinary_result():
    rows = sample(100)
    data = pd.concat([rows.assign(c=level) for level in "pqrs"])
    survey = Survey(data).equivalent(POOLED, population())
    assert survey.model.sd.to_dict() == {"c": 0}
    assert_close(survey.weights("raw"), naive.Paper(data, cells(), ["a", "b"]).raw(), 1e-9)


@pytest.mark.parametrize(("family", "response"), [("logistic", "y"), ("linear", "z")])
def test_estimated_standard_deviations_can_be_given_back(family, response):
    survey, formula = Survey(sample(), weights="d"), f"{response} ~ b + (1 | a) + (1 | c)"
    first = survey.equivalent(formula, population(), family=family)
    again = survey.equivalent(formula, population(), family=family, sd=first.model.sd)
    assert (first.model.sd > 0).all()
    assert_close(again.weights(), first.weights(), 1e-10)


@pytest.mark.parametrize("in_sample", [True, False])
def test_a_cell_level_number_comes_from_the_population(in_sample):
    votes = {"p": 0.31, "q": 0.44, "r": 0.52, "s": 0.7}
    data, table = (frame.assign(vote=frame["c"].map(votes)) for frame in (sample(), cells()))
    paper = naive.Paper(data.assign(y=data["y"]), table, ["a"])
    paper.x, paper.x_pop = (
        np.column_stack([m, t["vote"]]) for m, t in ((paper.x, data), (paper.x_pop, table))
    )
    formula = "y ~ a + numeric(vote)" + ("" if in_sample else " + (1 | c)")
    survey = Survey(data if in_sample else sample())
    fitted = survey.equivalent(formula, Population(table, count="n"), sd=None if in_sample else 0)
    beta = fitted.model.coef.to_numpy()
    assert fitted.model.coef.index[-1] == "vote"
    assert np.abs(paper.x.T @ (paper.y - paper.mean(paper.x, beta))).max() < 1e-9
    assert_close(fitted.weights("raw"), paper.raw(beta), 1e-9)


def test_pooling_ends_separation():
    data = sample().assign(y=lambda t: t["y"].mask(t["c"] == "p", 0))
    with pytest.warns(FastewWarning, match="Pool the term"):
        Survey(data).equivalent(FORMULA, population())
    assert -8 < Survey(data).equivalent(POOLED, population()).model.effects["c[p]"] < -1


def test_replicates_hold_the_standard_deviations_fixed():
    data, design = sample(800), {"weights": "d", "cluster": "psu"}
    survey = Survey(data, **design).equivalent(POOLED, population())
    without_first = data.assign(d=data["d"] * (data["psu"] != 0))
    # The penalty's scale is set by the full sample's 800 rows, of which 640 are left.
    sd = survey.model.sd * (800 / 640) ** 0.5
    expected = Survey(without_first, **design).equivalent(POOLED, population(), sd=sd)
    assert_close(survey.replicates("jackknife")[:, 0], expected.weights(), 1e-9)
