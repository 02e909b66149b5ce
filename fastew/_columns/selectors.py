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

from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Array, Floats, Mask, Selector
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import fuzzy_key, match, match_levels, nearest, normalise_text
from fastew._columns.missing import is_missing_word
from fastew._columns.no_answers import codes_in_words, labelled_gaps

_MOST_BANDS, _EXACT = 200, 2**53  # a double holds every whole number up to the second
_MANY_LABELS = 10_000  # past which a number is compared as one, and not by its spellings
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
        if not (named := taken_by(item, variable)).any():
            raise no_such_value(variable.name, item, labels)
        found |= named
    return found


def selected_cells(
    variable: CellVariable, selector: Selector, stored: CellVariable | None = None
) -> Mask:
    """Which cells the selector takes. It takes those with no value only by name, as "" or "NA".

    `stored` is the variable before such words were read as missing.
    """
    stored = stored or variable
    found = np.zeros(len(variable.codes), bool)
    for item in items_of(selector):
        named = taken_by(item, variable)
        cells = variable.map_levels(named, False)
        if is_missing_word(item):
            cells |= stored.map_levels(taken_by(item, stored), not item.strip())
        if not (named.any() or cells.any()):
            raise no_such_value(variable.name, item, variable.labels.tolist())
        found |= cells
    return found


def no_such_value(name: str, item: Any, labels: Sequence[Any]) -> InputError:
    return InputError(
        f"Column {name!r} has no value {item!r}{nearest(item, labels[:1000])}. "
        f"Its values are {quoted(labels, 20)}. Correct it, or leave it out."
    )


def taken_by(item: Any, variable: CellVariable) -> Mask:
    """Which of the labels one value or range takes, if any."""
    span, named = Range.of(item), np.zeros(len(variable.labels), bool)
    if len(named) > _MANY_LABELS and type(item) in (int, float) and abs(item) < _EXACT:
        return label_numbers(variable) == item
    if span is None or variable.labels.dtype == object:
        for known in (variable.labels, variable.value_codes):
            if known is not None and not named.any():
                named = match(known.tolist(), [item], "a value") >= 0
    return _within(item, span, variable) if span and not named.any() else named


def _within(item: Any, span: Range, variable: CellVariable) -> Mask:
    """A range takes the bands that lie inside it, or else the numbers or codes."""
    numbers = label_numbers(variable)
    if (bands := _bands_of(variable)) is not None:
        lows, highs = bands
        inside = (lows >= span.low) & (highs <= span.high)
        cut = (lows <= span.high) & (highs >= span.low) & ~inside
        ends = np.round([end for end in span if np.isfinite(end)], 9)
        names_codes = variable.value_codes is not None and np.isin(ends, numbers).all()
        is_plain = inside.any() and not cut.any() and not inside[~np.isnan(lows)].all()
        if is_plain or not (names_codes or cut.any()):
            return inside
        if not names_codes:
            raise InputError(
                f"The range {item!r} takes only part of {quoted(variable.labels[cut].tolist())} "
                f"of {variable.name!r}. List the labels that you mean."
            )
    inside = span.holds(numbers)
    if (gaps := labelled_gaps(variable) & inside).any() and (inside & ~gaps).any():
        warn(
            f"The range {item!r} of {variable.name!r} takes in {codes_in_words(variable, gaps)} as "
            "a number. Declare it missing, or close the range."
        )
    return inside


def _bands_of(variable: CellVariable) -> tuple[Floats, Floats] | None:
    """The ends of each label, if the labels are bands such as "18-29"."""
    if variable.labels.dtype != object or len(variable.labels) > _MOST_BANDS:
        return None
    spans = list(map(Range.of, variable.labels.tolist()))
    if not any(spans):
        return None
    points = label_numbers(CellVariable(variable.name, variable.codes, variable.labels))
    lows, highs = np.array([span or (x, x) for span, x in zip(spans, points, strict=True)]).T
    # Among numbers, the code behind a label such as "97 or older" is a number too.
    is_measure = (
        variable.value_codes is not None and (points == label_numbers(variable)).mean() > 0.5
    )
    return None if is_measure else (lows, highs)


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
        words = variable.labels[np.isnan(label_numbers(variable))].tolist()
        if len(words) == len(variable.labels) or not all(map(is_missing_word, words)):
            return None
    require_apart(variable.name, selectors)
    found = np.full(len(variable.labels), -1)
    for at, selector in enumerate(selectors):
        if span := Range.of(selector):
            taken = _within(selector, span, variable)
        else:
            taken = np.any([taken_by(item, variable) for item in items_of(selector)], axis=0)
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


def label_numbers(variable: CellVariable) -> Floats:
    """The code behind each label, or else the label as a number. NaN for one that is no number."""
    labels = variable.labels if variable.value_codes is None else variable.value_codes
    if labels.dtype.kind in "iuf":
        return labels.astype(float)
    with suppress(pa.ArrowException):  # a text file's plain numbers, of which there may be millions
        if np.isfinite(found := pa.array(labels, pa.string()).cast(pa.float64()).to_numpy()).all():
            return found
    keys = map(fuzzy_key, labels.tolist())
    return np.array([float(key) if isinstance(key, Decimal) else np.nan for key in keys])
