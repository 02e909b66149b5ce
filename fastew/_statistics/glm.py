"""Weighted linear and logistic regression, with design-based standard errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import check_choice
from fastew._base.errors import ConvergenceError, InputError, listing, quoted, warn
from fastew._base.typing import Family, Floats, Label
from fastew._cells.cells import GroupingKey
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import match, nearest
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.gather import gather
from fastew._kernels.irls import IrlsResult, irls
from fastew._kernels.model_matrix import ModelMatrix
from fastew._models.centring import centring
from fastew._models.formula import Formula, Predictor, Term, parse
from fastew._models.model_columns import ModelColumns, PredictorValues, require_categorical
from fastew._models.response import Response
from fastew._sources.in_memory import MemorySource, in_memory
from fastew._statistics.intervals import wald_ends
from fastew._statistics.results import result_frame
from fastew._statistics.uncertainty import RECORDS_PER_PARAMETER, IntervalRule, uncertainty
from fastew._steps.base import Hat
from fastew._variance.freedom import design_freedom, freedom_of, rough_freedom
from fastew._variance.rows import RecordRows, Records
from fastew._variance.statistic import Membership, Scores, Statistic
from fastew._variance.weighted_cells import Domains
from fastew._variance.weighted_design import WeightedDesign


def glm(
    weighted: WeightedDesign,
    text: str,
    family: Family,
    confidence: float,
    reference: Mapping[str, Label] | None = None,
) -> pd.DataFrame:
    """The coefficients of the formula in `text`, with t intervals."""
    from scipy.special import stdtr

    check_choice("family", family, get_args(Family))
    source = in_memory(weighted.chain.source, "glm()", "Use attach() and the engine's regression")
    formula = _with_types(parse(text), source)
    if formula.response is None or formula.pooled:
        raise InputError(f"glm needs a response and takes no pooled terms, unlike {text!r}.")
    model = _Model(weighted, source, formula, family == "logistic", reference or {})
    if model.fit.separated.any():
        warn(f"Separation in {text!r}: some coefficients are infinite. Merge the sparse levels.")
    statistic = model.statistic()
    estimate, membership = statistic.estimates, statistic.membership
    assert membership is not None
    usual = design_freedom(weighted, membership)[membership.of_estimate] + 1 - len(model.order)

    (rows,), (ess,) = model.cells.sizes(model.domain)

    def freedom_under(design: WeightedDesign) -> Floats:
        return np.minimum(usual, freedom_of(design, statistic)) if design.small_sample else usual

    rule = IntervalRule(
        lambda se, freedom, _: wald_ends(estimate, se, confidence, freedom),
        freedom_under,
        np.minimum(usual, rough_freedom(weighted, membership)),
        is_suspect=bool(ess < RECORDS_PER_PARAMETER * len(model.order)),
    )
    found = uncertainty(weighted, statistic, text, rule)
    freedom = np.asarray(found.freedom)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * stdtr(np.where(freedom > 0, freedom, np.nan), -np.abs(estimate / found.se))
    return result_frame(
        {},
        term=model.terms.names,
        variable=formula.response,
        level=model.response.label,
        estimate=estimate,
        **found.columns,
        n=rows,
        ess=ess,
        p_value=p_value,
    )


class _Model:
    """The regression on the slots of a table, or with numeric predictors on the records."""

    def __init__(
        self,
        weighted: WeightedDesign,
        source: MemorySource,
        formula: Formula,
        logistic: bool,
        reference: Mapping[str, Label],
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
        categoricals = _with_references(categoricals, reference)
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
        self._to_origin = np.eye(self.terms.width)
        # Only an intercept can take back the centre that the response was summed about.
        self._has_intercept = formula.terms[0] == Term(())
        self._offset = 0.0 if self._has_intercept else response.centre
        if isinstance(rows := cells.rows, RecordRows) and numbers:
            self._rows = replace(rows, slot=np.arange(len(rows), dtype=np.uint32), are_slots=True)
            self._included, self._scale = complete.take(rows.slot), response.scale.take(rows.slot)
            totals = np.array(
                [rows.records.weights, *(rows.records.weights * x for x in rows.values)]
            )
            middles = {name: sum(source.extent(name)[:2]) / 2 for name in numbers}
            origins, self._to_origin = centring(self.terms, pattern, middles)
            known = {
                name: np.where(self._included, x - np.float64(origins[name]), 0.0)
                for name, x in numbers.items()
            }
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
        size = scale * totals[0]
        total = scale * (self._scale * totals[self.response.row] + self._offset * totals[0])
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
        values = self._to_origin @ fit.coefficients
        values[0] += self._has_intercept * self.response.centre
        values[self._aliased] = np.nan
        return values

    def statistic(self) -> Statistic:
        """The scores are x times the residual, and the inverse information maps them to β."""
        width, fit = self.terms.width, self.fit
        residuals = np.zeros((len(self.cells.totals), len(fit.mean)))
        residuals[0] = self._offset - fit.mean
        residuals[self.response.row] += self._scale
        scores = Scores(residuals, self._matrix, ModelMatrix.indicators(np.arange(width), width))
        inverse = self._unit * np.array([fit.information.solve(unit) for unit in np.eye(width)])
        return Statistic(
            self._rows,
            self._coefficients(fit),
            lambda again: self._coefficients(self._fit_to(again.totals)),
            scores,
            transform=self._to_origin @ inverse,
            membership=Membership(self.cells, self.domain, np.zeros(width, np.intp)),
            hat=self._hat,
        )

    def _hat(self, records: Records) -> Hat:
        slot = self._rows.as_records().slot
        weights = records.weights * gather(self._unit * self._included * self.fit.variance, slot)
        return Hat(self._matrix.take(slot), weights, self.fit.information.solve)


def _with_references(
    categoricals: Mapping[str, CellVariable], reference: Mapping[str, Label]
) -> dict[str, CellVariable]:
    """With each chosen level first."""
    if not isinstance(reference, Mapping):
        raise InputError("reference maps a column to its level, as in reference={'sex': 'F'}.")
    found = dict(categoricals)
    for name, level in reference.items():
        if name not in found:
            raise InputError(
                f"reference names {name!r}, which is not among the formula's categories: "
                f"{quoted(found)}. Write factor({name}) if it holds codes."
            )
        labels = found[name].labels.tolist()
        if (first := match([level], labels, "the reference")[0]) < 0:
            raise InputError(
                f"The reference {level!r} is not a level of {name!r}{nearest(level, labels)}. "
                f"Choose one of {quoted(labels)}."
            )
        found[name] = found[name].select_levels(
            np.append(first, np.delete(np.arange(len(labels)), first))
        )
    return found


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
