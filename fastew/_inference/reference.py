"""A reference survey in place of a population, and the variance that it adds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats
from fastew._inference.weighted_cells import WeightedCells
from fastew._influence.derivative import Derivative
from fastew._influence.linearisation import slopes_of
from fastew._influence.shared_sums import slopes_in_parameters
from fastew._influence.statistic import Scores, Statistic
from fastew._kernels import methods
from fastew._kernels.arrays import stable_product
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import row_products
from fastew._steps.chain import Chain
from fastew._steps.tangent import Estimated
from fastew._targets.counts import CountTable
from fastew._targets.population_table import PopulationTable

_MOST_SLOPES = 30_000_000  # estimates times parameters, of which a few tables are held
_Covariances = Callable[[Statistic, Array, Array], Floats]  # of some pairs, under a survey's design


class _Weighted(Protocol):
    """A `WeightedDesign`, which in turn uses this module."""

    @property
    def chain(self) -> Chain: ...
    @property
    def most_freedom(self) -> float: ...
    @property
    def varies(self) -> bool: ...
    def cells_by(self, labels: Sequence[str]) -> WeightedCells: ...


class ReferenceTable(PopulationTable):
    """A population whose sizes are a survey's weighted totals."""

    is_estimated = True

    def __init__(self, weighted: _Weighted, covariances: _Covariances) -> None:
        super().__init__(weighted.chain.source, None)
        self._covariances = covariances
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
        if self._weighted.varies or self.source.is_imputed(names):
            raise InputError(
                "These targets would differ between the reference survey's imputed copies. Use "
                "variables that are not imputed, in a Survey without imputations=."
            )
        cells = self._weighted.cells_by(names)
        inside = cells.has_weight
        if (cells.totals[0][inside] <= 0).any():
            raise InputError("The reference survey has negative weights. Call positive() on it.")
        variables = [self._levels(cells.table, name, inside).take(inside) for name in names]
        return cells, CountTable(variables, cells.totals[0][inside])

    def totals(self, terms: Sequence[Estimated]) -> "_Totals":
        cells, counts = self._slots(list(dict.fromkeys(n for term in terms for n in term.names)))
        loading = reduce(ModelMatrix.beside, (term.loading(counts) for term in terms))
        return _Totals(self._covariances, cells, loading)


class _Totals:
    """The totals Lᵀ N of a reference survey, for a `loading` L of its slots that have weight."""

    def __init__(
        self, covariances: _Covariances, cells: WeightedCells, loading: ModelMatrix
    ) -> None:
        self._covariances = covariances
        self._cells = cells
        self._loading = loading
        self._by_slot = loading.take(np.maximum(cells.has_weight.cumsum() - 1, 0))
        self._coefficients = np.zeros(cells.totals.shape)
        self._coefficients[0] = cells.has_weight

    def _under(self, totals: Floats) -> Floats:
        return self._loading.totals(totals[0][self._cells.has_weight])

    def covariances(self, slopes: Floats, left: Array, right: Array) -> Floats:
        """Of some pairs of the estimates that have these slopes in the totals."""
        shape = len(self._cells.rows), self._loading.width, self._loading.terms, len(slopes)
        if methods.pairs_all_targets(*shape):
            return row_products(left, right, slopes, stable_product(slopes, self._matrix))
        statistic = Statistic(
            self._cells.rows,
            np.einsum("ek,k", slopes, self._under(self._cells.totals)),
            lambda again: np.einsum("ek,k", slopes, self._under(again.totals)),
            direct=lambda which: self._coefficients * self._by_slot.times(slopes[which]),
        )
        return self._covariances(statistic, left, right)

    def own_covariances(self, left: Array, right: Array) -> Floats:
        """Of some pairs of the totals themselves."""
        width = self._loading.width
        statistic = Statistic(
            self._cells.rows,
            self._under(self._cells.totals),
            lambda again: self._under(again.totals),
            Scores(self._coefficients, self._by_slot, ModelMatrix.identity(width)),
        )
        return self._covariances(statistic, left, right)

    @cached_property
    def _matrix(self) -> Floats:
        left, right = np.tril_indices(width := self._loading.width)
        matrix = np.zeros((width, width))
        matrix[left, right] = matrix[right, left] = self.own_covariances(left, right)
        return matrix


@dataclass(frozen=True, eq=False)
class ReferenceVariance:
    """What one reference survey adds. It is independent of the sample and of any other.

    Attributes:
        derivative: That of the chain.
        places: The chain's parameters whose equations have the survey's `totals`.
        freedom: The survey's degrees of freedom.
    """

    derivative: Derivative
    places: Array
    totals: _Totals
    freedom: float

    @classmethod
    def of_chain(cls, derivative: Derivative) -> list["ReferenceVariance"]:
        """One for each reference survey that the steps used."""
        found = []
        blocks = [(block, block.estimated) for block in derivative.blocks if block.estimated]
        for reference in dict.fromkeys(term.reference for _, term in blocks):
            assert isinstance(reference, ReferenceTable)
            own = [(block, term) for block, term in blocks if term.reference == reference]
            places = np.r_[tuple(derivative.places[block] for block, _ in own)]
            totals = reference.totals([term for _, term in own])
            found.append(cls(derivative, places, totals, reference.freedom))
        return found

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        """What it adds to some pairs of estimates."""
        count = len(statistic.estimates)
        width = self.derivative.width
        if count * width > _MOST_SLOPES:
            raise InputError(
                f"The standard errors of {count:,} estimates depend on {width:,} parameters that a "
                f"reference survey moves, and their product is over the limit of {_MOST_SLOPES:,}. "
                "Ask for fewer domains, merge levels, or give its totals as a Population, which "
                "takes them as known."
            )
        slopes = np.ascontiguousarray(self._slopes(statistic)[:, self.places])
        return self.totals.covariances(slopes, left, right)

    def _slopes(self, statistic: Statistic) -> Floats:
        """Each estimate's b, which is also its slope in what a reference adds to the equations."""
        derivative = self.derivative
        slopes = np.zeros((len(statistic.estimates), derivative.width))
        if statistic.direct:
            each = (slopes_of(derivative, statistic, at) for at in range(len(slopes)))
            return np.array([derivative.backward(*own[1:])[0] for own in each])
        if statistic.scores:
            slopes = slopes_in_parameters(derivative, statistic.rows, statistic.scores)
        if statistic.model:
            slopes += derivative.in_model(*statistic.model, slice(None))
        return derivative.of_table(slopes)
