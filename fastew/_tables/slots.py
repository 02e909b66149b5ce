"""What a table is added up from: the records themselves, or cells where those are far fewer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastew._base.typing import Array, Mask
from fastew._inference.weighted_cells import WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.rows import RecordRows, Rows, WeightSums
from fastew._questions.column import Column


class Slots(ABC):
    """Within a slot, all records gave the same answers and lie in the same banner columns."""

    rows: Rows
    sums: WeightSums
    has_weight: Mask  # and lies in the subset
    values: int  # how many entries the rows' v has

    @abstractmethod
    def spread(self, column: Column, by_answer: Array, blank: Any) -> Array:
        """Each slot's entry of `by_answer`, or `blank` where it has no answer."""

    def answers(self, column: Column) -> Array:
        """The position of each slot's answer, or -1."""
        return self.spread(column, np.arange(len(column.answers.labels), dtype=np.int32), -1)

    def meeting(self, conditions: Sequence[tuple[Column, Mask]]) -> Mask:
        """The slots with weight whose answers are all among the chosen."""
        found = self.has_weight
        for column, chosen in conditions:
            found = found & self.spread(column, chosen, False)
        return found


class CellSlots(Slots):
    """The slots of a table by some columns."""

    def __init__(self, cells: WeightedCells) -> None:
        self.cells, self.rows, self.sums = cells, cells.rows, _as_floats(cells.weight_sums)
        self.has_weight, self.values = cells.has_weight, len(cells.totals)

    def spread(self, column: Column, by_answer: Array, blank: Any) -> Array:
        return column.in_cells(self.cells.table, by_answer, blank)


class RecordSlots(Slots):
    """Each record is a slot, so the same slots serve every question."""

    def __init__(self, weighted: WeightedDesign) -> None:
        cells = weighted.cells_by(by_record=True)
        assert isinstance(cells.rows, RecordRows)
        everyone = np.arange(len(cells.rows), dtype=np.uint32)
        self.rows = RecordRows(cells.rows.records, everyone, (), are_slots=True)
        self.rows.slots, self._source = len(self.rows), cells.rows.records.source
        self.sums = _as_floats(self.rows.weight_sums)
        self.has_weight, self.values = cells.has_weight.take(cells.rows.slot), 1

    def spread(self, column: Column, by_answer: Array, blank: Any) -> Array:
        return self._source.spread_out(
            column.cells, column.in_cells(column.cells, by_answer, blank)
        )


def _as_floats(sums: WeightSums) -> WeightSums:
    return WeightSums(*(np.ascontiguousarray(each, float) for each in sums))
