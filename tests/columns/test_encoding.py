"""Columns become codes exactly. `make test` also runs these uncompiled, with bounds checked."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from fastew import Survey
from fastew._columns.arrow_types import to_series
from fastew._columns.encoding import RecordCodes, encode
from fastew._columns.row_index import index_rows

# Uncompiled, NumPy remarks on the hashes' intended overflow.
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in scalar")
RNG = np.random.default_rng

AWKWARD = [
    *("a" * length for length in range(27)),
    *("a" * at + "b" + "a" * (24 - at) for at in range(25)),
    *("a" * length + "\0" for length in (0, 1, 7, 8)),
    "é",
    "日本語のラベル",
]


def decoded(column):
    coded = encode(to_series(column) if isinstance(column, pa.ChunkedArray) else column)
    return np.append(coded.labels.astype(object), None)[
        coded.codes.astype(int) - coded.lowest
    ].tolist()


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view(), "dictionary"])
@pytest.mark.parametrize(
    "labels", [AWKWARD, [*AWKWARD, None], [""], ["ab", None], [str(i) for i in range(2500)]]
)
def test_strings_are_read_exactly(labels, kind):
    values = [labels[at] for at in RNG(0).integers(len(labels), size=9000)]
    array = pa.array(values).dictionary_encode() if kind == "dictionary" else pa.array(values, kind)
    for chunks in (
        [array],
        [array[7:8500]],
        [array[:4400], array[:0], array[4403:]],
        [array[i : i + 3] for i in range(40)],
    ):
        column = pa.chunked_array(chunks)
        assert decoded(column) == column.to_pylist()


@pytest.mark.parametrize("length", range(19))
def test_the_last_string_is_read_without_the_bytes_after_the_buffer(length):
    text = b"x" * length * 2
    offsets = pa.py_buffer(np.array([0, length, 2 * length], np.int32))
    data = pa.py_buffer(text + b"other bytes")[: len(text)]
    column = pa.chunked_array([pa.Array.from_buffers(pa.string(), 2, [None, offsets, data])])
    assert encode(to_series(column)).labels.tolist() == ["x" * length]


@pytest.mark.parametrize(
    "values",
    [
        np.array([0, 127, 5]),
        np.array([0, 128, 256]),
        np.array([-128, 127, -1], np.int8),
        np.array([255, 3], np.uint8),
        np.array([-(2**63), 2**63 - 1]),
        np.array([2**64 - 1, 2**64 - 2], np.uint64),
        np.array([1_000_001, 1_000_003], np.int32),
        np.array([True, False]),
        np.array([0.5, -2.0]),
    ],
)
def test_numbers_of_every_range_are_labels(values):
    assert decoded(pd.Series(values)) == values.tolist()
    counts = Survey(pd.DataFrame({"g": values, "one": 1})).total("one", by="g")
    assert counts["g"].tolist() == sorted(values.tolist())


@pytest.mark.parametrize(
    ("columns", "levels", "rows"), [(3, 4, 500), (4, 30, 3000), (30, 6, 500), (3, 300, 40_000)]
)
def test_rows_share_a_slot_exactly_when_they_share_their_codes(columns, levels, rows):
    codes = RNG(1).integers(-1, levels, (columns, rows))
    codes = np.hstack([codes, codes[:, ::3]])
    index = index_rows([RecordCodes(column, np.arange(levels)) for column in codes], codes.shape[1])
    assert len(np.unique(index.slots)) == np.unique(codes, axis=1).shape[1]
    occupied, rank = np.unique(index.slots.astype(np.intp), return_inverse=True)
    assert (np.array(index.positions(occupied))[:, rank] == codes).all()
