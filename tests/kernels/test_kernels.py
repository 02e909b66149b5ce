"""Each kernel against plain NumPy. `make test` also runs these uncompiled, with bounds checked."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import naive
from support.samples import assert_close, cells, chain, margins, sample

from fastew import Survey
from fastew._columns.encoding import RecordCodes, encode, from_arrow
from fastew._columns.row_index import index_rows
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.raking import rake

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
    coded = encode(from_arrow(column) if isinstance(column, pa.ChunkedArray) else column)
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
    assert encode(from_arrow(column)).labels.tolist() == ["x" * length]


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


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("numeric", [False, True])
def test_design_products(numeric, in_order):
    rng = RNG(2)
    columns = np.array(
        [rng.choice([*range(a, b), 9], 50) for a, b in ((0, 1), (1, 4), (4, 9))], np.uint32
    )
    values = rng.normal(size=columns.shape) if numeric else None
    if in_order:  # so that neighbours share their first columns, and sometimes their values
        columns = columns[:, np.lexsort(columns[::-1])].copy()
        values = rng.choice([-0.3, 1.7], columns.shape) if numeric else None
    dense = np.zeros((50, 10))
    dense[np.arange(50), columns] = 1 if values is None else values
    design, dense, weights, beta = (
        ModelMatrix(columns, 9, values),
        dense[:, :9],
        rng.random(50),
        rng.random(9),
    )
    assert_close(design.times(beta), dense @ beta, 1e-14)
    assert_close(design.totals(weights), weights @ dense, 1e-14)
    assert_close(design.gram(weights), (dense.T * weights) @ dense, 1e-14)


@pytest.mark.parametrize("counts", [[2, 3, 2], [2, 3, 40, 1, 4, 3, 5], [7]])
def test_raking_in_packs_takes_the_same_steps_as_one_margin_at_a_time(counts):
    rng, starts = RNG(4), np.cumsum([0, *counts])
    codes = [rng.integers(count, size=1000) for count in counts]
    targets = [500 * rng.dirichlet(np.full(count, 30)) for count in counts]
    start = rng.random(1000)
    expected = start.copy()
    for own, target in [*zip(codes, targets, strict=True)] * 2:
        expected *= (target / np.bincount(own, expected))[own]
    levels = (np.array(codes) + starts[:-1, np.newaxis]).astype(np.uint32)
    multipliers, _ = rake(levels, starts, start.copy(), np.concatenate(targets), 0.0, 2)
    assert_close(start * multipliers[levels].prod(axis=0), expected, 1e-13)


def test_cholesky_leaves_out_the_later_of_dependent_columns():
    x = RNG(3).normal(size=(30, 5))
    x[:, 1] = x[:, 0] - 2 * x[:, 3]
    solver, right = Cholesky(x.T @ x, np.array([4, 3, 0, 1, 2])), x.sum(axis=0)
    assert solver.kept.tolist() == [4, 3, 0, 2]
    assert_close(x.T @ x @ solver.solve(right), right, 1e-12)


def test_the_record_passes_and_the_fit():
    data = sample(200, skew=1.3)
    survey = chain(data, weights="d", cluster="psu")
    raw = naive.Paper(data, cells(), ["a", "b", "c"], d=data["d"]).raw()
    assert_close(
        survey.weights(), naive.rake(data, naive.floor(raw, data["d"]), margins(cells())), 1e-9
    )
    variance = naive.design_covariance(survey.influence("z") / 200, psu=data["psu"])
    assert_close(survey.mean("z")["se"] ** 2, variance, 1e-10)
    totals = Survey(data).replicates("bootstrap", count=3, seed=1).sum(axis=0)
    assert_close(totals, [200] * 3, 1e-12)
