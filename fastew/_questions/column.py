"""A column as a question or a banner reads it: its answers, and how stored values map to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastew._base.typing import Array
from fastew._cells.cells import Cells, GroupingKey, sum_by
from fastew._cells.source import Source, is_eligible
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import merge_spellings
from fastew._questions.words import in_reading_order


@dataclass(frozen=True, eq=False)
class Column:
    """`answers` has a cell for each distinct value that is stored, and a label for each answer.

    `cells` are the records by those values, and `rows` counts the eligible ones of each value.
    """

    name: str
    cells: Cells
    answers: CellVariable
    rows: Array

    @classmethod
    def read(cls, source: Source, name: str, spellings: CellVariable | None = None) -> "Column":
        """`spellings` are the levels of any targets for the column."""
        cells = source.count(
            [GroupingKey(each) for each in (name, source.eligible) if each is not None]
        )
        stored = cells[name]
        rows = sum_by(
            stored.codes + 1, cells.rows * is_eligible(source, cells), len(stored.labels) + 1
        )[1:]
        values = replace(stored, codes=np.arange(len(stored.labels), dtype=np.int32))
        answers = merge_spellings(values, spellings, from_text=cells.is_text(name), rows=rows)[0]
        used = answers.used(rows > 0)
        answers = answers.select_levels(
            used[[label != "" for label in answers.labels[used].tolist()]]
        )
        labels = answers.labels.tolist()
        has_order = answers.value_codes is not None or name in source.derived
        if not has_order and (cells.is_text(name) or labels == sorted(labels, key=str)):
            answers = in_reading_order(answers)
        return cls(name, cells, answers, rows)

    @property
    def labels(self) -> list[Any]:
        return list(self.answers.labels.tolist())

    def only(self, positions: Array) -> "Column":
        """With these answers, in this order. The others become blank."""
        return replace(self, answers=self.answers.select_levels(positions))

    def in_cells(self, cells: Cells, by_answer: Array, blank: Any) -> Array:
        """Each cell's entry of `by_answer`. The cells must be grouped by this column."""
        return cells[self.name].map_levels(self.answers.map_levels(by_answer, blank), blank)
