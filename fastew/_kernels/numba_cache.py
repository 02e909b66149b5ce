"""A cache of machine code that builds on Numba's private classes. fastew runs without it.

Numba's public `cache=True` falls short in three ways. It raises an error on a full disk or a
damaged file. It cannot say whether a kernel is cached, which decides whether a small job had better
run as plain Python. And it loads the compiler before any code, which takes most of a second.
"""

import sys
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class OptionalCache(FunctionCache):  # type: ignore[misc]
    """Whatever goes wrong, here or through a change in Numba, the kernel is compiled anew."""

    def signatures(self) -> set[tuple[Any, ...]]:
        """The argument types for which there is machine code."""
        with suppress(Exception):
            return {key[0] for key in self._cache_file._load_index()}
        return set()

    def load_overload(self, signature: Any, context: Any) -> Any:
        for load in (self._load_quickly, super().load_overload):
            with suppress(Exception):
                if found := load(signature, context):
                    return found
                break
        _announce()
        return None

    def _load_quickly(self, signature: Any, context: Any) -> Any:
        """Machine code that is already made needs only Numba's memory manager."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("fastew is compiling its kernels, which it does only once.", file=sys.stderr)
