"""Questions whose answers are amounts, such as an age."""

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.no_answers import (
    is_no_opinion,
    labelled_gaps,
    looks_like_gap_code,
    stray_codes,
)
from fastew._columns.selectors import Range, taken_by
from fastew._questions.answers import Answer, Answers, as_number, tidy_number
from fastew._questions.choices import LONGEST_SCALE
from fastew._questions.column import Column, SurveyColumns
from fastew._questions.question import Description, Number, in_words

_MOST_NOMINAL = 50  # values, past which a file's "nominal" is only its program's default


def is_amount(description: Description, columns: SurveyColumns, name: str) -> bool:
    """Whether the column has too many numbers, or too wide a range, for a row each."""
    if columns.is_numeric(name) and not _may_have_codes(description, columns, name):
        low, high, _ = columns.source.extent(name)
        if high - low >= LONGEST_SCALE and columns.measure(name) != "nominal":
            return True
    column, measure = columns[name], columns.measure(name)
    if not columns.is_numeric(name):  # text may be numbers with a few words, such as "Refused"
        labels = column.answers.labels
        is_text = len(labels) > LONGEST_SCALE and isinstance(labels[0], str | int | float)
        if not is_text or column.answers.value_codes is not None:
            return False
        is_word = np.isnan(columns.numbers(name))
        is_gap = _named(description, column) | [is_no_opinion(label) for label in column.labels]
        has_only_gaps = is_word.any() and is_gap[is_word].all()
        return bool((~is_word).sum() > LONGEST_SCALE and (has_only_gaps or columns.is_mixed(name)))
    numbers = columns.numbers(name)
    is_gap = _named(description, column) | labelled_gaps(column.answers) | stray_codes(numbers)
    numbers = numbers[~is_gap & ~np.isnan(numbers)]
    if not numbers.size or (measure == "nominal" and len(numbers) <= _MOST_NOMINAL):
        return False
    is_declared = measure == "scale" and not _is_labelled(column)[~is_gap].any()
    return bool(is_declared or len(numbers) > LONGEST_SCALE or np.ptp(numbers) >= LONGEST_SCALE)


def read_number(description: Description, columns: SurveyColumns, name: str) -> Number:
    """Labelled codes for a gap leave the base. Others that look like such codes get a warning."""
    if columns.is_numeric(name) and not _may_have_codes(description, columns, name):
        return Number()
    column = columns[name]
    numbers, is_labelled = columns.numbers(name), _is_labelled(column)
    is_stray, is_gap = stray_codes(numbers), labelled_gaps(column.answers)
    is_gap |= np.isnan(numbers) & [is_no_opinion(label) for label in column.labels]
    # Only these few of its values need be looked at one by one.
    special = np.flatnonzero(
        _named(description, column) | is_labelled | is_stray | np.isnan(numbers)
    )
    answers = _answers(name, column, numbers, special)
    if not special.size and description.given.get("missing"):
        answers = _answers(name, column, numbers, np.arange(min(len(numbers), 30)))
    is_kept = np.ones(len(numbers), bool)
    is_kept[special] = ~description.missing(answers, is_gap[special] if special.size else None)
    if (words := is_kept & np.isnan(numbers)).any():
        if not columns.is_numeric(name):
            raise InputError(
                f"{name!r} is to be a number, but has {quoted(column.answers.labels[words])}. List "
                "those under missing."
            )
        description.doubts.append(
            f"{in_words(answers.only(words[special]))} is no number, and was left out. Recode it "
            "if it means 0."
        )
    if (odd := answers.only((is_kept & (is_stray | is_gap))[special])).items:
        description.doubts.append(
            f"{in_words(odd)} counts as a number, but looks like a code for no answer. If it is "
            "one, list it under missing."
        )
    if (counted := answers.only((is_kept & is_labelled & ~np.isnan(numbers))[special])).items:
        description.notes.append(f"The figures count {in_words(counted)} by its number.")
    is_kept &= ~np.isnan(numbers)
    if columns.is_numeric(name):
        return Number() if is_kept.all() else Number(column.only(is_kept))
    return Number(column.only(is_kept), numbers[is_kept])


def _may_have_codes(description: Description, columns: SurveyColumns, name: str) -> bool:
    """Asked first, since a column of amounts may have millions of values to look through."""
    source = columns.source
    low, high, _ = source.extent(name)
    return bool(
        description.given.get("missing") not in (None, [], ())
        or any(
            Range.of(item) or low <= as_number(item) <= high for item in description.shared_items
        )
        or columns.value_labels(name)
        or source.find(name) in source.derived
        or any(map(looks_like_gap_code, (low, high)))
    )


def _named(description: Description, column: Column) -> Mask:
    """The values that the user says are missing."""
    taken = [taken_by(item, column.answers) for item in description.missing_items]
    return np.any([np.zeros(len(column.answers.labels), bool), *taken], axis=0)


def _is_labelled(column: Column) -> Mask:
    if column.answers.value_codes is None:
        return np.zeros(len(column.answers.labels), bool)
    return np.array([isinstance(label, str) for label in column.labels], bool)


def _answers(name: str, column: Column, numbers: Floats, positions: Array) -> Answers:
    labels, counts = column.answers.labels[positions].tolist(), column.counts[positions]
    is_labelled, found = _is_labelled(column)[positions], []
    for at, (label, number) in enumerate(zip(labels, numbers[positions].tolist(), strict=True)):
        code = label if np.isnan(number) else tidy_number(number)
        found.append(Answer(label if is_labelled[at] else code, label, code, int(counts[at])))
    return Answers(name, found)
