"""The answers of a question, in the order in which they are printed."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats, Mask, Selector
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import fuzzy_key, nearest
from fastew._columns.no_answers import is_no_opinion, stray_codes
from fastew._columns.selectors import items_of, taken_by
from fastew._questions import words


class Answer(NamedTuple):
    """One answer.

    Attributes:
        label: What is printed.
        stored: The label that the data give it. It identifies the answer.
        code: The value behind that label, or the label itself.
        rows: How many people gave it.
    """

    label: Any
    stored: Any
    code: Any
    rows: int = 0

    @classmethod
    def plain(cls, label: Any, rows: int = 0) -> "Answer":
        return cls(label, label, label, rows)


@dataclass(frozen=True, eq=False)
class Answers:
    """`name` is for messages. `is_ordered` says that the file or the user gave their order."""

    name: str
    items: Sequence[Answer]
    is_ordered: bool = False

    def __iter__(self) -> Iterator[Answer]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    @property
    def labels(self) -> list[Any]:
        return [answer.label for answer in self]

    @cached_property
    def numbers(self) -> Floats:
        """Each one's code as a number, or NaN."""
        return np.array([as_number(answer.code) for answer in self], float)

    @cached_property
    def is_no_opinion(self) -> Mask:
        return np.array([is_no_opinion(answer.label) for answer in self], bool)

    @cached_property
    def is_stray(self) -> Mask:
        is_word = np.isnan(self.numbers)
        return ~is_word if is_word.all() else stray_codes(self.numbers)

    @property
    def is_chosen(self) -> Mask:
        return np.array([answer.rows > 0 for answer in self], bool)

    def only(self, which: Array | Sequence[int]) -> "Answers":
        """Those of a mask, or those at some positions."""
        places = np.arange(len(self.items))[which].tolist()
        if places == list(range(len(self.items))):
            return self  # with what it has worked out
        return Answers(self.name, [self.items[at] for at in places], self.is_ordered)

    def sorted_by(self, key: Callable[[int], Any]) -> "Answers":
        """`key` takes an answer's position."""
        return self.only(sorted(range(len(self)), key=key))

    def taken_by(self, item: Any) -> Mask:
        """Which of them a value or a range names, by label or by code."""
        if (exact := np.array([answer.label == item for answer in self], bool)).any():
            return exact
        for variable in self._readings:
            if (found := taken_by(item, variable)).any():
                return found
        return exact

    def any_of(self, items: Iterable[Any]) -> Mask:
        return reduce(np.logical_or, map(self.taken_by, items), np.zeros(len(self), bool))

    @cached_property
    def _readings(self) -> list[CellVariable]:
        labels, stored, codes = ([answer[at] for answer in self] for at in range(3))
        has_numbers = all(type(code) in (int, float) for code in codes)
        behind = None if labels == codes else np.array(codes) if has_numbers else _objects(codes)
        return [
            CellVariable(self.name, np.zeros(0, np.int32), _objects(each), behind)
            for each in ([labels] if labels == stored else [labels, stored])
        ]

    def selected(self, selector: Selector, key: str) -> Mask:
        """Each item of the selector must name some answer. `key` is where the user gave it."""
        found = np.zeros(len(self), bool)
        for item in items_of(selector):
            if not (named := self.taken_by(item)).any():
                raise self.no_such(item, key)
            found |= named
        return found

    def no_such(self, item: Any, key: str) -> InputError:
        return InputError(
            f"In {key}, {self.name!r} has no value {item!r}{nearest(item, self.labels)}. Its "
            f"answers are {quoted(self.labels, 30)}. Correct it, or if nobody chose it, list it "
            "with all the others in order."
        )

    def with_unchosen(self, labels: Iterable[Any]) -> "Answers":
        """Numbers take their place among codes that are in order. Others go at the end."""
        if not (added := [Answer.plain(label) for label in labels]):
            return self
        found = replace(self, items=[*self, *added])
        is_rising = not np.isnan(found.numbers).any() and (np.diff(self.numbers) > 0).all()
        return found.sorted_by(found.numbers.__getitem__) if is_rising else found

    def relabelled(self, labels: Mapping[Any, Any]) -> "Answers":
        """A number that nobody chose becomes an answer too."""
        unknown = [key for key in labels if not self.taken_by(key).any()]
        for key in unknown:
            if np.isnan(as_number(key)) or len(unknown) == len(labels):
                raise self.no_such(key, "labels")
        found = self.with_unchosen(map(tidy_number, map(as_number, unknown)))
        items = list(found)
        for key, word in labels.items():
            for at in np.flatnonzero(found.taken_by(key)):
                items[at] = items[at]._replace(label=word)
        printed = [answer.label for answer in items]
        if twice := [label for label in dict.fromkeys(printed) if printed.count(label) > 1]:
            raise InputError(
                f"In labels, several answers of {self.name!r} are called {quoted(twice)}. Give "
                "each its own, and join them with nets or a recode."
            )
        return replace(found, items=items)

    def including(self, listed: Sequence[Any], key: str, missing: Sequence[Any]) -> "Answers":
        """With any of the `listed` that nobody chose.

        If the list also lacks an answer that is not `missing`, such an item is likely misspelt.
        """
        if not (unknown := [item for item in listed if not self.taken_by(item).any()]):
            return self
        is_real = self.is_chosen & ~self.is_no_opinion & ~self.is_stray
        if (is_real & ~self.any_of([*listed, *missing])).any():
            raise self.no_such(unknown[0], key)
        has_codes = not np.isnan(self.numbers).all()
        return self.with_unchosen(
            tidy_number(number) if has_codes and not np.isnan(number := as_number(item)) else item
            for item in unknown
        )

    def in_order(self, order: Sequence[Any], missing: Sequence[Any]) -> "Answers":
        """Any that `order` leaves out come after the others."""
        found = self.including(order, "order", missing)
        places = [int(at) for item in order for at in np.flatnonzero(found.taken_by(item))]
        if twice := [found.items[at].label for at in set(places) if places.count(at) > 1]:
            raise InputError(f"The order of {self.name!r} has {quoted(twice)} twice. Keep one.")
        rest = [at for at in range(len(found)) if at not in places]
        return replace(found.only([*places, *rest]), is_ordered=True)

    def in_reading_order(self) -> "Answers":
        """If they came in no order: scales from the top, bands upwards, and Yes first."""
        labels = self.labels
        if self.is_ordered or not any(isinstance(label, str) for label in labels):
            return self
        return self.only(_reading_order(*labels))


