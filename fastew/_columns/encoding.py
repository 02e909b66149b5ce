"""Turn one in-memory column into integer codes, without copying it where that is possible."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastew._base.errors import InputError
from fastew._base.typing import Array
from fastew._columns.arrow_types import to_series
from fastew._kernels.arrays import readonly
from fastew._kernels.keys import narrow, recode, translate_codes
from fastew._kernels.scratch import allocate, release_pages
from fastew._kernels.strings import MOST_LABELS, as_words, number_strings
from fastew._kernels.threads import blocks, in_parallel, parts

_WIDEST_RANGE = 1 << 16  # of integers that can serve as their own codes
_WIDEST_IDS = 1 << 30  # likewise, if the range is no wider than the column is long
_SMALLEST_CHUNK = 4096  # rows on average, below which chunks are joined first


@dataclass(frozen=True, eq=False)
class RecordCodes:
    """`labels[codes - lowest]` is the column, and position -1 is a missing value.

    Some labels may not occur. Unless `ordered`, their order is an accident of the data.
    """

    codes: Array
    labels: Array
    lowest: int = 0
    ordered: bool = True
    complete: bool = False  # known to hold no missing value

    @property
    def radix(self) -> int:
        return len(self.labels) + (not self.complete)

    @property
    def shift(self) -> int:
        """What to add to a code to get a digit in `range(radix)`."""
        return (not self.complete) - self.lowest

    def positions(self, rows: Array | slice = slice(None)) -> Array:
        """The position of each row's label."""
        codes = self.codes[rows]
        if not self.lowest:
            return codes.astype(np.int32)
        out = np.empty(len(codes), np.int16 if len(self.labels) < (1 << 15) - 1 else np.int32)
        return np.subtract(codes, self.lowest, out=out, dtype=np.int64, casting="unsafe")


class CodesBuilder:
    """Encodes a column that arrives in pieces."""

    def __init__(self, name: str, length: int, on_disk: bool) -> None:
        self._name, self._on_disk = name, on_disk
        self._codes, self._filled = allocate(length, np.int8, on_disk), 0
        self._position: dict[Any, int] = {}
        self._label_type: np.dtype[Any] | None = None
        self._ordered, self._complete = False, True

    def __len__(self) -> int:
        """The number of labels so far."""
        return len(self._position)

    def add(self, piece: pa.ChunkedArray, most_labels: float) -> bool:
        """Encode one more piece. Returns False, and is of no more use, once past `most_labels`."""
        series = to_series(piece)
        series.name = self._name
        coded, position = encode(series), self._position
        if len(coded.labels) > most_labels:
            return False
        self._ordered = pa.types.is_dictionary(piece.type) and piece.type.ordered
        if len(coded.labels):
            known = coded.labels.dtype if self._label_type is None else self._label_type
            self._label_type = np.result_type(known, coded.labels.dtype)
        new_codes = [position.setdefault(label, len(position)) for label in coded.labels.tolist()]
        if len(position) > np.iinfo(self._codes.dtype).max:
            self._widen()
        out = self._codes[self._filled : self._filled + len(piece)]
        lookup = np.array([*new_codes, -1], out.dtype)
        translate_codes(readonly(coded.codes), coded.lowest, lookup, out)
        self._complete &= coded.complete or bool(out.min(initial=0) >= 0)
        self._filled += len(piece)
        release_pages()
        return len(position) <= most_labels

    def _widen(self) -> None:
        wider = allocate(
            len(self._codes), np.int16 if len(self) < 1 << 15 else np.int32, self._on_disk
        )
        for block in blocks(slice(0, self._filled)):
            wider[block] = self._codes[block]
        self._codes = wider

    def finish(self) -> RecordCodes:
        labels = np.fromiter(
            self._position, object if self._label_type is None else self._label_type, len(self)
        )
        return RecordCodes(self._codes, labels, ordered=self._ordered, complete=self._complete)


def flags(mask: Array) -> RecordCodes:
    return RecordCodes(mask.view(np.int8), np.array([False, True]), complete=True)


