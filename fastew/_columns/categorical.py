"""A categorical variable over cells, and how cells combine and match by their variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastew._base.errors import InputError, pluralise
from fastew._base.typing import Array, Mask
from fastew._columns.arrow_types import as_written
from fastew._columns.encoding import RecordCodes
from fastew._columns.row_index import index_rows
from fastew._kernels.arrays import readonly
from fastew._kernels.keys import occurring, rank_slots


@dataclass(eq=False, slots=True)
class CellVariable:
    """Cell s has the label `labels[codes[s]]`, or is missing where its code is -1."""

    name: str
    codes: Array
    labels: Array
    value_codes: Array | None = None  # the value behind each label, in an SPSS or Stata file

    @classmethod
    def of(cls, name: str, column: RecordCodes, positions: Array) -> "CellVariable":
        """The labels that occur at `positions`, in the column's own order or else sorted."""
        variable = cls(name, positions, column.labels)
        used = variable.used()
        if not column.ordered:
            used = used[_sorting(column.labels[used])]
        variable = variable.select_levels(used)
        variable.labels = as_written(variable.labels)
        return variable

    def used(self, where: Mask | None = None) -> Array:
        """The positions of the labels that occur, in all cells or in some."""
        codes = self.codes if where is None else self.codes[where]
        return occurring(codes, len(self.labels)).nonzero()[0]

    def select_levels(self, positions: Array) -> "CellVariable":
        """Only these labels, in this order. Cells with any other become missing."""
        if len(positions) == len(self.labels) and _counts_up(positions):
            return self
        new_codes = np.full(len(self.labels), -1, np.int32)
        new_codes[positions] = np.arange(len(positions))
        value_codes = None if self.value_codes is None else self.value_codes[positions]
        return CellVariable(self.name, self.recoded(new_codes), self.labels[positions], value_codes)

    def with_whole_numbers(self) -> "CellVariable":
        """The same, with integers for labels if all are whole numbers."""
        labels = self.labels
        are_whole = (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all()
        return replace(self, labels=labels.astype(np.int64)) if are_whole else self

    def recoded(self, new_codes: Array) -> Array:
        """For each cell, the new code of its label."""
        return self.codes if _counts_up(new_codes) else self.map_levels(new_codes.astype(np.int32))

    def take(self, cells: Array | slice) -> "CellVariable":
        return CellVariable(self.name, self.codes[cells], self.labels, self.value_codes)

    def map_levels(self, by_label: Array, missing: Any = -1) -> Array:
        """For each cell, the entry of `by_label` for its label."""
        return np.concatenate([by_label, np.array([missing], by_label.dtype)]).take(self.codes)

    def label(self, cell: Any) -> Any:
        return self.labels.item(self.codes[cell]) if self.codes[cell] >= 0 else None


def _counts_up(positions: Array) -> bool:
    return positions.tobytes() == np.arange(len(positions), dtype=positions.dtype).tobytes()


def _sorting(labels: Array) -> Array:
    try:
        if len(labels) and isinstance(labels[0], pd.Timestamp):  # which are slow to compare
            return pd.Index(labels).argsort()
        return np.argsort(labels, kind="stable")
    except TypeError:  # numbers mixed with text
        return np.argsort([repr(label) for label in labels])


def number_combinations(variables: Sequence[CellVariable], length: int) -> tuple[Array, Array]:
    """Number the distinct combinations, in label order. Also returns one cell of each."""
    index = index_rows([RecordCodes(v.codes, v.labels) for v in variables], length)
    slots = index.slots
    if index.first_rows is not None:
        order = np.lexsort([v.codes[index.first_rows] for v in reversed(variables)])
        slots = readonly(order.argsort().astype(slots.dtype)[slots])
    return rank_slots(slots, index.size)


def members_of(numbers: Array) -> list[Array]:
    """The cells of each combination that `number_combinations` numbered."""
    return np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])


def stack(first: CellVariable, second: CellVariable) -> CellVariable:
    """The cells of two variables that have the same labels."""
    return replace(first, codes=np.concatenate([first.codes, second.codes]))


def find_cells(wanted: Sequence[CellVariable], among: Sequence[CellVariable]) -> Array:
    """For each wanted cell, the cell in `among` with the same codes, or -1."""
    if len(wanted) == 1 and among[0].codes.min(initial=0) >= 0:
        found = np.full(len(among[0].labels), -1)
        found[among[0].codes] = np.arange(len(among[0].codes))
        return wanted[0].recoded(found)
    known = len(among[0].codes)
    both = [stack(*pair) for pair in zip(among, wanted, strict=True)]
    index = index_rows([RecordCodes(v.codes, v.labels) for v in both], len(both[0].codes))
    found = np.full(index.size, -1)
    found[index.slots[:known]] = np.arange(known)
    return found[index.slots[known:]]


def level_of(variables: Sequence[CellVariable], cell: Any) -> Any:
    """A cell's label, or its tuple of labels."""
    labels = tuple(variable.label(cell) for variable in variables)
    return labels[0] if len(labels) == 1 else labels


def is_complete(variables: Sequence[CellVariable]) -> Mask:
    """Which cells have a level of every one of the variables."""
    return np.all([variable.codes >= 0 for variable in variables], axis=0)


def joint_name(variables: Sequence[CellVariable]) -> str:
    return ":".join([str(variable.name) for variable in variables])


def not_categorical(variable: CellVariable, rows: int) -> InputError:
    return InputError(
        f"Column {variable.name!r} has {len(variable.labels):,} distinct values in "
        f"{pluralise(rows)}, so it looks like an id or a continuous variable. Each value would be "
        f"a category: bin it first (with pandas.cut, say), write numeric({variable.name}), or "
        "leave it out."
    )
