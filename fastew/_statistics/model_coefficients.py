"""A weighting model's coefficients, in R's coding."""

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats
from fastew._kernels.cholesky import Cholesky
from fastew._models.centring import centred
from fastew._steps.equivalent.model import EquivalentFit


def require_response(fitted: EquivalentFit) -> None:
    if fitted.model.response is None:
        raise InputError("This model has no response. Put one in the formula, as in 'y ~ a + b'.")


def treatment_coding(fitted: EquivalentFit) -> tuple[list[str], Floats]:
    """The names of R's coefficients, and the matrix that maps the fit's columns to them."""
    require_response(fitted)
    frame = fitted.model.frame
    coding, to_origin = centred(frame.terms.with_reference_levels(), frame.sample)
    width = coding.width
    gram = coding.matrix(frame.sample).beside(frame.matrix).gram(np.ones(frame.sample.length))
    solver = Cholesky(gram[:width, :width], np.arange(width))
    matrix = np.zeros((width, frame.terms.width))
    for column in fitted.regression.regression.basis:
        matrix[:, column] = solver.solve(gram[:width, width + column])
    # Between codings of categories the map is whole numbers. Noise would let huge variances leak.
    whole = np.abs(matrix - matrix.round()) < (1e-9 if frame.matrix.values is None else 0)
    matrix[whole] = matrix.round()[whole]
    matrix = matrix if to_origin is None else to_origin @ matrix
    matrix[np.setdiff1d(np.arange(width), solver.kept)] = np.nan
    return coding.names, matrix


def coefficients(fitted: EquivalentFit) -> tuple[Floats, list[str]]:
    """Their values and names."""
    names, matrix = treatment_coding(fitted)
    values = matrix @ fitted.coefficients
    values[0] += fitted.model.response.centre if fitted.model.response else 0.0
    return values, names


def coefficient_covariance(fitted: EquivalentFit) -> tuple[Floats, list[str]]:
    names, matrix = treatment_coding(fitted)
    solved = np.array([fitted.regression.fit.information.solve(row) for row in matrix])
    return fitted.dispersion * matrix @ solved.T, names


def effects(fitted: EquivalentFit) -> tuple[Floats, Array]:
    """The coefficients of the pooled levels."""
    require_response(fitted)
    terms = fitted.model.frame.terms
    names = np.array(terms.names)[terms.pooled]
    return fitted.coefficients[terms.pooled], names
