"""Run a kernel as machine code, or on small inputs as the plain Python that it is written in.

Compiling all the kernels of a job takes ten seconds, which a small job need not wait for. Both ways
do the same arithmetic in the same order, so they give the same bits.
"""

import functools
import time
from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Entries and bytes, up to which plain Python is done before the compiler would be.
_SMALL_ARRAY, _SMALL_TEXT = 50_000, 2_000_000
_seconds_left = 5.0  # of plain Python, after which compiling is the better bet


def always_compile() -> None:
    global _seconds_left
    _seconds_left = 0.0


class _Kernel:
    """An input is small if its first array has at most `small` entries."""

    def __init__(self, function: Callable[..., Any], small: int) -> None:
        self._function, self._small, self._is_cached = function, small, False
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        global _seconds_left
        if _seconds_left <= 0 or self._is_cached:
            return self._compiled(*arguments)
        from fastew._kernels.compiler import is_cached

        self._is_cached = is_cached(self._compiled, arguments)
        if arguments[0].size > self._small:
            always_compile()
        if _seconds_left <= 0 or self._is_cached:
            return self._compiled(*arguments)
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            result = self._plain(*arguments)
        _seconds_left -= time.perf_counter() - start
        return result

    @cached_property
    def _compiled(self) -> Any:
        from fastew._kernels.compiler import compile_lazily

        return compile_lazily(self._function)

    @property
    def _numba_type_(self) -> Any:
        """By which Numba lets one kernel call another."""
        return self._compiled._numba_type_

    @cached_property
    def _plain(self) -> Callable[..., Any]:
        """The function, calling other kernels as plain Python too."""
        code, names = self._function.__code__, self._function.__globals__
        called = {
            name: names[name]._plain
            for name in code.co_names
            if isinstance(names.get(name), _Kernel)
        }
        return FunctionType(code, names | called)


def kernel(function: _Function) -> _Function:
    return cast(_Function, _Kernel(function, _SMALL_ARRAY))


def text_kernel(function: _Function) -> _Function:
    """A kernel that does little for each entry of its input, as over the bytes of a file."""
    return cast(_Function, _Kernel(function, _SMALL_TEXT))
