"""Weighted linear and logistic regression, with design-based standard errors."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import check_choice
from fastew._base.errors import ConvergenceError, InputError, listing, warn
from fastew._base.typing import Family, Floats
from fastew._cells.source import Source
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.irls import IrlsResult, irls
from fastew._models.formula import Formula, Predictor, Term, parse
from fastew._models.model_columns import ModelColumns, PredictorValues, require_categorical
from fastew._models.response import Response
from fastew._sources.in_memory import in_memory
from fastew._statistics.results import critical_value, result_frame
from fastew._variance.weighted_cells import Domains
from fastew._variance.weighted_design import WeightedDesign


def glm(weighted: WeightedDesign, text: str, family: Family, confidence: float) -> pd.DataFrame:
    """The coefficients of the formula in `text`, with t intervals."""
    from scipy.special import stdtr

    check_choice("family", family, get_args(Family))
    logistic = family == "logistic"
    source = in_memory(weighted.chain.source, "glm()", "Use attach() and the engine's regression")
    formula = _with_types(parse(text), source)
    if formula.response is None or formula.pooled:
        raise InputError(f"glm needs a response and takes no pooled terms, unlike {text!r}.")
    outcome = Response.of(source, formula.response, logistic=logistic)
    labels = [*formula.categoricals, *formula.numbers, *(key.column for key in outcome.keys)]
    weighted_cells = weighted.cells_by(labels, outcome.values)
    fine_cells = weighted_cells.fine_cells
    response = outcome.read(fine_cells, weighted_cells.has_weight)
    categoricals = {name: weighted_cells.variable(name) for name in formula.categoricals}
    numbers = {name: source.number_of_cells(fine_cells, name) for name in formula.numbers}
    gaps = [*(v.codes < 0 for v in categoricals.values()), *map(np.isnan, numbers.values())]
    complete = weighted_cells.has_weight & ~np.any([response.missing, *gaps], axis=0)
    used = np.flatnonzero(complete)
    if not used.size:
        raise InputError(f"No weighted row has all the columns of {text!r}. Leave some out.")
    for variable in categoricals.values():
        require_categorical(variable, int(fine_cells.rows.sum()))
    predictors = PredictorValues(categoricals, numbers, len(fine_cells)).take(used)
    terms = ModelColumns.of(formula.terms, predictors).with_reference_levels()
    matrix = terms.matrix(predictors)
    order = Cholesky(matrix.gram(np.ones(len(used))), np.arange(terms.width)).kept
    aliased = np.setdiff1d(np.arange(terms.width), order)
    if aliased.size:
        warn(
            f"{listing(terms.names[at] for at in aliased)} is aliased with earlier terms, so it "
            "has no estimate."
        )
    scale = 1 / weighted_cells.totals[0][used].mean()

    def fit_to(totals: Floats) -> IrlsResult:
        size, total = scale * totals[0][used], scale * response.totals(totals)[used]
        penalty = np.zeros(terms.width)
        fit = irls(matrix, size, total, logistic=logistic, order=order, penalty=penalty)
        if not fit.converged or len(fit.information.kept) < len(order):
            raise ConvergenceError(
                f"{text!r} has no stable fit under these weights. Merge sparse levels, and call "
                "positive() if some weights are negative."
            )
        return fit

    def coefficients(fit: IrlsResult) -> Floats:
        values = fit.coefficients.copy()
        values[0] += response.centre
        values[aliased] = np.nan
        return values

    fit = fit_to(weighted_cells.totals)
    if fit.separated.any():
        warn(f"Separation in {text!r}: some coefficients are infinite. Merge the sparse levels.")

    def gradient(which: int) -> Floats:
        leverage = scale * matrix.times(
            fit.information.solve(1.0 * (np.arange(terms.width) == which))
        )
        result = np.zeros(fine_cells.sums.shape)
        result[0, used] = -leverage * fit.mean
        result[response.row, used] += leverage * response.scale[used]
        return result

    estimate = coefficients(fit)
    se = weighted.standard_errors(
        weighted_cells.statistic(lambda totals: coefficients(fit_to(totals)), gradient, estimate)
    )
    domain = Domains(np.where(complete, 0, 1), 1, ())
    freedom = weighted.design.degrees_of_freedom(source, fine_cells, domain.of, 1) + 1 - len(order)
    t = critical_value(confidence, freedom)
    (rows,), (ess,) = weighted_cells.sizes(domain)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * stdtr(np.where(freedom > 0, freedom, np.nan), -np.abs(estimate / se))
    return result_frame(
        {},
        term=terms.names,
        variable=formula.response,
        level=response.label,
        estimate=estimate,
        se=se,
        ci_low=estimate - t * se,
        ci_high=estimate + t * se,
        n=rows,
        ess=ess,
        p_value=p_value,
    )


def _with_types(formula: Formula, source: Source) -> Formula:
    """As in R, a column of numbers is a number unless the formula says `factor(x)`."""

    def typed(predictor: Predictor) -> Predictor:
        undecided = predictor.numeric is None
        return (
            predictor._replace(numeric=source.is_numeric(predictor.name))
            if undecided
            else predictor
        )

    terms = [Term(tuple(map(typed, term.predictors)), term.pooled) for term in formula.terms]
    return replace(formula, terms=tuple(terms))
