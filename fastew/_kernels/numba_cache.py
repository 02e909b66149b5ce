"""A cache of machine code that builds on Numba's private classes. fastew runs without it.

Numba's public `cache=True` falls short in four ways. It raises an error on a full disk or a
damaged file. It never reads a folder that it cannot write to. It cannot say whether a kernel is
cached, which decides whether a small job had better run as plain Python. And it loads the compiler
before any code, which takes most of a second.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core import caching, config
from numba.core.runtime import rtsys


class _PreferredFolder:
    """The folder that Numba tries first, whether or not it can be written to."""

    @staticmethod
    def from_function(function: Callable[..., Any], source: str) -> Any:
        if config.CACHE_DIR:
            return caching.UserProvidedCacheLocator(function, source)
        return caching.InTreeCacheLocator(function, source)


class _Folders(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _PreferredFolder)


class OptionalCache(caching.FunctionCache):  # type: ignore[misc]
    """Whatever goes wrong, here or through a change in Numba, the kernel is compiled anew."""

    _impl_class = _Folders

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._indexes = [self._cache_file]
        preferred = _PreferredFolder.from_function(function, inspect.getfile(function))
        if (folder := preferred.get_cache_path()) != self.cache_path:
            name = self._impl.filename_base
            stamp = preferred.get_source_stamp()
            self._indexes.append(caching.IndexDataCacheFile(folder, name, stamp))

    def signatures(self) -> set[tuple[Any, ...]]:
        """The argument types for which there is machine code."""
        found = set()
        for index in self._indexes:
            with suppress(Exception):
                found |= {key[0] for key in index._load_index()}
        return found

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
        key = self._index_key(signature, context.codegen())
        for index in self._indexes:
            if (code := index.load(key)) is not None:
                return self._impl.rebuild(context, code)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("fastew is compiling its kernels, which it does only once.", file=sys.stderr)
