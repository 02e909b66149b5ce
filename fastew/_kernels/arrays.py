"""Array helpers whose results never depend on threads or on layouts."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel

_SMALL_PRODUCT = 50_000  # multiplications, for which loading a kernel is not worth it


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
    _multiply(
        out, readonly(left.astype(float, copy=False)), readonly(right.astype(float, copy=False))
    )
    return out


@kernel
def _multiply(out: Floats, left: Floats, right: Floats) -> None:
    """Four rows of `right` at a time, so that each entry of `out` is loaded a quarter as often."""
    for i in range(len(left)):
        whole = len(right) - len(right) % 4
        for k in range(0, whole, 4):
            a, b, c, d = left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]
            for j in range(right.shape[1]):
                out[i, j] += (a * right[k, j] + b * right[k + 1, j]) + (
                    c * right[k + 2, j] + d * right[k + 3, j]
                )
        for k in range(whole, len(right)):
            for j in range(right.shape[1]):
                out[i, j] += left[i, k] * right[k, j]
