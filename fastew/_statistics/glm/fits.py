"""Fit a regression, on rows at hand or by scans of an engine, and give its scores.

A record's score is x times its residual, and the inverse of the information maps scores to β.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from fastew._base.errors import FastewError, InputError
from fastew._base.typing import Array, Floats
from fastew._influence.domain_sample import DomainSample
from fastew._influence.rows import RecordRows
from fastew._influence.statistic import Replicate, Scores, Statistic, mapped
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.families import POISSON
from fastew._kernels.irls import SINGULAR
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.glm.model import Model
from fastew._statistics.glm.regression import Regression
from fastew._statistics.glm.scans import Scan
from fastew._statistics.glm.support import CoefficientSupport

MOST_SCANS = 25  # as many as R's glm allows, and reached only under separation
_SETTLED = 1e-18  # the fall in the mean deviance that one more Newton step would bring
_ADRIFT = 1e-6  # a last fall that is too large for separation to explain
_NO_WORSE = 1e-9  # near the optimum, rounding alone may raise the deviance by this share
_MOST_CUTS = 20  # of one step to a quarter, each of which takes a scan


class Fit(ABC):
    """A fitted model.

    Attributes:
        model: What was fitted.
        beta: The coefficients, for numbers that are measured from the model's origins.
        order: The columns that can be estimated. The others have 0 in `beta`.
        inverse: That of the information, over those columns.
        is_separated: Whether some coefficients are infinite.
    """

    model: Model
    beta: Floats
    order: Array
    inverse: Floats
    is_separated: bool

    @abstractmethod
    def information(self) -> Floats:
        """Σ w v x xᵀ, for all columns."""

    @abstractmethod
    def coefficients(self) -> Statistic:
        """For the numbers and the response as they were given."""

    @abstractmethod
    def support(
        self, sample: DomainSample, compared: Array, base: Array, transform: Floats
    ) -> CoefficientSupport:
        """That of the estimates to which `transform`, as estimates × columns, maps the scores.

        The other arguments are as in `CoefficientSupport`, with a `sample` of the model's table.
        """

    def _own_support(self, transform: Floats) -> CoefficientSupport:
        levels = self.model.levels
        whole = np.full(len(transform), len(levels.ess) - 1)
        return self.support(levels, self.model.compared, whole, transform)


class RowFit(Fit):
    """On the table's slots, or with numeric predictors on the records.

    Attributes:
        rows: Those of the fit. The other arrays have an entry for each of their slots.
        table_slot: Each one's slot of the model's table, or None if they are the same.
        included: Whether it has weight and all of the model's columns.
        totals: Its weighted totals, as values × slots.
        residuals: The direct form of its residuals, in the same shape.
        matrix: The model matrix.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        response = model.response
        rows = model.cells.rows
        totals = model.cells.totals
        matrix = model.pattern
        included = model.complete
        scale = response.scale
        self._squares = model.cells.weight_sums.squares
        self.table_slot: Array | None = None
        if model.formula.numbers:
            assert isinstance(rows, RecordRows)
            self.table_slot = slot = rows.slot
            records = rows.records
            rows = RecordRows(records, np.arange(len(rows), dtype=np.uint32), rows.values, True)
            included = included.take(slot)
            scale = scale.take(slot)
            totals = np.array([records.weights, *(records.weights * x for x in rows.values)])
            numbers = {
                name: np.where(included, records.source.numbers(name) - np.float64(origin), 0.0)
                for name, origin in model.origins.items()
            }
            matrix = model.terms.with_numbers(matrix.take(slot), numbers)
            self._squares = totals[0] ** 2
        self.rows = rows
        self.totals = totals
        self.matrix = matrix
        self.included = included
        self.order = model.estimable(matrix.gram(1.0 * included))
        # So that the mean size is 1, or for counts the mean total.
        unit = included.sum() / stable_dot(totals[0], 1.0 * included) / model.unit
        self._regression = Regression(model, matrix, self.order, unit * included, scale, totals)
        fit = self._regression.fit
        self._variance = fit.variance
        self.beta = fit.coefficients
        self.is_separated = bool(fit.separated.any())
        self.inverse = unit * _inverse(fit.information, matrix.width)
        self.residuals = np.zeros(totals.shape)
        self.residuals[0] = model.offset - fit.mean
        self.residuals[response.row] += scale

    def information(self) -> Floats:
        return self.matrix.gram(self.totals[0] * self._variance)

    def refitted(self, batch: Sequence[Replicate]) -> list[Floats | FastewError]:
        """Each replicate's `beta`, or the error that its fit ends in."""
        return self._regression.recompute_batch(batch)

    def refit(self, again: Replicate) -> Floats:
        return self._regression.recompute(again)

    def coefficients(self) -> Statistic:
        reported: Callable[[Floats], Floats] = partial(self.model.reported, estimable=self.order)
        transform = self.model.to_origin @ self.inverse

        return Statistic(
            self.rows,
            reported(self.beta),
            lambda again: reported(self.refit(again)),
            Scores(self.residuals, self.matrix, ModelMatrix.identity(self.matrix.width)),
            transform=transform,
            support=self._own_support(transform),
            recompute_batch=lambda batch: mapped(reported, self.refitted(batch)),
        )

    @cached_property
    def _per_slot(self) -> tuple[Floats, Floats]:
        """One over its effective records, and the leverage of a typical one."""
        weights = self.totals[0]
        typical = self._squares / np.where(weights > 0, weights, np.inf)
        evenness = self._squares / np.where(weights != 0, weights**2, np.inf)
        return evenness, typical * self._variance * self.matrix.quadratic(self.inverse)

    def support(
        self, sample: DomainSample, compared: Array, base: Array, transform: Floats
    ) -> CoefficientSupport:
        def sensitivity(at: int) -> Floats:
            direct = np.zeros(self.totals.shape)
            direct[0] = self.matrix.times(transform[at]) * np.sqrt(self._variance)
            return direct

        def of_records(_: int, shares: Floats) -> tuple[float, float]:
            evenness, leverages = self._per_slot
            return stable_dot(shares**2, evenness), stable_dot(shares, leverages)

        return CoefficientSupport(
            sample, compared, base, self.rows, self.table_slot, sensitivity, of_records
        )


