"""Records in memory, passed through the kernels."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats
from fastew._cells.cells import SIZE_CLASSES, Groups, Key, moment_pairs, unpack_sums
from fastew._cells.source import Extent, Source
from fastew._columns.categorical import Variable
from fastew._columns.encoding import Coded, flags
from fastew._columns.row_index import RowIndex, index_rows
from fastew._columns.table import Table
from fastew._kernels import records
from fastew._kernels.jit import frozen
from fastew._kernels.threads import blocks, in_parallel, parts

_Arguments = tuple[Array, Floats | None, Array, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class _Origin:
    index: RowIndex
    occupied: Array  # the slot of each group

    def by_slot(self, by_group: Array) -> Array:
        table = np.zeros((*by_group.shape[:-1], self.index.size), by_group.dtype)
        table[..., self.occupied] = by_group
        return table


class MemorySource(Source):
    def __init__(self, table: Table, role: str) -> None:
        super().__init__(table.names, role, table.dialect)
        if not len(table):
            raise InputError(
                f"The {role} is empty: it has no rows. Check that it is the right one."
            )
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    def is_numeric(self, column: str) -> bool:
        return self.table.is_numeric(self.find(column))

    def columns_holding(self, words: Collection[str]) -> list[str]:
        return [
            name
            for name in self.names
            if self.table.is_text(name)
            and (labels := self._labels(name)).dtype == object
            and any(str(label).strip().lower() in words for label in labels)
        ]

    def group_of_records(self, groups: Groups) -> Array:
        return self.spread_out(groups, np.arange(len(groups), dtype=np.uint32))

    def spread_out(self, groups: Groups, by_group: Array) -> Array:
        """Each record's entry of `by_group`."""
        return groups.origin.by_slot(by_group)[groups.origin.index.slots]

    def weighted_values(self, groups: Groups) -> Floats:
        """d v for each record, with 0 for a missing value."""
        everything = slice(0, len(self))
        values = np.nan_to_num(
            self._values(groups.values, everything) - np.array(groups.centres)[:, np.newaxis]
        )
        base = self._base(self.weights, everything)
        return np.vstack([np.ones(len(self)), values]) * (1.0 if base is None else base)

    def number_of_groups(self, groups: Groups, column: str) -> Floats:
        """The value of a numeric column that is one of the groups' keys."""
        self.require_finite(column)
        numbers = np.empty(len(groups))
        numbers[self.group_of_records(groups)] = self._numbers(column)
        return numbers

    def weigh(self, groups: Groups, factors: Floats) -> Floats:
        """Base weight × the factor of each record's group."""
        slots, by_slot = groups.origin.index.slots, groups.origin.by_slot(factors)
        out = np.empty(len(self))

        def fill(part: slice) -> None:
            for block in blocks(part):
                records.spread(slots[block], self._base(self.weights, block), by_slot, out[block])

        in_parallel(fill, parts(len(self)))
        return out

    def contributions(self, groups: Groups, slopes: Floats) -> Floats:
        """d (slopes of the record's group) · v, for each record."""
        out, by_slot = np.zeros(len(self)), groups.origin.by_slot(slopes)

        def fill(part: slice) -> None:
            for block, arguments in self._blocks(groups, part):
                records.add_contributions(*arguments, by_slot, None, out[block])

        in_parallel(fill, parts(len(self)))
        return out

    def unit_totals(self, groups: Groups, slopes: Sequence[Floats], units: Groups) -> Floats:
        index, occupied = units.origin.index, units.origin.occupied
        by_slot = [groups.origin.by_slot(each) for each in slopes]

        def add_up(part: slice) -> Floats:
            totals = np.zeros((len(slopes), index.size))
            for block, arguments in self._blocks(groups, part):
                for own, row in zip(by_slot, totals, strict=True):
                    records.add_contributions(*arguments, own, index.slots[block], row)
            return totals

        split = parts(len(self), len(slopes) * index.size)
        return reduce(np.add, in_parallel(add_up, split))[:, occupied]

    def attach(self, groups: Groups, factors: Floats, name: str) -> Any:
        table = self.table.plus({name: self.weigh(groups, factors)})
        return table.to_pandas() if table.from_file else table.native

    def _labels(self, name: Any) -> Array:
        try:
            return self.table.coded(name).labels
        except InputError:  # a column of lists has no labels
            return np.array([])

    def _numbers(self, column: str) -> Array:
        return self.table.numbers(self.find(column))

    def _base(self, weights: str | None, block: slice) -> Floats | None:
        if weights is None:
            return None
        return frozen(self._numbers(weights)[block].astype(float, copy=False))

    def _values(self, values: Sequence[str], block: slice) -> Array:
        """A lone column of bytes or doubles is read in place. Others are copied as doubles."""
        columns = [self._numbers(value)[block] for value in values]
        if len(columns) == 1 and columns[0].dtype in (np.bool_, np.int8, np.float64):
            return columns[0].view(float if columns[0].itemsize > 1 else np.int8)[np.newaxis]
        return frozen(np.array(columns, float).reshape(len(columns), block.stop - block.start))

    def _blocks(self, groups: Groups, part: slice) -> Iterator[tuple[slice, _Arguments]]:
        """The first arguments of the record kernels, block by block."""
        slots, centres = groups.origin.index.slots, (0.0, *groups.centres)
        for block in blocks(part):
            base, values = self._base(self.weights, block), self._values(groups.values, block)
            yield block, (slots[block], base, values, centres)

    def _extent(self, column: str) -> Extent:
        numbers = self._numbers(column)

        def of_part(part: slice) -> list[float]:
            return [
                end(numbers[block])
                for block in blocks(part)
                for end in (np.ndarray.min, np.ndarray.max)
            ]

        ends = [float(end) for found in in_parallel(of_part, parts(len(self))) for end in found]
        if not any(map(math.isnan, ends)):
            return Extent(min(ends), max(ends), False)
        return Extent(float(np.fmin.reduce(numbers)), float(np.fmax.reduce(numbers)), True)

    def _outside(
        self, column: str, low: float, high: float, missing: bool
    ) -> tuple[int, list[str]]:
        numbers = self._numbers(column).astype(float)
        rows = np.flatnonzero((numbers < low) | (numbers > high) | (np.isnan(numbers) & missing))
        return len(rows), [f"row {row + 1} has {numbers[row]:g}" for row in rows[:5]]

    def _key(self, key: Key) -> Coded:
        if key.kind == "label":
            return self.table.coded(self.find(key.column))
        numbers = self._numbers(key.column)
        if key.kind == "size":
            sizes = np.floor(np.log(np.where(numbers > 0, numbers, 1.0)) * SIZE_CLASSES).astype(int)
            return Coded(sizes, np.arange(sizes.min(), sizes.max() + 1), int(sizes.min()))
        return flags(np.isnan(numbers) if key.kind == "missing" else numbers == 0)

    def _variable(self, key: Key, column: Coded, positions: Array) -> Variable:
        variable = Variable.of(key.column, column, positions)
        if self.table.codebook and key.kind == "label":
            return self.table.codebook.relabel(variable, self.find(key.column))
        return variable

    def _collapse(
        self,
        keys: list[Key],
        values: tuple[str, ...],
        centres: tuple[float, ...],
        weights: str | None,
        same_keys: Groups | None,
    ) -> Groups:
        if same_keys:
            index = same_keys.origin.index
        else:
            index = index_rows([self._key(key) for key in keys], len(self))
        weighted = weights is not None
        width = len(moment_pairs(values)) * (1 + weighted) + 3 * weighted

        def add_up(part: slice) -> Floats:
            table = np.zeros((index.size, width))
            if weighted:
                table[:, -2] = np.inf
            for block in blocks(part):
                base, own = self._base(weights, block), self._values(values, block)
                records.collapse(index.slots[block], base, own, (0.0, *centres), table)
            return table

        table, *others = in_parallel(add_up, parts(len(self), index.size * width))
        added = slice(width - 2 * weighted)
        for other in others:
            table[:, added] += other[:, added]
            if weighted:
                np.minimum(table[:, -2], other[:, -2], out=table[:, -2])
                np.maximum(table[:, -1], other[:, -1], out=table[:, -1])
        occupied = (table[:, -3 if weighted else 0] != 0).nonzero()[0]
        if same_keys:
            variables = same_keys.variables
        else:
            found = zip(keys, index.columns, index.positions(occupied), strict=True)
            variables = {key: self._variable(key, column, at) for key, column, at in found}
        return Groups(
            variables,
            values,
            centres,
            written=self.dialect is not None,
            origin=_Origin(index, occupied),
            **unpack_sums(records.by_group(table, occupied), values, weighted),
        )


def in_memory(source: Source, need: str, alternative: str) -> MemorySource:
    """The source, if its records are at hand."""
    if not isinstance(source, MemorySource):
        raise InputError(
            f"{need} needs the records in memory, and this survey's stay in their files or "
            f"engine. {alternative}, or collect the columns that you need into a data frame first."
        )
    return source
