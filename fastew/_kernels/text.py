"""Split delimited text into rows and fields. Every CSV and TSV file goes through these loops."""

from typing import Any

import numpy as np

from fastew._base.typing import Array
from fastew._kernels.jit import kernel, text_kernel

QUOTE, LF, CR, _SPACE = 34, 10, 13, 32
BLANKS = (_SPACE, 9, 26)  # with a tab, and the end-of-file mark of DOS
_ONES, _LOW_BITS = np.uint64(0x0101010101010101), np.uint64(0x7F7F7F7F7F7F7F7F)
_SPECIAL = np.uint8(255)
_NEEDS_MORE, _NOT_QUOTED, UNCLOSED = -1, -2, -3
# The columns of `rows`.
END, NEXT, FIELDS, FILLED = range(4)


@text_kernel
def split_rows(
    data: Array,
    summaries: Array,
    start: int,
    final: bool,
    delimiter: int,
    wanted: Array,
    rows: Array,
    bounds: Array,
    known: bool,
) -> tuple[int, bool]:
    """Fill `rows` with the whole rows from `start` on. Returns their number, and whether a quote
    that is never closed stopped it. Unless the data are `final`, a row may go on beyond them.

    A row has its end, the start of the next, its number of fields, and that of its last field that
    is not blank. `bounds[row, j]` gets the start and end of the column `wanted[j]`, with ~start for
    a quoted field. `wanted` increases, and ends with a number that no column reaches.
    If `rows` is `known` from an earlier pass, each row is left after its last wanted field.
    """
    size, at = len(data), start
    for row in range(len(rows)):
        if at >= size:
            return row, False
        row_start = field_start = at
        column, found, closing = 0, 0, -1
        while True:
            # Words with no quote, line end or wanted field are passed in one go.
            if at & 7 == 0 and column < wanted[found]:
                word, limit = np.uint64(at >> 3), wanted[found]
                while summaries[word] != _SPECIAL and column + int(summaries[word]) < limit:
                    column += int(summaries[word])
                    word += np.uint64(1)
                at = int(np.int64(word)) << 3
            if at == size and not final:
                return row, False
            byte = int(data[np.uint64(at)]) if at < size else LF
            if (byte == delimiter) | (byte == LF) | (byte == CR):
                if column == wanted[found]:
                    quoted = closing > field_start
                    bounds[row, found, 0] = ~field_start if quoted else field_start
                    bounds[row, found, 1] = closing if quoted else at
                    found += 1
                if byte != delimiter or (known and found == len(wanted) - 1):
                    break
                column, field_start = column + 1, at + 1
            elif byte == QUOTE and _starts_field(data, row_start, at, delimiter):
                end = _closing_quote(data, at, final, delimiter)
                if end in (_NEEDS_MORE, UNCLOSED):
                    return row, end == UNCLOSED
                if end != _NOT_QUOTED:
                    field_start, closing, at = at, end, end
            at += 1
        for absent in range(found, len(wanted) - 1):
            bounds[row, absent, 0] = bounds[row, absent, 1] = 0
        if known:
            at = int(rows[row, NEXT])
            continue
        if byte == CR and at + 1 == size and not final:
            return row, False
        rows[row, END], rows[row, FIELDS] = at, column + 1
        rows[row, FILLED] = column + 1 - _trailing_blanks(data, row_start, at, delimiter)
        at += 2 if byte == CR and at + 1 < size and data[at + 1] == LF else 1
        rows[row, NEXT] = min(at, size)
    return len(rows), False


@kernel
def _matches(word: Any, byte: int) -> Any:
    """The top bit of each of the word's bytes that equals `byte`."""
    other = word ^ (_ONES * np.uint64(byte))
    return ~(((other & _LOW_BITS) + _LOW_BITS) | other | _LOW_BITS)


def no_summaries(data: Array) -> Array:
    """Summaries with which `split_rows` looks at every byte."""
    return np.full(len(data) // 8 + 1, _SPECIAL)


@kernel
def summarise_words(words: Array, delimiter: int) -> Array:
    """For every eight bytes, the number of delimiters, or `_SPECIAL` for a quote or a line end.

    This loop has no branches, so the compiler gives it vector instructions.
    """
    summaries = np.full(len(words) + 1, _SPECIAL, np.uint8)
    for i in range(len(words)):
        word = words[i]
        special = _matches(word, QUOTE) | _matches(word, LF) | _matches(word, CR)
        count = _matches(word, delimiter) >> np.uint64(7)
        count += count >> np.uint64(32)
        count += count >> np.uint64(16)
        count += count >> np.uint64(8)
        summaries[i] = _SPECIAL if special else count & np.uint64(15)
    return summaries


@kernel
def _starts_field(data: Array, row_start: int, at: int, delimiter: int) -> bool:
    while at > row_start and data[at - 1] == _SPACE:
        at -= 1
    return bool(at == row_start or data[at - 1] == delimiter)


@kernel
def _closing_quote(data: Array, opening: int, final: bool, delimiter: int) -> int:
    """Where the quoted field ends. Text that only starts with a quotation is not quoted."""
    size, at, spans_lines = len(data), opening + 1, False
    while at < size and (data[at] != QUOTE or (at + 1 < size and data[at + 1] == QUOTE)):
        spans_lines |= bool((data[at] == LF) | (data[at] == CR))
        at += 2 if data[at] == QUOTE else 1
    after = at + 1
    while after < size and data[after] == _SPACE:
        after += 1
    if after >= size and not final:
        return _NEEDS_MORE
    if at < size and (after == size or data[after] in (delimiter, LF, CR)):
        return at
    return UNCLOSED if spans_lines or at >= size else _NOT_QUOTED


@kernel
def _trailing_blanks(data: Array, start: int, end: int, delimiter: int) -> int:
    """How many fields at the end of a row are empty, or hold only spaces."""
    blanks = 0
    while end > start:
        byte = data[end - 1]
        if byte == delimiter:
            blanks += 1
        elif byte == QUOTE and end - 2 >= start and data[end - 2] == QUOTE:
            if not _starts_field(data, start, end - 2, delimiter):
                return blanks
            end -= 1
        elif byte not in BLANKS:
            return blanks
        end -= 1
    return blanks + 1


@text_kernel
def copy_fields(data: Array, bounds: Array, column: int, rows: Array) -> tuple[Array, Array]:
    """One column of some rows without its quoting, as Arrow's offsets and bytes."""
    room = 0
    for row in rows:
        start = bounds[row, column, 0]
        room += bounds[row, column, 1] - max(start, ~start)
    offsets, out, size = np.zeros(len(rows) + 1, np.int64), np.empty(room, np.uint8), 0
    for number, row in enumerate(rows):
        start, end = bounds[row, column, 0], bounds[row, column, 1]
        quoted = start < 0
        at = ~start + 1 if quoted else start
        while at < end:
            out[size] = data[at]
            size += 1
            at += 2 if quoted and data[at] == QUOTE else 1
        offsets[number + 1] = size
    return offsets, out[:size]
