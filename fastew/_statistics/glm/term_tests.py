"""Tests of a regression's whole terms."""

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Family
from fastew._inference.freedom import design_freedom
from fastew._inference.wald import TermTests
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.glm.coefficients import coefficients, fitted
from fastew._statistics.glm.model import Model


def term_tests(weighted: WeightedDesign, text: str, family: Family) -> TermTests:
    """For each term of the formula but the intercept, the test that its coefficients are all 0."""
    model = Model(weighted, text, family, {})
    terms = {
        block.term.name: np.flatnonzero(model.terms.block_of == at)
        for at, block in enumerate(model.terms.blocks)
        if block.term.predictors
    }
    if not terms:
        raise InputError(f"{text!r} has no term to test. Add one, as in 'y ~ a + b'.")
    freedom = float(design_freedom(weighted, model.sample)[0])
    return TermTests(coefficients(fitted(model)), terms, freedom)
