"""Fit a regression, on rows at hand or by scans of an engine, and give its scores.

A record's score is x times its residual, and the inverse of the information maps scores to β.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from operator import add, mul
from typing import Any

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Floats
from fastew._cells.computed import Computed, Lookup, Reader
from fastew._inference.weighted_cells import WeightedCells
from fastew._influence.fine_rows import FineRows
from fastew._influence.rows import RecordRows
from fastew._influence.statistic import Scores, Statistic
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.irls import SINGULAR
from fastew._kernels.methods import LARGEST_TABLE
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.glm.model import Model
from fastew._statistics.glm.regression import Regression
from fastew._statistics.glm.support import CoefficientSupport

MOST_SCANS = 25  # as many as R's glm allows, and reached only under separation
_SETTLED = 1e-18  # the fall in the mean deviance that one more Newton step would bring
_LARGEST_LOGIT = 30.0  # keeps the exponential finite in every engine
_MOST_AT_ONCE = 32  # coefficients in one scan for leverage, which keeps its query short


def fit_on_rows(model: Model) -> tuple[Statistic, bool]:
    """On the table's slots, or with numeric predictors on the records. Also tells of separation."""
    cells, response, width = model.cells, model.response, model.terms.width
    rows, totals, matrix, table_slot = cells.rows, cells.totals, model.pattern, None
    included, scale, squares = model.complete, response.scale, cells.weight_sums.squares
    if model.formula.numbers:
        assert isinstance(rows, RecordRows)
        table_slot, records = rows.slot, rows.records
        rows = RecordRows(records, np.arange(len(rows), dtype=np.uint32), rows.values, True)
        included, scale = included.take(table_slot), scale.take(table_slot)
        totals = np.array([records.weights, *(records.weights * x for x in rows.values)])
        numbers = {
            name: np.where(included, records.source.numbers(name) - np.float64(origin), 0.0)
            for name, origin in model.origins.items()
        }
        matrix, squares = model.terms.with_numbers(matrix.take(table_slot), numbers), totals[0] ** 2
    order = model.estimable(matrix.gram(1.0 * included))
    unit = included.sum() / stable_dot(totals[0], 1.0 * included)  # so that the mean size is 1
    regression = Regression(model, matrix, order, unit * included, scale, totals)
    fit = regression.fit
    inverse = unit * _inverse(fit.information, width)
    transform, residuals = model.to_origin @ inverse, np.zeros(totals.shape)
    residuals[0] = model.offset - fit.mean
    residuals[response.row] += scale

    def sensitivity(coefficient: int) -> Floats:
        direct = np.zeros(totals.shape)
        direct[0] = matrix.times(transform[coefficient]) * np.sqrt(fit.variance)
        return direct

    @cache
    def per_slot() -> tuple[Floats, Floats]:
        """One over its effective records, and the leverage of a typical one."""
        typical = squares / np.where(totals[0] > 0, totals[0], np.inf)
        evenness = squares / np.where(totals[0] != 0, totals[0] ** 2, np.inf)
        return evenness, typical * fit.variance * matrix.quadratic(inverse)

    def of_records(_: int, shares: Floats) -> tuple[float, float]:
        evenness, leverages = per_slot()
        return stable_dot(shares**2, evenness), stable_dot(shares, leverages)

    statistic = Statistic(
        rows,
        model.reported(fit.coefficients, order),
        regression.recompute,
        Scores(residuals, matrix, ModelMatrix.identity(width)),
        transform=transform,
        support=CoefficientSupport(
            model.levels, model.compared, rows, table_slot, sensitivity, of_records
        ),
        recompute_batch=regression.recompute_batch,
    )
    return statistic, bool(fit.separated.any())


