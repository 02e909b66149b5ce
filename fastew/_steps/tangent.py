"""Derivatives of the chain, carried forward in terms of its few fitted parameters.

A step's factors depend on the sums only through some parameters λ, such as raking multipliers. So
a small change in any vector over the cells can be written

    Σ_row (a vector) × δsums[row]  +  Σ_block (a vector) × X_block δλ_block

and each block solves δλ = M Xᵀ (another such change). Steps build these with ordinary arithmetic.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells
from fastew._kernels.arrays import stable_product
from fastew._kernels.methods import inverts_by_solves
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import Partition
from fastew._kernels.products import Matrix
from fastew._kernels.sparse import diagonal
from fastew._kernels.system import SplitInverse
from fastew._kernels.tiles import Vector, compact
from fastew._targets.counts import CountTable
from fastew._targets.population_table import PopulationTable

COUNT = -1  # stands for the cells' numbers of records, among the rows of the sums
Scaling = Vector
_FEW_ROWS = 20  # which are solved one by one sooner than a wide fit is inverted
_FEW_CLASSES = 100  # for which a dense inverse is kept


@dataclass(frozen=True, eq=False)
class Tangent:
    """A small change in a vector over the cells, as the sum at the top of this module.

    Attributes:
        by_sums: For some rows of the cells' sums, the vector that multiplies their change.
        by_block: For some blocks, the vector that multiplies X δλ.
    """

    by_sums: Mapping[int, Scaling] = field(default_factory=dict)
    by_block: Mapping["Block", Scaling] = field(default_factory=dict)
    __array_ufunc__ = None  # so that an array times a tangent comes here

    def __add__(self, other: "Tangent") -> "Tangent":
        return Tangent(_added(self.by_sums, other.by_sums), _added(self.by_block, other.by_block))

    def __bool__(self) -> bool:
        return bool(self.by_sums or self.by_block)

    def __rmul__(self, scale: Scaling) -> "Tangent":
        scale = compact(scale)
        by_sums = {row: scale * each for row, each in self.by_sums.items()}
        return Tangent(by_sums, {block: scale * each for block, each in self.by_block.items()})

    def __sub__(self, other: "Tangent") -> "Tangent":
        return self + -1.0 * other

    def where(self, chosen: Mask) -> "Tangent":
        """The change in these cells, and none in the others."""
        return self.__rmul__(1.0 * compact(chosen))


def _added(left: Mapping[Any, Scaling], right: Mapping[Any, Scaling]) -> dict[Any, Scaling]:
    return {
        **left,
        **{key: left[key] + each if key in left else each for key, each in right.items()},
    }


class Link(NamedTuple):
    """A term Pᵀ diag(weights) P δλ of an earlier block, where P has the population's cells."""

    block: "Block"
    population: ModelMatrix
    weights: Floats


class Estimated(NamedTuple):
    """A term Lᵀ δN, where N has a reference survey's weighted totals by these variables."""

    reference: PopulationTable
    names: Sequence[str]
    loading: Callable[[CountTable], ModelMatrix]  # L, for its cells by these variables or more


def estimated_by(
    population: object, names: Sequence[str], loading: Callable[[CountTable], ModelMatrix]
) -> Estimated | None:
    """The term for a reference survey's totals by these variables. None for a known population."""
    if isinstance(population, PopulationTable) and population.is_estimated:
        return Estimated(population, names, loading)
    return None


def size_estimated_by(population: object) -> Estimated | None:
    """The change in a reference survey's total."""
    return estimated_by(
        population, (), lambda counts: ModelMatrix.indicators(np.zeros(len(counts.sizes)), 1)
    )


