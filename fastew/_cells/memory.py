"""Records in memory, passed through the kernels."""

from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fastew._cells.encode import Coded, flags
from fastew._cells.groups import SIZE_CLASSES, Groups, Key, moment_pairs, unpack_sums
from fastew._cells.index import RowIndex, index_rows
from fastew._cells.source import Extent, Source
from fastew._cells.table import Table
from fastew._cells.variable import Variable
from fastew._errors import InputError
from fastew._kernels import Array, Floats, frozen, records
from fastew._kernels.threads import blocks, in_parallel, parts


class _Origin(NamedTuple):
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
            and any(str(label).strip().lower() in words for label in self._labels(name))
        ]

    def group_of_records(self, groups: Groups) -> Array:
        return self.spread_out(groups, np.arange(len(groups), dtype=np.uint32))

    def spread_out(self, groups: Groups, by_group: Array) -> Array:
        """Each record's entry of `by_group`."""
        return groups.origin.by_slot(by_group)[groups.origin.index.slots]

    def weighted_values(self, groups: Groups) -> Floats:
        """d v for each record, with 0 for a missing value."""
        everything = slice(0, len(self))
        values = np.nan_to_num(self._values(groups.values, groups.centres)(everything))
        base = self._base(self.weights)(everything)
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
        base = self._base(self.weights)

        def fill(part: slice) -> None:
            for block in blocks(part):
                records.spread(slots[block], base(block), by_slot, out[block])

        in_parallel(fill, parts(len(self)))
        return out

    def contributions(self, groups: Groups, slopes: Floats) -> Floats:
        """d (slopes of the record's group) · v, for each record."""
        out = np.empty(len(self))
        contribute = self._contributor(groups, slopes)

        def fill(part: slice) -> None:
            for block in blocks(part):
                out[block] = contribute(block)

        in_parallel(fill, parts(len(self)))
        return out

    def unit_totals(self, groups: Groups, slopes: Sequence[Floats], units: Groups) -> Floats:
        index, occupied = units.origin
        contributors = [self._contributor(groups, each) for each in slopes]

        def add_up(part: slice) -> Floats:
            totals = np.zeros((len(slopes), index.size))
            for block in blocks(part):
                for contribute, row in zip(contributors, totals, strict=True):
                    records.add_by_slot(index.slots[block], contribute(block), row)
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

    def _base(self, weights: str | None) -> Callable[[slice], Floats | None]:
        """A reader of blocks of base weights."""
        if weights is None:
            return lambda block: None
        numbers = self._numbers(weights)
        return lambda block: frozen(numbers[block].astype(float, copy=False))

    def _values(self, values: Sequence[str], centres: Sequence[float]) -> Callable[[slice], Floats]:
        """A reader of blocks of centred values."""
        columns = [self._numbers(value) for value in values]

        def read(block: slice) -> Floats:
            out = np.empty((len(columns), block.stop - block.start))
            for row, column, centre in zip(out, columns, centres, strict=True):
                row[:] = column[block]
                if centre:
                    row -= centre
            return out

        return read

    def _contributor(self, groups: Groups, slopes: Floats) -> Callable[[slice], Floats]:
        slots, by_slot = groups.origin.index.slots, groups.origin.by_slot(slopes)
        base, values = self._base(self.weights), self._values(groups.values, groups.centres)

        def contribute(block: slice) -> Floats:
            out = np.empty(block.stop - block.start)
            records.contributions(slots[block], base(block), values(block), by_slot, out)
            return out

        return contribute

    def _extent(self, column: str) -> Extent:
        numbers = self._numbers(column)

        def of_part(part: slice) -> list[tuple[float, float]]:
            return [(numbers[block].min(), numbers[block].max()) for block in blocks(part)]

        ends = np.concatenate(in_parallel(of_part, parts(len(self))), dtype=float)
        if not np.isnan(ends).any():
            return Extent(float(ends.min()), float(ends.max()), False)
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
        base, centred = self._base(weights), self._values(values, centres)
        shape = (0,) * (len(values) + 1)

        def add_up(part: slice) -> Floats:
            table = np.zeros((index.size, width))
            if weighted:
                table[:, -2] = np.inf
            for block in blocks(part):
                records.collapse(index.slots[block], base(block), centred(block), shape, table)
            return table

        table, *others = in_parallel(add_up, parts(len(self), index.size * width))
        added = slice(width - 2 * weighted)
        for other in others:
            table[:, added] += other[:, added]
            if weighted:
                np.minimum(table[:, -2], other[:, -2], out=table[:, -2])
                np.maximum(table[:, -1], other[:, -1], out=table[:, -1])
        occupied = np.flatnonzero(table[:, -3 if weighted else 0])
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
            **unpack_sums(np.ascontiguousarray(table.take(occupied, 0).T), values, weighted),
        )


def in_memory(source: Source, need: str, alternative: str) -> MemorySource:
    """The source, if its records are at hand."""
    if not isinstance(source, MemorySource):
        raise InputError(
            f"{need} needs the records in memory, and this survey's stay in their files or "
            f"engine. {alternative}, or collect the columns that you need into a data frame first."
        )
    return source
