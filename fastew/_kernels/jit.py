"""Numba kernels: arrays in, arrays out.

Kernels are serial and release the GIL; `threads` runs them on fixed parts of the records.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

from fastew._base.typing import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """On a full disk, or with a damaged file, kernels are compiled anew."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*arguments)


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the machine code on disk where there is room for it."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    # This fails if neither the install nor the user's cache folder is writable.
    with suppress(RuntimeError):
        compiled._cache = _OptionalCache(function)
    return cast(_Function, compiled)


def readonly(array: Array) -> Array:
    """A contiguous read-only view, since Numba compiles anew for each layout and flag."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def stable_dot(left: Array, right: Array) -> float:
    """A dot product that avoids BLAS, whose rounding depends on its own thread count."""
    return float(np.einsum("i,i", left, right))
