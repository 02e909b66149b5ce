"""The paper's weights, against its formulas and against finite differences."""

import numpy as np
import pandas as pd
import pytest
from support import naive
from support.samples import FORMULA, assert_close, cells, chain, margins, population, sample

import fastew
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


@pytest.mark.parametrize("seed", range(4))
def test_order_and_type_of_rows_levels_and_labels_change_nothing(seed):
    rng, data, table = np.random.default_rng(seed), sample(seed=seed, skew=1.8), cells()
    plain = chain(data, weights="d")
    order = rng.permutation(len(data))
    other = data.iloc[order].copy()
    other["a"] = pd.Categorical(other["a"], rng.permutation(["x", "y", "z", "unused"]))
    other["b"] = other["b"].astype([float, str, "Int8", object][seed])
    codes = dict(zip("pqrs", rng.permutation([-5, 3, 70_000, 2**40]).tolist(), strict=True))
    other["c"], table["c"] = other["c"].map(codes), table["c"].map(codes)
    other["y"] = [other["y"] == 1, other["y"].map({0: "no", 1: "yes"}), 1 - other["y"], other["y"]][
        seed
    ]
    shuffled = chain(
        other, Population(table.sample(frac=1, random_state=seed), count="n"), weights="d"
    )
    assert_close(shuffled.weights(), plain.weights()[order], 1e-9)
    assert_close(shuffled.mean("z")["se"], plain.mean("z")["se"], 1e-9)


@pytest.mark.parametrize("design", [{}, {"weights": "d", "strata": "stratum"}, {"cluster": "psu"}])
@pytest.mark.parametrize("shift", [1e9, -1e9])
def test_a_shifted_outcome_keeps_its_standard_error(shift, design):
    data = sample().assign(far=lambda t: t["z"] + shift)
    survey = chain(data, **design)
    near, far = (survey.mean(name, by="wave") for name in ("z", "far"))
    assert_close(far["se"], near["se"], 1e-6)
    assert_close(far["estimate"] - shift, near["estimate"], 1e-6)
    assert_close(Survey(data).total("far")["se"], data["z"].std() * len(data) ** 0.5, 1e-6)
    models = (
        Survey(data).equivalent(f"{name} ~ a", population(), family="linear").model
        for name in ("z", "far")
    )
    assert_close(*(model.cov for model in models), 1e-6)


def test_dropping_rows_is_the_same_as_leaving_them_out():
    data = sample()
    data.loc[:4, "a"], data.loc[3:9, "c"], data.loc[20, "y"], data.loc[30, "wave"] = (
        None,
        "?",
        np.nan,
        None,
    )
    targets = {"wave": {"spring": 0.4, "autumn": 0.6}}
    with pytest.warns(FastewWarning, match="Weight 0 was given to 1[12] rows"):
        survey = chain(data, missing="drop").rake(targets)
    kept = ~data.index.isin([*range(10), 20, 30])
    clean = chain(data[kept]).rake(targets)
    assert (survey.weights()[~kept] == 0).all()
    assert_close(survey.weights("sample")[kept], clean.weights("sample"), 1e-12)
    assert_close(survey.influence("z")[kept], clean.influence("z"), 1e-9)
    pd.testing.assert_frame_equal(survey.mean("z"), clean.mean("z"), rtol=1e-10)


def test_steps_and_later_edits_leave_a_survey_as_it_was():
    data, table = sample(), cells()
    survey, targets = Survey(data), Population(table, count="n")
    data.loc[:, "a"], data["z"], table.loc[:, "n"] = "x", 0.0, 1
    raked = survey.rake(targets, on=["a"])
    assert_close(raked.weights(), naive.rake(sample(), np.ones(400), margins(cells(), "a")), 1e-12)
    assert (survey.weights() == 1).all()
    assert_close(survey.mean("z")["estimate"], sample()["z"].mean(), 1e-12)
    assert "weight" in raked.attach()
    assert "weight" not in data


def test_a_population_of_units_is_one_of_cells():
    table = cells()
    units = fastew.Population(table.loc[table.index.repeat(table["n"])], count=None)
    halves = Population(pd.concat([table, table]).assign(n=lambda t: t["n"] / 2), count="n")
    for targets in (units, halves):
        assert_close(chain(sample(), targets).weights(), chain(sample()).weights(), 1e-12)
