"""The lines of one question's table."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastew._base.typing import Array, Mask
from fastew._questions.column import Column
from fastew._questions.question import Choice, Conditions, Number, Ticks
from fastew._tables.crosstab import Lines
from fastew._tables.slots import Slots

_IS_SECOND = np.array([[0.0, 1.0]])  # the worth of "no" and "yes" to one share


def lines_of(content: Choice | Ticks | Number, base: Conditions, slots: Slots) -> Iterator[Lines]:
    """For the people who meet the conditions of the `base`, and answered."""
    asked = slots.meeting(base)
    if isinstance(content, Ticks):
        yield from _of_ticks(content, slots, asked & _answered(content.columns, slots))
        return
    assert content.column
    answer = np.where(asked, slots.answers(content.column), -1)
    if isinstance(content, Choice):
        yield from _of_choice(content, answer)
    elif content.values is not None:
        yield Lines(["mean"], ["Mean"], content.values[np.newaxis], answer)


def no_answer(columns: Sequence[Column], base: Conditions, slots: Slots) -> Iterator[Lines]:
    """Its base is everyone who was asked, unlike that of the other lines."""
    answer = np.where(slots.meeting(base), ~_answered(columns, slots), -1)
    yield Lines(["no_answer"], ["No answer"], _IS_SECOND, answer)


def _answered(columns: Sequence[Column], slots: Slots) -> Mask:
    return np.any([slots.answers(column) >= 0 for column in columns], axis=0)


def _of_choice(choice: Choice, answer: Array) -> Iterator[Lines]:
    count, scores = len(choice.answers), choice.scores
    worth = np.vstack([np.eye(count), *choice.nets.values()], dtype=float)
    kinds = ["share"] * count + ["net"] * len(choice.nets)
    labels = [*choice.answers.labels, *choice.nets]
    kind = "nps" if choice.mean == "NPS" else "mean"
    if scores is not None and not np.isnan(scores).any():  # one base, and so one pass
        yield Lines([*kinds, kind], [*labels, choice.mean], np.vstack([worth, scores]), answer)
        return
    yield Lines(kinds, labels, worth, answer)
    if scores is not None:
        scored = np.where(np.isnan(scores)[answer], -1, answer)
        yield Lines([kind], [choice.mean], np.nan_to_num(scores)[np.newaxis], scored)


def _of_ticks(ticks: Ticks, slots: Slots, answered: Mask) -> Iterator[Lines]:
    ticked = np.zeros((len(ticks.options), len(answered)), bool)
    for row, ways in zip(ticked, ticks.options.values(), strict=True):
        for column, chosen in ways:
            row |= slots.spread(column, chosen, False)
    for label, row in zip(ticks.options, ticked, strict=True):
        yield Lines(["share"], [label], _IS_SECOND, np.where(answered, row, -1))
    for label, inside in ticks.nets.items():
        yield Lines(
            ["net"], [label], _IS_SECOND, np.where(answered, ticked[inside].any(axis=0), -1)
        )