@dataclass(frozen=True, eq=False)
class Block:
    """The parameters λ of one fit, which change by δλ = `solve`(Xᵀ `equation` + the other terms).

    Attributes:
        matrix: X, as cells × parameters.
        solve: Applies a symmetric matrix, such as the inverse of the fit's information.
        equation: The change in what each cell adds to the fit's equations.
        link: A term through the population's cells, if there is one.
        estimated: A term from a reference survey's totals, if there is one.
        couplings: For some earlier blocks, the dense or sparse matrix C of a term C δλ.
        split_inverse: Gives the matrix of `solve`, for a block that may be too wide to have it
            dense.
    """

    matrix: Matrix
    solve: Callable[[Floats], Floats]
    equation: Tangent
    link: Link | None = None
    estimated: Estimated | None = None
    couplings: Mapping["Block", Any] = field(default_factory=dict)
    split_inverse: Callable[[], SplitInverse | None] | None = None

    @cached_property
    def inverse(self) -> SplitInverse | None:
        """The matrix that `solve` applies, if it has that form."""
        return self.split_inverse() if self.split_inverse else SplitInverse.of_dense(self._dense)

    @cached_property
    def _dense(self) -> Floats:
        return np.array(list(map(self.solve, np.eye(self.matrix.width))))

    def solve_table(self, table: Floats) -> Floats:
        """`solve` for each row of a table."""
        if inverts_by_solves(self.matrix.width):
            return stable_product(table, self._dense)
        if len(table) > _FEW_ROWS and self.inverse:
            return self.inverse.times(table)
        return np.array(list(map(self.solve, np.ascontiguousarray(table))))

    @cached_property
    def link_slopes(self) -> Floats:
        """The matrix of the `link`."""
        assert self.link
        return self.link.population.gram(self.link.weights)

    @property
    def change(self) -> Tangent:
        """The change in each cell's linear predictor, X δλ."""
        return Tangent(by_block={self: 1.0})


class Tape:
    """The blocks of a chain in their order, and the changes in the sums that a step now sees."""

    def __init__(self, cells: Cells, phase: object = None) -> None:
        """With the `phase` of a step of response, the sums are held fixed until it begins."""
        self.cells, self._phase = cells, phase
        self.blocks: list[Block] = []
        self.coefficients: dict[object, Block] = {}  # of each model
        self._sums = [Tangent({row: 1.0}) for row in range(len(cells.sums))]

    def begin(self, phase: object) -> None:
        if phase is self._phase:
            self._phase = None

    @property
    def sums(self) -> list[Tangent]:
        return self._sums if self._phase is None else [Tangent()] * len(self._sums)

    @property
    def size(self) -> Tangent:
        """The change in each cell's total base weight."""
        return self.sums[0]

    def pin(self, pinned: Mask) -> None:
        """From here on these cells weigh as many mean base weights as they have records."""
        held: Floats = pinned * self.cells.mean_base_weight
        self._sums[0] = Tangent({0: np.where(pinned, 0.0, 1.0), COUNT: held})

    def fit(
        self,
        matrix: Matrix,
        solve: Callable[[Floats], Floats],
        equation: Tangent,
        link: Link | None = None,
        estimated: Estimated | None = None,
        couplings: Mapping[Block, Any] | None = None,
        split_inverse: Callable[[], SplitInverse | None] | None = None,
    ) -> Block:
        """Record a block of parameters. The arguments are those of `Block`."""
        self.blocks.append(
            Block(matrix, solve, equation, link, estimated, couplings or {}, split_inverse)
        )
        return self.blocks[-1]

    def total(
        self,
        change: Tangent,
        classes: Matrix | None = None,
        estimated: Estimated | None = None,
        couplings: Mapping[Block, Any] | None = None,
    ) -> Tangent:
        """The change in a sum over all cells, or over each cell's class."""
        matrix = classes or Partition(len(self.cells))

        def identity() -> SplitInverse:
            if matrix.width <= _FEW_CLASSES:  # each of which may reach every level of a later block
                return SplitInverse.of_dense(np.eye(matrix.width))
            return SplitInverse.of_sparse(diagonal(np.ones(matrix.width)))

        block = self.fit(matrix, lambda sums: sums, change, None, estimated, couplings, identity)
        return block.change
