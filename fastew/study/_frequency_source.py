"""A table in which each row stands for several identical records."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastew._cells.cells import Cells
from fastew._columns.frame_table import FrameTable
from fastew._sources.in_memory import MemorySource


class FrequencySource(MemorySource):
    """Gives the cell sums of the records themselves, so a simulation need only draw counts.

    Only results that come from cell sums are meaningful.
    """

    has_records = False

    def __init__(self, frame: pd.DataFrame, count: str) -> None:
        super().__init__(FrameTable(frame[frame[count] > 0]), "sample")
        self._count, self.columns = count, frame.columns  # so that it passes for a frame

    def _collapse(
        self, keys: Any, values: Any, centres: Any, weights: Any, same_keys: Any, unweighted: bool
    ) -> Cells:
        counts = self._numbers(self._count).astype(float)
        cells = super()._collapse(keys, values, centres, weights, same_keys, unweighted)
        cell, amounts = self.cell_of_records(cells), self.weighted_values(cells)
        base = amounts[0]
        products = amounts[:, np.newaxis] * amounts * counts

        def summed(by_row: np.ndarray) -> np.ndarray:
            return np.apply_along_axis(lambda row: np.bincount(cell, row), -1, by_row)

        rows = summed(counts).astype(np.int64)
        return replace(
            cells,
            rows=rows,
            weighted_moments=summed(products / base),
            squared_moments=summed(products),
        )
