"""What must not change a result: order, types, offsets, dropped rows and later edits."""

import numpy as np
import pandas as pd
import pytest
from support import naive
from support.samples import assert_close, cells, chain, margins, population, sample

import fastew
from fastew import FastewWarning, Population, Survey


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
