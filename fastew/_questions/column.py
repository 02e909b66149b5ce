"""The columns of a survey as questions and banners read them, with what the file says of each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import Source, is_eligible
from fastew._columns.categorical import CellVariable
from fastew._columns.dates import PERIODS, periods_of
from fastew._columns.labels import merge_spellings
from fastew._columns.number_parsing import POINT, numbers_of
from fastew._columns.selectors import label_numbers
from fastew._kernels.partition import sum_by
from fastew._questions.answers import Answer, Answers, tidy_number

MOST_ANSWERS = 100
_PERIOD = re.compile(rf"({'|'.join(PERIODS)})\((.+)\)")


@dataclass(frozen=True, eq=False)
class Column:
    """A column's answers, and how its stored values map to them.

    Attributes:
        name: The stored column.
        cells: The records, grouped by its values.
        answers: It has a cell for each stored value, and a label for each answer.
        rows: How many eligible records have each stored value.
    """

    name: str
    cells: Cells
    answers: CellVariable
    rows: Array

    @property
    def labels(self) -> list[Any]:
        return list(self.answers.labels.tolist())

    @property
    def counts(self) -> Array:
        """How many eligible records gave each answer."""
        return sum_by(self.answers.codes + 1, self.rows, len(self.answers.labels) + 1)[1:]

    def only(self, which: Mask) -> "Column":
        """The other answers become blank."""
        return replace(self, answers=self.answers.select_levels(np.flatnonzero(which)))

    def arranged(self, answers: Answers) -> "Column":
        """With these answers, in their order and under their labels. Any others become blank."""
        place = {answer.stored: at for at, answer in enumerate(answers)}
        codes = np.array([place.get(label, -1) for label in self.labels], np.int32)
        labels = np.fromiter(answers.labels, object, len(answers))
        return replace(
            self, answers=CellVariable(self.name, self.answers.map_levels(codes), labels)
        )

    def in_cells(self, cells: Cells, by_answer: Array, blank: Any) -> Array:
        """Each cell's entry of `by_answer`. The cells must be grouped by this column."""
        return cells[self.name].map_levels(self.answers.map_levels(by_answer, blank), blank)


