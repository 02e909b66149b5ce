"""Subsets, selectors, and the codings of a regression."""

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close, chain, sample

from fastew import InputError, Survey

DATA = sample(500).assign(age=np.arange(500) % 70 + 15)
SURVEY = chain(DATA, weights="d", cluster="psu", strata="stratum")


@pytest.mark.parametrize(
    ("selector", "rule"),
    [
        ("18-29", "18 <= age <= 29"),
        ("18 to 24 years", "18 <= age <= 24"),
        ("65+", "age >= 65"),
        ("> 60", "age > 60"),
        ("under 18", "age < 18"),
        ("65 years and over", "age >= 65"),
        ([20, "30 – 39", ["<= 16"]], "age == 20 or 30 <= age <= 39 or age <= 16"),
    ],
)
def test_a_subset_is_a_domain(selector, rule):
    whole = chain(
        DATA.assign(inside=DATA.eval(rule)),
        weights="d",
        cluster="psu",
        strata="stratum",
        small_sample=True,
    )
    part = whole.subset({"age": selector})
    for statistic in (
        lambda s, **by: s.total("z", **by),
        lambda s, **by: s.quantile("z", 0.5, **by),
    ):
        expected = statistic(whole, by="inside").iloc[1:, 1:].reset_index(drop=True)
        pd.testing.assert_frame_equal(statistic(part), expected)
    weights = whole.weights()[DATA.eval(rule)]
    assert_close(part.deff, len(weights) * (weights**2).sum() / weights.sum() ** 2, 1e-12)


def test_a_subset_that_cannot_be_meant():
    with pytest.raises(InputError, match="no value 'sprung'; nearest: 'spring'"):
        SURVEY.subset({"wave": "sprung"})
    with pytest.raises(InputError, match="Weight first"):
        SURVEY.subset({"wave": "spring"}).trim(upper=2)


def least_squares(*columns):
    root = np.sqrt(SURVEY.weights())
    return np.linalg.lstsq(
        np.column_stack(columns) * root[:, np.newaxis], DATA["z"] * root, rcond=None
    )[0]


@pytest.mark.parametrize("formula", ["z ~ {} - 1", "z ~ 0 + {}", "z ~ -1 + {}"])
def test_no_intercept(formula):
    assert_close(
        SURVEY.glm(formula.format("x"), family="linear")["estimate"],
        least_squares(DATA["x"]),
        1e-10,
    )
    columns = ["estimate", "se"]
    assert_close(
        SURVEY.glm(formula.format("opinion"), family="linear")[columns],
        SURVEY.mean("z", by="opinion")[columns],
        1e-9,
    )


def test_a_chosen_reference_level():
    found = SURVEY.glm("z ~ opinion", family="linear", reference={"opinion": "unsure"})
    expected = SURVEY.difference("z", by="opinion", reference="unsure")
    assert_close(found[["estimate", "se"]][1:], expected[["estimate", "se"]], 1e-9)


def test_a_number_on_any_origin():
    far = Survey(DATA.assign(age=DATA["age"] + 1.7e9), weights="d").glm(
        "z ~ age * x + age * a", family="linear"
    )
    near = Survey(DATA, weights="d").glm("z ~ age * x + age * a", family="linear")
    slopes = near["term"].str.contains("age")
    np.testing.assert_allclose(
        far[slopes][["estimate", "se"]], near[slopes][["estimate", "se"]], rtol=1e-8
    )
    one, x, age = np.ones(500), DATA["x"], DATA["age"]
    assert_close(
        SURVEY.glm("z ~ x * age", family="linear")["estimate"],
        least_squares(one, x, age, x * age),
        1e-9,
    )
    assert_close(
        SURVEY.glm("z ~ x:age", family="linear")["estimate"], least_squares(one, x * age), 1e-9
    )
