"""Tick-all questions that have a column for each option."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Mask
from fastew._columns.selectors import items_of
from fastew._questions.answers import Answer, Answers
from fastew._questions.column import Column
from fastew._questions.question import Conditions, Description, SharedMissing, Ticks, in_words

_TICKED = frozenset({"1", "true", "yes", "y", "x", "selected", "checked", "mentioned"})
_UNTICKED = frozenset(
    {"0", "0.0", "false", "no", "n", "not selected", "unselected", "unchecked", "not mentioned"}
)


def guess_ticks(boxes: Sequence[Answers]) -> list[Mask] | None:
    """Which answers of each column are its tick. None unless each column has at most one."""
    given = [box.only(box.is_chosen) for box in boxes]
    values = [answer.stored for box in given for answer in box]
    if all(len(box) <= 1 for box in given) and is_self_labelled(values):
        return [box.is_chosen for box in boxes]  # even if an option is called "No"
    unticked, found = _shared_unticked(given), []
    for box in boxes:
        is_off = np.array([_is_unticked(answer, box) for answer in box], bool)
        is_off |= np.array([answer.stored in unticked for answer in box], bool)
        is_on = box.is_chosen & ~is_off
        if is_on.sum() > 1:
            is_on &= ~box.is_no_opinion & ~box.is_stray
        if is_on.sum() > 1:
            return None
        found.append(is_on)
    return found


def is_self_labelled(ticks: Sequence[Any]) -> bool:
    """Whether each column's tick is the text of its own option."""
    texts = [tick for tick in ticks if isinstance(tick, str) and tick.casefold() not in _TICKED]
    return len(set(texts)) == len(ticks) > 1


def _is_unticked(answer: Answer, box: Answers) -> bool:
    codes = {each.code for each in box}
    is_off_code = codes <= {0, 1} or codes <= {-1, 1}
    return str(answer.label).casefold() in _UNTICKED or (is_off_code and answer.code != 1)


def _shared_unticked(boxes: Sequence[Answers]) -> set[Any]:
    """In any language, the one value that stands beside the own option of each column."""
    pairs = [{answer.stored for answer in box} for box in boxes if len(box) == 2]
    shared = set.intersection(*pairs) if pairs[1:] else set()
    own = [value for pair in pairs for value in pair - shared]
    return shared if len(shared) == 1 and is_self_labelled(own) else set()


def read_ticks(
    description: Description,
    columns: Sequence[Column],
    boxes: Sequence[Answers],
    ticks: Sequence[Mask],
    labels: Sequence[Any],
) -> Ticks:
    """For each column, `boxes` has its answers, `ticks` which are ticks, and `labels` its name."""
    name = description.keys["title"]
    everything = pooled(name, boxes)
    ticked = {each.stored for box, on in zip(boxes, ticks, strict=True) for each in box.only(on)}
    is_tick = np.array([answer.stored in ticked for answer in everything], bool)
    is_off = ~is_tick & everything.is_chosen
    is_gap = is_off & (everything.is_no_opinion | everything.is_stray)
    # A code such as -1 may mean "refused" elsewhere in a survey, and "not ticked" here.
    if is_off.sum() == 1:
        is_gap[:] = False
        shared = description.shared
        spared = [item for item in shared.items if (everything.taken_by(item) & is_off).any()]
        shared.used.extend(spared)
        description.shared = SharedMissing(
            [x for x in shared.items if x not in spared], shared.used
        )
    is_missing = description.missing(everything, is_gap)
    if (off := everything.only(is_off & ~is_missing)).items and "ticked" not in description.given:
        description.assume(f"{in_words(off)} means not ticked.")
        if is_tick.sum() <= len(boxes):
            description.keys["ticked"] = everything.only(is_tick).labels
    gone = {answer.stored for answer in everything.only(is_missing)}
    kept, options, ways = [], [], {}
    for column, box, is_on, label in zip(columns, boxes, ticks, labels, strict=True):
        stays = np.array([answer.stored not in gone for answer in box], bool)
        kept.append(column.arranged(box.only(stays)))
        options.append(Answer(label, label, box.name, 1))
        ways[label] = [(kept[-1], is_on[stays])]
    return with_options(description, kept, Answers(name, options, True), ways)


def given_ticks(description: Description, boxes: Sequence[Answers], selector: Any) -> list[Mask]:
    """Each item of the selector must name an answer of some column."""
    everything = pooled(description.keys["title"], boxes)
    everything.selected(selector, "ticked")
    return [box.any_of(items_of(selector)) for box in boxes]


def no_boxes(boxes: Sequence[Answers]) -> InputError:
    widest = max(boxes, key=len)
    return InputError(
        f"{widest.name!r} has the answers {quoted(widest.labels)}, so it is no box to tick. Say "
        "which of them count as a tick, with ticked."
    )


def with_options(
    description: Description,
    columns: Sequence[Column],
    options: Answers,
    ways: Mapping[Any, Conditions],
) -> Ticks:
    """Under the user's labels and in the user's order. `ways` is by an option's stored label."""
    given = description.given
    if given.get("labels"):
        options = options.relabelled(given["labels"])
    if "order" in given:
        options = options.in_order(given["order"], ())
    description.keys["order"] = options.labels
    if named := {option.code: option.label for option in options if option.code != option.label}:
        description.keys["labels"] = named
    found = {option.label: ways.get(option.stored, ()) for option in options}
    return Ticks(columns, found, description.nets(options, options))


def pooled(name: str, columns: Sequence[Answers]) -> Answers:
    """The answers of several columns together, in the order of the column that has most."""
    widest = max(columns, key=len)
    found = {answer.stored: answer._replace(rows=0) for answer in widest}
    for answer in (answer for column in columns for answer in column):
        known = found.get(answer.stored, answer._replace(rows=0))
        found[answer.stored] = known._replace(rows=known.rows + answer.rows)
    answers = Answers(name, list(found.values()), widest.is_ordered)
    has_codes = len(answers) > len(widest) and not np.isnan(answers.numbers).any()
    return answers.sorted_by(answers.numbers.__getitem__) if has_codes else answers
