"""Choose values by a label, a range as people write it, or a list. Nothing is evaluated."""

import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats, Mask, Selector
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import fuzzy_key, match, match_levels, nearest, normalise_text
from fastew._columns.missing import is_missing_word

_NUMBER = r"[$€£]?(-?\d{1,3}(?:,\d{3})+|-?\d*\.?\d+)%?"
_UNIT = r"(?: ?(?:years?|yrs?)(?: old)?)?"
_FORMS = {
    rf"{_NUMBER}{_UNIT} ?(?:-|to|through) ?{_NUMBER}{_UNIT}": "between",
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
                if kind == "between":
                    return cls(*ends) if ends[0] <= ends[1] else None
                sign = 1 if kind[0] == ">" else -1
                end = ends[0] if "=" in kind else float(np.nextafter(ends[0], sign * np.inf))
                return cls(*sorted((end, sign * np.inf)))
        return None


def selected(variable: CellVariable, selector: Selector) -> Mask:
    """Which of the variable's labels the selector takes. A label wins over a range."""
    labels = variable.labels.tolist()
    found = np.zeros(len(labels), bool)
    for item in _items(selector):
        span, named = Range.of(item), np.zeros(len(labels), bool)
        if span is None or variable.labels.dtype == object:
            for known in (variable.labels, variable.value_codes):
                if known is not None and not named.any():
                    named = match(known.tolist(), [item], "a value") >= 0
        if span and not named.any():
            named = span.holds(_as_numbers(variable))
        if not named.any():
            raise InputError(
                f"Column {variable.name!r} has no value {item!r}{nearest(item, labels[:1000])}. "
                f"Its values are {quoted(labels, 20)}. Correct it, or leave it out."
            )
        found |= named
    return found


def require_apart(name: str, selectors: Iterable[Selector]) -> None:
    """Refuse ranges of different levels that overlap."""
    spans = sorted(
        (span, at, item)
        for at, each in enumerate(selectors)
        for item in _items(each)
        if (span := Range.of(item))
    )
    for (first, level, one), (second, other_level, other) in pairwise(spans):
        if second.low <= first.high and level != other_level:
            raise InputError(
                f"For {name!r}, the ranges {one!r} and {other!r} overlap. Give each value one "
                "range."
            )


def bands(variable: CellVariable, target: CellVariable) -> Array | None:
    """For a column of numbers whose target's labels are all ranges, each number's range or -1."""
    if target.labels.dtype != object or not all(map(Range.of, target.labels.tolist())):
        return None
    numbers = _as_numbers(variable)
    words = variable.labels[np.isnan(numbers)].tolist()
    if variable.value_codes is not None and (match_levels(variable, target) >= 0).any():
        return None
    if len(words) == len(numbers) or not all(map(is_missing_word, words)):
        return None
    require_apart(variable.name, target.labels.tolist())
    found = np.full(len(numbers), -1)
    for at, span in enumerate(filter(None, map(Range.of, target.labels.tolist()))):
        found[span.holds(numbers)] = at
    return found


def _items(selector: Any) -> Iterator[Any]:
    if isinstance(selector, Iterable) and not isinstance(selector, str):
        for each in selector:
            yield from _items(each)
    else:
        yield selector


def _as_numbers(variable: CellVariable) -> Floats:
    """NaN for a label that is no number."""
    labels = variable.labels if variable.value_codes is None else variable.value_codes
    if labels.dtype.kind in "iuf":
        return labels.astype(float)
    keys = map(fuzzy_key, labels.tolist())
    return np.array([float(key) if isinstance(key, Decimal) else np.nan for key in keys])
