"""Find the header among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from fastew._base.errors import InputError, quoted
from fastew._columns.codebook import Codebook
from fastew._columns.missing import is_missing_word
from fastew._files.reader import MOST_COLUMNS

PREVIEW_ROWS = 500
_Row = Sequence[str]
_NUMBER = re.compile(r"[-+−]?\d[\d.,' ]*(e[-+]?\d+)?%?|[-+−]?[.,]\d+", re.IGNORECASE)
_ANSWER_HEADINGS = ("Response", "Open-Ended Response")
# The first name and the first label of Qualtrics' exports that have no row of ids.
_QUALTRICS_STARTS = (
    ("StartDate", "Start Date"),
    ("V1", "ResponseID"),
    ("ResponseId", "Response ID"),
)
_OPTION = (
    "Say how many rows form the header, with --header-rows or fastew.File(path, header_rows=...)"
)


@dataclass(frozen=True)
class Header:
    """Rows `start` to `end` name the columns, and any before them are titles.

    A blank name is one that the file does not give.
    """

    start: int
    end: int
    names: list[str]
    labels: list[str] = field(default_factory=list)
    has_import_ids: bool = False  # Qualtrics' third row
    row_names: int = 0  # R writes no heading for its first column


def filled(row: _Row) -> int:
    return sum(1 for text in row if text.strip())


def usual_width(rows: Sequence[_Row]) -> tuple[int, int]:
    """The commonest number of fields among rows that are not blank, and how many rows have it."""
    widths = Counter(len(row) for row in rows if filled(row))
    return max(widths.items(), key=lambda item: (item[1], item[0]), default=(0, 0))


def first_full_row(rows: Sequence[_Row]) -> int:
    """The first row that fills most of the columns in use. Titles and notes fill one or two."""
    width = usual_width(rows)[0]
    in_use = len({at for row in rows for at, text in enumerate(row[:width]) if text.strip()})
    for at, row in enumerate(rows):
        if len(row) >= in_use and 2 * filled(row) > in_use and not _is_note(rows, at):
            return at
    return next(at for at, row in enumerate(rows) if filled(row))


def find_header(rows: Sequence[_Row], count: int | None, path: Path) -> Header:
    """`count` is the number of header rows, if the user gave it. Doubt is an error."""
    if not any(filled(row) and not _is_note(rows, at) for at, row in enumerate(rows)):
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    width = usual_width(rows)[0]
    if width > MOST_COLUMNS:
        raise InputError(f"{path} has more than the limit of {MOST_COLUMNS:,} columns. Split it.")
    if count == 0:
        start = first_full_row(rows)
        return Header(start, start, [""] * width)
    start = _row_of_names(rows, count, path)
    names, below = list(rows[start]), rows[start + 1 :]
    second = [*(below[0] if below else ()), *[""] * len(names)][: len(names)]
    if len(names) == width - 1 and start < first_full_row(rows):
        return Header(start, start + (count or 1), ["", *names], row_names=1)
    if count in (None, 2) and _is_surveymonkey(names, below):
        names = _surveymonkey_names(names, second)
        return Header(start, start + 2, names, names)
    ids = next(
        (at for at, row in enumerate(below[:2]) if any('"ImportId"' in x for x in row)), None
    )
    if count is None and ids is not None:
        count = ids + 2
    elif count is None and (names[0].strip(), second[0].strip()) in _QUALTRICS_STARTS:
        count = 2
    elif count is None and below and _is_second_heading(below[0], below[1:]):
        raise InputError(
            f"Row {start + 2} of {path} looks like a second header row, not a record: "
            f"{quoted(below[0], 4)}. {_OPTION}: 2 if it is one, and 1 if not."
        )
    labels = second if (count or 1) > 1 and ids != 0 else []
    return Header(start, start + (count or 1), names, labels, ids is not None and count == ids + 2)


def _is_note(rows: Sequence[_Row], at: int) -> bool:
    """A row that starts with "# " is a comment, unless it is the header: "# of visits", say."""
    row = rows[at]
    if not row[0].startswith("# "):
        return row[0].lower().startswith("sep=")
    below = [each for each in rows[at + 1 :] if filled(each)]
    if not below or below[0][0].startswith("# ") or len(row) != usual_width(below)[0]:
        return True
    if 2 * filled(row) <= len(row):
        return True
    votes = _Votes.of(below[0], below[1:])
    if votes.is_record and not _counts_up(below[0]):
        return False
    is_prose = len(row) == 1 or any(text.startswith(" ") for text in row)
    return is_prose or bool(votes.over_numbers) or votes.for_heading > votes.for_record


def _row_of_names(rows: Sequence[_Row], count: int | None, path: Path) -> int:
    full = first_full_row(rows)
    earlier = [at for at in range(full) if filled(rows[at]) and not _is_note(rows, at)]
    # A header may name few columns, as over tick-all questions, and so pass for a title.
    for at in earlier:
        if _is_surveymonkey(rows[at], rows[at + 1 :]):
            return at
    votes = _Votes.of(rows[full], rows[full + 1 :])
    if not earlier:
        if (
            count is None
            and votes.for_record > 1
            and votes.is_record
            and not _counts_up(rows[full])
        ):
            raise InputError(
                f"{path} seems to have no header: its first row, {quoted(rows[full], 4)}, looks "
                f"like a record. {_OPTION}: 0 if there is none, and 1 if that row is it."
            )
        return full
    # Sparse records may stand between a sparse header and the first full row.
    widest = [at for at in earlier if len(rows[at]) >= len(rows[full]) - 1 and filled(rows[at]) > 1]
    if votes.over_numbers or (not widest and _counts_up(rows[full])):
        return widest[0] if widest and (count or 1) > full - widest[0] else full
    if widest and (votes.is_record or count):
        return widest[0]
    if count is None and (votes.is_record or (widest and not votes.for_heading)):
        raise InputError(
            f"It is unclear whether row {full + 1} of {path}, {quoted(rows[full], 4)}, is the "
            f"header or a record. Give every column a name, or remove the title. {_OPTION}."
        )
    return (
        earlier[-1] if votes.is_record and len(rows[earlier[-1]]) >= len(rows[full]) - 1 else full
    )


def _is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip()))


def _counts_up(row: _Row) -> bool:
    """Whether the row's numbers are consecutive, as headings of years or ages are."""
    numbers = [text.strip() for text in row if _is_number(text)]
    if len(numbers) < 2 or not all(text.isdecimal() for text in numbers):
        return False
    steps = {int(b) - int(a) for a, b in pairwise(numbers)}
    return steps <= {1, 5, 10} or all(1900 <= int(text) <= 2100 for text in numbers)


