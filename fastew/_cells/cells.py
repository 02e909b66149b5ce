"""Records collapsed to the distinct combinations of some keys, with their sums."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from fastew._base.errors import data_changed
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import CellVariable, find_cells
from fastew._columns.encoding import RecordCodes
from fastew._kernels.partition import sum_by

SIZE_CLASSES = 50  # per unit of log weight, so a class is 2% wide

KeyKind = Literal[
    "label", "number", "missing", "zero", "negative", "size", "zone", "given", "record"
]


class GroupingKey(NamedTuple):
    """What to group by: a column's label, something about its number, or codes that are given."""

    column: str
    kind: KeyKind = "label"
    detail: "Zones | RecordCodes | None" = None

    @property
    def is_stored(self) -> bool:
        """Whether it is the column's own value."""
        return self.kind in ("label", "number")


# With this key each record is a cell, even if another agrees with it on every other key.
EACH_RECORD = GroupingKey("", "record")


class RecordIndex:
    """What a source needs to find the records of each cell again. Each source has its kind."""

    def cell_of_records(self) -> Array:
        """Only a source whose records are in memory can say."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Cells:
    """With d the base weight and v = (1, the `values` minus their `centres`) of a record,
    `weighted_moments[:, :, g]` is Σ d v vᵀ over cell g, and `squared_weight_moments[:, :, g]`
    is Σ d² v vᵀ.

    A value is missing in all records of a cell or in none, and its sums are 0 where it is.
    """

    variables: Mapping[GroupingKey, CellVariable]
    values: tuple[str, ...]
    centres: tuple[float, ...]
    rows: Array
    weighted_moments: Floats
    squared_moments: Floats | None  # which records with no values leave to be worked out
    min_base_weight: Floats
    max_base_weight: Floats
    from_text: bool  # the labels come from a text file
    record_index: RecordIndex
    recoded: frozenset[str] = frozenset()  # columns whose labels and order the user has set

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> CellVariable:
        return self.variables[GroupingKey(column)]

    @property
    def sums(self) -> Floats:
        """Σ d v: the total base weight of each cell, then the total of each value."""
        return self.weighted_moments[0]

    @cached_property
    def squared_weight_moments(self) -> Floats:
        return self.weighted_moments**2 if self.squared_moments is None else self.squared_moments

    @property
    def are_records(self) -> bool:
        return EACH_RECORD in self.variables

    def is_text(self, column: str) -> bool:
        """Whether its labels are as a file spelled them, and may need tidying."""
        return self.from_text and column not in self.recoded

    def numbers(self, column: str) -> Floats:
        """Each cell's value of a column that it was grouped by as a number, or NaN."""
        variable = self.variables[GroupingKey(column, "number")]
        values = variable.labels.astype(float, copy=False)
        return values if self.are_records else variable.map_levels(values, np.nan)

    def row_of(self, value: str) -> int:
        return 1 + self.values.index(value)

    def centre_of(self, value: str) -> float:
        return self.centres[self.values.index(value)]

    def lacks(self, value: str) -> Mask:
        flag = self.variables.get(GroupingKey(value, "missing"))
        return np.zeros(len(self), bool) if flag is None else flag.map_levels(flag.labels)

    @cached_property
    def mean_base_weight(self) -> Floats:
        return self.sums[0] if self.are_records else self.sums[0] / self.rows

    @cached_property
    def is_mixed(self) -> Mask:
        """Which cells have records of different base weights."""
        if self.are_records:
            return np.zeros(len(self), bool)
        return self.min_base_weight != self.max_base_weight

    @property
    def has_mixed(self) -> bool:
        return not self.are_records and bool(self.is_mixed.any())

    @property
    def positions(self) -> Array:
        """0, 1, 2 and so on, for all the cells."""
        return self.variables[EACH_RECORD].codes if self.are_records else np.arange(len(self))

    def count(self, chosen: Mask) -> int:
        """The records in some cells."""
        return int(np.count_nonzero(chosen) if self.are_records else self.rows[chosen].sum())

    def rows_with(self, chosen: Mask) -> Array:
        """The number of records in each cell, or 0 if it is not chosen."""
        if chosen.all():
            return self.rows
        return chosen.view(np.int8) if self.are_records else self.rows * chosen

    def within(self, coarser: "Cells") -> Array:
        """The coarser cell of each of these, which must cover the same records."""
        if self is coarser:
            return np.arange(len(self))
        if self.are_records:
            return coarser.record_index.cell_of_records()
        theirs = list(coarser.variables.values())
        ours = [self.variables.get(key) for key in coarser.variables]
        same = [a for a, b in zip(ours, theirs, strict=True) if a and _same_labels(a, b)]
        if len(same) == len(theirs):
            found = find_cells(same, theirs) if theirs else np.zeros(len(self), np.intp)
            if found.min() >= 0 and (sum_by(found, self.rows, len(coarser)) == coarser.rows).all():
                return found
        raise data_changed()


@dataclass(frozen=True, eq=False)
class Zones:
    """A record's zone is 0, 1 or 2 for a base weight below, between or above its cell's limits."""

    cells: Cells
    limits: Floats  # two for each cell


def _same_labels(one: CellVariable, other: CellVariable) -> bool:
    return np.array_equal(one.labels, other.labels)
