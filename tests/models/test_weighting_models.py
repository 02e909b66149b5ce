"""What every step that fits a model must do alike."""

import numpy as np
import pytest
from support.samples import assert_close, cells, margins, population, sample

from fastew import FastewWarning, Population, Survey

PEOPLE = sample(4000).assign(t=lambda rows: rows["z"].round().clip(7, 13) - 10)
PEOPLE = PEOPLE.assign(t2=PEOPLE["t"] ** 2, twice=2 * PEOPLE["t"], year=PEOPLE["t"] + 2018)
PEOPLE["year2"], CHOSEN = PEOPLE["year"] ** 2, PEOPLE["share"] > 0.6
CENSUS, ANSWERED = Population(PEOPLE, count=None), Survey(PEOPLE.assign(chosen=CHOSEN))
STEPS = {
    "rake": lambda x: Survey(PEOPLE[CHOSEN]).rake(CENSUS, model=f"y ~ {x}"),
    "logistic": lambda x: Survey(PEOPLE[CHOSEN]).equivalent(f"y ~ {x}", CENSUS).positive(),
    "linear": lambda x: Survey(PEOPLE[CHOSEN]).equivalent(f"y ~ {x}", CENSUS, family="linear"),
    "propensity": lambda x: Survey(PEOPLE[CHOSEN]).propensity(f"~ {x}", CENSUS),
    "nonresponse": lambda x: ANSWERED.nonresponse("chosen", model=f"~ {x}"),
}


@pytest.mark.parametrize("terms", ["b + numeric(X) + numeric(X2)", "b * numeric(X) + numeric(X2)"])
@pytest.mark.parametrize("step", STEPS)
def test_a_large_offset_changes_nothing(step, terms):
    found, expected = (STEPS[step](terms.replace("X", name)) for name in ("year", "t"))
    assert_close(found.weights(), expected.weights(), 1e-6)
    assert_close(found.mean("x")["se"], expected.mean("x")["se"], 1e-6)


def test_coefficients_are_those_of_the_numbers_as_given():
    rows = PEOPLE[CHOSEN]
    x = np.column_stack([np.ones(len(rows)), rows["b"] == 2, rows["year"]])
    expected = np.linalg.lstsq(x, rows["y"])[0]
    assert_close(STEPS["linear"]("b + numeric(year)").model.coef / expected, [1, 1, 1], 1e-8)


@pytest.mark.parametrize("step", STEPS)
def test_a_term_that_drops_out_is_named(step):
    with pytest.warns(FastewWarning, match="twice.* drops out"):
        STEPS[step]("b + numeric(t) + numeric(twice)")


@pytest.mark.parametrize(
    ("formula", "absent"),
    [("z ~ a + b + (1 | a:b)", "a == 'z' and b == 2"), ("z ~ b + (1 | a)", "a == 'x'")],
)
def test_a_pooled_level_may_lack_respondents_under_margins_too(formula, absent):
    survey, table = Survey(sample().query(f"not ({absent})")), cells()
    given = {**margins(table, "ab"), ("a", "b"): table.groupby(["a", "b"])["n"].sum().to_dict()}
    found, expected = (
        survey.equivalent(formula, targets, family="linear", sd=0.3)
        for targets in (given, population())
    )
    assert_close(found.weights(), expected.weights(), 1e-10)
    assert_close(found.model.effects.sort_index(), expected.model.effects.sort_index(), 1e-9)


def test_a_reference_with_relative_weights_is_warned_of():
    relative, few = PEOPLE.assign(d=PEOPLE["d"] / PEOPLE["d"].mean()), Survey(PEOPLE[:200])
    for reference in (Survey(relative, weights="d"), Population(relative, count="d")):
        with pytest.warns(FastewWarning, match="4,000 rows have weights that sum to only 4,000"):
            few.propensity("~ a + b", reference)
    assert few.propensity("~ a + b", Survey(PEOPLE, weights="d")).summary().warnings == []
