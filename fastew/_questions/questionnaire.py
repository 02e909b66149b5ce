"""Tell what kind of question each column is, and which columns belong together."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal

from fastew._base.arguments import as_names, matching, require_known
from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Questions, Selector
from fastew._cells.cells import GroupingKey
from fastew._cells.source import Source
from fastew._columns.labels import merge_spellings, normalise_text
from fastew._sources.in_memory import MemorySource

MOST_ANSWERS = 100
_LONGEST_SCALE = 11
_KEYS = ("column", "columns", "title", "delimiter", "nets")
_NOT_QUESTIONS = re.compile(r"(?i).*(weight|wgt|wt)_?\d*|(.*[\s_]|resp\w*|case|psra)?id")
UNTICKED = frozenset({"0", "0.0", "false", "no", "not selected", "unchecked", "not mentioned"})


@dataclass(frozen=True)
class Question:
    """`options` has the label of each column of a tick-all question."""

    name: str
    wording: str
    kind: Literal["choice", "ticks", "delimited", "number"]
    columns: Sequence[str]
    options: Sequence[str] = ()
    delimiter: str = ""
    nets: Mapping[str, Selector] = field(default_factory=dict)


class Questionnaire:
    """The columns of a source, read as questions."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._wordings = (
            source.table.codebook.column_labels if isinstance(source, MemorySource) else {}
        )
        self._answers: dict[str, list[Any]] = {}

    def questions(self, given: Questions, unasked: Sequence[str]) -> list[Question]:
        """By default, every column but the `unasked`, ids, weights and free text."""
        if given is None:
            left_out = {self._source.find(name) for name in unasked}
            names = [
                n
                for n in self._source.names
                if n not in left_out and not _NOT_QUESTIONS.fullmatch(str(n))
            ]
            self._source.load(names)
            found = [
                q
                for q in self._grouped(list(filter(self._can_tabulate, names)))
                if q.kind != "choice" or 0 < len(self.answers(q.name)) <= MOST_ANSWERS // 2
            ]
        else:
            items = [given] if isinstance(given, str | Mapping) else list(given)
            self._source.load(
                each for each in items if isinstance(each, str) and self._source.has(each)
            )
            found = []
            for is_name, run in groupby(items, lambda each: isinstance(each, str)):
                chosen: list[Any] = list(run)
                found += (
                    self._grouped([n for each in chosen for n in self._named(each)])
                    if is_name
                    else map(self._described, chosen)
                )
        if not found:
            raise InputError(
                "There is no question to tabulate. Name their columns with questions=."
            )
        return found

    def _can_tabulate(self, name: str) -> bool:
        try:
            if self._source.is_numeric(name):
                self._source.require_finite(name)
            else:
                self.answers(name)
        except InputError as error:
            warn(f"There is no table for {name!r}. {error}")
            return False
        return True

    def wording(self, name: str) -> str:
        return self._wordings.get(self._source.find(name)) or str(name)

    def answers(self, name: str) -> list[Any]:
        if name not in self._answers:
            cells = self._source.count([GroupingKey(name)])
            labels = merge_spellings(cells[name], None, from_text=cells.is_text(name))[
                0
            ].labels.tolist()
            self._answers[name] = [label for label in labels if label != ""]
        return self._answers[name]

    def _named(self, text: str) -> list[str]:
        """A column, or those of a shared wording or of a pattern such as `q5_*`."""
        if self._source.has(text):
            return [text]
        wanted = normalise_text(text).casefold()
        fitting = set(matching(wanted, self._source.names) if "*" in text else ())
        found = [
            name
            for name in self._source.names
            if self._parts(name)[0].casefold() == wanted or name in fitting
        ]
        return found or [self._source.find(text)]

    def _parts(self, name: str) -> tuple[str, str]:
        """What a column shares with the other options of its question, and its own option."""
        for text in (str(name), self.wording(name)):
            if " - " in text:
                stem, _, option = text.partition(" - ")
                return stem, option
        return re.sub(r"[_.]\w+$|(?<=\d)[a-z]$", "", str(name)), self.wording(name)

    def _grouped(self, names: Sequence[str]) -> Iterator[Question]:
        for stem, run in groupby(dict.fromkeys(names), lambda name: self._parts(name)[0]):
            columns = list(run)
            if len(columns) > 1 and all(len(self.answers(name)) <= 1 for name in columns):
                yield self._ticks(stem, columns)
            else:
                yield from map(self._single, columns)

    def _ticks(self, title: str, columns: Sequence[str], nets: Any = None) -> Question:
        options = []
        for name in columns:
            ticks = [x for x in self.answers(name) if str(x).casefold() not in UNTICKED]
            if len(ticks) > 1:
                raise InputError(
                    f"{name!r} has the answers {quoted(ticks)}, so it is no box to tick. Recode "
                    "it to two."
                )
            option = self._parts(name)[1]
            is_telling = (
                option == name and ticks and isinstance(ticks[0], str) and len(ticks[0]) > 3
            )
            options.append(ticks[0] if is_telling else option)
        return Question(title, title, "ticks", columns, options, nets=nets or {})

    def _single(
        self, name: str, title: str | None = None, delimiter: str | None = None, nets: Any = None
    ) -> Question:
        source, wording = self._source, title or self.wording(name)
        if source.is_numeric(name):
            low, high, _ = source.extent(name)
            if not nets and (
                high - low >= _LONGEST_SCALE or len(self.answers(name)) > _LONGEST_SCALE
            ):
                return Question(name, wording, "number", [name])
        elif delimiter := delimiter or _delimiter(self.answers(name)):
            return Question(
                name, wording, "delimited", [name], delimiter=delimiter, nets=nets or {}
            )
        return Question(name, wording, "choice", [name], nets=nets or {})

    def _described(self, spec: Any) -> Question:
        if not isinstance(spec, Mapping) or ("column" in spec) == ("columns" in spec):
            raise InputError(
                f"A question is a column's name, or a mapping with column or columns; got {spec!r}."
            )
        require_known(spec, _KEYS if "column" in spec else set(_KEYS) - {"delimiter"}, "a question")
        if "column" in spec:
            return self._single(
                spec["column"], spec.get("title"), spec.get("delimiter"), spec.get("nets")
            )
        columns = [
            name for each in as_names(spec["columns"], "columns") for name in self._named(each)
        ]
        return self._ticks(
            spec.get("title") or self._parts(columns[0])[0], columns, spec.get("nets")
        )


def ticked_in(answer: object, delimiter: str) -> list[str]:
    return [part for part in map(normalise_text, str(answer).split(delimiter)) if part]


def _delimiter(answers: Sequence[Any]) -> str | None:
    """A mark that joins a few options into more combinations."""
    for mark in (";", "|", ","):
        options = {part for answer in answers for part in ticked_in(answer, mark)}
        if (
            any(mark in str(answer) for answer in answers)
            and len(options) < len(answers) + (mark != ",")
            and len(options) <= MOST_ANSWERS
        ):
            return mark
    return None
