"""Numba, and its cache on disk. This is imported only once a kernel is called."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """On a full disk, or with a file that is damaged or from another Numba, it compiles anew."""

    def signatures(self) -> set[tuple[Any, ...]]:
        with suppress(Exception):
            return {key[0] for key in self._cache_file._load_index()}
        return set()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            # Numba's own method first loads all that it needs to compile, which takes most of a
            # second. Machine code that is already made needs only its memory manager.
            rtsys.initialize(context)
            if found := self._load_overload(signature, context):
                return found
        _announce()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("fastew is compiling its kernels, which it does only once.", file=sys.stderr)


def compile_lazily(function: Callable[..., Any]) -> Any:
    """Machine code is made for each kind of argument, and kept on disk where there is room."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if compiled is function:  # under NUMBA_DISABLE_JIT
        return function
    # This fails if neither the install nor the user's cache folder is writable.
    with suppress(RuntimeError):
        compiled._cache = _OptionalCache(function)
    return compiled


def is_cached(compiled: Any, arguments: Sequence[Any]) -> bool:
    stored = getattr(compiled, "_cache", None)
    known = stored.signatures() if isinstance(stored, _OptionalCache) else set()
    return bool(known) and tuple(map(compiled.typeof_pyval, arguments)) in known
