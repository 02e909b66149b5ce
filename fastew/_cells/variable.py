"""A categorical variable over cells, and how cells combine and match by their variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastew._cells.encode import Coded
from fastew._cells.index import index_rows
from fastew._kernels import Array, Mask


@dataclass(frozen=True, eq=False)
class Variable:
    """Cell s has the label `labels[codes[s]]`, or is missing where its code is -1."""

    name: str
    codes: Array
    labels: Array
    stored: Array | None = None  # the value behind each label, in an SPSS or Stata file

    @classmethod
    def of(cls, name: str, column: Coded, positions: Array) -> "Variable":
        """The labels that occur at `positions`, in the column's own order or else sorted."""
        variable = cls(name, positions, column.labels)
        used = variable.used()
        if not column.ordered:
            used = used[_sorting(column.labels[used])]
        return variable.keeping(used)

    def used(self, where: Mask | None = None) -> Array:
        """The positions of the labels that occur, in all cells or in some."""
        seen = np.zeros(len(self.labels) + 1, bool)
        seen[self.codes if where is None else self.codes[where]] = True
        return np.flatnonzero(seen[:-1])

    def keeping(self, positions: Array) -> "Variable":
        """Only these labels, in this order. Cells with any other become missing."""
        new_codes = np.full(len(self.labels) + 1, -1, np.int32)
        new_codes[positions] = np.arange(len(positions))
        stored = None if self.stored is None else self.stored[positions]
        return Variable(self.name, new_codes[self.codes], self.labels[positions], stored)

    def at(self, cells: Array | slice) -> "Variable":
        return replace(self, codes=self.codes[cells])

    def translate(self, by_label: Array, missing: Any = -1) -> Array:
        """For each cell, the entry of `by_label` for its label."""
        return np.append(by_label, np.array([missing], by_label.dtype))[self.codes]

    def label(self, cell: int) -> Any:
        return self.labels.item(self.codes[cell]) if self.codes[cell] >= 0 else None


def _sorting(labels: Array) -> Array:
    try:
        return np.argsort(labels, kind="stable")
    except TypeError:  # numbers mixed with text
        return np.argsort([repr(label) for label in labels])


def combine(variables: Sequence[Variable], length: int) -> tuple[Array, Array]:
    """Number the distinct combinations, in label order. Also returns one cell of each."""
    index = index_rows([Coded(v.codes, v.labels) for v in variables], length)
    example = np.full(index.size, -1)
    example[index.slots] = np.arange(length)
    occupied = np.flatnonzero(example >= 0)
    if index.first_rows is not None:
        occupied = np.lexsort([v.codes[example] for v in reversed(variables)])
    numbers = np.empty(index.size, np.intp)
    numbers[occupied] = np.arange(len(occupied))
    return numbers[index.slots], example[occupied]


def members_of(numbers: Array) -> list[Array]:
    """The cells of each combination that `combine` numbered."""
    return np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])


def stack(first: Variable, second: Variable) -> Variable:
    """The cells of two variables that have the same labels."""
    return replace(first, codes=np.concatenate([first.codes, second.codes]))


def locate(wanted: Sequence[Variable], among: Sequence[Variable]) -> Array:
    """For each wanted cell, the cell in `among` with the same codes, or -1."""
    if len(wanted) == 1:
        found = np.full(len(among[0].labels) + 1, -1)
        found[among[0].codes] = np.arange(len(among[0].codes))
        return found[wanted[0].codes]
    known = len(among[0].codes)
    both = [stack(*pair) for pair in zip(among, wanted, strict=True)]
    index = index_rows([Coded(v.codes, v.labels) for v in both], len(both[0].codes))
    found = np.full(index.size, -1)
    found[index.slots[:known]] = np.arange(known)
    return found[index.slots[known:]]


def level_of(variables: Sequence[Variable], cell: int) -> Any:
    """A cell's label, or its tuple of labels."""
    labels = tuple(variable.label(cell) for variable in variables)
    return labels[0] if len(labels) == 1 else labels


def joint_name(variables: Sequence[Variable]) -> str:
    return ":".join(str(variable.name) for variable in variables)
