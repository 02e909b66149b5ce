"""The work of the text kernels in NumPy, so that a small file need not wait for the compiler.

Plain Python, which stands in for the other kernels, would take a second for 200 kB.
"""

import numpy as np

from fastew._base.typing import Array, Mask
from fastew._kernels.text import BLANKS, CR, END, FIELDS, FILLED, LF, NEXT, QUOTE


def split_regular_rows(
    data: Array, start: int, final: bool, delimiter: int, wanted: Array, rows: Array, bounds: Array
) -> int | None:
    """As `split_rows`, for text that keeps to RFC 4180. Returns None for any other."""
    text = data[start:]
    if final and text[-1] != LF:
        text = np.append(text, np.uint8(LF))
    is_quote = text == QUOTE
    is_open = np.logical_xor.accumulate(is_quote)
    is_line_end, is_return = (text == LF) & ~is_open, (text == CR) & ~is_open
    is_mark = is_line_end | ((text == delimiter) & ~is_open)
    if (final and is_open[-1]) or not _is_regular(is_quote, is_open, is_mark, is_return, text):
        return None

    marks = np.flatnonzero(is_mark)
    lasts = np.flatnonzero(is_line_end[marks])[: len(rows)]  # each row's last field
    if not (count := len(lasts)):
        return 0
    marks, firsts = marks[: lasts[-1] + 1], np.append(0, lasts[:-1] + 1)
    starts, ends = np.append(0, marks[:-1] + 1), marks - is_return[np.maximum(marks - 1, 0)]
    is_quoted, fields = is_quote[starts], lasts - firsts + 1
    visible = np.append(0, np.cumsum(~np.isin(text, BLANKS, kind="table"), dtype=np.int32))
    is_filled = (visible[ends] > visible[starts]) & ~(is_quoted & (ends - starts == 2))
    last_filled = np.maximum.reduceat(np.where(is_filled, np.arange(len(marks)), -1), firsts)

    rows[:count, END], rows[:count, FIELDS] = start + ends[lasts], fields
    rows[:count, NEXT] = np.minimum(start + marks[lasts] + 1, len(data))
    rows[:count, FILLED] = np.maximum(last_filled - firsts + 1, 0)
    is_present = wanted[:-1] < fields[:, np.newaxis]
    at = (firsts[:, np.newaxis] + wanted[:-1]) * is_present
    bounds[:count, :, 0] = np.where(is_quoted, ~(start + starts), start + starts)[at] * is_present
    bounds[:count, :, 1] = (start + ends - is_quoted)[at] * is_present
    return count


def _is_regular(is_quote: Mask, is_open: Mask, is_mark: Mask, is_return: Mask, text: Array) -> bool:
    """Whether quotes only enclose whole fields, and each CR is followed by LF."""
    may_open, may_close = is_mark | is_quote, is_mark | is_quote | is_return
    return not (
        (is_quote[1:] & is_open[1:] & ~may_open[:-1]).any()
        or (is_quote[:-1] & ~is_open[:-1] & ~may_close[1:]).any()
        or (is_return[:-1] & (text[1:] != LF)).any()
    )


def gather_fields(data: Array, bounds: Array, column: int, rows: Array) -> tuple[Array, Array]:
    """One column of some rows without its quoting, as `copy_fields` gives it for a large file."""
    starts, ends = bounds[rows, column].T
    is_quoted = starts < 0
    starts = np.where(is_quoted, ~starts + 1, starts)
    offsets = np.append(0, np.cumsum(sizes := ends - starts, dtype=np.int64))
    text = data[np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])]
    if not (is_doubled := (text == QUOTE) & np.repeat(is_quoted, sizes)).any():
        return offsets, text
    is_kept = ~is_doubled | np.logical_xor.accumulate(is_doubled)
    return np.append(0, np.cumsum(is_kept, dtype=np.int64))[offsets], text[is_kept]
