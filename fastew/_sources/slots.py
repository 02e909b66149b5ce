"""How a source in memory goes between its records and some cells."""

from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells, RecordIndex
from fastew._columns.row_index import RowIndex
from fastew._kernels.arrays import readonly
from fastew._kernels.gather import gather


@dataclass(frozen=True, eq=False)
class CellSlots(RecordIndex):
    """Each record's slot, and the slot of each cell."""

    index: RowIndex
    occupied: Array  # the slot of each cell

    def by_slot(self, by_cell: Array) -> Array:
        table = np.zeros((*by_cell.shape[:-1], self.index.size), by_cell.dtype)
        table[..., self.occupied] = by_cell
        return table

    def rows_by_slot(self, by_cell: Floats) -> Floats:
        table = np.zeros((self.index.size, by_cell.shape[1]))
        table[self.occupied] = by_cell
        return table

    def spread_out(self, by_cell: Array) -> Array:
        """Each record's entry of `by_cell`."""
        return gather(self.by_slot(by_cell), self.index.slots)

    def cell_of_records(self) -> Array:
        return self.spread_out(np.arange(len(self.occupied), dtype=np.uint32))


class RecordSlots(CellSlots):
    """Each record is its own slot and its own cell, so nothing need be moved."""

    @classmethod
    def of(cls, length: int) -> "RecordSlots":
        rows = np.arange(length, dtype=np.uint32)
        return cls(RowIndex((), readonly(rows), length, rows), rows)

    def by_slot(self, by_cell: Array) -> Array:
        return by_cell

    def spread_out(self, by_cell: Array) -> Array:
        return by_cell

    def cell_of_records(self) -> Array:
        return self.occupied


def slots_of(cells: Cells) -> CellSlots:
    assert isinstance(cells.record_index, CellSlots)
    return cells.record_index
