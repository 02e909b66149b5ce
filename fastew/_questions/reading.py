"""From the keys that name a question, and any others that the user gave, to the whole question."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastew._base.errors import InputError
from fastew._columns.dates import are_dates, days_of
from fastew._columns.selectors import items_of, selected
from fastew._questions import headings, ticks
from fastew._questions.answers import Answers
from fastew._questions.choices import read_choice
from fastew._questions.column import SurveyColumns
from fastew._questions.delimited import guess_delimiter, read_delimited
from fastew._questions.grouping import response_set, typed_text
from fastew._questions.numbers import is_amount, read_number
from fastew._questions.question import (
    Choice,
    Conditions,
    Description,
    Grid,
    Number,
    Question,
    Ticks,
)

_MOST_DAYS, _MOST_MONTHS = 31, 60  # rows, past which a date is tabulated by a longer period
_MOST_UNASKED, _MOST_TYPED = 50, 1_000_000


def read_question(description: Description, columns: SurveyColumns) -> Question:
    """Any `columns` of the description must be a list of names."""
    conditions, keys = _base(description, columns), description.keys
    names = keys.get("columns") or [keys["column"]]
    description.missing_in_file = Answers("", columns.missing_in_file(names[0]))
    if "columns" in keys:
        content = _of_several(description, columns, keys["columns"])
        return Question(keys["title"], description, content, conditions)
    name = keys["column"]
    keys.setdefault("title", columns.wording(name))
    return Question(name, description, _of_one(description, columns, name), conditions)


def why_no_table(description: Description, columns: SurveyColumns, names: Sequence[str]) -> str:
    """For columns that the user did not name. It is empty if they are to have a table."""
    if len(names) == 1 and is_amount(description, columns, names[0]):
        return ""
    most = max(len(columns[name].answers.labels) for name in names)
    if not most:
        return "empty"
    if len(names) > 1 or most <= _MOST_UNASKED:
        return ""
    if not columns.is_numeric(names[0]) and guess_delimiter(description, columns[names[0]]):
        return ""
    return f"text or dates with over {_MOST_UNASKED} different answers"


def _base(description: Description, columns: SurveyColumns) -> Conditions:
    found, phrases = [], []
    for name, selector in description.given.get("where", {}).items():
        column = columns[name]
        found.append((column, chosen := selected(column.answers, selector)))
        is_labelled = column.answers.value_codes is not None and chosen.sum() < _MOST_DAYS
        values = column.answers.labels[chosen].tolist() if is_labelled else items_of(selector)
        phrases.append(f"{name} is {' or '.join(map(str, values))}")
    if phrases:
        description.notes.append(f"The base is those for whom {' and '.join(phrases)}.")
    return found


def _of_one(description: Description, columns: SurveyColumns, name: str) -> Choice | Ticks | Number:
    given, mark = description.given, description.given.get("delimiter")
    if kind := given.get("kind") or _implied_kind(description, columns, name):
        description.settle_kind(kind, name)
    elif not columns.is_numeric(name) and (mark := guess_delimiter(description, columns[name])):
        description.settle_kind(kind := "ticks", name)
    if kind == "grid":
        raise InputError(f"A grid has several items, so give {name!r} under columns, not column.")
    if kind == "number":
        return read_number(description, columns, name)
    if kind == "ticks" and "ticked" in given:
        if mark:
            raise InputError(f"{name!r} has both delimiter and ticked. Keep one.")
        return _boxes(description, columns, [name])
    if kind == "ticks":
        if not (mark := mark or guess_delimiter(description, columns[name])):
            raise InputError(
                f"To read {name!r} as ticks, give the delimiter between its options, or ticked."
            )
        return read_delimited(description, columns[name], name, mark)
    if kind == "date":
        return _of_dates(description, columns, name)
    return read_choice(description, columns[name], columns.answers(name), columns.measure(name))


def _implied_kind(description: Description, columns: SurveyColumns, name: str) -> str | None:
    """None for a single choice or a scale, which their answers tell apart."""
    given = description.given
    if given.get("scores"):
        return "scale"
    if given.get("delimiter") or "ticked" in given:
        return "ticks"
    if columns.period(name) or (not columns.is_numeric(name) and are_dates(columns[name].labels)):
        return "date"
    wants_rows = any(given.get(key) for key in ("nets", "order", "labels", "sort"))
    return "number" if not wants_rows and is_amount(description, columns, name) else None


def _of_dates(description: Description, columns: SurveyColumns, name: str) -> Choice:
    """Many dates are tabulated by month or by year."""
    if not columns.period(name):
        days = days_of(name, columns[name].labels)
        if len(days) <= _MOST_DAYS:
            answers = replace(columns.answers(name), is_ordered=True).only(np.argsort(days))
            return read_choice(description, columns[name], answers, None)
        months = len(columns[f"month({name})"].labels)
        name = f"{'month' if months <= _MOST_MONTHS else 'year'}({name})"
    return read_choice(description, columns[name], columns.answers(name), None)


def _of_several(
    description: Description, columns: SurveyColumns, names: Sequence[str]
) -> Ticks | Grid:
    given, keys, declared = description.given, description.keys, response_set(columns, names)
    keys.setdefault("title", (declared and declared.title) or _title_and_items(columns, names)[0])
    if given.get("kind") not in (None, "ticks", "grid") or "delimiter" in given:
        raise InputError(
            f"{keys['title']!r} has several columns, so its kind is 'ticks' or 'grid', and it has "
            "no delimiter. Give each column its own question for anything else."
        )
    if not (kind := keys.get("kind")):
        is_declared = declared or "ticked" in given
        has_ticks = not given.get("scores") and _guessed_ticks(columns, names) is not None
        kind = "ticks" if is_declared or has_ticks else "grid"
    description.settle_kind(kind, keys["title"])
    if kind == "grid":
        return _grid(description, columns, names)
    if declared and declared.counted is None and "ticked" not in given:
        return _mentions(description, columns, names)
    return _boxes(description, columns, names)


def _title_and_items(columns: SurveyColumns, names: Sequence[str]) -> tuple[str, list[Any]]:
    """An item is named by its column's wording, or by the column where those are all the same."""
    wordings = list(map(columns.wording, names))
    if found := headings.title_and_items(wordings):
        return found[0], found[1] if len(set(found[1])) == len(names) else list(names)
    if len(set(wordings)) == 1 < len(names):
        return wordings[0], list(names)
    title = headings.name_stem(names[0]) or str(names[0])
    return title, wordings if len(set(wordings)) == len(names) else list(names)


