"""Solve symmetric systems that may be singular, leaving out columns in a chosen order."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel

ALIASED = 1e-10  # of its own size: far above rounding, and below any real information


class Cholesky:
    """Factors `matrix` over the columns in `order`.

    A column that earlier ones explain to within `tolerance` of its own size is left out, and is
    0 in every solution. LAPACK's pivoting would choose the order itself, and R's does not.
    The columns' `sizes` are the diagonal, unless other columns have been eliminated from it.
    """

    def __init__(
        self, matrix: Floats, order: Array, tolerance: float = ALIASED, sizes: Floats | None = None
    ) -> None:
        self.order = order
        least = tolerance * np.abs(matrix.diagonal() if sizes is None else sizes)
        self._upper = _factor(np.ascontiguousarray(matrix), order, least)
        self.pivots = self._upper.diagonal()

    @property
    def kept(self) -> Array:
        return self.order[self.pivots > 0]

    def solve(self, right: Floats) -> Floats:
        solution = np.zeros(len(right))
        solution[self.order] = _solve(self._upper, right[self.order])
        return solution


@kernel
def _factor(matrix: Floats, order: Array, least: Floats) -> Floats:
    size = len(order)
    upper = np.zeros((size, size))
    for i in range(size):
        row = upper[i, i:]
        for j in range(len(row)):
            row[j] = matrix[order[i], order[i + j]]
        for k in range(i):
            above = upper[k, i:]
            multiple = above[0]
            if multiple != 0.0:
                for j in range(len(row)):
                    row[j] -= multiple * above[j]
        scale = 1.0 / np.sqrt(row[0]) if row[0] > least[order[i]] else 0.0
        for j in range(len(row)):
            row[j] *= scale
    return upper


@kernel
def _solve(upper: Floats, x: Floats) -> Floats:
    size = len(x)
    for i in range(size):
        x[i] = x[i] / upper[i, i] if upper[i, i] > 0.0 else 0.0
        for j in range(i + 1, size):
            x[j] -= upper[i, j] * x[i]
    for i in range(size - 1, -1, -1):
        rest = x[i]
        for j in range(i + 1, size):
            rest -= upper[i, j] * x[j]
        x[i] = rest / upper[i, i] if upper[i, i] > 0.0 else 0.0
    return x
