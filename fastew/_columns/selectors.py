"""Choose values by a label, a range as people write it, or a list. Nothing is evaluated."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats, Mask, Selector
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import fuzzy_key, match, match_levels, nearest, normalise_text
from fastew._columns.missing import is_missing_word

_NUMBER = r"[$€£]?(-?\d{1,3}(?:,\d{3})+|-?\d*\.?\d+)%?"
_UNIT = r"(?: ?(?:years?|yrs?)(?: old)?)?"
_FORMS = {
    rf"{_NUMBER}{_UNIT} ?(?:-|to|through) ?{_NUMBER}{_UNIT}": "between",
    rf"(?:>|over|above|more than) ?{_NUMBER}{_UNIT},? ?(?:-|to|up to) ?{_NUMBER}{_UNIT}": "above",
    rf"{_NUMBER}{_UNIT} ?(?:-|to) ?(?:<|under|below|less than) ?{_NUMBER}{_UNIT}": "below",
    rf"{_NUMBER}{_UNIT} ?(?:\+|plus|(?:and|or) (?:over|older|more|above|up)){_UNIT}": ">=",
    rf"{_NUMBER}{_UNIT} (?:and|or) (?:under|younger|less|fewer|below)": "<=",
    rf"(?:>=|≥|at least) ?{_NUMBER}{_UNIT}": ">=",
    rf"(?:<=|≤|at most|up to) ?{_NUMBER}{_UNIT}": "<=",
    rf"(?:>|over|above|more than|older than) ?{_NUMBER}{_UNIT}": ">",
    rf"(?:<|under|below|less than|fewer than|younger than) ?{_NUMBER}{_UNIT}": "<",
}


class Range(NamedTuple):
    """Both ends are inside."""

    low: float
    high: float

    def holds(self, numbers: Floats) -> Mask:
        return (numbers >= self.low) & (numbers <= self.high)

    @classmethod
    def of(cls, text: object) -> "Range | None":
        written = normalise_text(text).casefold() if isinstance(text, str) else ""
        for pattern, kind in _FORMS.items():
            if found := re.fullmatch(pattern, written[:200]):
                ends = [float(number.replace(",", "")) for number in found.groups()]
                if len(ends) == 2:
                    low = float(np.nextafter(ends[0], np.inf)) if kind == "above" else ends[0]
                    high = float(np.nextafter(ends[1], -np.inf)) if kind == "below" else ends[1]
                    return cls(low, high) if low <= high else None
                sign = 1 if kind[0] == ">" else -1
                end = ends[0] if "=" in kind else float(np.nextafter(ends[0], sign * np.inf))
                return cls(*sorted((end, sign * np.inf)))
        return None


def selected(variable: CellVariable, selector: Selector) -> Mask:
    """Which of the variable's labels the selector takes. A label wins over a range."""
    labels = variable.labels.tolist()
    found = np.zeros(len(labels), bool)
    for item in items_of(selector):
        named = _taken_by(item, variable)
        if not named.any():
            raise InputError(
                f"Column {variable.name!r} has no value {item!r}{nearest(item, labels[:1000])}. "
                f"Its values are {quoted(labels, 20)}. Correct it, or leave it out."
            )
        found |= named
    return found


def _taken_by(item: Any, variable: CellVariable) -> Mask:
    span, named = Range.of(item), np.zeros(len(variable.labels), bool)
    if span is None or variable.labels.dtype == object:
        for known in (variable.labels, variable.value_codes):
            if known is not None and not named.any():
                named = match(known.tolist(), [item], "a value") >= 0
    return span.holds(_as_numbers(variable)) if span and not named.any() else named


def require_apart(name: str, selectors: Iterable[Selector]) -> None:
    """Refuse ranges of different levels that overlap."""
    spans = sorted(
        (span, at, item)
        for at, each in enumerate(selectors)
        for item in items_of(each)
        if (span := Range.of(item))
    )
    for (first, level, one), (second, other_level, other) in itertools.pairwise(spans):
        if second.low <= first.high and level != other_level:
            raise InputError(
                f"For {name!r}, the ranges {one!r} and {other!r} overlap. Give each value one "
                "range."
            )


def bands(variable: CellVariable, target: CellVariable) -> Array | None:
    """Where the target's labels are selectors, the one that takes each label, or -1.

    They are if one is a list, or if they are ranges and numbers and the column has only numbers.
    """
    selectors = target.labels.tolist() if target.labels.dtype == object else []
    if not any(isinstance(each, tuple) for each in selectors):
        if not _are_ranges(selectors) or (
            variable.value_codes is not None and (match_levels(variable, target) >= 0).any()
        ):
            return None
        words = variable.labels[np.isnan(_as_numbers(variable))].tolist()
        if len(words) == len(variable.labels) or not all(map(is_missing_word, words)):
            return None
    require_apart(variable.name, selectors)
    found, numbers = np.full(len(variable.labels), -1), _as_numbers(variable)
    for at, selector in enumerate(selectors):
        if span := Range.of(selector):
            taken = span.holds(numbers)
        else:
            taken = np.any([_taken_by(item, variable) for item in items_of(selector)], axis=0)
        if (twice := taken & (found >= 0)).any():
            raise InputError(
                f"For {variable.name!r}, the levels {selectors[found[twice][0]]!r} and "
                f"{selector!r} overlap. Give each value one level."
            )
        found[taken] = at
    return found


def _are_ranges(labels: Sequence[Any]) -> bool:
    """Single numbers may stand among them, as in 1, 2 and 3+."""
    others = (x for x in labels if not (isinstance(x, Real) or isinstance(fuzzy_key(x), Decimal)))
    first = next(others, None)
    return first is not None and all(map(Range.of, itertools.chain([first], others)))


def items_of(selector: Any) -> Iterator[Any]:
    if isinstance(selector, Iterable) and not isinstance(selector, str):
        for each in selector:
            yield from items_of(each)
    else:
        yield selector


def _as_numbers(variable: CellVariable) -> Floats:
    """NaN for a label that is no number."""
    labels = variable.labels if variable.value_codes is None else variable.value_codes
    if labels.dtype.kind in "iuf":
        return labels.astype(float)
    with suppress(pa.ArrowException):  # a text file's plain numbers, of which there may be millions
        if np.isfinite(found := pa.array(labels, pa.string()).cast(pa.float64()).to_numpy()).all():
            return found
    keys = map(fuzzy_key, labels.tolist())
    return np.array([float(key) if isinstance(key, Decimal) else np.nan for key in keys])
