"""Tick-all questions whose options are joined in one column, as in "Bus; Tram"."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from fastew._base.errors import InputError
from fastew._columns.labels import normalise_text
from fastew._questions.answers import Answer, Answers
from fastew._questions.column import MOST_ANSWERS, Column
from fastew._questions.question import Description, Ticks
from fastew._questions.ticks import with_options

MOST_COMBINATIONS = 100_000
_MARKS = (";", "|", ",")


def guess_delimiter(description: Description, column: Column) -> str | None:
    """A mark that surely joins options, since what follows it also stands first in other answers.

    The "definitely" of "Yes, definitely" never does.
    """
    if column.answers.value_codes is not None or len(column.answers.labels) > MOST_COMBINATIONS:
        return None
    texts = [label for label in column.labels if isinstance(label, str)]
    for mark in (mark for mark in _MARKS if any(mark in text for text in texts)):
        answers = _split_all(column.labels, mark, ())
        options = {part for parts in answers for part in parts}
        if len(options) > min(len(answers) + 1, MOST_ANSWERS):
            continue
        firsts = {parts[0] for parts in answers if len(set(parts)) == len(parts) > 0}
        later = Counter[bool]()
        for parts, rows in zip(answers, column.counts, strict=True):
            for part in parts[1:]:
                later[part in firsts] += rows
        alone = {parts[0] for parts in answers if len(parts) == 1}
        is_joined = any(len(set(parts)) > 1 and alone.issuperset(parts) for parts in answers)
        if is_joined or later[True] >= max(later[False], 1):
            return mark
        if len(options) < len(answers) and later[False]:
            description.suggest(f'If these answers join several ticks, give delimiter = "{mark}".')
    return None


def read_delimited(description: Description, column: Column, name: str, mark: str) -> Ticks:
    """An option that holds the mark stays whole if it is in brackets, or in `order`."""
    whole = {normalise_text(item) for item in description.given.get("order", ())}
    answers = _split_all(column.labels, mark, whole)
    # The longest answers show most of the order in which the options were offered.
    found = dict.fromkeys(x for parts in sorted(answers, key=len, reverse=True) for x in parts)
    if not 0 < len(found) <= MOST_ANSWERS:
        raise InputError(
            f"Split at {mark!r}, {name!r} has {len(found):,} options, and a table takes 1 to "
            f"{MOST_ANSWERS}. Check the delimiter."
        )
    options = Answers(name, [Answer.plain(option, 1) for option in found], True)
    if not np.isnan(options.numbers).any():
        options = options.sorted_by(options.numbers.__getitem__)
    options = options.only(~description.missing(options))
    if "delimiter" not in description.given:
        description.keys["delimiter"] = mark
        description.assume(f'"{mark}" separates the options that a person ticked.')
    kept = set(options.labels)
    is_kept = np.array([not kept.isdisjoint(parts) for parts in answers], bool)
    column, answers = column.only(is_kept), [answers[at] for at in np.flatnonzero(is_kept)]
    ways = {
        option: [(column, np.array([option in parts for parts in answers], bool))]
        for option in options.labels
    }
    return with_options(description, [column], options, ways)


def _split_all(labels: Sequence[object], mark: str, whole: Collection[str]) -> list[list[str]]:
    """The options of each answer. Those that are `whole` are not split."""
    texts = list(map(normalise_text, labels))
    outside_brackets = re.compile(rf"{re.escape(mark)}(?![^(]*\))")
    pieces = [outside_brackets.split(text) for text in texts]
    if mark == ",":
        whole = {*whole, *_inseparable(texts, pieces)}
    return [_rejoined(each, mark, whole) for each in pieces]


def _inseparable(texts: Sequence[str], pieces: Sequence[Sequence[str]]) -> list[str]:
    """Answers such as "Books, magazines", whose pieces never occur apart."""
    parts = [[piece.strip() for piece in each] for each in pieces]
    uses = Counter(part for each in parts for part in each)
    together = Counter(pair for each in parts for pair in pairwise(each))
    return [
        text
        for text, each in zip(texts, parts, strict=True)
        if each[1:] and all(together[a, b] == uses[a] == uses[b] > 1 for a, b in pairwise(each))
    ]


def _rejoined(pieces: Sequence[str], mark: str, whole: Collection[str]) -> list[str]:
    found, start = [], 0
    while start < len(pieces):
        stops = range(len(pieces), start, -1) if whole else ()
        stop = next((at for at in stops if mark.join(pieces[start:at]).strip() in whole), start + 1)
        found.append(mark.join(pieces[start:stop]).strip())
        start = stop
    return [part for part in found if part]