class SurveyColumns:
    """Reads each column once. `spellings` has the levels of any targets, by column."""

    def __init__(self, source: Source, spellings: Mapping[str, CellVariable]) -> None:
        self.source, self._spellings = source, spellings
        self._columns: dict[str, Column] = {}
        self._is_numeric: dict[str, bool | None] = {}

    def period(self, name: str) -> tuple[str, str] | None:
        """The period and the column of a name such as `month(day)`."""
        found = _PERIOD.fullmatch(name) if isinstance(name, str) else None
        return (found[1], found[2]) if found and not self.source.has(name) else None

    def wording(self, name: str) -> str:
        if period := self.period(name):
            return f"{self.wording(period[1])}, by {period[0]}"
        wording = self.source.codebook.column_labels.get(self.source.find(name)) or str(name)
        return wording.removesuffix(" - Selected Choice")  # which Qualtrics adds

    def measure(self, name: str) -> str | None:
        """SPSS's "nominal", "ordinal" or "scale"."""
        is_stored = not self.period(name) and self.source.declared_levels(name) is None
        return self.source.codebook.measures.get(self.source.find(name)) if is_stored else None

    def value_labels(self, name: str) -> dict[Any, str]:
        """Those of the codes that the file offers as answers."""
        if self.period(name) or self.source.find(name) in self.source.derived:
            return {}
        return self.source.codebook.offered(self.source.find(name))

    def is_numeric(self, name: str) -> bool:
        return not (self.period(name) or self.is_mixed(name)) and bool(self._is_numeric[name])

    def is_mixed(self, name: str) -> bool:
        """Whether it has many numbers and a few words, which the source refuses to read."""
        if name not in self._is_numeric:
            self.source.load([name])
            try:
                self._is_numeric[name] = self.source.is_numeric(name)
            except InputError:
                self._is_numeric[name] = None
        return self._is_numeric[name] is None

    def missing_in_file(self, name: str) -> list[Answer]:
        """The codes that the file declares missing, as far as it lists them. No row has them."""
        book, stored = self.source.codebook, name if self.period(name) else self.source.find(name)
        labels, offered = book.value_labels.get(stored, {}), book.offered(stored)
        ends = (span[end] for span in book.missing_ranges.get(stored, ()) for end in ("lo", "hi"))
        codes = dict.fromkeys([*(code for code in labels if code not in offered), *ends])
        return [Answer.plain(labels.get(code, code))._replace(code=code) for code in codes]

    def numbers(self, name: str) -> Floats:
        """The number of each of the column's answers, or NaN."""
        answers, dialect = self[name].answers, self.source.dialect
        if not self.is_numeric(name):
            return label_numbers(answers)
        each = replace(answers, codes=np.arange(len(answers.labels)))
        return numbers_of(each, dialect.notation if dialect else POINT)

    def __getitem__(self, name: str) -> Column:
        """With the answers that some eligible record gave."""
        if name not in self._columns:
            if period := self.period(name):
                days = self[period[1]]
                self._columns[name] = replace(days, answers=periods_of(days.answers, period[0]))
            else:
                self._columns[name] = self._read(name)
        return self._columns[name]

    def _read(self, name: str) -> Column:
        source = self.source
        cells = source.count(
            [GroupingKey(each) for each in (name, source.eligible) if each is not None]
        )
        stored, eligible = cells[name], cells.rows * is_eligible(source, cells)
        rows = sum_by(stored.codes + 1, eligible, len(stored.labels) + 1)[1:]
        values = replace(stored, codes=np.arange(len(stored.labels), dtype=np.int32))
        answers = merge_spellings(
            values,
            self._spellings.get(name),
            from_text=cells.is_text(name),
            rows=rows,
            real_words=self._real_words(name, stored),
        )[0]
        used = answers.used(rows > 0)
        if answers.labels.dtype == object:
            used = used[[label != "" for label in answers.labels[used].tolist()]]
        return Column(name, cells, answers.select_levels(used), rows)

    def _real_words(self, name: str, stored: CellVariable) -> tuple[str, ...]:
        """Programs write these for a gap, but people also give them as answers."""
        if stored.labels.dtype != object or self.is_mixed(name) or self.is_numeric(name):
            return ("none",)
        has_blanks = (stored.codes < 0).any() or (stored.labels == "").any()
        return ("none", "n/a", "na") if has_blanks else ("none", "n/a")

    def answers(self, name: str, most: int = MOST_ANSWERS) -> Answers:
        """Those that were given, and those that the file declares, in the file's order."""
        column = self[name]
        if len(labels := column.labels) > most:
            raise InputError(
                f"{name!r} has {len(labels):,} different answers, and a table takes 1 to {most:,}. "
                "Recode it, or leave it out."
            )
        behind = column.answers.value_codes
        codes = labels if behind is None else list(map(tidy_number, behind.tolist()))
        given = list(map(Answer, labels, labels, codes, column.counts.astype(int).tolist()))
        if self.period(name):
            return Answers(name, given, True)
        if offered := self.value_labels(name):
            return Answers(name, _with_offered(given, offered), True)
        if (levels := self.source.declared_levels(name)) is not None:
            known = {answer.stored: answer for answer in given}
            items = [known.pop(level, Answer.plain(level)) for level in levels]
            return Answers(name, [*items, *known.values()], True)
        # A category that is not in the alphabet's order has been put in another on purpose.
        is_ordered = behind is not None or not (
            column.cells.is_text(name) or labels == sorted(labels, key=str)
        )
        return Answers(name, given, is_ordered)


def _with_offered(given: Sequence[Answer], offered: Mapping[Any, str]) -> list[Answer]:
    codes, labels = {answer.code for answer in given}, {answer.label for answer in given}
    unchosen = [
        Answer(label, label, tidy_number(code))
        for code, label in offered.items()
        if code not in codes and label not in labels
    ]
    return sorted(
        [*given, *unchosen], key=lambda answer: (isinstance(answer.code, str), answer.code)
    )
