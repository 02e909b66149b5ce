"""Array helpers whose results never depend on threads or on layouts."""

import numpy as np

from fastew._base.typing import Array, Floats


def readonly(array: Array) -> Array:
    """A contiguous read-only view, since Numba compiles anew for each layout and flag."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def stable_dot(left: Array, right: Array) -> float:
    """A dot product that avoids BLAS, whose rounding depends on its own thread count."""
    return float(np.einsum("i,i", left, right))


def stable_product(left: Floats, right: Floats) -> Floats:
    """A matrix product that avoids BLAS, for the same reason."""
    return np.einsum("ik,kj->ij", left, np.ascontiguousarray(right))