@dataclass
class _Votes:
    """How many fields of a row look like the values below them, and how many do not."""

    for_record: int = 0
    for_heading: int = 0
    over_numbers: int = 0  # words above a column of numbers

    @classmethod
    def of(cls, row: _Row, below: Sequence[_Row]) -> "_Votes":
        votes = cls()
        for at, text in enumerate(row[:PREVIEW_ROWS]):
            column = [other[at] for other in below[:100] if at < len(other)]
            column = [value for value in column if not is_missing_word(value)]
            if is_missing_word(text) or not column:
                continue
            # Further header rows may stand among the numbers.
            others = [value for value in column[2:] or column[-1:] if not _is_number(value)]
            if len(others) <= len(column) // 5 and text not in others:
                votes.for_record += _is_number(text)
                votes.over_numbers += not _is_number(text)
            elif text in column:
                votes.for_record += 1
            elif 2 * len(set(column)) <= len(column):
                votes.for_heading += 1
        return votes

    @property
    def is_record(self) -> bool:
        return not self.over_numbers and self.for_record > self.for_heading


def _is_second_heading(row: _Row, below: Sequence[_Row]) -> bool:
    votes, texts = _Votes.of(row, below), [text for text in row if text.strip()]
    is_varied = 2 * len(set(texts)) > len(texts) + 1  # unlike one person's string of refusals
    return (
        is_varied
        and not votes.for_record
        and bool(votes.over_numbers)
        and votes.over_numbers + votes.for_heading > 1
    )


def _is_surveymonkey(names: _Row, below: Sequence[_Row]) -> bool:
    """Its second row says "Response" under a question, or else names one of its options."""
    if not below or not filled(below[0]) or not filled(names[:1]):
        return False
    second = below[0]
    has_id = re.fullmatch(r"(?i)respondent[ _]?id", names[0].strip()) and not second[0].strip()
    has_options = any(not a.strip() and b.strip() for a, b in zip(names, second, strict=False))
    headings = [
        at for at, text in enumerate(second)
        if text in _ANSWER_HEADINGS and not any(text in row[at : at + 1] for row in below[1:])
    ]  # fmt: skip
    return bool(headings and (not second[0].strip() or len(headings) > 1 or has_options)) or bool(
        has_id and has_options
    )


def _surveymonkey_names(questions: _Row, options: _Row) -> list[str]:
    """A column is named by its question, and by its option where it has one."""
    names, question, uses = [], "", Counter[str]()
    for heading, option in zip(questions, options, strict=True):
        question, option = heading.strip() or question, " ".join(option.split())
        name = (
            f"{question} - {option}"
            if option and option not in _ANSWER_HEADINGS
            else heading.strip()
        )
        uses[name] += 1
        names.append(f"{name} ({uses[name]})" if name and uses[name] > 1 else name)
    return names


def named_columns(header: Header, has_values: Collection[int]) -> dict[int, str]:
    """Each column's name by its place. One with neither a name nor a value is left out."""
    found = {
        at: name if name.strip() else f"column{at + 1}"
        for at, name in enumerate(header.names)
        if name.strip() or at in has_values
    }
    return dict(zip(found, numbered_apart(list(found.values())), strict=True))


def numbered_apart(names: Sequence[str]) -> list[str]:
    """Two columns called Other become `Other (1)` and `Other (2)`, so neither is guessed at."""
    uses, seen, found = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        found.append(f"{name} ({seen[name]})" if uses[name] > 1 else name)
    return found


def question_texts(header: Header, columns: Mapping[int, str]) -> Codebook:
    texts = {at: x for at, x in enumerate(header.labels) if x.strip() and header.names[at].strip()}
    return Codebook(column_labels={columns[at]: text for at, text in texts.items()})
