"""Give rows with the same codes the same slot: a grid position if that is small, else by hash."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastew._base.typing import Array
from fastew._columns.encoding import RecordCodes
from fastew._kernels.arrays import readonly
from fastew._kernels.keys import append_digit, number_keys, split_digits
from fastew._kernels.scratch import allocate
from fastew._kernels.threads import blocks, in_parallel, parts

# A key takes 16, 32 or 64 bits.
_SMALL_GRID = 1 << 16
_LARGEST_GRID = 1 << 31
_LARGEST_KEY = 1 << 63


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The slot of each row, among `size` slots of which some may be empty."""

    columns: Sequence[RecordCodes]
    slots: Array  # one a row
    size: int
    first_rows: Array | None  # of each slot, when hashed; a grid position spells out its codes

    def positions(self, slots: Array) -> list[Array]:
        """For each column, the position of the slots' label, or -1 where it is missing.

        The slots are the occupied ones, in order.
        """
        if not self.columns:
            return []
        if (rows := self.first_rows) is not None:
            return [c.positions(rows) for c in self.columns]
        radices, shifts = np.array([(c.radix, not c.complete) for c in self.columns]).T.copy()
        return list(split_digits(slots, radices, shifts))


def index_rows(columns: Sequence[RecordCodes], length: int, on_disk: bool = False) -> RowIndex:
    """Give a slot to each combination of the columns' codes.

    Where the possible combinations are few, a slot is a place in their grid. Otherwise those that
    occur are found by hashing.
    """
    grid = math.prod(column.radix for column in columns)
    if grid > _SMALL_GRID and length:
        # Now it pays to find out which columns need no digit for a missing value.
        columns = [replace(c, complete=c.complete or _is_complete(c)) for c in columns]
        grid = math.prod(column.radix for column in columns)
    if grid <= max(_SMALL_GRID, min(2 * length, _LARGEST_GRID)):
        dtype = np.uint16 if grid <= _SMALL_GRID else np.uint32
        return RowIndex(columns, readonly(_keys(columns, length, dtype, on_disk)), grid, None)

    # When one 64-bit key cannot hold another digit, the occupied combinations so far become one.
    digits: list[RecordCodes] = []
    for column in columns:
        if math.prod(digit.radix for digit in digits) * column.radix >= _LARGEST_KEY:
            numbers, first_rows = _hashed(digits, length, on_disk)
            digits = [RecordCodes(numbers, first_rows, complete=True)]
        digits.append(column)
    numbers, first_rows = _hashed(digits, length, on_disk)
    return RowIndex(columns, readonly(numbers), len(first_rows), first_rows)


def _is_complete(column: RecordCodes) -> bool:
    return all(
        column.codes[block].min() >= column.lowest for block in blocks(slice(0, len(column.codes)))
    )


def _hashed(columns: Sequence[RecordCodes], length: int, on_disk: bool) -> tuple[Array, Array]:
    numbers = allocate(length, np.uint32, on_disk)
    return numbers, number_keys(_keys(columns, length, np.int64, on_disk), numbers).copy()


def _keys(columns: Sequence[RecordCodes], length: int, dtype: type, on_disk: bool) -> Array:
    keys = allocate(length, dtype, on_disk) if columns else np.zeros(length, dtype)
    digits = [
        (readonly(column.codes), *np.array([column.radix if at else 0, column.shift]).astype(dtype))
        for at, column in enumerate(columns)
    ]

    def fill(part: slice) -> None:
        for block in blocks(part):
            block_keys = keys[block]
            for codes, radix, shift in digits:
                append_digit(block_keys, codes[block], radix, shift)

    in_parallel(fill, parts(length))
    return keys
