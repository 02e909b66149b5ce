"""A reference survey in place of a population, and the variance that it adds."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import stable_product
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import row_products
from fastew._steps.chain import Chain
from fastew._steps.tangent import Estimated
from fastew._targets.counts import CountTable
from fastew._targets.population_table import PopulationTable
from fastew._variance.derivative import Derivative
from fastew._variance.linearisation import slopes_of
from fastew._variance.shared_sums import slopes_in_parameters
from fastew._variance.statistic import Scores, Statistic
from fastew._variance.weighted_cells import WeightedCells

_MOST_ESTIMATED = 5_000  # targets, every two of which have a covariance


class _Weighted(Protocol):
    """A `WeightedDesign`, which in turn uses this module."""

    @property
    def chain(self) -> Chain: ...
    @property
    def most_freedom(self) -> float: ...
    def cells_by(self, labels: Sequence[str]) -> WeightedCells: ...
    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats: ...


class ReferenceTable(PopulationTable):
    """A population whose sizes are a survey's weighted totals."""

    is_estimated = True

    def __init__(self, weighted: _Weighted) -> None:
        super().__init__(weighted.chain.source, None)
        self._weighted = weighted

    @property
    def freedom(self) -> float:
        return self._weighted.most_freedom

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReferenceTable) and other._weighted is self._weighted

    def __hash__(self) -> int:
        return id(self._weighted)

    def counts(self, names: Sequence[str]) -> CountTable:
        if (names := tuple(names)) not in self._count_tables:
            self._count_tables[names] = self._slots(names)[1].over(names)
        return self._count_tables[names]

    def _slots(self, names: Sequence[str]) -> tuple[WeightedCells, CountTable]:
        """The survey's table by these variables, and the sizes of its slots that have weight."""
        cells = self._weighted.cells_by(names)
        inside = cells.has_weight
        if (cells.totals[0][inside] <= 0).any():
            raise InputError("The reference survey has negative weights. Call positive() on it.")
        variables = [self._levels(cells.table, name, inside).take(inside) for name in names]
        return cells, CountTable(variables, cells.totals[0][inside])

    def covariances(self, terms: Sequence[Estimated], left: Array, right: Array) -> Floats:
        """Of pairs of the totals Lᵀ N, with the terms' loadings side by side."""
        cells, counts = self._slots(list(dict.fromkeys(n for term in terms for n in term.names)))
        loading = reduce(ModelMatrix.beside, (term.loading(counts) for term in terms))
        inside, width = cells.has_weight, loading.width
        coefficients = np.zeros(cells.totals.shape)
        coefficients[0] = inside
        by_slot = loading.take(np.maximum(inside.cumsum() - 1, 0))
        statistic = Statistic(
            cells.rows,
            loading.totals(counts.sizes),
            lambda again: loading.totals(again.totals[0][inside]),
            Scores(coefficients, by_slot, ModelMatrix.indicators(np.arange(width), width)),
        )
        return self._weighted.covariances(statistic, left, right)


class ReferenceVariance:
    """What the reference surveys of a chain add. They are independent of it and of each other."""

    def __init__(self, derivative: Derivative) -> None:
        self._derivative, self._parts = derivative, []
        blocks = [(block, block.estimated) for block in derivative.blocks if block.estimated]
        for reference in dict.fromkeys(term.reference for _, term in blocks):
            assert isinstance(reference, ReferenceTable)
            own = [(block, term) for block, term in blocks if term.reference == reference]
            places = np.r_[tuple(derivative.places[block] for block, _ in own)]
            if len(places) > _MOST_ESTIMATED:
                raise InputError(
                    f"The reference survey gives {len(places):,} targets, and standard errors can "
                    f"allow for the sampling error of at most {_MOST_ESTIMATED:,}. Merge levels, "
                    "or give its totals as a Population, which takes them as known."
                )
            left, right = np.tril_indices(len(places))
            matrix = np.zeros((len(places), len(places)))
            found = reference.covariances([term for _, term in own], left, right)
            matrix[left, right] = matrix[right, left] = found
            self._parts.append((places, matrix, reference.freedom))

    def covariances(
        self, statistic: Statistic, left: Array, right: Array
    ) -> Iterator[tuple[Floats, float]]:
        """What each survey adds to some pairs of estimates, and its degrees of freedom."""
        slopes = self._slopes(statistic)
        for places, matrix, freedom in self._parts:
            b = np.ascontiguousarray(slopes[:, places])
            yield row_products(left, right, b, stable_product(b, matrix)), freedom

    def _slopes(self, statistic: Statistic) -> Floats:
        """Each estimate's b, which is also its slope in what a reference adds to the equations."""
        derivative, rows, scores = self._derivative, statistic.rows, statistic.scores
        slopes = np.zeros((len(statistic.estimates), derivative.width))
        if statistic.direct:
            each = (slopes_of(derivative, statistic, at) for at in range(len(slopes)))
            return np.array([derivative.backward(by_factor)[0] for _, by_factor, _ in each])
        if scores:
            slopes = slopes_in_parameters(derivative, rows, scores)
        if statistic.model:
            slopes += derivative.in_model(*statistic.model, slice(None))
        return derivative.of_table(slopes)
