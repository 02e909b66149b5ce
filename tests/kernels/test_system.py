"""Packed margins and their factored system, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse
from support.samples import assert_close

from fastew._kernels.batch_system import BatchSystem
from fastew._kernels.gram import as_blocks, gram, gram_of_sums
from fastew._kernels.methods import forcing
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import Number, PackedMatrix, Patch
from fastew._kernels.packs import Margin
from fastew._kernels.partition import Partition
from fastew._kernels.products import cross
from fastew._kernels.system import LowRank, System
from fastew._kernels.tiles import whole

ROWS = 6000
RNG = np.random.default_rng(0)
COUNTY = np.arange(ROWS) % 450


def drawn(levels):
    return RNG.permutation(np.arange(ROWS) % levels)


SHAPES = {
    "small": [drawn(2), drawn(3), drawn(40), drawn(1), drawn(4)],
    "one large": [drawn(5), drawn(900), drawn(3)],
    "alone": [drawn(900)],
    "crossed": [2 * COUNTY + np.arange(ROWS) // 450 % 2, 3 * COUNTY + np.arange(ROWS) // 900 % 3],
    "unrelated": [drawn(600), drawn(700), drawn(2)],
    "in a chain": [np.arange(ROWS) // 10, (np.arange(ROWS) + 1) // 10],
}


def both_ways(shape, numbers, groups=1, patched=False):
    codes, rng = SHAPES[shape], np.random.default_rng(1)
    starts = np.cumsum([0, *(each.max() + 1 for each in codes)])
    amounts = [None, *[np.linspace(1, 2, ROWS) if numbers else None] * 2]
    margins = [
        Margin(each - at % 2, np.arange(starts[at], starts[at + 1]), -(at % 2), amounts[at % 3])
        for at, each in enumerate(codes)
    ]
    group = rng.integers(groups, size=ROWS).astype(np.uint32)
    values = rng.normal(size=(numbers, ROWS))
    centres, spreads = rng.uniform(1, 2, (2, numbers, groups))
    standard = (values - centres[:, group]) / spreads[:, group]
    patch = rng.normal(size=(ROWS, 2 * patched)) * (np.arange(ROWS) % 7 == 3)[:, np.newaxis]
    dense = np.hstack([*(np.eye(each.max() + 1)[each] for each in codes), standard.T, patch])
    for margin in (each for each in margins if each.values is not None):
        dense[:, margin.columns] *= margin.values[:, np.newaxis]
    width = dense.shape[1]
    matrix = PackedMatrix(
        margins,
        width,
        Partition(ROWS, groups, group if groups > 1 else None),
        [Number(x, starts[-1] + j, centres[j], spreads[j]) for j, x in enumerate(values)],
    )
    if patched:
        rows = np.arange(3, ROWS, 7)
        columns = (group[rows] * width + [[width - 2], [width - 1]]).astype(np.uint32)
        own = ModelMatrix(columns, matrix.width, patch[rows].T.copy())
        matrix = matrix.patched([Patch(rows, own)])
    dense = sparse.csr_array(dense)
    blocks = [sparse.diags_array(1.0 * (group == at)) @ dense for at in range(groups)]
    return matrix, sparse.hstack(blocks, format="csr")


def sparse_gram(matrix, weights):
    with forcing(gram="sparse"):
        return gram(matrix, weights)


@pytest.mark.parametrize("vectors", ["whole", "tiles"])
@pytest.mark.parametrize("options", [(0,), (2,), (0, 3), (2, 3, True), (14, 1, True)])
@pytest.mark.parametrize("shape", ["small", "one large", "unrelated"])
def test_products(shape, options, vectors):
    matrix, x = both_ways(shape, *options)
    weights, beta, count = RNG.random(ROWS), RNG.normal(size=matrix.width), matrix.groups.width
    scales = np.arange(1.0, count + 1)
    with forcing(vectors=vectors):
        assert_close(whole(matrix.times(beta)), x @ beta, 1e-14)
        expected = np.exp(x @ beta) * scales[matrix.groups.classes]
        assert_close(whole(matrix.exp_times(beta, scales)) / expected, np.ones(ROWS), 1e-13)
        assert_close(matrix.totals(weights), weights @ x, 1e-13)
    assert abs(matrix.to_sparse() - x).max() < 1e-15
    other = ModelMatrix.indicators(drawn(3), 3)
    assert_close(
        cross(matrix, other, weights), (x.T * weights @ other.to_sparse()).toarray(), 1e-13
    )


@pytest.mark.parametrize("way", ["dense", "sparse"])
@pytest.mark.parametrize("options", [(0,), (2,), (0, 3), (2, 3, True), (14, 1, True)])
@pytest.mark.parametrize("shape", ["small", "one large", "unrelated"])
def test_the_gram_matrix_of_rows_and_of_their_sums(shape, options, way):
    matrix, x = both_ways(shape, *options)
    weights, count = RNG.random(ROWS), matrix.groups.width
    members = np.argsort(matrix.groups.classes, kind="stable")
    starts = np.union1d(np.arange(0, ROWS + 1, 3), np.bincount(matrix.groups.classes).cumsum())
    sums = sparse.csr_array((weights[members], members, starts)) @ x
    own = weights[: len(starts) - 1]
    with forcing(gram=way):
        found = gram(matrix, weights), gram_of_sums(matrix, members, starts, weights, own)
    for each, expected in zip(found, (x.T * weights @ x, sums.T * own @ sums), strict=True):
        assert isinstance(each, np.ndarray) == (way == "dense")
        assert_close(as_blocks(each, count), as_blocks(expected, count), 1e-13)


@pytest.mark.parametrize("way", ["dense", "sparse"])
@pytest.mark.slow
def test_each_group_of_a_batch_is_solved_as_if_alone(way):
    matrix, x = both_ways("small", 1, 3)
    y, extra = RNG.normal(size=ROWS), np.zeros((3, matrix.columns))
    with forcing(gram=way):
        factored = BatchSystem(gram(matrix, np.ones(ROWS)), extra)
    fitted = x @ np.linalg.lstsq(x.toarray(), y, rcond=None)[0]
    assert_close(x @ factored.solve((y @ x).reshape(3, -1)).ravel(), fitted, 1e-10)
    assert np.isclose(factored.inverse.quadratic(x).sum(), np.linalg.matrix_rank(x.toarray()))


@pytest.mark.parametrize("way", ["dense", "iterated"])
@pytest.mark.parametrize("shape", ["one large", "crossed"])
@pytest.mark.slow
def test_an_update_of_low_rank_is_never_written_out(shape, way, force):
    force(system=way)
    (matrix, x), rng = both_ways(shape, 0), np.random.default_rng(2)
    update = LowRank(rng.normal(size=(matrix.width, 2)), np.array([[2.0, 1], [1, 3]]))
    x = sparse.vstack([x, np.linalg.cholesky(update.middle).T @ update.basis.T], format="csr")
    inverse, y = np.linalg.pinv((x.T @ x).toarray(), 1e-12, hermitian=True), rng.random(ROWS + 2)
    factored = System(sparse_gram(matrix, np.ones(ROWS)), None, update)
    assert_close(x @ factored.solve(y @ x), x @ (inverse @ (y @ x)), 1e-7)
    if way == "dense":
        assert_close(factored.inverse().quadratic(x), (x * (x @ inverse)).sum(axis=1), 1e-8)


@pytest.mark.parametrize("way", ["dense", "iterated"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_fitted_values_and_leverage(shape, way, force):
    force(system=way)
    matrix, x = both_ways(shape, 1)
    weights, y = RNG.lognormal(size=ROWS), RNG.normal(size=ROWS)
    inverse = np.linalg.pinv((x.T * weights @ x).toarray(), 1e-12, hermitian=True)
    factored, right = System(sparse_gram(matrix, weights)), (weights * y) @ x
    assert_close(x @ factored.solve(right), x @ (inverse @ right), 1e-7)
    if way == "dense":
        assert_close(factored.inverse().quadratic(x), (x * (x @ inverse)).sum(axis=1), 1e-8)


def test_conjugate_gradients_keep_their_digits_on_a_long_chain(force):
    force(system="iterated")
    (matrix, x), rng = both_ways("in a chain", 1), np.random.default_rng(8)
    weights, y = rng.lognormal(size=ROWS), rng.normal(size=ROWS)
    right = (weights * y) @ x
    expected = np.linalg.solve((x.T * weights @ x).toarray(), right)  # of condition 1e10
    assert_close(x @ System(sparse_gram(matrix, weights)).solve(right), x @ expected, 3e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_ridge_leaves_no_column_out(shape):
    matrix, x = both_ways(shape, 1)
    ridge, right = np.full(matrix.width, 0.01), RNG.normal(size=matrix.width)
    expected = np.linalg.solve((x.T @ x).toarray() + np.diag(ridge), right)
    assert_close(System(sparse_gram(matrix, np.ones(ROWS)), ridge).solve(right), expected, 1e-9)
