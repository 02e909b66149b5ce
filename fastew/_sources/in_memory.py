"""Records in a frame or in files, passed through the kernels."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats
from fastew._cells.cells import SIZE_CLASSES, Cells, GroupingKey, RecordIndex
from fastew._cells.source import Extent, Source
from fastew._cells.sum_layout import SumLayout
from fastew._columns.categorical import CellVariable
from fastew._columns.encoding import RecordCodes, flags
from fastew._columns.row_index import RowIndex, index_rows
from fastew._columns.table import Table
from fastew._kernels import records
from fastew._kernels.jit import readonly
from fastew._kernels.scratch import allocate
from fastew._kernels.threads import blocks, in_parallel, parts

_Arguments = tuple[Array, Floats | None, Array, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class CellSlots(RecordIndex):
    """Each record's slot, and the slot of each cell."""

    index: RowIndex
    occupied: Array  # the slot of each cell

    def by_slot(self, by_cell: Array) -> Array:
        table = np.zeros((*by_cell.shape[:-1], self.index.size), by_cell.dtype)
        table[..., self.occupied] = by_cell
        return table


def _slots_of(cells: Cells) -> CellSlots:
    assert isinstance(cells.record_index, CellSlots)
    return cells.record_index


class MemorySource(Source):
    """Records that the kernels can read directly."""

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

    def load(self, columns: Iterable[str]) -> None:
        self.table.load(map(self.find, columns))

    def columns_holding(self, words: frozenset[str]) -> list[str]:
        return self.table.columns_holding(words)

    def cell_of_records(self, cells: Cells) -> Array:
        return self.spread_out(cells, np.arange(len(cells), dtype=np.uint32))

    def spread_out(self, cells: Cells, by_cell: Array) -> Array:
        """Each record's entry of `by_cell`."""
        return _slots_of(cells).by_slot(by_cell)[_slots_of(cells).index.slots]

    def weighted_values(self, cells: Cells) -> Floats:
        """d v for each record, with 0 for a missing value."""
        everything = slice(0, len(self))
        values = np.nan_to_num(
            self._values(cells.values, everything) - np.array(cells.centres)[:, np.newaxis]
        )
        base = self._base(self.weights, everything)
        return np.vstack([np.ones(len(self)), values]) * (1.0 if base is None else base)

    def number_of_cells(self, cells: Cells, column: str) -> Floats:
        """The value of a numeric column that is one of the cells' keys."""
        self.require_finite(column)
        numbers = np.empty(len(cells))
        numbers[self.cell_of_records(cells)] = self._numbers(column)
        return numbers

    def weigh(self, cells: Cells, factors: Floats) -> Floats:
        """Base weight × the factor of each record's cell."""
        return self.weigher(cells, factors)(slice(0, len(self)))

    def weigher(self, cells: Cells, factors: Floats) -> Callable[[slice], Floats]:
        """A function that does as `weigh` for some consecutive records."""
        slots, by_slot = _slots_of(cells).index.slots, _slots_of(cells).by_slot(factors)

        def weigh(rows: slice) -> Floats:
            out = np.empty(rows.stop - rows.start)

            def fill(part: slice) -> None:
                for block in blocks(part):
                    at = slice(rows.start + block.start, rows.start + block.stop)
                    records.spread(slots[at], self._base(self.weights, at), by_slot, out[block])

            in_parallel(fill, parts(len(out)))
            return out

        return weigh

    def contributions(self, cells: Cells, slopes: Floats) -> Floats:
        """d (slopes of the record's cell) · v, for each record."""
        out, by_slot = np.zeros(len(self)), _slots_of(cells).by_slot(slopes)

        def fill(part: slice) -> None:
            for block, arguments in self._blocks(cells, part):
                records.add_contributions(*arguments, by_slot, None, out[block])

        in_parallel(fill, parts(len(self)))
        return out

    def unit_totals(self, cells: Cells, slopes: Sequence[Floats], units: Cells) -> Floats:
        index, occupied = _slots_of(units).index, _slots_of(units).occupied
        by_slot = [_slots_of(cells).by_slot(each) for each in slopes]

        def add_up(part: slice) -> Floats:
            totals = np.zeros((len(slopes), index.size))
            for block, arguments in self._blocks(cells, part):
                for lookup, row in zip(by_slot, totals, strict=True):
                    records.add_contributions(*arguments, lookup, index.slots[block], row)
            return totals

        split = parts(len(self), len(slopes) * index.size)
        return reduce(np.add, in_parallel(add_up, split))[:, occupied]

    def _numbers(self, column: str) -> Array:
        return self.table.numbers(self.find(column))

    def _base(self, weights: str | None, block: slice) -> Floats | None:
        if weights is None:
            return None
        return readonly(self._numbers(weights)[block].astype(float, copy=False))

    def _values(self, values: Sequence[str], block: slice) -> Array:
        """A lone column of bytes or doubles is read in place. Others are copied as doubles."""
        columns = [self._numbers(value)[block] for value in values]
        if len(columns) == 1 and columns[0].dtype in (np.bool_, np.int8, np.float64):
            return columns[0].view(float if columns[0].itemsize > 1 else np.int8)[np.newaxis]
        return readonly(np.array(columns, float).reshape(len(columns), block.stop - block.start))

    def _blocks(self, cells: Cells, part: slice) -> Iterator[tuple[slice, _Arguments]]:
        """The first arguments of the record kernels, block by block."""
        slots, centres = _slots_of(cells).index.slots, (0.0, *cells.centres)
        for block in blocks(part):
            base, values = self._base(self.weights, block), self._values(cells.values, block)
            yield block, (slots[block], base, values, centres)

    def _extent(self, column: str) -> Extent:
        numbers = self._numbers(column)

        def of_block(block: Array) -> Extent:
            low, high = float(block.min()), float(block.max())
            if not math.isnan(low):
                return Extent(low, high, False)
            return Extent(float(np.fmin.reduce(block)), float(np.fmax.reduce(block)), True)

        found = in_parallel(
            lambda part: [of_block(numbers[at]) for at in blocks(part)], parts(len(self))
        )
        lows, highs, gaps = zip(*itertools.chain(*found), strict=True)
        return Extent(float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs)), any(gaps))

    def _outside(
        self, column: str, low: float, high: float, missing: bool
    ) -> tuple[int, list[str]]:
        numbers = self._numbers(column).astype(float)
        rows = np.flatnonzero((numbers < low) | (numbers > high) | (np.isnan(numbers) & missing))
        return len(rows), [f"row {row + 1} has {numbers[row]:g}" for row in rows[:5]]

    def _key(self, key: GroupingKey) -> RecordCodes:
        if key.kind == "label":
            return self.table.coded(self.find(key.column))
        numbers = self._numbers(key.column)
        codes = allocate(
            len(self), np.int32 if key.kind == "size" else np.bool_, self.table.on_disk
        )
        for block in blocks(slice(0, len(self))):
            values = numbers[block]
            if key.kind == "size":
                codes[block] = np.floor(np.log(np.where(values > 0, values, 1.0)) * SIZE_CLASSES)
            else:
                codes[block] = np.isnan(values) if key.kind == "missing" else values == 0
        if key.kind == "size":
            return RecordCodes(codes, np.arange(codes.min(), codes.max() + 1), int(codes.min()))
        return flags(codes)

    def _variable(self, key: GroupingKey, column: RecordCodes, positions: Array) -> CellVariable:
        variable = CellVariable.of(key.column, column, positions)
        if self.table.codebook and key.kind == "label":
            return self.table.codebook.relabel(variable, self.find(key.column))
        return variable

    def _collapse(
        self,
        keys: list[GroupingKey],
        values: tuple[str, ...],
        centres: tuple[float, ...],
        weights: str | None,
        same_keys: Cells | None,
    ) -> Cells:
        if same_keys:
            index = _slots_of(same_keys).index
        else:
            index = index_rows([self._key(key) for key in keys], len(self), self.table.on_disk)
        layout = SumLayout(len(values), weights is not None)

        def add_up(part: slice) -> Floats:
            table = layout.empty(index.size)
            for block in blocks(part):
                base, numbers = self._base(weights, block), self._values(values, block)
                records.collapse(index.slots[block], base, numbers, (0.0, *centres), table)
            return table

        split = parts(len(self), index.size * layout.width)
        table = reduce(layout.merge, in_parallel(add_up, split))
        occupied = (table[:, layout.count] != 0).nonzero()[0]
        if same_keys:
            variables = same_keys.variables
        else:
            found = zip(keys, index.columns, index.positions(occupied), strict=True)
            variables = {key: self._variable(key, column, at) for key, column, at in found}
        return Cells(
            variables,
            values,
            centres,
            from_text=self.dialect is not None,
            record_index=CellSlots(index, occupied),
            **layout.unpack(records.by_cell(table, occupied)),
        )


def in_memory(source: Source, need: str, alternative: str) -> MemorySource:
    """The source, if its records are at hand."""
    if not isinstance(source, MemorySource):
        raise InputError(
            f"{need} needs the records in memory, and this survey's stay in their engine. "
            f"{alternative}, or collect the columns that you need into a data frame first."
        )
    return source
