"""Check the arguments that users give, and put each kind in one form."""

import difflib
import os
import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Bounds, Columns, FilePath, On

Names = tuple[str, ...]
Limits = tuple[float, float]
NO_LIMITS = (-np.inf, np.inf)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {quoted(choices)}, not {value!r}.")


def as_names(names: Columns | None, argument: str) -> Names:
    """None, one column name or several, as a tuple."""
    if names is None or isinstance(names, str):
        return () if names is None else (names,)
    try:
        listed: tuple[Any, ...] = tuple(names)
    except TypeError:
        listed = (None,)
    if not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
        raise InputError(f"{argument} takes a column name or a list of different ones: {names!r}.")
    return listed


def user_path(path: FilePath) -> Path:
    """A leading ~ is a home folder only if there is such a one, since a name may start with it."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def matching(pattern: str, names: Sequence[Any]) -> list[Any]:
    """The names that fit, in any case. Brackets stand for themselves, unless none fits that way."""
    for reading in (pattern.replace("[", "[[]"), pattern):
        if found := [n for n in names if fnmatchcase(str(n).casefold(), reading.casefold())]:
            return found
    return []


def natural_order(name: object) -> list[Any]:
    """A key by which part 2 comes before part 10."""
    pieces = re.split(r"([0-9]+)", str(name))
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]


def parse_on(on: On) -> list[Names] | None:
    if on is None:
        return None
    margins = [as_names(margin, "on") for margin in ([on] if isinstance(on, str | tuple) else on)]
    if not margins or not all(margins):
        raise InputError("on is empty. List at least one variable.")
    return margins


def require_above_zero(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")


def require_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")


def as_limits(name: str, pair: Bounds, *, around_one: bool = True) -> Limits:
    """A (lower, upper) pair in which None means no limit."""
    if pair is None:
        return NO_LIMITS
    try:
        low, high = (float(d if x is None else x) for x, d in zip(pair, NO_LIMITS, strict=True))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a pair (lower, upper) of numbers, not {pair!r}."
        ) from None
    if not low < high:
        raise InputError(f"In {name}, the lower limit must be below the upper one: {pair!r}.")
    if around_one and not low <= 1 <= high:
        raise InputError(
            f"{name} are multiples of the mean weight, so the lower must be at most 1 and the "
            f"upper at least 1; got {pair!r}. weight_bounds takes limits in the weights' own units."
        )
    return low, high


def require_known(given: Iterable[str], known: Collection[str], place: str) -> None:
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1, 0.5)
            hint = f"; nearest: {close[0]!r}" if close else ""
            raise InputError(
                f"{key!r} is not a key of {place}{hint}. Its keys are {quoted(known, 30)}."
            )
