"""Numba. This is imported only once a kernel is called."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numba
import numpy as np

# Freeing one large block teaches glibc to keep smaller ones for reuse. Otherwise it may hand each
# table of a job back to the system, and fetching the pages again takes a third of the time.
np.empty(16 << 20, np.uint8)

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def compile_lazily(function: Callable[..., Any]) -> Any:
    """Machine code is made for each kind of argument, and kept on disk where there is room."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        compiled = numba.njit(**_OPTIONS)(function)
    # If Numba's private classes have changed, its own cache stays in place.
    with suppress(Exception):
        from fastew._kernels.numba_cache import OptionalCache

        if compiled is not function:  # which it is under NUMBA_DISABLE_JIT
            compiled._cache = OptionalCache(function)
    return compiled


def is_cached(compiled: Any, arguments: Sequence[Any]) -> bool:
    """Whether machine code for such arguments is on disk. False where that cannot be told."""
    with suppress(AttributeError):
        known = compiled._cache.signatures()
        return bool(known) and tuple(map(compiled.typeof_pyval, arguments)) in known
    return False