def fit_on_sums(model: Model) -> tuple[Statistic, bool]:
    """Newton's method with a scan for each step: two if linear, and about six if logistic."""
    if model.weighted.scheme:
        raise InputError(
            "With replicate weights, glm() on a number needs the records in memory, as each "
            "replicate is a fit of its own. Band the number, or collect the columns that you need."
        )
    width = model.terms.width
    beta, scan = np.zeros(width), _Scan(model, np.zeros(width))
    order, is_settled = model.estimable(scan.information), False
    for count in range(1, MOST_SCANS + 1):
        solver = Cholesky(scan.information, order, SINGULAR)
        if len(solver.kept) < len(order):
            raise model.unstable()
        beta = beta + (step := solver.solve(scan.gradient))
        fall = stable_dot(step, scan.gradient) / model.levels.sums.weights[-1]
        is_settled = count == 2 if model.family.is_linear else fall < _SETTLED
        if is_settled or count == MOST_SCANS:
            break
        scan = _Scan(model, beta)
    inverse = _inverse(solver, width)
    transform = model.to_origin @ inverse
    rows = scan.cells.rows
    of_records = cache(partial(scan.of_records, inverse, transform))
    support = CoefficientSupport(
        replace(model.levels, rows=rows),
        model.compared,
        rows,
        None,
        lambda at: scan.direct(transform[at], scan.spreads),
        lambda at, _: tuple(of_records()[at]),
    )
    statistic = Statistic(
        rows,
        model.reported(beta, order),
        lambda _: np.full(width, np.nan),  # there are no replicates
        direct=lambda at: scan.direct(transform[at], scan.scores),
        support=support,
    )
    return statistic, not is_settled


