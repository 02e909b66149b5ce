"""Formulas expand as in R, within limits, and are never run."""

import pandas as pd
import pytest
from support.samples import population, sample

from fastew import InputError, Population, Survey
from fastew._models.formula import parse


def test_a_column_of_many_real_levels_is_told_the_limit_and_not_called_an_id():
    table = pd.DataFrame({"postcode": [*range(6000)] * 3})
    with pytest.raises(InputError, match="over the limit of 5,000; 'postcode' alone has 6,000"):
        Survey(table).equivalent("~ postcode", Population(table, count=None), family="linear")


def test_too_many_coefficients_are_refused():
    table = pd.MultiIndex.from_product([range(20)] * 3, names=list("abc")).to_frame(index=False)
    with pytest.raises(InputError, match=r"8,001 coefficients, over the limit of 5,000; 'a:b:c'"):
        Survey(table).equivalent("~ a:b:c", Population(table, count=None), family="linear")


@pytest.mark.parametrize(
    "code",
    ["open({!r}, 'w')", "I(open({!r}, 'w'))", "{{open({!r}, 'w')}}", "numeric(open({!r}, 'w'))"],
)
def test_code_in_a_formula_is_never_run(code, tmp_path):
    formula = "y ~ a + " + code.format(str(tmp_path / "made"))
    for use in (
        lambda: Survey(sample()).equivalent(formula, population()),
        lambda: Survey(sample()).glm(formula, family="linear"),
    ):
        with pytest.raises(InputError, match="never runs code"):
            use()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ a * b + c", "a, b, c, a:b"),
        ("y ~ (a + b + c)**2 - b:a", "a, b, c, a:c, b:c"),
        ("y ~ (1 | a:b) + sch.wide + `two words`:a", "sch.wide, two words:a, a:b"),
        ("y ~ 1 + a + a + (a + b):c", "a, a:c, b:c"),
    ],
)
def test_formulas_expand_as_in_r(formula, terms):
    assert ", ".join(term.name for term in parse(formula).terms[1:]) == terms