@lru_cache(maxsize=256, typed=True)  # since the questions of a survey share a few scales
def _reading_order(*labels: Any) -> list[int]:
    views = [label for label in labels if not is_no_opinion(label)]
    rank = dict(zip(views, words.ranks_of(views), strict=False))
    amounts = list(map(words.amounts_in, labels))
    has_bands = 2 * sum(map(bool, amounts)) >= len(views)

    def place(at: int) -> tuple[int, tuple[float, ...]]:
        if labels[at] in rank:
            return 0, (-rank[labels[at]],)
        if has_bands and amounts[at]:
            return 0, amounts[at]
        if str(labels[at]).casefold() == ("none" if has_bands else "yes"):
            return 0, (-np.inf,)
        return words.lateness(labels[at]), (np.inf,)

    return sorted(range(len(labels)), key=place)


def as_number(value: Any) -> float:
    """A number, or the text of one. NaN for anything else."""
    if type(value) in (int, float):
        return float(value)
    return _number_in(str(value))


@lru_cache(maxsize=1024)
def _number_in(text: str) -> float:
    key = fuzzy_key(text)
    return float(key) if isinstance(key, Decimal) else np.nan


def tidy_number(value: Any) -> Any:
    """2020.0 as 2020. Any other value stays as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _objects(items: Sequence[Any]) -> Array:
    return np.fromiter(items, object, len(items))
