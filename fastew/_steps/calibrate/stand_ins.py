"""What stands in the row of a cell that skipped a question."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.packed import Margin


@dataclass(frozen=True, eq=False)
class Predictor:
    """A cell has the `values`, by default 1, in the column of its code among `width`."""

    codes: Array
    width: int
    values: Floats | None = None


@dataclass(frozen=True, eq=False)
class StandIn:
    """In the `cells`, the `columns` of the targets get the `predictors` times the `table`.

    That product is dense. To keep the matrix sparse, it holds the predictors themselves, in columns
    that have no target, and their totals are then shared out by the table.

    Attributes:
        table: A row for each of the predictors' columns, and a column for each of `columns`.
        amounts: What multiplies each cell's row, if it counts households or a number.
    """

    cells: Mask
    columns: slice
    predictors: Sequence[Predictor]
    table: Floats
    amounts: Floats | None = None

    @classmethod
    def constant(
        cls, cells: Mask, columns: slice, shares: Floats, amounts: Floats | None
    ) -> "StandIn":
        """The same shares for all those cells."""
        everyone = Predictor(np.zeros(len(cells), np.int8), 1)
        return cls(cells, columns, [everyone], shares[np.newaxis], amounts)

    def margins(self, start: int, width: int) -> list[Margin]:
        """Its own columns from `start` on, in a matrix of that width."""
        found = []
        for each in self.predictors:
            values = self.amounts if each.values is None else each.values
            if each.values is not None and self.amounts is not None:
                values = each.values * self.amounts
            columns = np.append(width, np.arange(start, start := start + each.width))
            found.append(Margin(np.where(self.cells, each.codes, -1), columns, -1, values))
        return found
