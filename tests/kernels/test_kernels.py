"""Each kernel against plain NumPy. `make test` also runs these uncompiled, with bounds checked."""

from itertools import pairwise

import numpy as np
import pytest
from support import naive
from support.samples import assert_close, cells, chain, margins, sample

from fastew import Survey
from fastew._cells.sum_layout import SumLayout
from fastew._kernels import text
from fastew._kernels.arrays import stable_product
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.crosstab import entries_and_sums
from fastew._kernels.exponential import exp
from fastew._kernels.groups import Grouping, TotalPairs, group_products
from fastew._kernels.methods import forcing
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import PackedMatrix
from fastew._kernels.packs import Margin
from fastew._kernels.partition import Partition
from fastew._kernels.raking import Sweeper
from fastew._kernels.records import collapse_to_one
from fastew._kernels.sparse import SparseSums

# Uncompiled, NumPy remarks on the hashes' intended overflow.
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in scalar")
RNG = np.random.default_rng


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
    middle = np.add.outer(beta, beta)
    assert_close(design.quadratic(middle), (dense @ middle * dense).sum(axis=1), 1e-14)


@pytest.mark.parametrize("way", ["table", "rows"])
@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("counts", [[2, 3, 2], [5, 3, 4, 2], [2, 3, 40, 1, 4, 3, 5], [7]])
def test_raking_in_packs_takes_the_same_steps_as_one_margin_at_a_time(counts, groups, way):
    rng, starts = RNG(4), np.cumsum([0, *counts])
    group = np.arange(1000, dtype=np.uint32) % groups
    margins = [
        Margin(rng.integers(count, size=1000), np.arange(*starts[at : at + 2]))
        for at, count in enumerate(counts)
    ]
    shares = [rng.dirichlet(np.full(count, 30), groups) for count in counts]
    targets, start = 500 * np.hstack(shares).ravel(), rng.random(1000)
    matrix = PackedMatrix(margins, starts[-1], Partition(1000, groups, group))
    levels = [m.columns[m.codes] + group * starts[-1] for p in matrix.packs for m in p.margins]
    expected = start.copy()
    for own in levels * 2:
        expected *= targets[own] / np.bincount(own, expected)[own]
    with forcing(sweeps=way):
        sweeper = Sweeper(matrix, start, targets)
    assert [sweeper.sweep(-1.0, 1)[0] for _ in range(2)] == [1, 1]
    assert_close(start * sweeper.factors[levels].prod(axis=0), expected, 1e-13)


@pytest.mark.parametrize("groups", [1, 2])
def test_the_swept_table_gives_the_gram_matrix(groups):
    rng, counts = RNG(4), [5, 3, 4, 2]
    group, starts = np.arange(1000, dtype=np.uint32) % groups, np.cumsum([0, *counts])
    margins = [
        Margin(rng.integers(count, size=1000), np.arange(*starts[at : at + 2]))
        for at, count in enumerate(counts)
    ]
    matrix = PackedMatrix(margins, 14, Partition(1000, groups, group))
    start, scales = rng.random(1000), np.array([2.0, 3.0])[:groups]
    with forcing(sweeps="table"):
        sweeper = Sweeper(matrix, start, np.tile(np.repeat(600 / np.array(counts), counts), groups))
    sweeper.sweep(-1.0, 2)
    x = sum(np.eye(14)[m.columns[m.codes]] for m in margins)
    weights = start * scales[group] * (sweeper.factors.reshape(-1, 14)[group] ** x).prod(axis=1)
    expected = [(x.T * weights * (group == each)) @ x for each in range(groups)]
    assert_close(sweeper.gram(scales), np.array(expected), 1e-13)


def test_one_slot_collapses_to_the_sums_of_numpy():
    d, y, z = RNG(1).lognormal(size=(3, 700))
    row = SumLayout(2, True).empty(1)[0]
    collapse_to_one(d, np.array([y, z]), (0.0, 1.0, 2.0), row)
    v = np.array([np.ones(700), y - 1, z - 2])
    moments = [((v * power) @ v.T)[np.tril_indices(3)] for power in (d, d**2)]
    assert_close(row, np.concatenate([*moments, [700, d.min(), d.max()]]), 1e-13)


def test_exp_is_within_two_units_in_the_last_place():
    x = np.append(RNG(0).uniform(-700, 700, 600), [0, 1e-300, -1e-9, np.log(2) / 2])
    assert np.abs(exp(x) / np.exp(x) - 1).max() <= 2 * np.finfo(float).eps
    huge, tiny, nothing = exp(np.array([np.inf, -np.inf, np.nan]))
    assert huge > 1e307 and 0 < tiny < 1e-307 and np.isnan(nothing)


