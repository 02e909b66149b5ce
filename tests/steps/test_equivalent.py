"""The paper's weights, against its formulas and against finite differences."""

import numpy as np
import pandas as pd
import pytest
from support import naive
from support.samples import FORMULA, assert_close, cells, margins, population, sample

from fastew import FastewWarning, InputError, Population, Survey, study

TERMS = {"a + b + c": ["a", "b", "c"], "a * b + c": ["a", "b", "c", ("a", "b")]}


@pytest.mark.parametrize("base", [None, "d"])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize(
    ("family", "response"), [("logistic", "y"), ("logistic", "share"), ("linear", "z")]
)
def test_against_the_papers_formulas(family, response, terms, base):
    data = sample(skew=1.5)
    paper = naive.Paper(
        data, cells(), TERMS[terms], response, logistic=family == "logistic", d=base and data[base]
    )
    survey = Survey(data, weights=base).equivalent(
        f"{response} ~ {terms}", population(), family=family
    )
    raw = paper.raw()
    assert_close(survey.weights("raw"), raw, 1e-9)
    assert_close(survey.weights(), raw / raw.sum() * cells()["n"].sum(), 1e-9)
    assert_close(survey.weights("sample"), raw / raw.mean(), 1e-9)
    assert_close(survey.ess, raw.sum() ** 2 / (raw**2).sum(), 1e-9)
    assert_close(survey.model.coef, paper.beta, 1e-9)
    assert_close(survey.model.estimate()["estimate"], paper.model_estimate, 1e-9)
    for outcome in (response, "x"):
        psi = paper.influence(data[outcome].to_numpy())
        assert_close(survey.influence(outcome), psi, 1e-6)
        assert_close(survey.plugin_variance(outcome), np.mean(psi**2), 1e-6)
    assert_close(survey.mean("x")["se"] ** 2, np.mean(psi**2) / (len(data) - 1), 1e-6)


@pytest.mark.parametrize("base", [None, "d"])
@pytest.mark.parametrize("family", ["logistic", "linear"])
@pytest.mark.parametrize(("terms", "sd"), [("a * b + c", None), ("a + (1 | c) + (1 | b:c)", 0.4)])
def test_raw_weights_are_the_derivative_in_each_response(terms, sd, family, base):
    data, targets = sample(150), population()

    def fitted(share):
        survey = Survey(data.assign(share=share), weights=base)
        return survey.equivalent(f"share ~ {terms}", targets, family=family, sd=sd)

    def estimate(row, step):
        return (
            fitted(data["share"] + step * (data.index == row)).model.estimate()["estimate"].item()
        )

    slopes = [(estimate(row, 1e-4) - estimate(row, -1e-4)) / 2e-4 for row in range(20)]
    assert_close(fitted(data["share"]).weights("raw")[:20], len(data) * np.array(slopes), 1e-6)


@pytest.mark.parametrize("base", [None, "d"])
def test_floor_and_rake(base):
    data = sample(600, skew=2.2)
    d = data[base].to_numpy() if base else np.ones(len(data))
    raw = naive.Paper(data, cells(), ["a", "b", "c"], d=d).raw()
    assert (raw < 0).any()
    floored = naive.floor(raw, d)
    survey = Survey(data, weights=base).equivalent(FORMULA, population()).positive()
    assert_close(survey.weights(), floored / floored.sum() * cells()["n"].sum(), 1e-9)
    assert_close(
        survey.rake(population()).weights(), naive.rake(data, floored, margins(cells())), 1e-9
    )
    steps = survey.summary().steps
    assert steps["nonpositive"].tolist() == [0, np.mean(raw < 0), 0]
    assert steps["at_bound"].tolist() == [0, 0, np.mean(raw < 0)]


def test_a_linear_model_needs_only_margins_and_no_response():
    data = sample()
    raw = naive.Paper(data, cells(), ["a", "b", "c"], "z", logistic=False)
    for formula in ("~ a + b + c", "z ~ a + b + c"):
        survey = Survey(data).equivalent(formula, margins(cells()), family="linear")
        assert_close(survey.weights("raw"), raw.raw(), 1e-9)
    assert_close(survey.model.estimate()["estimate"], raw.model_estimate, 1e-9)
    to_shares = Survey(data, weights="d").equivalent("~ b", {"b": {1: 40, 2: 60}}, family="linear")
    assert_close(to_shares.total("b")["estimate"], 1.6 * data["d"].sum(), 1e-12)
    with pytest.raises(InputError, match="needs the joint population table"):
        Survey(data).equivalent(FORMULA, margins(cells()))
    with pytest.raises(InputError, match="no margin for 'a:b'"):
        Survey(data).equivalent("~ a * b", margins(cells()), family="linear")