def _box(columns: SurveyColumns, name: str) -> Answers:
    return columns.answers(name, _MOST_TYPED)


def _guessed_ticks(columns: SurveyColumns, names: Sequence[str]) -> list[Any] | None:
    """Anything that was typed beside "Other" is a tick."""
    typed = typed_text(columns, names)
    boxes = {name: _box(columns, name) for name in names if name not in typed}
    if (found := ticks.guess_ticks(list(boxes.values()))) is None:
        return None
    known = dict(zip(boxes, found, strict=True))
    return [known[name] if name in known else _box(columns, name).is_chosen for name in names]


def _boxes(description: Description, columns: SurveyColumns, names: Sequence[str]) -> Ticks:
    boxes, declared = [_box(columns, name) for name in names], response_set(columns, names)
    if "ticked" in description.given:
        found = ticks.given_ticks(description, boxes, description.given["ticked"])
    elif declared:
        found = [box.taken_by(declared.counted) for box in boxes]
    elif (guessed := _guessed_ticks(columns, names)) is not None:
        found = guessed
    else:
        raise ticks.no_boxes(boxes)
    labels = _title_and_items(columns, names)[1]
    own = [box.only(on).labels for box, on in zip(boxes, found, strict=True)]
    if ticks.is_self_labelled([each[0] for each in own if len(each) == 1]):
        for at, name in enumerate(names):
            is_code = labels[at] == name or headings.is_numbered(labels[at])
            labels[at] = own[at][0] if is_code and len(own[at]) == 1 else labels[at]
    return ticks.read_ticks(description, [columns[name] for name in names], boxes, found, labels)


def _mentions(description: Description, columns: SurveyColumns, names: Sequence[str]) -> Ticks:
    """Each column holds one of the options that a person named."""
    options = ticks.pooled(description.keys["title"], list(map(columns.answers, names)))
    options = options.only(~description.missing(options))
    arranged = [columns[name].arranged(options) for name in names]
    ways = {
        option.stored: [(column, np.arange(len(options)) == at) for column in arranged]
        for at, option in enumerate(options)
    }
    return ticks.with_options(description, arranged, options, ways)


def _grid(description: Description, columns: SurveyColumns, names: Sequence[str]) -> Grid:
    """The items share their answers, so one that lacks a point is still scored as the others."""
    given, keys = description.given, description.keys
    shared = ticks.pooled(keys["title"], list(map(columns.answers, names)))
    labels = dict(zip(names, _title_and_items(columns, names)[1], strict=True))
    of_answers = {}
    for key, label in given.get("labels", {}).items():
        if columns.source.has(key) and columns.source.find(key) in labels:
            labels[columns.source.find(key)] = label
        else:
            of_answers[key] = label
    own = {key: given[key] for key in ("order", "scores", "missing", "nets") if key in given}
    kind = {"kind": "scale" if given.get("scores") else "single"} if "scores" in given else {}
    inner = Description({"column": names[0], "labels": of_answers} | own | kind, description.shared)
    inner.wants_hints, inner.missing_in_file = description.wants_hints, description.missing_in_file
    first = read_choice(inner, columns[names[0]], shared, columns.measure(names[0]))
    description.notes += inner.notes
    description.doubts += inner.doubts
    keys |= {key: inner.keys[key] for key in ("order", "scores", "missing") if key in inner.keys}
    named = {name: label for name, label in labels.items() if label != name}
    if named := named | inner.keys["labels"]:
        keys["labels"] = named
    items = {}
    for name, label in labels.items():
        is_whole = label == columns.wording(name)
        about = Description({"column": name}, description.shared)
        about.keys["title"] = str(label) if is_whole else f"{keys['title']} - {label}"
        about.notes = description.notes
        items[label] = Question(
            name, about, replace(first, column=columns[name].arranged(first.answers))
        )
    return Grid(items)