@pytest.mark.parametrize("units", [3, 400])  # few enough for a dense table, and too many
def test_sums_by_column_and_unit(units):
    rng = RNG(5)
    columns = np.array([rng.choice([0, 1, 5], 60), rng.choice([2, 3, 4, 5], 60)], np.uint32)
    values, amounts, unit = rng.normal(size=(2, 60)), rng.random(60), rng.integers(3, size=60)
    expected = np.zeros((6, units))
    np.add.at(expected, (columns, unit), values * amounts)
    sums = SparseSums.of(ModelMatrix(columns, 5, values), unit, units, amounts)
    np.testing.assert_array_equal([sums.rows, sums.columns], expected[:5].nonzero())
    assert_close(sums.values, expected[sums.rows, sums.columns], 1e-14)


def dense(matrix):
    return matrix.to_sparse().toarray()


@pytest.mark.parametrize("rows", [60, 40_000], ids=["one part", "several parts"])
def test_products_of_totals_within_groups(rows):
    rng = RNG(6)
    columns = np.array([rng.choice([0, 1, 5], rows), rng.choice([2, 3, 4, 5], rows)], np.uint32)
    entries = ModelMatrix(columns, 5, rng.normal(size=(2, rows)))
    totals = ModelMatrix(np.array([[0, 0, 1, 1, 3], [2, 3, 2, 3, 2]], np.uint32), 3)
    group, amounts, table = rng.integers(7, size=rows), rng.random(rows), rng.random((8, 4))
    multipliers, (first, second) = rng.normal(size=8), np.triu_indices(3)
    pairs = TotalPairs.of(first, second, 3)
    found = group_products(
        Grouping.of(group, 8), entries, amounts, totals, multipliers, pairs, table
    )
    sums = (np.eye(8)[group].T * amounts) @ dense(entries)
    products = ((sums @ dense(totals)).T * multipliers) @ sums @ dense(totals)
    assert_close(found[0], products[first, second], 1e-13)
    assert_close(found[1], (sums.T * multipliers) @ table, 1e-13)


def test_a_packed_matrix_is_the_same_matrix():
    rng, starts = RNG(7), np.cumsum([0, 2, 6, 5, 40, 3])
    columns = np.array([rng.integers(*ends, 300) for ends in pairwise(starts)], np.uint32)
    columns[1, :9] = starts[-1]
    matrix = ModelMatrix(columns, int(starts[-1]))
    keys, unpacking = matrix.packed
    assert len(keys.columns) == 2
    np.testing.assert_array_equal(dense(keys) @ dense(unpacking), dense(matrix))


@pytest.mark.parametrize("inner", [3, 35])
def test_a_stable_product_on_both_sides_of_its_threshold(inner):
    left, right = RNG(1).normal(size=(50, inner)), RNG(2).normal(size=(30, inner)).T
    assert_close(stable_product(left, right), left @ right, 1e-14)


def test_passes_that_go_over_the_rows_in_runs():
    rng, rows = RNG(8), 5000
    columns = np.array([rng.choice([0, 1, 5], rows), rng.choice([2, 3, 4, 5], rows)], np.uint32)
    left, right = (ModelMatrix(columns, 5, rng.random((2, rows))) for _ in range(2))
    answer, amounts = rng.integers(-1, 3, rows), rng.random((3, rows))
    assert_close(left.cross(right, amounts[0]), dense(left).T * amounts[0] @ dense(right), 1e-13)
    entries, sums = entries_and_sums(left.pattern(), answer, 3, tuple(amounts))
    expected = np.einsum("rc,ra->rca", dense(left.pattern()), np.eye(4)[answer, :3])
    np.testing.assert_array_equal(dense(entries), expected.reshape(rows, 15))
    assert_close(sums, amounts @ dense(entries), 1e-13)


def test_entries_and_their_sums():
    members = ModelMatrix(np.array([[0, 0, 0, 0], [1, 2, 3, 2]], np.uint32), 3)
    amounts = np.ones(4), np.arange(4.0), np.arange(4.0) ** 2
    entries, sums = entries_and_sums(members, np.array([1, 0, 1, -1]), 2, amounts)
    assert entries.columns.tolist() == [[1, 0, 1, 6], [3, 4, 6, 6]]
    assert sums.tolist() == [[1, 2, 0, 1, 1, 0], [1, 2, 0, 0, 1, 0], [1, 4, 0, 0, 1, 0]]


def test_summaries_of_eight_bytes():
    words = np.frombuffer(b'a;b;;cdeno marks;;;;;;;;a;"b";cde;f\ng;hi;;;;;;;\r', np.uint64)
    summaries = text.summarise_words(words, ord(";"))
    assert summaries.dtype == np.uint8 and summaries.tolist() == [3, 0, 8, 255, 255, 255, 255]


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
