"""Records in a frame or in files, passed through the kernels."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from fastew._base.errors import InputError, listing
from fastew._base.typing import Array, Floats
from fastew._cells.cells import EACH_RECORD, SIZE_CLASSES, Cells, GroupingKey, Zones
from fastew._cells.computed import Calculation
from fastew._cells.source import Derived, Extent, Source
from fastew._cells.sum_layout import SumLayout, require_finite_sums
from fastew._cells.weights import CellWeights
from fastew._columns.categorical import CellVariable
from fastew._columns.copy_table import CopyTable
from fastew._columns.encoding import RecordCodes, flags, number_codes
from fastew._columns.number_parsing import POINT, numbers_of
from fastew._columns.row_index import index_rows
from fastew._columns.table import Table
from fastew._kernels import records
from fastew._kernels.arrays import readonly
from fastew._kernels.gather import gather_into
from fastew._kernels.partition import Partition
from fastew._kernels.scratch import allocate
from fastew._kernels.threads import blocks, in_parallel, parts
from fastew._kernels.tiles import Vector, in_rows, looked_up, over_tiles, tiled
from fastew._sources.algebras import ArrayAlgebra
from fastew._sources.slots import CellSlots, RecordSlots, slots_of

_Arguments = tuple[Array, Floats | None, Array, tuple[float, ...]]
# With few slots, neighbouring records often add to one sum and wait for each other. Lanes part
# them.
_LANES, _FEW_SLOTS = 8, 64
# Whether records would collapse is judged from a draw of them, unless they are few.
# So many times the root of their number give some hundreds of twins, where the choice is close.
_DRAWN_PER_ROOT, _FEW_RECORDS = 8, 20_000
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class MemorySource(Source):
    """Records that the kernels can read directly."""

    has_records = True  # each row of the table is one record

    def __init__(self, table: Table, role: str) -> None:
        super().__init__(table.names, role, table.dialect)
        if not len(table):
            raise InputError(
                f"The {role} is empty: it has no rows. Check that it is the right one."
            )
        self.table, self.codebook = table, table.codebook
        self.holds_records = not table.on_disk
        self._filled: dict[str, Floats] = {}  # numbers that differ from the table's
        self._derived_codes: dict[str, RecordCodes] = {}
        self.origin = listing([path.name for path in table.inputs], 3)
        self.inputs = list(table.inputs)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def stored(self) -> Table:
        """The table as it was given."""
        return self.table.whole if isinstance(self.table, CopyTable) else self.table

    def copy_with(self, chosen: Mapping[str, Any]) -> Source:
        return MemorySource(CopyTable(self.table, chosen, None), self.role)

    def copy_of(self, cells: Cells, at: int) -> Source:
        rows = np.flatnonzero(self.cell_of_records(cells) == at)
        return MemorySource(CopyTable(self.table, {}, rows), self.role)

    def is_numeric(self, column: str) -> bool:
        if derived := self.derived.get(self.find(column)):
            return derived.is_numeric
        return self.table.is_numeric(self.find(column))

    def declared_levels(self, column: str) -> list[Any] | None:
        name = self.find(column)
        if name in self.derived or not self.table.is_ordered(name):
            return super().declared_levels(column)
        return list(self.table.coded(name).labels.tolist())

    def derive(self, name: str, column: Derived) -> None:
        super().derive(name, column)
        variable = column.variable
        assert variable and column.cells
        codes = self._spread_in_blocks(
            column.cells, variable.codes.astype(np.int8 if len(variable.labels) < 128 else np.int32)
        )
        self._derived_codes[name] = RecordCodes(
            codes, variable.labels, complete=bool(variable.codes.min() >= 0)
        )
        self._filled.pop(name, None)

    def _calculate(self, name: str, calculation: Calculation, labels: Array | None) -> Extent:
        kind = float if labels is None else np.int8 if len(labels) < 127 else np.int32
        out = allocate(len(self), kind, self.table.on_disk)
        whole_column = cache(self._numbers)

        def fill(rows: slice) -> Extent:
            algebra = ArrayAlgebra(lambda name: whole_column(name)[rows].astype(float, copy=False))
            with np.errstate(all="ignore"):
                tile = calculation(algebra)
            extent = _extent_of(tile)
            is_coded = labels is not None and extent.has_missing
            out[rows] = np.nan_to_num(tile, nan=-1) if is_coded else tile
            return extent

        fill(slice(0, 1))  # reads the columns, which threads must not do at once
        extent = _together(over_tiles(len(self), fill))
        self._filled.pop(name, None)
        self._derived_codes.pop(name, None)
        if labels is not None:
            self._derived_codes[name] = RecordCodes(out, labels, complete=not extent.has_missing)
        if labels is None or (labels.dtype == bool and not extent.has_missing):
            self._filled[name] = readonly(out)
        return extent

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            self._filled.pop(name, None)
            self._derived_codes.pop(name, None)
            super().forget([name])

    release = forget

    def _spread_in_blocks(self, cells: Cells, by_cell: Array) -> Array:
        place, out = slots_of(cells), allocate(len(self), by_cell.dtype.type, self.table.on_disk)
        table = readonly(place.by_slot(by_cell))
        self._in_blocks(lambda at: gather_into(place.index.slots[at], table, out[at]))
        return out

    def coded(self, column: str) -> RecordCodes:
        name = self.find(column)
        if name in self.derived and name not in self._derived_codes:
            self._derived_codes[name] = number_codes(self._numbers(name))
        return self._derived_codes.get(name) or self.table.coded(name)

    def load(self, columns: Iterable[str]) -> None:
        self.table.load(name for name in map(self.find, columns) if name not in self.derived)

    def columns_holding(self, words: frozenset[str]) -> list[str]:
        return self.table.columns_holding(words)

    def cell_of_records(self, cells: Cells) -> Array:
        return cells.record_index.cell_of_records()

    def cell_by_tile(self, cells: Cells) -> Vector:
        """The same, worked out as each pass needs it."""
        place = slots_of(cells)
        return looked_up(place.by_slot(np.arange(len(cells), dtype=np.uint32)), place.index.slots)

    def sums_by_cell(self, cells: Cells, by_record: Vector) -> Floats:
        place = slots_of(cells)
        slots = Partition(len(self), place.index.size, place.index.slots)
        return slots.totals(by_record)[place.occupied]

    def spread_out(self, cells: Cells, by_cell: Array) -> Array:
        """Each record's entry of `by_cell`."""
        return slots_of(cells).spread_out(by_cell)

    def weighted_values(self, cells: Cells) -> Floats:
        """Each record's base weight times its v, as values × records. A blank counts as 0."""
        everything = slice(0, len(self))
        values = np.nan_to_num(
            self._values(cells.values, everything) - np.array(cells.centres)[:, np.newaxis]
        )
        base = self._base(self.weights, everything)
        return np.vstack([np.ones(len(self)), values]) * (1.0 if base is None else base)

    def weigh(self, weights: CellWeights) -> Floats:
        """Each record's weight."""
        return self.weigher(weights)(slice(0, len(self)))

    def weigher(self, weights: CellWeights) -> Callable[[slice], Floats]:
        """A function that does as `weigh` for some consecutive records."""
        place, constants = slots_of(weights.cells), weights.constants
        slots, factors = place.index.slots, place.by_slot(weights.multiples)
        fixed = None if constants is None else place.by_slot(constants)

        def weigh(rows: slice) -> Floats:
            out = np.empty(rows.stop - rows.start)

            def fill(part: slice) -> None:
                for block in blocks(part):
                    at = slice(rows.start + block.start, rows.start + block.stop)
                    records.spread(slots[at], self._base(self.weights, at), factors, out[block])
                    if fixed is not None:
                        out[block] += fixed.take(slots[at])

            in_parallel(fill, parts(len(out)))
            return out

        return weigh

    def numbers(self, column: str) -> Array:
        """A numeric column, with NaN where it is missing."""
        self.require_finite(column)
        return self._numbers(column)

    def passing_numbers(self, column: str) -> Array:
        """The same unchecked, and not kept if the table holds them in a smaller form."""
        name = self.find(column)
        if name in self.derived or name in self._filled:
            return self._numbers(name)
        return self.table.passing_numbers(name)

    def unit_totals(self, cells: Cells, slopes: Sequence[Floats], units: Cells) -> Floats:
        index, occupied = slots_of(units).index, slots_of(units).occupied
        by_slot = [slots_of(cells).by_slot(each) for each in slopes]

        def add_up(part: slice) -> Floats:
            totals = np.zeros((len(slopes), index.size))
            for block, arguments in self._blocks(cells, part):
                for lookup, row in zip(by_slot, totals, strict=True):
                    records.add_contributions(*arguments, lookup, index.slots[block], row)
            return totals

        split = parts(len(self), len(slopes) * index.size)
        return reduce(np.add, in_parallel(add_up, split))[:, occupied]

    def _numbers(self, column: str) -> Array:
        name = self.find(column)
        if (derived := self.derived.get(name)) and name not in self._filled:
            assert derived.variable
            each = replace(derived.variable, codes=np.arange(len(derived.variable.labels)))
            numbers = numbers_of(each, self.dialect.notation if self.dialect else POINT)
            self._filled[name] = np.append(numbers, np.nan).take(self._derived_codes[name].codes)
        return self._filled[name] if name in self._filled else self.table.numbers(name)

    def read_blanks_as_zero(self, column: str) -> int:
        if count := super().read_blanks_as_zero(column):
            self._filled[self.find(column)] = np.nan_to_num(
                self._numbers(column), posinf=np.inf, neginf=-np.inf
            )
        return count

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
        slots, centres = slots_of(cells).index.slots, (0.0, *cells.centres)
        for block in blocks(part):
            base, values = self._base(self.weights, block), self._values(cells.values, block)
            yield block, (slots[block], base, values, centres)

    def _extent(self, column: str) -> Extent:
        return self._range(self._numbers(column))

    def load_extents(self, columns: Sequence[str]) -> None:
        self.load(columns)
        for name in columns:
            if name not in self._extents:
                self._extents[name] = self._range(self.passing_numbers(name))

    def _range(self, numbers: Array) -> Extent:
        found = in_parallel(
            lambda part: [_extent_of(numbers[at]) for at in blocks(part)], parts(len(self))
        )
        return _together(itertools.chain(*found))

    def _outside(
        self, column: str, low: float, high: float, missing: bool
    ) -> tuple[int, list[str]]:
        numbers = self._numbers(column).astype(float)
        rows = np.flatnonzero((numbers < low) | (numbers > high) | (np.isnan(numbers) & missing))
        return len(rows), [f"row {row + 1} has {numbers[row]:g}" for row in rows[:5]]

    def _key(self, key: GroupingKey) -> RecordCodes:
        if key.kind == "label":
            return self.coded(key.column)
        if key.kind == "number":
            return number_codes(self._numbers(key.column))
        if isinstance(key.detail, RecordCodes):
            return key.detail
        if key.detail:
            return self._zones(key.detail)
        numbers = self._numbers(key.column)
        codes = allocate(
            len(self), np.int32 if key.kind == "size" else np.bool_, self.table.on_disk
        )
        for block in blocks(slice(0, len(self))):
            values = numbers[block]
            if key.kind == "size":
                codes[block] = np.floor(np.log(np.where(values > 0, values, 1.0)) * SIZE_CLASSES)
            elif key.kind == "missing":
                codes[block] = np.isnan(values)
            else:
                codes[block] = values == 0 if key.kind == "zero" else values < 0
        if key.kind == "size":
            return RecordCodes(codes, np.arange(codes.min(), codes.max() + 1), int(codes.min()))
        return flags(codes)

    def _zones(self, zones: Zones) -> RecordCodes:
        place = slots_of(zones.cells)
        codes = allocate(len(self), np.int8, self.table.on_disk)
        limits = place.rows_by_slot(zones.limits)
        self._in_blocks(
            lambda at: records.find_zones(
                place.index.slots[at], self.base_weights(at), limits, codes[at]
            )
        )
        return RecordCodes(codes, np.arange(3), complete=True)

    def _in_blocks(self, work: Callable[[slice], None]) -> None:
        in_parallel(lambda part: list(map(work, blocks(part))), parts(len(self)))

    def base_weights(self, rows: slice = slice(None)) -> Floats:
        base = self._base(self.weights, rows)
        return np.ones(len(range(len(self))[rows])) if base is None else base

    def centred(self, column: str) -> Floats:
        """A numeric column less its centre, with 0 for a missing value."""
        return np.asarray(self.centred_by_tile(column))

    def centred_by_tile(self, column: str) -> Vector:
        values = tiled(self._numbers(column)) - np.float64(self.extent(column).centre)
        return (
            np.where(np.isnan(values), 0.0, values) if self.extent(column).has_missing else values
        )

    def sums_under(self, cells: Cells, base: Array) -> Floats:
        """The cells' `sums`, had the records these base weights."""
        if cells.are_records and not cells.values:
            return base.astype(float, copy=False)[np.newaxis]
        place, centres = slots_of(cells), (0.0, *cells.centres)
        lanes = np.zeros(
            (_LANES if place.index.size <= _FEW_SLOTS else 1, place.index.size, len(centres))
        )
        for block in blocks(slice(0, len(self))):
            weights = readonly(base[block].astype(float, copy=False))
            records.add_sums(
                place.index.slots[block], weights, self._values(cells.values, block), centres, lanes
            )
        return records.by_cell(lanes.sum(axis=0), place.occupied)

    def is_scattered(self, keys: Sequence[GroupingKey], per_cell: float) -> bool:
        keys = [key for key in keys if key.is_stored]
        self.load(key.column for key in keys)
        grid = math.prod(
            len(self.coded(key.column).labels) if key.kind == "label" else len(self) for key in keys
        )
        if grid * per_cell <= len(self) or per_cell == 1:
            return False
        if len(self) <= _FEW_RECORDS or per_cell > len(self):  # either way is quick
            return True
        # The gaps are random, since even ones would find no twins in a sorted file.
        rng = np.random.default_rng(0)
        gap = math.isqrt(len(self)) // _DRAWN_PER_ROOT
        rows = rng.integers(1, 2 * gap, len(self) // gap).cumsum()
        rows = rows[rows < len(self)]
        hashes = np.zeros(len(rows), np.uint64)
        for key in keys:
            if key.kind == "label":
                digits = self.coded(key.column).codes[rows].astype(np.uint64)
            else:
                digits = pd.util.hash_array(self._numbers(key.column)[rows])
            hashes = hashes * _ODD_MULTIPLIER + digits
        counts = np.unique(hashes, return_counts=True)[1]
        # Chao's estimate of the number of cells, from those that were drawn once and twice.
        once, twice = int((counts == 1).sum()), int((counts == 2).sum())
        unseen = once**2 / max(2 * twice + once / (gap - 1), 1)
        return (len(counts) + unseen) * per_cell > len(self)

    def _variable(self, key: GroupingKey, column: RecordCodes, positions: Array) -> CellVariable:
        if key.kind == "label" and (derived := self.derived.get(self.find(key.column))):
            if derived.variable:
                return derived.levels_at(key.column, positions)
            return CellVariable.of(key.column, column, positions).with_whole_numbers()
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
        unweighted: bool,
    ) -> Cells:
        assert not unweighted  # the records themselves serve for that
        return self._sums(
            keys, values, centres, None if weights is None else self._numbers(weights), same_keys
        )

    def collapse_under(
        self, weights: Vector, keys: Sequence[GroupingKey], values: Sequence[str]
    ) -> Cells:
        """Cells whose sums take these weights in place of the base weights."""
        centres = tuple(self.extent(value).centre for value in values)
        return self._sums(list(keys), tuple(values), centres, weights, None)

    def _sums(
        self,
        keys: list[GroupingKey],
        values: tuple[str, ...],
        centres: tuple[float, ...],
        weights: Vector | None,
        same_keys: Cells | None,
    ) -> Cells:
        if EACH_RECORD in keys:
            return self._records_as_cells(keys, values, centres, weights, same_keys)
        if same_keys:
            index = slots_of(same_keys).index
        else:
            index = index_rows([self._key(key) for key in keys], len(self), self.table.on_disk)
        layout = SumLayout(len(values), weights is not None)

        def add_up(part: slice) -> Floats:
            table = layout.empty(index.size)
            for block in blocks(part):
                base = None
                if weights is not None:
                    base = readonly(in_rows(weights, block).astype(float, copy=False))
                numbers = self._values(values, block)
                if index.size == 1 and base is not None:
                    records.collapse_to_one(base, numbers, (0.0, *centres), table[0])
                else:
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
            recoded=frozenset(self.derived),
            **layout.unpack(records.by_cell(table, occupied)),
        )

    def _records_as_cells(
        self,
        keys: list[GroupingKey],
        values: tuple[str, ...],
        centres: tuple[float, ...],
        weights: Array | None,
        same_keys: Cells | None,
    ) -> Cells:
        """Nothing is added up, and the columns are copied as little as can be."""
        place = RecordSlots.of(len(self))

        def variable(key: GroupingKey) -> CellVariable:
            if key.kind in ("record", "number"):
                labels = place.occupied if key == EACH_RECORD else self._numbers(key.column)
                return CellVariable(key.column, place.occupied, labels)
            column = self._key(key)
            # Codes that count from 0 serve as they are, if adding 1 cannot overflow them.
            codes = column.codes
            is_ready = codes.dtype.kind == "i" and len(column.labels) < np.iinfo(codes.dtype).max
            positions = codes if is_ready and not column.lowest else column.positions()
            return self._variable(key, column, positions)

        base = np.ones(len(self)) if weights is None else weights.astype(float, copy=False)
        moments = base[np.newaxis, np.newaxis]
        if values:
            v = np.array([np.ones(len(self)), *map(self.centred, values)])
            moments = v[:, np.newaxis] * (v * base)
        with np.errstate(over="ignore"):
            squares = moments * base if values and weights is not None else None
            largest = np.abs(self.extent(self.weights)[:2]).max() if self.weights else 1.0
            require_finite_sums(
                np.float64(largest) ** 2 * len(self) if squares is None else squares
            )
        return Cells(
            same_keys.variables if same_keys else {key: variable(key) for key in keys},
            values,
            centres,
            rows=np.broadcast_to(np.int64(1), len(self)),
            weighted_moments=moments,
            squared_moments=moments if weights is None else squares,
            min_base_weight=base,
            max_base_weight=base,
            from_text=self.dialect is not None,
            record_index=place,
            recoded=frozenset(self.derived),
        )


def _extent_of(numbers: Array) -> Extent:
    low = float(numbers.min())
    if not math.isnan(low):
        return Extent(low, float(numbers.max()), False)
    return Extent(float(np.fmin.reduce(numbers, None)), float(np.fmax.reduce(numbers, None)), True)


def _together(extents: Iterable[Extent]) -> Extent:
    lows, highs, gaps = zip(*extents, strict=True)
    return Extent(float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs)), any(gaps))


def in_memory(source: Source, need: str, alternative: str) -> MemorySource:
    """The source, if its records are at hand."""
    if not isinstance(source, MemorySource):
        raise InputError(
            f"{need} needs the records in memory, and this survey's stay in their engine. "
            f"{alternative}, or collect the columns that you need into a data frame first."
        )
    return source
