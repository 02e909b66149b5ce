"""Packed margins and their factored system, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse
from support.samples import assert_close

from fastew._kernels import packed, system
from fastew._kernels.packed import Margin, PackedMatrix
from fastew._kernels.system import System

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


def both_ways(shape, numbers):
    codes = SHAPES[shape]
    starts = np.cumsum([0, *(each.max() + 1 for each in codes)])
    amounts = [None, *[np.linspace(1, 2, ROWS) if numbers else None] * 2]
    margins = [
        Margin(each - at % 2, np.arange(starts[at], starts[at + 1]), -(at % 2), amounts[at % 3])
        for at, each in enumerate(codes)
    ]
    values = np.random.default_rng(1).normal(size=(numbers, ROWS))
    dense = np.hstack([*(np.eye(each.max() + 1)[each] for each in codes), values.T])
    for margin in (each for each in margins if each.values is not None):
        dense[:, margin.columns] *= margin.values[:, np.newaxis]
    return PackedMatrix(margins, values, starts[-1], dense.shape[1]), sparse.csr_array(dense)


@pytest.mark.parametrize("numbers", [0, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_products(shape, numbers, monkeypatch):
    matrix, x = both_ways(shape, numbers)
    weights, beta = RNG.random(ROWS), RNG.normal(size=matrix.width)
    assert_close(matrix.times(beta), x @ beta, 1e-14)
    assert_close(matrix.totals(weights), weights @ x, 1e-13)
    assert abs(matrix.unpacked.to_sparse() - x).max() == 0
    for most in (packed.DENSE_ENTRIES, 10, 3000):
        monkeypatch.setattr(packed, "DENSE_ENTRIES", most)
        matrix, _ = both_ways(shape, numbers)
        assert abs(matrix.gram(weights) - x.T * weights @ x).max() < 1e-10


@pytest.mark.parametrize("largest_dense", [system.LARGEST_DENSE, 0])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_fitted_values_and_leverage(shape, largest_dense, monkeypatch):
    monkeypatch.setattr(system, "LARGEST_DENSE", largest_dense)
    matrix, x = both_ways(shape, 1)
    weights, y = RNG.lognormal(size=ROWS), RNG.normal(size=ROWS)
    inverse = np.linalg.pinv((x.T * weights @ x).toarray(), 1e-12, hermitian=True)
    factored, right = System(matrix.gram(weights)), (weights * y) @ x
    assert_close(x @ factored.solve(right), x @ (inverse @ right), 1e-7)
    if largest_dense:
        assert_close(factored.inverse().quadratic(x), (x * (x @ inverse)).sum(axis=1), 1e-8)


def test_conjugate_gradients_keep_their_digits_on_a_long_chain(monkeypatch):
    monkeypatch.setattr(system, "LARGEST_DENSE", 0)
    (matrix, x), rng = both_ways("in a chain", 1), np.random.default_rng(8)
    weights, y = rng.lognormal(size=ROWS), rng.normal(size=ROWS)
    right = (weights * y) @ x
    expected = np.linalg.solve((x.T * weights @ x).toarray(), right)  # of condition 1e10
    assert_close(x @ System(matrix.gram(weights)).solve(right), x @ expected, 3e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_ridge_leaves_no_column_out(shape):
    matrix, x = both_ways(shape, 1)
    ridge, right = np.full(matrix.width, 0.01), RNG.normal(size=matrix.width)
    expected = np.linalg.solve((x.T @ x).toarray() + np.diag(ridge), right)
    assert_close(System(matrix.gram(np.ones(ROWS)), ridge).solve(right), expected, 1e-9)
