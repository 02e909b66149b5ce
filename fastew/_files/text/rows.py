"""A stream of text as runs of whole rows, with the fields of some columns."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastew._base.typing import Array
from fastew._files.reader import MOST_COLUMNS
from fastew._kernels import methods
from fastew._kernels import text as kernels
from fastew._kernels.small_text import gather_fields, split_regular_rows

LONGEST_ROW = 64 << 20  # bytes, past which a quote was surely left open
_BOUNDS_AT_ONCE, _ROWS_AT_ONCE = 1 << 22, 1 << 18


class OpenQuote(Exception):
    """The row of this number, from 0, has a quote that is never closed, or is too long."""

    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True, eq=False)
class TextRows:
    """Consecutive rows of `data` from byte `start` on. The first is row `number` of the file."""

    data: Array
    block: int  # which of the blocks ends `data`
    start: int
    number: int
    table: Array
    _bounds: Array

    def __len__(self) -> int:
        return len(self.table)

    @property
    def starts(self) -> Array:
        return np.concatenate([[self.start], self.table[:-1, kernels.NEXT]], dtype=np.int64)

    @property
    def ends(self) -> Array:
        """Where each row's line end begins."""
        return self.table[:, kernels.END]

    @property
    def stop(self) -> int:
        return int(self.table[-1, kernels.NEXT])

    @property
    def fields(self) -> Array:
        return self.table[:, kernels.FIELDS]

    @property
    def filled(self) -> Array:
        """The fields up to the last that is not blank. A blank row has none."""
        return self.table[:, kernels.FILLED]

    def records(self, header_end: int) -> Array:
        """The rows that come after the header and are not blank."""
        found = np.flatnonzero(self.filled)
        return found[found + self.number >= header_end]

    def column(self, which: int, rows: Array) -> pa.Array:
        """One of the columns that were asked for."""
        copy = gather_fields if _is_small(self.data, self.block) else kernels.copy_fields
        offsets, text = copy(self.data, self._bounds, which, rows)
        return pa.LargeStringArray.from_buffers(
            len(rows), pa.py_buffer(offsets), pa.py_buffer(text)
        )

    def text(self, row: int) -> str:
        return self.data[self.starts[row] : self.ends[row]].tobytes().decode(errors="replace")


def split(
    blocks: Iterable[bytes],
    delimiter: str,
    columns: Sequence[int] = (),
    known: Sequence[Array] = (),
) -> Iterator[TextRows]:
    """`columns` increase. An empty block ends the text; without one, an unfinished row is left.

    `known` has the tables of the first blocks from an earlier pass, which spare finding the rows.
    """
    rest, number = b"", 0
    for place, block in enumerate(blocks):
        data, stop = np.frombuffer(rest + block, np.uint8), 0
        table = known[place] if place < len(known) else None
        runs = _runs(data, not block, ord(delimiter), columns, table, _is_small(data, place))
        for start, rows, bounds in runs:
            if rows is None:
                raise OpenQuote(number)
            yield (found := TextRows(data, place, start, number, rows, bounds))
            stop, number = found.stop, number + len(found)
        if len(rest := data[stop:].tobytes()) > LONGEST_ROW:
            raise OpenQuote(number)


def _is_small(data: Array, block: int) -> bool:
    """A small text has one block, and then the empty one. A longer one has the kernels anyway."""
    return block <= 1 and methods.splits_text_in_numpy(len(data))


def _runs(
    data: Array,
    final: bool,
    delimiter: int,
    columns: Sequence[int],
    known: Array | None,
    is_small: bool,
) -> Iterator[tuple[int, Array | None, Array]]:
    """The start, table and bounds of each run of a block's rows. An open quote has no table."""
    wanted, start, done = np.array([*columns, 1 << 62], np.int64), 0, 0
    at_once = min(max(_BOUNDS_AT_ONCE // len(wanted), 4096), _ROWS_AT_ONCE)
    if known is not None and len(known) and not columns:
        yield 0, known, wanted
        return
    words = data[: len(data) & ~7].view(np.uint64)
    summaries = (
        kernels.no_summaries(data) if is_small else kernels.summarise_words(words, delimiter)
    )
    while start < len(data):
        room = min(at_once, (len(data) - start) // len(wanted) + 1)
        table = np.empty((room, 4), np.int32) if known is None else known[done : done + room]
        bounds = np.empty((len(table), len(columns), 2), np.int32)
        task, unclosed = (start, final, delimiter, wanted, table, bounds), False
        if (count := split_regular_rows(data, *task) if is_small else None) is None:
            count, unclosed = kernels.split_rows(data, summaries, *task, known is not None)
        if count:
            yield start, table[:count], bounds
            start, done = int(table[count - 1, kernels.NEXT]), done + count
        if unclosed:
            yield start, None, bounds
        if count < room:
            return


def first_rows(blocks: Sequence[bytes], delimiter: str, most: int) -> list[list[str]]:
    """Every field of the first rows, up to any open quote, which reading the file will report."""
    counts: list[int] = []
    with suppress(OpenQuote):
        for rows in split(blocks, delimiter):
            counts += rows.fields[: most - len(counts)].tolist()
            if len(counts) == most:
                break
    if not counts:
        return []
    width = min(max(counts), MOST_COLUMNS + 1)
    found: list[list[str]] = []
    for rows in split(blocks, delimiter, range(width)):
        chosen = np.arange(min(len(rows), len(counts) - len(found)))
        found += map(
            list, zip(*(rows.column(at, chosen).to_pylist() for at in range(width)), strict=True)
        )
        if len(found) == len(counts):
            break
    return [row[:count] for row, count in zip(found, counts, strict=True)]
