"""Array helpers whose results never depend on threads or on layouts."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel

_SMALL_PRODUCT = 50_000  # multiplications, for which loading a kernel is not worth it
_COLUMNS_AT_ONCE = 32  # which stay in the cache while every row uses them


def readonly(array: Array) -> Array:
    """A contiguous read-only view, since Numba compiles anew for each layout and flag."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def stable_dot(left: Array, right: Array) -> float:
    """A dot product that avoids BLAS, whose rounding depends on its own thread count."""
    return float(np.einsum("i,i", left, right))


def stable_product(left: Floats, right: Floats) -> Floats:
    """A matrix product that avoids BLAS, for the same reason.

    BLAS can be held to one thread only for the whole process, which is not ours to change.
    """
    out = np.zeros((len(left), right.shape[1]))
    if out.size * len(right) <= _SMALL_PRODUCT:
        return np.einsum("ik,kj->ij", left, np.ascontiguousarray(right), out=out)
    left, right = (readonly(each.astype(float, copy=False)) for each in (left, right))
    _multiply(out, left, right, False)
    return out


def stacked_product(left: Floats, right: Floats) -> Floats:
    """The product of each matrix of one stack with that of another."""
    if left[0].size * right.shape[2] <= _SMALL_PRODUCT:
        return np.einsum("gik,gkj->gij", left, right)
    return np.array(list(map(stable_product, left, right)))


def add_products(out: Floats, left: Floats, right: Floats) -> None:
    """Add left rightᵀ to `out`, on and below its diagonal at least. The rows are long."""
    for first in range(0, left.shape[1], _COLUMNS_AT_ONCE):
        some = slice(first, first + _COLUMNS_AT_ONCE)
        _multiply(out, readonly(left[:, some]), readonly(right[:, some].T), True)


@kernel
def _multiply(out: Floats, left: Floats, right: Floats, is_lower: bool) -> None:
    """Two rows of `out` meet four of `right` at a time, so that a load serves several products."""
    whole = len(right) - len(right) % 4
    spare = np.zeros(right.shape[1])  # stands in for the partner of an odd last row
    for i in range(0, len(left), 2):
        other = min(i + 1, len(left) - 1)
        top, bottom = out[i], out[other] if other > i else spare
        # Whole vectors are quicker than the few entries that they add past the diagonal.
        width = min(i // 16 * 16 + 16, right.shape[1]) if is_lower else right.shape[1]
        for k in range(0, whole, 4):
            a, b, c, d = left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]
            e, f, g, h = left[other, k], left[other, k + 1], left[other, k + 2], left[other, k + 3]
            for j in range(width):
                p, q, r, s = right[k, j], right[k + 1, j], right[k + 2, j], right[k + 3, j]
                top[j] += (a * p + b * q) + (c * r + d * s)
                bottom[j] += (e * p + f * q) + (g * r + h * s)
        for k in range(whole, len(right)):
            for j in range(width):
                top[j] += left[i, k] * right[k, j]
                bottom[j] += left[other, k] * right[k, j]
