"""The questions of a sample as the lines of a recipe, brief enough to edit by hand."""

from collections.abc import Iterator, Sequence
from typing import Any

from fastew._base.arguments import matching
from fastew._questions.column import SurveyColumns
from fastew._questions.grouping import without_typed_twins
from fastew._questions.headings import shared_start
from fastew._questions.question import Choice, Grid, Question
from fastew._questions.questionnaire import Questionnaire
from fastew._recipes.values import as_comment, as_toml

_LONGEST_LINE = 100
_GUIDE = (
    "Each question follows, as far as fastew could tell. Delete any that you do not want, and "
    "correct any that is wrong. A kind is single, scale, ticks, number, date, grid or nps. The "
    "other keys are title, order, scores, labels, missing, ticked, delimiter, nets, where and sort."
)


def question_lines(questionnaire: Questionnaire, columns: SurveyColumns) -> Iterator[str]:
    yield ""
    for text in (_GUIDE, *questionnaire.notes, *questionnaire.doubts):
        yield from as_comment(text)
    for question in questionnaire.questions:
        yield from ("", "[[tables.questions]]")
        keys = _worth_writing(question, columns)
        if question.title not in str(keys.get("column", keys.get("columns"))):
            yield from as_comment(question.title)
        for key, value in keys.items():
            yield from _assignment(key, value)
        for note in question.description.notes:
            yield from [] if note.startswith("Assumed: ") else as_comment(note)


def _worth_writing(question: Question, columns: SurveyColumns) -> dict[str, Any]:
    """The guesses. What the file declares is read from it again on each run."""
    keys = question.description.keys
    found = {"column": keys["column"]} if "column" in keys else {}
    if "columns" in keys:
        found["columns"] = _as_pattern(keys["columns"], columns)
    found |= {
        key: keys[key]
        for key in ("kind", "delimiter", "ticked", "missing", "scores")
        if key in keys
    }
    content = question.content
    if isinstance(content, Grid):
        content = next(iter(content.items.values())).content
    if isinstance(content, Choice) and keys["kind"] != "date" and "scores" not in keys:
        is_guessed = not content.answers.is_ordered and any(
            isinstance(x, str) for x in keys["order"]
        )
        found |= {"order": keys["order"]} if is_guessed and len(keys["order"]) > 2 else {}
    if all(label == score for label, score in found.get("scores", {}).items()):
        found.pop("scores", None)  # the codes themselves
    if any(isinstance(each, str) for each in found.get("ticked", [])[1:]):
        del found["ticked"]  # each option's own text, which is told again on each run
    return found


def _as_pattern(names: Sequence[str], columns: SurveyColumns) -> str | list[str]:
    """`q5_*`, if that fits these columns and no other."""
    start = shared_start(list(map(str, names)))
    for pattern in (f"{each}*" for each in (start.rstrip("0"), start) if each and names[1:]):
        fitting = matching(pattern, columns.source.names)
        if len(fitting) <= 2 * len(names) and without_typed_twins(columns, fitting) == names:
            return pattern
    return list(names)


def _assignment(key: str, value: Any) -> Iterator[str]:
    """A long list has a line for each item."""
    line = f"{key} = {as_toml(value)}"
    if len(line) <= _LONGEST_LINE or not isinstance(value, list):
        yield line
    else:
        yield from (f"{key} = [", *(f"    {as_toml(item)}," for item in value), "]")