class ScanFit(Fit):
    """Newton's method with a scan for each step: two if linear, and else about six.

    Attributes:
        scan: The last of them.
    """

    def __init__(self, model: Model) -> None:
        if model.weighted.scheme:
            raise InputError(
                "With replicate weights, glm() on a number needs the records in memory, as each "
                "replicate is a fit of its own. Band the number, or collect the columns that you "
                "need."
            )
        self.model = model
        scan = Scan(model, model.start)
        self.order = order = model.estimable(scan.information)
        beta = model.start * np.isin(np.arange(model.terms.width), order)
        if (beta != model.start).any():  # an aliased column must stay at 0
            scan = Scan(model, beta)
        size = model.levels.sums.weights[-1] * model.unit
        for count in range(1, MOST_SCANS + 1):
            solver = Cholesky(scan.information, order, SINGULAR)
            if len(solver.kept) < len(order):
                raise model.unstable()
            step = solver.solve(scan.gradient)
            fall = stable_dot(step, scan.gradient) / size
            is_settled = count == 2 if model.family.is_linear else fall < _SETTLED
            if is_settled or count == MOST_SCANS:
                break
            beta, scan = self._stepped(beta, step, scan.deviance, size)
        if model.family is POISSON and fall > _ADRIFT:
            raise model.unstable()
        self.scan = scan
        self.beta = beta + step
        self.is_separated = not is_settled
        self.inverse = _inverse(solver, len(beta))

    def _stepped(
        self, beta: Floats, step: Floats, deviance: float, size: float
    ) -> tuple[Floats, Scan]:
        """The next β and its scan. A step that raises the deviance is cut."""
        for _ in range(_MOST_CUTS):
            scan = Scan(self.model, beta + step)
            if scan.deviance <= deviance + _NO_WORSE * (abs(deviance) + abs(size)):
                return beta + step, scan
            step = step / 4
        raise self.model.unstable()

    def information(self) -> Floats:
        return np.asarray(self.scan.information)

    def coefficients(self) -> Statistic:
        scan = self.scan
        transform = self.model.to_origin @ self.inverse
        return Statistic(
            scan.cells.rows,
            self.model.reported(self.beta, self.order),
            lambda _: np.full(len(transform), np.nan),  # there are no replicates
            direct=lambda at: scan.direct(scan.cells, transform[at], scan.scores),
            support=self._own_support(transform),
        )

    def support(
        self, sample: DomainSample, compared: Array, base: Array, transform: Floats
    ) -> CoefficientSupport:
        scan = self.scan
        of_records = cache(partial(scan.of_records, self.inverse, transform))
        return CoefficientSupport(
            replace(sample, rows=scan.cells.rows),
            compared,
            base,
            scan.cells.rows,
            None,
            lambda at: scan.direct(scan.cells, transform[at], scan.spreads),
            lambda at, _: tuple(of_records()[at]),
        )


def _inverse(solver: Cholesky, width: int) -> Floats:
    return np.array([solver.solve(unit) for unit in np.eye(width)])
