"""Weighted linear and logistic regression, with design-based standard errors."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import check_choice
from fastew._base.errors import ConvergenceError, InputError, listing, warn
from fastew._base.typing import Family, Floats
from fastew._cells.cells import GroupingKey
from fastew._cells.source import Source
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.irls import IrlsResult, irls
from fastew._kernels.model_matrix import ModelMatrix
from fastew._models.formula import Formula, Predictor, Term, parse
from fastew._models.model_columns import ModelColumns, PredictorValues, require_categorical
from fastew._models.response import Response
from fastew._sources.in_memory import MemorySource, in_memory
from fastew._statistics.results import critical_value, result_frame
from fastew._variance.rows import RecordRows
from fastew._variance.statistic import Scores, Statistic
from fastew._variance.weighted_cells import Domains
from fastew._variance.weighted_design import WeightedDesign


def glm(weighted: WeightedDesign, text: str, family: Family, confidence: float) -> pd.DataFrame:
    """The coefficients of the formula in `text`, with t intervals."""
    from scipy.special import stdtr

    check_choice("family", family, get_args(Family))
    source = in_memory(weighted.chain.source, "glm()", "Use attach() and the engine's regression")
    formula = _with_types(parse(text), source)
    if formula.response is None or formula.pooled:
        raise InputError(f"glm needs a response and takes no pooled terms, unlike {text!r}.")
    model = _Model(weighted, source, formula, family == "logistic")
    if model.fit.separated.any():
        warn(f"Separation in {text!r}: some coefficients are infinite. Merge the sparse levels.")
    statistic = model.statistic()
    estimate, se = statistic.estimates, weighted.standard_errors(statistic)
    psus, strata = weighted.psus_and_strata(model.cells.rows, model.domain)
    freedom = psus - strata + 1 - len(model.order)
    t = critical_value(confidence, freedom)
    (rows,), (ess,) = model.cells.sizes(model.domain)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * stdtr(np.where(freedom > 0, freedom, np.nan), -np.abs(estimate / se))
    return result_frame(
        {},
        term=model.terms.names,
        variable=formula.response,
        level=model.response.label,
        estimate=estimate,
        se=se,
        ci_low=estimate - t * se,
        ci_high=estimate + t * se,
        n=rows,
        ess=ess,
        p_value=p_value,
    )


class _Model:
    """The regression on the slots of a table, or with numeric predictors on the records."""

    def __init__(
        self, weighted: WeightedDesign, source: MemorySource, formula: Formula, logistic: bool
    ) -> None:
        assert formula.response is not None
        self._text, self._logistic = formula.text, logistic
        outcome = Response.of(source, formula.response, logistic=logistic)
        numbers = {name: source.numbers(name) for name in formula.numbers}
        gaps = [GroupingKey(name, "missing") for name in numbers if source.extent(name).has_missing]
        keys: list[str | GroupingKey] = [*formula.categoricals, *outcome.keys, *gaps]
        self.cells = cells = weighted.cells_by(keys, outcome.values, by_record=bool(numbers))
        self.response = response = outcome.read(cells.table, cells.has_weight)
        categoricals = {name: cells.variable(name) for name in formula.categoricals}
        lacking = [
            response.missing,
            *(v.codes < 0 for v in categoricals.values()),
            *map(cells.table.lacks, numbers),
        ]
        complete = cells.has_weight & ~np.any(lacking, axis=0)
        if not complete.any():
            raise InputError(
                f"No weighted row has all the columns of {self._text!r}. Leave some out."
            )
        for variable in categoricals.values():
            require_categorical(variable, len(source))
        self.domain = Domains(np.where(complete, 0, 1), 1, ())

        in_table = PredictorValues(categoricals, {}, len(complete))
        self.terms = ModelColumns.of(
            formula.terms, in_table.take(np.flatnonzero(complete))
        ).with_reference_levels()
        pattern = self.terms.pattern(in_table)
        pattern.columns[:, ~complete] = pattern.width
        self._rows, totals, self._included = cells.rows, cells.totals, complete
        self._matrix, self._scale = pattern, response.scale
        if isinstance(rows := cells.rows, RecordRows) and numbers:
            self._rows = replace(rows, slot=np.arange(len(rows), dtype=np.uint32))
            self._included, self._scale = complete.take(rows.slot), response.scale.take(rows.slot)
            totals = np.array(
                [rows.records.weights, *(rows.records.weights * x for x in rows.values)]
            )
            known = {name: np.where(self._included, x, 0.0) for name, x in numbers.items()}
            self._matrix = self.terms.with_numbers(pattern.take(rows.slot), known)
        self.order = Cholesky(
            self._matrix.gram(1.0 * self._included), np.arange(self.terms.width)
        ).kept
        self._aliased = np.setdiff1d(np.arange(self.terms.width), self.order)
        if self._aliased.size:
            warn(
                f"{listing(self.terms.names[at] for at in self._aliased)} is aliased with earlier "
                "terms, so it has no estimate."
            )
        self._unit = self._included.sum() / stable_dot(totals[0], 1.0 * self._included)
        self.fit = self._fit_to(totals)

    def _fit_to(self, totals: Floats, start: Floats | None = None) -> IrlsResult:
        scale = self._unit * self._included
        size, total = scale * totals[0], scale * self._scale * totals[self.response.row]
        fit = irls(
            self._matrix,
            size,
            total,
            logistic=self._logistic,
            order=self.order,
            penalty=np.zeros(self.terms.width),
            start=start,
        )
        if not fit.converged or len(fit.information.kept) < len(self.order):
            raise ConvergenceError(
                f"{self._text!r} has no stable fit under these weights. Merge sparse levels, and "
                "call positive() if some weights are negative."
            )
        return fit

    def _coefficients(self, fit: IrlsResult) -> Floats:
        values = fit.coefficients.copy()
        values[0] += self.response.centre
        values[self._aliased] = np.nan
        return values

    def statistic(self) -> Statistic:
        """The scores are x times the residual, and the inverse information maps them to β."""
        width, fit = self.terms.width, self.fit
        residuals = np.zeros((len(self.cells.totals), len(fit.mean)))
        residuals[0] = -fit.mean
        residuals[self.response.row] += self._scale
        scores = Scores(residuals, self._matrix, ModelMatrix.indicators(np.arange(width), width))
        inverse = self._unit * np.array([fit.information.solve(unit) for unit in np.eye(width)])
        return Statistic(
            self._rows,
            self._coefficients(fit),
            lambda again: self._coefficients(self._fit_to(again.totals)),
            scores,
            transform=inverse,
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