class _Scan:
    """An engine's sums by slot at one β.

    Each term multiplies some product z of numbers, which may be 1. The engine works out z times
    the residual (`scores`) and z times the root of the variance function (`spreads`).
    """

    def __init__(self, model: Model, beta: Floats) -> None:
        self._model, pattern = model, model.pattern
        self._beta = beta
        of_terms = [tuple(sorted(block.term.numbers)) for block in model.terms.blocks]
        self._products = list(dict.fromkeys(of_terms))
        self._of_term = [self._products.index(product) for product in of_terms]
        self.scores, self.spreads = self._columns()
        self.cells: WeightedCells = model.weighted.cells_by(
            model.keys, [*self.scores, *self.spreads]
        )
        table = self.cells.table
        terms = [ModelMatrix.indicators(columns, pattern.width) for columns in pattern.columns]
        scores = [table.row_of(self.scores[at]) for at in self._of_term]
        spreads = [table.row_of(self.spreads[at]) for at in self._of_term]
        self.gradient: Any = sum(
            t.totals(table.sums[row]) for t, row in zip(terms, scores, strict=True)
        )
        self.information: Any = sum(
            one.cross(other, table.weighted_moments[a, b])
            for (one, a), (other, b) in itertools.product(
                zip(terms, spreads, strict=True), repeat=2
            )
        )

    def _slopes(self, beta: Floats) -> Floats:
        """What multiplies each product in xᵀβ, as products × slots."""
        found = np.zeros((len(self._products), self._model.pattern.shape[0]))
        for columns, product in zip(self._model.pattern.columns, self._of_term, strict=True):
            found[product] += np.append(beta, 0.0)[columns]
        return found

    def direct(self, beta: Floats, columns: list[Computed]) -> Floats:
        """The direct form of xᵀβ times the residual, or times the root of the variance."""
        found = np.zeros(self.cells.totals.shape)
        found[[self.cells.table.row_of(column) for column in columns]] = self._slopes(beta)
        return found

    def _lookup(self, by_slot: list[Floats], *by_cell: Floats) -> Lookup:
        """Its first entries are the slopes of xᵀβ, one for each product."""
        rows = self._model.cells.rows
        assert isinstance(rows, FineRows)
        entries = np.vstack([self._slopes(self._beta), *by_slot])[:, rows.slot]
        return Lookup(rows.cells, np.vstack([entries, *(each[rows.cell] for each in by_cell)]))

    def _product(self, read: Reader, names: tuple[str, ...]) -> Any:
        return reduce(mul, (read.number(name) - self._model.origins[name] for name in names), 1.0)

    def _linear(self, read: Reader, start: int) -> Any:
        """The sum of the products, times the entries of the lookup from `start` on."""
        products = enumerate(self._products, start)
        return reduce(add, (read.entry(at) * self._product(read, z) for at, z in products))

    def _mean(self, read: Reader) -> Any:
        eta = self._linear(read, 0)
        if self._model.family.is_linear:
            return eta
        return 1 / (1 + (eta * -1.0).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT).exp())

    def _variance(self, read: Reader) -> Any:
        if self._model.family.is_linear:
            return read.entry(0) * 0 + 1
        return self._mean(read) * (1 - self._mean(read))

    def _columns(self) -> tuple[list[Computed], list[Computed]]:
        model = self._model
        response = model.response
        lookup = self._lookup([response.scale])

        def residual(read: Reader) -> Any:
            own = read.entry(len(self._products))
            if response.row:
                own = own * (read.number(model.outcome.name) - response.centre)
            return own + model.offset - self._mean(read)

        def times_products(factor: Callable[[Reader], Any]) -> list[Computed]:
            def times(z: tuple[str, ...], read: Reader) -> Any:
                return factor(read) * self._product(read, z)

            return [Computed(lookup, partial(times, z)) for z in self._products]

        return times_products(residual), times_products(lambda read: self._variance(read).sqrt())

    def of_records(self, inverse: Floats, transform: Floats) -> Floats:
        """Σs² and Σsh, as coefficients × 2, for a record's share s of a variance and leverage h.

        They have fourth powers of the numbers, which no cell holds, so they take a scan.

        Args:
            inverse: That of the information.
            transform: Maps the scores to the coefficients.
        """
        cells = self._model.cells.rows
        at_once = min(max(LARGEST_TABLE // (len(cells) * len(self._products)), 1), _MOST_AT_ONCE)
        chunks = np.split(transform, range(at_once, len(transform), at_once))
        sums = np.vstack([self._record_sums(inverse, chunk) for chunk in chunks])
        totals = np.where(sums[:, 0] > 0, sums[:, 0], np.inf)
        return np.column_stack([sums[:, 1] / totals**2, sums[:, 2] / totals])

    def _record_sums(self, inverse: Floats, transform: Floats) -> Floats:
        """Σt, Σt² and Σth for each row of the transform, where a record adds t to its variance."""
        final = self._model.weighted.chain.final
        source: Any = self._model.weighted.chain.source
        count = len(self._products)
        constants = 0 * final.multiples if final.constants is None else final.constants
        by_slot = [*self._quadratic(inverse), *map(self._slopes, transform)]
        lookup = self._lookup(by_slot, final.multiples, constants)

        def weight(read: Reader) -> Any:
            base = read.number(source.weights) if source.weights else 1.0
            return read.entry(len(lookup.entries) - 2) * base + read.entry(len(lookup.entries) - 1)

        def leverage(read: Reader) -> Any:
            products = enumerate(self._products, 1)
            terms = (self._product(read, z) * self._linear(read, at * count) for at, z in products)
            return weight(read).clip(0.0) * self._variance(read) * reduce(add, terms)

        def added(at: int, read: Reader) -> Any:
            move = weight(read) * self._linear(read, (1 + count + at) * count)
            return move * move * self._variance(read)

        h = Computed(lookup, leverage)
        columns = [Computed(lookup, partial(added, at)) for at in range(len(transform))]
        return source.totals([x for t in columns for x in ([t], [t, t], [t, h])]).reshape(-1, 3)

    def _quadratic(self, inverse: Floats) -> Floats:
        """What multiplies each two products in xᵀ inverse x, as products × products × slots."""
        pattern = self._model.pattern
        padded = np.pad(inverse, (0, 1))
        found = np.zeros((len(self._products), len(self._products), pattern.shape[0]))
        terms = zip(pattern.columns, self._of_term, strict=True)
        for (left, a), (right, b) in itertools.product(terms, repeat=2):
            found[a, b] += padded[left, right]
        return found


def _inverse(solver: Cholesky, width: int) -> Floats:
    return np.array([solver.solve(unit) for unit in np.eye(width)])