def encode(column: pd.Series) -> RecordCodes:
    """The column as codes and labels, by the fastest way that its type allows."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return RecordCodes(column.array.codes, _as_labels(dtype.categories))
    if isinstance(column.array, pd.arrays.ArrowExtensionArray):
        arrow = column.array.__arrow_array__()
        if pa.types.is_dictionary(arrow.type) or pa.types.is_string_view(arrow.type):
            return encode(to_series(arrow))
        if pa.types.is_string(arrow.type) or pa.types.is_large_string(arrow.type):
            if coded := _encode_strings(arrow):
                return coded
        elif pa.types.is_integer(arrow.type) and not arrow.null_count:
            return _encode_integers(arrow.to_numpy())
    elif isinstance(dtype, np.dtype) and dtype.kind == "b":
        return flags(column.to_numpy())
    elif isinstance(dtype, np.dtype) and dtype.kind in "iu" and dtype.isnative:
        return _encode_integers(column.to_numpy())
    return _factorize(column)


def _as_labels(index: pd.Index) -> Array:
    return index.to_numpy() if index.dtype.kind in "biuf" else index.to_numpy(object)


def _factorize(column: pd.Series) -> RecordCodes:
    try:
        codes, distinct = pd.factorize(column)
        labels = _as_labels(distinct)
    except (TypeError, OverflowError, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"Column {column.name!r} holds lists or other values that cannot be labels. "
            "Give each row one text or number."
        ) from error
    if labels.dtype.kind == "f" and (nan := np.isnan(labels)).any():  # Arrow keeps NaN from null
        codes[nan[codes]] = -1
    return RecordCodes(codes, labels, ordered=False)


def _encode_integers(values: Array) -> RecordCodes:
    values = readonly(values)
    small = np.empty(len(values) if values.itemsize > 1 else 0, np.int8)

    def ends(part: slice) -> tuple[int, int]:
        piece = values[part]
        return narrow(piece, small[part]) if small.size else (piece.min(), piece.max())

    lows, highs = zip(*in_parallel(ends, parts(len(values))), strict=True)
    low, high = int(min(lows)), int(max(highs))
    if small.size and low >= 0 and high <= 127:
        values = small
    if high - low > max(_WIDEST_RANGE, min(len(values), _WIDEST_IDS)) or max(high, -low) >= 1 << 62:
        return _factorize(pd.Series(values, copy=False))
    return RecordCodes(values, np.arange(low, high + 1), lowest=low, complete=True)


def _encode_strings(column: pa.ChunkedArray) -> RecordCodes | None:
    """Returns None where there are too many labels for the kernel's table."""
    if column.num_chunks * _SMALLEST_CHUNK > len(column) + _SMALLEST_CHUNK:
        column = pa.chunked_array([column.cast(pa.large_string()).combine_chunks()])
    codes = np.empty(len(column), np.int16)
    pieces, start = [], 0
    for chunk in filter(len, column.chunks):
        out = codes[start : start + len(chunk)]
        pieces += [(chunk[part], out[part]) for part in parts(len(chunk))]
        start += len(chunk)

    found = in_parallel(lambda piece: _number_piece(*piece), pieces)
    distinct = list(dict.fromkeys(label for labels in found for label in labels or ()))
    if None in found or len(distinct) > MOST_LABELS:
        return None
    position = {label: at for at, label in enumerate(distinct)}

    def renumber(index: int) -> None:
        piece, out = pieces[index]
        recode(out, np.array([position[label] for label in found[index] or ()], np.int16))
        if piece.null_count:
            out[piece.is_null().to_numpy(zero_copy_only=False)] = -1

    in_parallel(renumber, range(len(pieces)))
    # The bytes under a null need not be text; such a label is never used.
    labels = np.array([label.decode(errors="replace") for label in distinct], object)
    return RecordCodes(codes, labels, ordered=False, complete=not column.null_count)


def _number_piece(piece: pa.Array, out: Array) -> list[bytes] | None:
    _, offset_buffer, data_buffer = piece.buffers()
    width = np.dtype(np.int64 if pa.types.is_large_string(piece.type) else np.int32)
    offsets = np.frombuffer(offset_buffer, width, len(piece) + 1, piece.offset * width.itemsize)
    data = np.frombuffer(data_buffer or b"", np.uint8)
    first_rows = np.empty(MOST_LABELS, np.int64)
    count = number_strings(readonly(offsets), as_words(data), out, first_rows)
    if count < 0:
        return None
    return [data[offsets[row] : offsets[row + 1]].tobytes() for row in first_rows[:count]]


def number_codes(numbers: Array) -> RecordCodes:
    codes, labels = pd.factorize(numbers.astype(float), sort=True)
    return RecordCodes(codes.astype(np.int32), labels)
