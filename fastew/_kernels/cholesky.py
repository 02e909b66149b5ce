"""Solve symmetric systems that may be singular, leaving out columns in a chosen order."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel

ALIASED = 1e-10  # of its own size: far above rounding, and below any real information


class Cholesky:
    """Factors `matrix` over the columns in `order`, or each of a stack of matrices over its own.

    A column that earlier ones explain to within `tolerance` of its own size is left out, and is
    0 in every solution. LAPACK's pivoting would choose the order itself, and R's does not.
    The columns' `sizes` are the diagonal, unless other columns have been eliminated from it.
    """

    def __init__(
        self, matrix: Floats, order: Array, tolerance: float = ALIASED, sizes: Floats | None = None
    ) -> None:
        self.order = order
        self._shape = matrix.shape
        stack = np.ascontiguousarray(matrix if matrix.ndim == 3 else matrix[np.newaxis])
        self._orders = np.empty((len(stack), order.shape[-1]), np.int64)
        self._orders[:] = order
        sizes = stack.diagonal(0, 1, 2) if sizes is None else sizes.reshape(stack.shape[:2])
        self._upper = _factor(stack, self._orders, tolerance * np.abs(sizes))

    @property
    def pivots(self) -> Floats:
        """Of a single matrix, in the `order`. That of a column that was left out is 0."""
        return self._upper[0].diagonal()

    @property
    def kept(self) -> Array:
        return self.order[self.pivots > 0]

    def solve(self, right: Floats) -> Floats:
        """`right` has an entry for each column, or for a stack such a row for each matrix."""
        stacked = np.array(right, float, order="C").reshape(len(self._upper), -1)
        return _solve(self._upper, self._orders, stacked).reshape(right.shape)

    def inverse(self) -> Floats:
        """The matrix that `solve` applies."""
        return _invert(self._upper, self._orders, self._shape[-1]).reshape(self._shape)


@kernel
def _factor(stack: Floats, orders: Array, least: Floats) -> Floats:
    size = orders.shape[1]
    found = np.zeros((len(stack), size, size))
    for at in range(len(stack)):
        matrix, order, upper = stack[at], orders[at], found[at]
        for i in range(size):
            row = upper[i, i:]
            for j in range(len(row)):
                row[j] = matrix[order[i], order[i + j]]
            for k in range(i):
                multiple = upper[k, i]
                if multiple != 0.0:
                    above = upper[k, i:]
                    for j in range(len(row)):
                        row[j] -= multiple * above[j]
            scale = 1.0 / np.sqrt(row[0]) if row[0] > least[at, order[i]] else 0.0
            for j in range(len(row)):
                row[j] *= scale
    return found


@kernel
def _solve(uppers: Floats, orders: Array, rights: Floats) -> Floats:
    found, size = np.zeros(rights.shape), orders.shape[1]
    x = np.empty(size)
    for at in range(len(uppers)):
        upper, order = uppers[at], orders[at]
        for i in range(size):
            x[i] = rights[at, order[i]]
        for i in range(size):
            x[i] = known = x[i] / upper[i, i] if upper[i, i] > 0.0 else 0.0
            later, row = x[i + 1 :], upper[i, i + 1 :]
            for j in range(len(later)):
                later[j] -= row[j] * known
        for i in range(size - 1, -1, -1):
            rest, later, row = x[i], x[i + 1 :], upper[i, i + 1 :]
            for j in range(len(later)):
                rest -= row[j] * later[j]
            x[i] = found[at, order[i]] = rest / upper[i, i] if upper[i, i] > 0.0 else 0.0
    return found


@kernel
def _invert(uppers: Floats, orders: Array, width: int) -> Floats:
    """With H = UᵀU, U H⁻¹ is lower triangular. That gives each row of H⁻¹ from the later ones."""
    found, size = np.zeros((len(uppers), width, width)), orders.shape[1]
    inverse = np.empty((size, size))
    for at in range(len(uppers)):
        upper, order = uppers[at], orders[at]
        for i in range(size - 1, -1, -1):
            scale = 1.0 / upper[i, i] if upper[i, i] > 0.0 else 0.0
            row = inverse[i, i + 1 :]
            row[:] = 0.0
            for k in range(i + 1, size):
                multiple = upper[i, k] * scale
                if multiple != 0.0:
                    later = inverse[k, i + 1 :]
                    for j in range(len(row)):
                        row[j] -= multiple * later[j]
            own = scale
            for j in range(i + 1, size):
                own -= upper[i, j] * inverse[i, j]
                inverse[j, i] = inverse[i, j]
            inverse[i, i] = own * scale
        for i in range(size):
            for j in range(size):
                found[at, order[i], order[j]] = inverse[i, j]
    return found
