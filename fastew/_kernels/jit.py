"""Numba kernels: arrays in, arrays out.

Kernels are serial and release the GIL; `threads` runs them on fixed parts of the records.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from fastew._base.typing import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the machine code on disk where there is room for it."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))


def readonly(array: Array) -> Array:
    """A contiguous read-only view, since Numba compiles anew for each layout and flag."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def stable_dot(left: Array, right: Array) -> float:
    """A dot product that avoids BLAS, whose rounding depends on its own thread count."""
    return float(np.einsum("i,i", left, right))
