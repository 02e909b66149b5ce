"""The weights of the records, as told by their cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells
from fastew._kernels.arrays import stable_dot
from fastew._kernels.tiles import compact, over_tiles, tiled


class WeightTotals(NamedTuple):
    """Of the records' weights."""

    total: float
    squares: float
    largest: float


@dataclass(frozen=True, eq=False)
class CellWeights:
    """A record's weight is its cell's factor times its base weight.

    In a cell that is `pinned` at a bound, all records have one weight: the factor times the cell's
    mean base weight. So the cell's total is its factor times Σd either way.
    """

    cells: Cells
    factors: Floats
    pinned: Mask | None = None

    @property
    def multiples(self) -> Floats:
        """The part of each weight that goes with the base weight."""
        return self.factors if self.pinned is None else np.where(self.pinned, 0.0, self.factors)

    @property
    def constants(self) -> Floats | None:
        """The part that does not."""
        if self.pinned is None:
            return None
        return np.where(self.pinned, self.factors * self.cells.mean_base_weight, 0.0)

    def scaled(self, by: float) -> "CellWeights":
        return self if by == 1 else replace(self, factors=self.factors * by)

    @property
    def ends(self) -> Floats:
        """The weights of each cell's records of smallest and of largest base weight."""
        ends = self.multiples * np.array([self.cells.min_base_weight, self.cells.max_base_weight])
        return ends if self.constants is None else ends + self.constants

    @cached_property
    def sums(self) -> WeightTotals:
        """One pass gives all three."""
        cells = self.cells
        if cells.are_records:
            weights = tiled(cells.sums[0]) * compact(self.factors)
            total, squares, largest = np.transpose(over_tiles(len(cells), _totals, weights))
            return WeightTotals(float(total.sum()), float(squares.sum()), float(largest.max()))
        squares = stable_dot(self.multiples**2, cells.squared_weight_moments[0, 0])
        if (constants := self.constants) is not None:
            squares += stable_dot(constants**2, cells.rows)
        total = stable_dot(self.factors, cells.sums[0])
        return WeightTotals(total, squares, float(self.ends.max()))

    @property
    def ess(self) -> float:
        return self.sums.total**2 / self.sums.squares


def _totals(_: slice, weights: Floats) -> tuple[float, float, float]:
    return weights.sum(), stable_dot(weights, weights), weights.max()
