"""The sums that an engine works out for a regression on numbers, whose records stay there."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, mul
from typing import Any

import numpy as np

from fastew._base.typing import Floats
from fastew._cells.computed import Computed, Lookup, Reader
from fastew._inference.weighted_cells import WeightedCells
from fastew._influence.fine_rows import FineRows
from fastew._kernels.families import LARGEST_LOG, POISSON
from fastew._kernels.methods import LARGEST_TABLE
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.glm.model import Model

_LARGEST_LOGIT = 30.0  # keeps the exponential finite in every engine
MOST_AT_ONCE = 32  # coefficients or levels in one scan, which keeps its query short
_MOST_SLOPES = 16  # columns in a scan for slopes, which also sums the products of every two


class Scan:
    """An engine's sums by slot at one β.

    Each term multiplies some product z of numbers, which may be 1. The engine works out z times
    the residual (`scores`) and z times the root of the variance function (`spreads`). A Poisson
    step may overshoot, so that family also gets its `deviance`. It is 0 for the others.
    """

    def __init__(self, model: Model, beta: Floats) -> None:
        self._model, pattern = model, model.pattern
        self._beta = beta
        of_terms = [tuple(sorted(block.term.numbers)) for block in model.terms.blocks]
        self._products = list(dict.fromkeys(of_terms))
        self._of_term = [self._products.index(product) for product in of_terms]
        lookup = self._lookup([model.response.scale])
        self.scores = self._times_products(lookup, self._residual)
        self.spreads = self._times_products(lookup, lambda read: self._variance(read).sqrt())
        losses = [Computed(lookup, self._loss)] if model.family is POISSON else []
        self.cells: WeightedCells = model.weighted.cells_by(
            model.keys, [*self.scores, *self.spreads, *losses]
        )
        table = self.cells.table
        self.deviance = sum(table.sums[table.row_of(x), model.complete].sum() for x in losses)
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

    def _slopes(self, beta: Floats, pattern: ModelMatrix | None = None) -> Floats:
        """What multiplies each product in xᵀβ, as products × slots. By default x is the model's."""
        pattern = pattern or self._model.pattern
        found = np.zeros((len(self._products), pattern.shape[0]))
        for columns, product in zip(pattern.columns, self._of_term, strict=True):
            found[product] += np.append(beta, 0.0)[columns]
        return found

    def direct(self, cells: WeightedCells, beta: Floats, columns: list[Computed]) -> Floats:
        """The direct form of xᵀβ times the residual, or times the root of the variance."""
        found = np.zeros(cells.totals.shape)
        found[[cells.table.row_of(column) for column in columns]] = self._slopes(beta)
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

    def _mean(self, read: Reader, start: int = 0) -> Any:
        eta = self._linear(read, start)
        if self._model.family.is_linear:
            return eta
        if self._model.family is POISSON:
            return eta.clip(-LARGEST_LOG, LARGEST_LOG).exp()
        return 1 / (1 + (eta * -1.0).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT).exp())

    def _variance(self, read: Reader, start: int = 0) -> Any:
        if self._model.family.is_linear:
            return read.entry(0) * 0 + 1
        mean = self._mean(read, start)
        return mean if self._model.family is POISSON else mean * (1 - mean)

    def _response(self, read: Reader) -> Any:
        """The entry of the lookup that follows the slopes must be the response's scale."""
        model = self._model
        own = read.entry(len(self._products))
        if model.response.row:
            own = own * (read.number(model.outcome.name) - model.response.centre)
        return own + model.offset

    def _residual(self, read: Reader) -> Any:
        return self._response(read) - self._mean(read)

    def _loss(self, read: Reader) -> Any:
        """A record's part in Poisson's deviance."""
        return 2 * (self._mean(read) - self._response(read) * self._linear(read, 0))

    def _times_products(self, lookup: Lookup, factor: Callable[[Reader], Any]) -> list[Computed]:
        def times(z: tuple[str, ...], read: Reader) -> Any:
            return factor(read) * self._product(read, z)

        return [Computed(lookup, partial(times, z)) for z in self._products]

    def _lookup_under(self, patterns: Sequence[ModelMatrix]) -> tuple[Lookup, list[int]]:
        """A lookup that also has the slopes under each pattern, and the entry where those start."""
        slopes = [self._slopes(self._beta, pattern) for pattern in patterns]
        starts = [1 + (1 + at) * len(self._products) for at in range(len(patterns))]
        return self._lookup([self._model.response.scale, *slopes]), starts

    def predictions(self, patterns: Sequence[ModelMatrix]) -> tuple[list[Computed], list[Computed]]:
        """Columns for one more scan: the scores, and each record's mean under each pattern."""
        lookup, starts = self._lookup_under(patterns)
        means = [Computed(lookup, partial(self._mean, start=start)) for start in starts]
        return self._times_products(lookup, self._residual), means

    def slopes_of_totals(self, patterns: Sequence[ModelMatrix]) -> Floats:
        """The slopes in β of the total of those means, as patterns × coefficients."""
        model = self._model
        found = np.zeros((len(patterns), model.terms.width + 1))
        at_once = max(_MOST_SLOPES // len(self._products), 1)
        for first in range(0, len(patterns), at_once):
            lookup, starts = self._lookup_under(patterns[first : first + at_once])
            columns = [
                self._times_products(lookup, partial(self._variance, start=start))
                for start in starts
            ]
            table = model.weighted.cells_by(model.keys, [x for own in columns for x in own]).table
            for at, own in enumerate(columns, first):
                for term, product in zip(patterns[at].columns, self._of_term, strict=True):
                    np.add.at(found[at], term, table.sums[table.row_of(own[product])])
        return found[:, :-1]

    def of_records(self, inverse: Floats, transform: Floats) -> Floats:
        """Σs² and Σsh, as coefficients × 2, for a record's share s of a variance and leverage h.

        They have fourth powers of the numbers, which no cell holds, so they take a scan.

        Args:
            inverse: That of the information.
            transform: Maps the scores to the coefficients.
        """
        cells = self._model.cells.rows
        at_once = min(max(LARGEST_TABLE // (len(cells) * len(self._products)), 1), MOST_AT_ONCE)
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
