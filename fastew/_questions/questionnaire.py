"""All the questions of a survey, or those that the user asks for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from fastew._base.arguments import as_names, matching
from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Questions, Selector
from fastew._columns.labels import normalise_text
from fastew._columns.selectors import items_of
from fastew._questions import headings
from fastew._questions.column import SurveyColumns
from fastew._questions.grouping import grouped, non_questions, typed_text, without_typed_twins
from fastew._questions.question import KEYS, Description, Question, SharedMissing
from fastew._questions.reading import read_question, why_no_table


@dataclass(frozen=True, eq=False)
class Questionnaire:
    """`left_out` has the reason for each column that was taken for no question."""

    questions: Sequence[Question]
    left_out: Mapping[str, str]

    @classmethod
    def of(
        cls, columns: SurveyColumns, given: Questions, missing: Selector, unasked: Sequence[str]
    ) -> "Questionnaire":
        """Without `given`, of all the columns but the `unasked` that look like questions."""
        shared = SharedMissing([] if missing is None else list(items_of(missing)))
        if given is None:
            found = _of_every_column(columns, shared, unasked)
        else:
            asked = _asked(columns, [given] if isinstance(given, str | Mapping) else list(given))
            found = cls([read_question(Description(x, shared), columns) for x in asked], {})
        if not found.questions:
            raise InputError(
                "There is no question to tabulate. Name their columns with questions=."
            )
        _require_used(shared)
        for doubt in found.doubts:
            warn(doubt)
        return found

    def as_plain_data(self) -> list[dict[str, Any]]:
        described = (question.description.keys for question in self.questions)
        return [{key: keys[key] for key in KEYS if key in keys} for keys in described]

    @property
    def notes(self) -> list[str]:
        """What was left out, and why."""
        reasons = dict.fromkeys(self.left_out.values())
        return [
            f"No table was made for columns that seem to be {reason}: "
            f"{quoted((name for name, why in self.left_out.items() if why == reason), 30)}."
            for reason in reasons
        ]

    @property
    def doubts(self) -> list[str]:
        """Each is said once, for all the questions that it concerns."""
        names: dict[str, list[str]] = {}
        for question in self.questions:
            for doubt in question.description.doubts:
                names.setdefault(doubt, []).append(question.name)
        return [f"In {quoted(doubted, 3)}, {doubt}" for doubt, doubted in names.items()]


def _of_every_column(
    columns: SurveyColumns, shared: SharedMissing, unasked: Sequence[str]
) -> Questionnaire:
    source = columns.source
    taken = set(map(source.find, unasked))
    names = [name for name in source.names if name not in taken and name not in source.copy_columns]
    left_out, questions = non_questions(columns, names), []
    for keys in grouped(columns, [name for name in names if name not in left_out], freely=True):
        description = Description({key: keys[key] for key in keys.keys() - {"kind"}}, shared)
        description.keys |= keys
        members = keys.get("columns") or [keys["column"]]
        if "column" in keys and typed_text(columns, members):
            left_out[keys["column"]] = "typed text"
        elif reason := why_no_table(description, columns, members):
            left_out |= dict.fromkeys(members, reason)
        else:
            try:
                questions.append(read_question(description, columns))
            except InputError as error:
                warn(f"There is no table for {quoted(members)}. {error}")
                left_out |= dict.fromkeys(members, "unreadable")
    return Questionnaire(questions, left_out)


def _asked(columns: SurveyColumns, items: Sequence[Any]) -> Iterator[Mapping[str, Any]]:
    """The keys of each question, with the names of any `columns` written out."""
    source = columns.source
    named = (each.get("column") if isinstance(each, Mapping) else each for each in items)
    source.load(name for name in named if isinstance(name, str) and source.has(name))
    for is_name, run in groupby(items, lambda each: isinstance(each, str)):
        if is_name:
            names = dict.fromkeys(name for text in run for name in _named(columns, text))
            yield from grouped(columns, list(names), freely=False)
            continue
        for keys in run:
            if not isinstance(keys, Mapping):
                raise InputError(
                    "A question is a column's name, or a mapping with column or columns; got "
                    f"{keys!r}."
                )
            if keys.get("columns") is None:
                yield keys
                continue
            patterns = as_names(keys["columns"], "columns")
            members = dict.fromkeys(name for text in patterns for name in _named(columns, text))
            if not members:
                raise InputError("The columns of a question are empty. Name at least one.")
            source.load(members)
            found = list(map(source.find, members))
            is_listed = all(map(source.has, patterns))
            yield {**keys, "columns": found if is_listed else without_typed_twins(columns, found)}


def _named(columns: SurveyColumns, text: str) -> list[str]:
    """A column, or those of a shared wording, a file's set, or a pattern such as `q5_*`."""
    source = columns.source
    if source.has(text) or columns.period(text):
        return [text]
    wanted = normalise_text(text).casefold()
    for each in source.codebook.response_sets:
        if wanted.lstrip("$") in (each.name.lstrip("$").casefold(), each.title.casefold()):
            return list(each.columns)
    fitting = {
        name for each in (text, wanted) if "*" in text for name in matching(each, source.names)
    }
    found = [
        name
        for name in source.names
        if name in fitting
        or wanted == headings.wording_stem(columns.wording(name)).casefold()
        or wanted == headings.wording_stem(str(name)).casefold()
        or wanted == (headings.name_stem(name) or "").casefold()
    ]
    return found or [source.find(text)]


def _require_used(shared: SharedMissing) -> None:
    if unused := [item for item in shared.items if item not in shared.used]:
        message = f"No question has the missing value {quoted(unused)}. Check its spelling."
        if not shared.used:
            raise InputError(message)
        warn(message)
