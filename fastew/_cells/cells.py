"""Records collapsed to the distinct combinations of some keys, with their sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import Variable, locate
from fastew._kernels import records
from fastew._kernels.jit import frozen

SIZE_CLASSES = 50  # per unit of log weight, so a class is 2% wide


class Key(NamedTuple):
    """What to group by: a column's label, or something about its number."""

    column: str
    kind: Literal["label", "missing", "zero", "size"] = "label"


@dataclass(frozen=True, eq=False)
class Groups:
    """With d the base weight and v = (1, the `values` minus their `centres`) of a record,
    `first[:, :, g]` is Σ d v vᵀ over group g and `second[:, :, g]` is Σ d² v vᵀ.

    A value is missing in all records of a group or in none, and its sums are 0 where it is.
    """

    variables: Mapping[Key, Variable]
    values: tuple[str, ...]
    centres: tuple[float, ...]
    rows: Array
    first: Floats
    second: Floats
    lightest: Floats
    heaviest: Floats
    written: bool  # the labels come from a text file
    origin: Any  # what the source needs to find these groups' records again

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> Variable:
        return self.variables[Key(column)]

    @property
    def sums(self) -> Floats:
        """Σ d v: the total base weight of each group, then the total of each value."""
        return self.first[0]

    def row_of(self, value: str) -> int:
        return 1 + self.values.index(value)

    def centre_of(self, value: str) -> float:
        return self.centres[self.values.index(value)]

    def lacks(self, value: str) -> Mask:
        flag = self.variables.get(Key(value, "missing"))
        return np.zeros(len(self), bool) if flag is None else flag.translate(flag.labels)

    def within(self, coarser: "Groups") -> Array:
        """The coarser group of each of these, which must cover the same records."""
        if self is coarser:
            return np.arange(len(self))
        theirs = list(coarser.variables.values())
        own = [self.variables.get(key) for key in coarser.variables]
        same = [a for a, b in zip(own, theirs, strict=True) if a and _same_labels(a, b)]
        if len(same) == len(theirs):
            found = locate(same, theirs) if theirs else np.zeros(len(self), np.intp)
            if found.min() >= 0 and (sum_by(found, self.rows, len(coarser)) == coarser.rows).all():
                return found
        raise data_changed()


def _same_labels(one: Variable, other: Variable) -> bool:
    return np.array_equal(one.labels, other.labels)


def data_changed() -> InputError:
    return InputError(
        "The data have changed since this Survey first read them, so its weights no longer fit. "
        "Build the Survey again, from data that stay fixed."
    )


def sum_by(index: Array, amounts: Array, length: int) -> Floats:
    """The sum of the amounts with each index in `range(length)`."""
    return records.sum_by(frozen(index), frozen(np.asarray(amounts, float)), length)


def moment_pairs(values: Sequence[object]) -> list[tuple[int, int]]:
    """The lower triangle of v vᵀ, in the order in which sources list its sums."""
    return [(a, b) for a in range(len(values) + 1) for b in range(a + 1)]


def unpack_sums(table: Floats, values: Sequence[object], weighted: bool) -> dict[str, Any]:
    """The sums of `Groups`, from rows laid out as the collapse kernel's columns are."""
    pairs = moment_pairs(values)
    if not np.isfinite(table.sum()):
        raise InputError("Values or weights are too large to square. Express them in larger units.")
    position = np.zeros((len(values) + 1,) * 2, np.intp)
    for at, (a, b) in enumerate(pairs):
        position[a, b] = position[b, a] = at
    first = table[position]
    if weighted:
        second, (rows, lightest, heaviest) = table[position + len(pairs)], table[-3:]
    else:
        second, rows = first, table[0]
        lightest = heaviest = np.broadcast_to(1.0, rows.shape)
    return {
        "rows": rows.astype(np.int64),
        "first": first,
        "second": second,
        "lightest": lightest,
        "heaviest": heaviest,
    }