@pytest.mark.parametrize(
    ("labels", "order", "modelled"),
    [
        (["no", "Yes"], None, "Yes"),
        (["pro", "anti"], None, "pro"),
        (["no", "yes"], ["yes", "no"], "no"),
    ],
)
def test_the_later_label_is_one(labels, order, modelled):
    data = sample()
    answers = pd.Series(np.array(labels)[data["y"].astype(int)])
    data["y"] = pd.Categorical(answers, order) if order else answers
    found = Survey(data).equivalent(FORMULA, population()).model.estimate().iloc[0]
    paper = naive.Paper(data.assign(y=answers == modelled), cells(), ["a", "b", "c"])
    assert (found["level"], found["estimate"]) == (modelled, pytest.approx(paper.model_estimate))


def test_model_estimates_by_a_column_outside_the_formula():
    data, table = sample(), cells().assign(region=lambda t: t["c"].isin(["p", "q"]))
    paper = naive.Paper(data, table, ["a", "b", "c"])
    table["people"] = table["n"] * paper.mean(paper.x_pop, paper.beta)
    sums = table.groupby("region")[["people", "n"]].sum()
    found = Survey(data).equivalent(FORMULA, Population(table, count="n")).model.estimate("region")
    assert found["region"].tolist() == [False, True]
    assert_close(found["estimate"], sums["people"] / sums["n"], 1e-9)


@pytest.mark.parametrize("level", ["p", "r"])
@pytest.mark.parametrize("size", [400, 300_000])
def test_separation_gives_the_limit_even_in_the_reference_level(level, size):
    data = sample(size)
    inside = (data["c"] == level).to_numpy()
    data = data[~inside | (np.cumsum(inside) <= 6)].assign(
        y=lambda t: t["y"].mask(t["c"] == level, 1)
    )
    with pytest.warns(FastewWarning, match=rf"Separation.*c\[{level}\]"):
        survey = Survey(data).equivalent(FORMULA, population())
    assert survey.model.converged

    # In the limit the level drops out of the fit, and its weights match its population's Σ e^-η.
    rest, table = (data["c"] != level).to_numpy(), cells()
    others = table[table["c"] != level]
    paper = naive.Paper(data[rest], others, ["a", "b", "c"])
    x, x_pop = naive.dummies(data[~rest], table[table["c"] == level], ["a", "b"])
    slopes = paper.beta[:4]
    gradient = paper.x_pop.T @ (others["n"] * paper.variance(paper.x_pop, paper.beta))
    solved = np.linalg.solve(paper.information(paper.beta, paper.d) * rest.sum(), gradient)
    own = np.exp(-x @ slopes)
    people = table[table["c"] == level]["n"] @ np.exp(-x_pop @ slopes)
    expected = np.empty(len(data))
    expected[rest] = paper.x @ solved
    expected[~rest] = x @ solved[:4] + (people - own @ x @ solved[:4]) / own.sum()
    assert_close(survey.weights("raw"), expected * len(data) / table["n"].sum(), 1e-6)


def test_complete_separation_names_only_the_levels_that_answered_alike():
    data = sample().assign(y=lambda t: (t["a"] == "x") | (t["c"] == "p"))
    with pytest.warns(FastewWarning, match=r"response in a\[x\], c\[p\], 12 cells"):
        Survey(data).equivalent(FORMULA, population())
    with pytest.warns(FastewWarning, match="Separation"):
        survey = Survey(data.assign(y=data["a"] == "x")).equivalent("y ~ a", population())
    assert_close(
        survey.mean("y")["estimate"], margins(cells())["a"]["x"] / cells()["n"].sum(), 1e-9
    )


def test_aliased_columns_are_harmless_while_the_target_is_estimable():
    data, table = sample().assign(copy=lambda t: t["a"]), cells().assign(copy=lambda t: t["a"])
    with pytest.warns(FastewWarning, match="'copy' drops out"):
        survey = Survey(data).equivalent("y ~ a + copy + b + c", Population(table, count="n"))
    assert_close(survey.weights("raw"), naive.Paper(data, table, ["a", "b", "c"]).raw(), 1e-9)
    assert survey.model.coef.isna().loc[lambda gaps: gaps].index.tolist() == ["copy[y]", "copy[z]"]
    table.loc[0, "copy"] = "z"
    with pytest.raises(InputError, match=r"not estimable.*\('x', 'z', 1, 'p'\)"):
        Survey(data).equivalent("y ~ a + copy + b + c", Population(table, count="n"))


def test_the_bias_of_raw_logistic_weights_is_flagged_in_a_large_sample():
    data, table = study.simulate_respondents(300_000, seed=1), study.population_cells()
    targets = Population(table, count="n")
    raw = Survey(data).equivalent(study.FORMULA, targets)
    x, x_pop = naive.dummies(data, table, list(table.columns[:5]))
    gap = np.average(x, 0, raw.weights()) - np.average(x_pop, 0, table["n"])
    shift = gap @ np.linalg.solve(x.T @ x, x.T @ data["y"])
    with pytest.warns(FastewWarning, match=f"do not balance.*about {shift:.2g}"):
        raw.mean("y")
    raked = raw.positive().rake(targets).mean("y").iloc[0]
    assert (
        abs(raked["estimate"] - np.average(table["probability"], weights=table["n"]))
        < 3 * raked["se"]
    )
