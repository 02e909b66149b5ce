"""A question, worked out in full before any table is drawn.

Each of its keys comes from the user, or else from the file, or else from a guess.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, get_args

import numpy as np

from fastew._base.arguments import check_choice, require_known
from fastew._base.errors import InputError, listing
from fastew._base.typing import Floats, Mask, QuestionKind
from fastew._columns.selectors import items_of
from fastew._questions.answers import Answers, as_number
from fastew._questions.column import Column

# The answers that a person must have given to be in a base.
Conditions = Sequence[tuple[Column, Mask]]

_OF_ALL = ("column", "columns", "title", "kind", "missing", "where")
_OF_ANSWERS = ("order", "labels", "nets", "sort")
KEYS_OF_KIND = {
    "single": _OF_ANSWERS,
    "scale": (*_OF_ANSWERS, "scores"),
    "nps": (*_OF_ANSWERS, "scores"),
    "grid": (*_OF_ANSWERS, "scores"),
    "date": _OF_ANSWERS,
    "ticks": (*_OF_ANSWERS, "ticked", "delimiter"),
    "number": (),
}
KEYS = (*_OF_ALL, *_OF_ANSWERS, "scores", "ticked", "delimiter")
_SHAPES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("title", "delimiter"), (str, "text")),
    **dict.fromkeys(("labels", "scores", "nets", "where"), (Mapping, "a mapping")),
    "order": (list | tuple, "a list"),
    "sort": (bool, "true or false"),
}


@dataclass(frozen=True, eq=False)
class SharedMissing:
    """The values that leave the base of every question, and which of them some question has."""

    items: Sequence[Any] = ()
    used: list[Any] = field(default_factory=list)


class Description:
    """What is known of one question.

    Attributes:
        given: The keys that the user gave.
        keys: Those, and all that has been worked out since.
        notes: Sentences to print under the table.
        doubts: What to warn of, as sentences that do not name the question.
        missing_in_file: Codes that are missing already, which `missing` may name all the same.
    """

    def __init__(self, given: Mapping[str, Any], shared: SharedMissing) -> None:
        require_known(given, KEYS, "a question")
        self.given = {key: value for key, value in given.items() if value is not None}
        if ("column" in self.given) == ("columns" in self.given):
            raise InputError(
                f"A question is a column's name, or a mapping with column or columns: {given!r}."
            )
        for key, (shape, words) in _SHAPES.items():
            if key in self.given and not isinstance(self.given[key], shape):
                raise InputError(f"A question's {key} must be {words}, not {given[key]!r}.")
        check_choice("A question's kind", given.get("kind") or "single", get_args(QuestionKind))
        self.keys, self.shared = dict(self.given), shared
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.missing_in_file = Answers("", ())
        self.wants_hints = "kind" not in self.given

    def settle_kind(self, kind: str, name: str) -> None:
        """Refuse any key that this kind would not use."""
        self.keys["kind"] = kind
        for key, value in self.given.items():
            if key not in (*_OF_ALL, *KEYS_OF_KIND[kind]) and value:
                kinds = [each for each, keys in KEYS_OF_KIND.items() if key in keys]
                raise InputError(
                    f"{name!r} has the kind {kind!r}, which takes no {key}. Leave {key} out, or "
                    f"make its kind {' or '.join(map(repr, kinds))}."
                )

    def assume(self, sentence: str) -> None:
        self.notes.append(f"Assumed: {sentence}")

    def suggest(self, sentence: str) -> None:
        """Say which key would add more, unless the user has already said what the question is."""
        if self.wants_hints and sentence not in self.notes:
            self.notes.append(sentence)

    def missing(self, answers: Answers, guessed: Mask | None = None) -> Mask:
        """Which answers leave the base. Any `guessed` do so unless the user gave `missing`."""
        own = list(items_of(self.given.get("missing", [])))
        taken = [answers.taken_by(item) for item in own]
        for item, named in zip(own, taken, strict=True):
            # A list of codes is often a house rule, of which each question uses some.
            is_spare = np.any(taken) and not np.isnan(as_number(item))
            if not (named.any() or is_spare or self.missing_in_file.taken_by(item).any()):
                raise answers.no_such(item, "missing")
        for item in self.shared_items:
            if (named := answers.taken_by(item)).any() or self.missing_in_file.taken_by(item).any():
                taken.append(named)
                own.append(item)
                self.shared.used.append(item)
        found = reduce(np.logical_or, taken, np.zeros(len(answers), bool))
        if taken and (said := answers.only(found & answers.is_chosen)).items:
            self.notes.append(f"The base leaves out {in_words(said)}.")
        if guessed is not None and "missing" not in self.given:
            if (unsaid := answers.only(guessed & ~found & answers.is_chosen)).items:
                self.assume(f"{in_words(unsaid)} is no answer, and leaves the base.")
                self.doubts.append(
                    f"{in_words(unsaid)} was taken for no answer, and left out of the base. Give "
                    "missing to confirm or change that."
                )
                own += [answer.code for answer in unsaid]
            found |= guessed
        if own:
            self.keys["missing"] = list(dict.fromkeys(own))
        return found

    @property
    def missing_items(self) -> list[Any]:
        """The values and ranges that the user gave, for this question or for all."""
        return [*items_of(self.given.get("missing", [])), *self.shared_items]

    @property
    def shared_items(self) -> Sequence[Any]:
        """A question opts out of them with `missing=[]`."""
        return () if self.given.get("missing") in ([], ()) else self.shared.items

    def nets(self, answers: Answers, kept: Answers) -> dict[str, Mask]:
        """Which of the `kept` answers each of the user's nets takes."""
        found = {}
        for label, selector in self.given.get("nets", {}).items():
            taken = {each.stored for each in answers.only(answers.selected(selector, "nets"))}
            found[label] = np.array([answer.stored in taken for answer in kept], bool)
        return found


def in_words(answers: Answers) -> str:
    """Such as `-1, 99 "Refused"`, or `"No answer"`."""
    return listing(
        " ".join(
            [str(answer.code)] * (answer.code != answer.label or not isinstance(answer.label, str))
            + [f'"{answer.label}"'] * isinstance(answer.label, str)
        )
        for answer in answers
    )


@dataclass(frozen=True, eq=False)
class Choice:
    """One answer a person. Each mask and `scores` has an entry for each of the `answers`.

    A score is NaN for an answer that has none. `mean` is the label of the line of their mean.
    """

    column: Column
    answers: Answers
    nets: Mapping[str, Mask]
    scores: Floats | None = None
    mean: str = "Mean"


@dataclass(frozen=True, eq=False)
class Ticks:
    """Any number of options. A person ticked one if they gave any of the answers that it lists."""

    columns: Sequence[Column]
    options: Mapping[Any, Conditions]
    nets: Mapping[str, Mask]  # of the options


@dataclass(frozen=True, eq=False)
class Number:
    """An amount.

    Attributes:
        column: The values that stay in the base. It is None if all do.
        values: The number of each of those, if the data do not hold them as numbers.
    """

    column: Column | None = None
    values: Floats | None = None


@dataclass(frozen=True, eq=False)
class Grid:
    """Questions with the same answers, by the labels that the summary gives them."""

    items: Mapping[Any, "Question"]


@dataclass(frozen=True, eq=False)
class Question:
    """All that a table needs. `name` is what the frame calls it."""

    name: str
    description: Description
    content: Choice | Ticks | Number | Grid
    conditions: Conditions = ()

    @property
    def title(self) -> str:
        return str(self.description.keys["title"])
