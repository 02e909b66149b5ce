"""The lines of one question's table."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Floats, Mask, Selector
from fastew._columns.categorical import CellVariable
from fastew._columns.selectors import selected
from fastew._questions.column import Column
from fastew._questions.questionnaire import MOST_ANSWERS, UNTICKED, Question, ticked_in
from fastew._questions.words import scale_points
from fastew._tables.crosstab import Lines
from fastew._tables.slots import Slots


def lines_of(question: Question, columns: Sequence[Column], slots: Slots) -> Iterator[Lines]:
    if question.kind != "choice":
        options, answered = _options(slots, question, columns)
        names = CellVariable(
            question.name, np.arange(len(options)), np.array(list(options), object)
        )
        ticks = np.array(list(options.values()))
        ticked_nets = {
            label: ticks[selected(names, each)].any(axis=0) for label, each in question.nets.items()
        }
        for kind, lines in (("share", options), ("net", ticked_nets)):
            for label, ticked in lines.items():
                yield Lines([kind], [label], np.eye(2)[1:], np.where(answered, ticked, -1))
        return
    variable = columns[0].answers
    if not 0 < (count := len(variable.labels)) <= MOST_ANSWERS:
        raise InputError(
            f"{question.name!r} has {count:,} different answers, and a table takes "
            f"1 to {MOST_ANSWERS}. Recode it, or leave it out."
        )
    points, answer = (
        scale_points(variable.labels),
        np.where(slots.has_weight, slots.answers(columns[0]), -1),
    )
    nets = _nets(variable, points, question.nets)
    worth = np.vstack([np.eye(count), *nets.values()], dtype=float)
    kinds, labels = ["share"] * count + ["net"] * len(nets), [*columns[0].labels, *nets]
    if points is not None and not np.isnan(points).any():
        ends = f" ({points.min():g} to {points.max():g})" * (variable.labels.dtype == object)
        yield Lines([*kinds, "mean"], [*labels, f"Mean{ends}"], np.vstack([worth, points]), answer)
        return
    yield Lines(kinds, labels, worth, answer)
    if points is not None:
        ends = f" ({np.nanmin(points):g} to {np.nanmax(points):g})" * (
            variable.labels.dtype == object
        )
        answer = np.where(np.isnan(points)[answer], -1, answer)
        yield Lines(["mean"], [f"Mean{ends}"], np.nan_to_num(points)[np.newaxis], answer)


def _nets(
    variable: CellVariable, points: Floats | None, given: Mapping[str, Selector]
) -> dict[str, Mask]:
    if given or points is None:
        return {label: selected(variable, selector) for label, selector in given.items()}
    order = np.sort(points[~np.isnan(points)])
    top, bottom = "Top 2", "Bottom 2"
    if variable.labels.dtype != object:  # nothing says which end of a rank is the good one
        top = f"{top} ({order[-2]:g} and {order[-1]:g})"
        bottom = f"{bottom} ({order[0]:g} and {order[1]:g})"
    return {top: points >= order[-2], bottom: points <= order[1]}


def _options(
    slots: Slots, question: Question, columns: Sequence[Column]
) -> tuple[dict[str, Mask], Mask]:
    """Which slots ticked each option, and which answered the question at all."""
    answered = np.any([slots.answers(column) >= 0 for column in columns], axis=0) & slots.has_weight
    if question.kind == "ticks":
        ticks = [
            slots.spread(
                c, np.array([str(x).casefold() not in UNTICKED for x in c.labels], bool), False
            )
            for c in columns
        ]
        labels = question.options if len(set(question.options)) == len(ticks) else question.columns
        return dict(zip(labels, ticks, strict=True)), answered
    parts = [ticked_in(label, question.delimiter) for label in columns[0].labels]
    options = dict.fromkeys(o for each in sorted(parts, key=len, reverse=True) for o in each)
    return {
        option: slots.spread(columns[0], np.array([option in each for each in parts]), False)
        for option in options
    }, answered
