"""Errors, warnings and the phrases that they share."""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class FastewError(Exception):
    """Base class of every error that fastew raises."""


class InputError(FastewError, ValueError):
    """The data or an argument cannot be used. The message says where, and how to fix it."""


class ConvergenceError(FastewError):
    """A model did not converge, or no weights meet the targets."""


class FastewWarning(UserWarning):
    """The result stands, but something about it needs your attention."""


def attempt(work: Callable[..., _Result], *arguments: Any) -> _Result | FastewError:
    """The result of the work, or the error that it ends in, for where many may fail."""
    try:
        return work(*arguments)
    except FastewError as error:
        return error.with_traceback(None)  # whose frames would keep their arrays


_OWN_FRAMES = ("fastew", "contextlib", "functools")  # the last two only call back into fastew
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of issuing them, to show them some other way."""
    found: list[str] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into fastew."""
    if (found := _collector.get()) is not None:
        if message not in found:
            found.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FastewWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def quoted(items: Iterable[object], most: int = 8) -> str:
    return listing(map(repr, items), most)


def pluralise(count: float, noun: str = "row") -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise FastewError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f"Install fastew's {extra!r} extra: pip install 'fastew[{extra}]', "
            f"or pip install '.[{extra}]' in a checkout."
        ) from error


def data_changed() -> InputError:
    return InputError(
        "The data have changed since this Survey first read them, so its weights no longer fit. "
        "Build the Survey again, from data that stay fixed."
    )


class TooManyCells(InputError):
    """An engine would have to send more cells to the driver than the limit allows."""
