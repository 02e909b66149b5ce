"""Read numbers as people write them: `1,234`, `1.234,5`, `48.5%`, `TRUE`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Floats
from fastew._columns.categorical import CellVariable
from fastew._columns.missing import MISSING_WORDS, is_among

_SPACES = " '’\u00a0\u202f"
_MANY_NUMBERS = 20  # distinct ones, past which a word among them is a slip
_EXAMPLES = 5
# A decimal comma that cannot be the comma of a tick-all answer such as 2,10.
_NO_LIST = r"^-.*,|,0|,\d{3}|\d{3},|[.e%]|" + "|".join(f"^{n},{n}$" for n in range(10))


@dataclass(frozen=True)
class Notation:
    """A decimal mark, and the other mark as its thousands separator."""

    decimal: str

    @property
    def ignored(self) -> str:
        """A pattern for the characters that do not change the value."""
        return f"[{self._thousands}{_SPACES}%]"

    @property
    def pattern(self) -> str:
        """A pattern for a whole number in this notation, in lower case."""
        grouped = rf"[1-9]\d{{0,2}}([{self._thousands}{_SPACES}]\d{{3}})+"
        digits = rf"(({grouped}|\d+)([{self.decimal}]\d*)?|[{self.decimal}]\d+)(e[+-]?\d+)?"
        return rf"^[+-]?({digits}[{_SPACES}]?%?|inf|infinity)$"

    @property
    def _thousands(self) -> str:
        return "," if self.decimal == "." else "."


POINT, COMMA = Notation("."), Notation(",")


def parse_numbers(texts: pa.Array, notation: Notation) -> Floats:
    """The numbers, with NaN for texts that are missing or do not fit the notation."""
    if notation == POINT and (plain := _plain_numbers(texts)) is not None:
        return plain
    texts = _regular(texts)
    texts = pc.if_else(pc.match_substring_regex(texts, notation.pattern), texts, "nan")
    texts = pc.replace_substring_regex(texts, rf"^\+|{notation.ignored}", "")
    return pc.replace_substring(texts, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain_numbers(texts: pa.Array) -> Floats | None:
    """A shortcut for the usual column, which has nothing but digits, points and blanks."""
    try:
        numbers = pc.if_else(pc.equal(texts, ""), "nan", texts).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy(zero_copy_only=False)


def _regular(texts: pa.Array) -> pa.Array:
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    for old, new in (("^−", "-"), ("^true$", "1"), ("^false$", "0")):
        texts = pc.replace_substring_regex(texts, old, new)
    return texts


class NumberParser:
    """Decides how one column's numbers are written, once it has seen all of its texts."""

    def __init__(self, column: str, texts: Iterable[object] = ()) -> None:
        self.column = column
        self._seen = 0
        self._fitting = {POINT: 0, COMMA: 0}
        self._misfits: dict[Notation, list[str]] = {POINT: [], COMMA: []}
        self._ambiguous: str | None = None  # a text that has two values
        self._pairs: set[str] | None = set()  # the texts with a comma, while all could be lists
        self.see(pa.array([str(text) for text in texts], pa.large_string()))

    def see(self, texts: pa.Array) -> None:
        """Take in more of the column's distinct texts."""
        if not len(texts):
            return
        if self._misfits[COMMA] and _plain_numbers(texts) is not None:
            self._seen += len(texts)
            self._fitting[POINT] += len(texts)
            return
        texts = texts.filter(pc.invert(is_among(texts, MISSING_WORDS)))
        regular = _regular(texts)
        self._seen += len(texts)
        for notation, misfits in self._misfits.items():
            others = texts.filter(pc.invert(pc.match_substring_regex(regular, notation.pattern)))
            self._fitting[notation] += len(texts) - len(others)
            misfits[:] = dict.fromkeys([*misfits, *others[:_EXAMPLES].to_pylist()][:_EXAMPLES])
        if len(self._possible) == 2 and self._ambiguous is None:
            marked = texts.filter(pc.match_substring_regex(texts, "[.,]"))
            self._ambiguous = marked[0].as_py() if len(marked) else None
        if self._pairs is not None and COMMA in self._possible:
            if pc.any(pc.match_substring_regex(regular, _NO_LIST)).as_py():
                self._pairs = None
            else:
                self._pairs.update(regular.filter(pc.match_substring(regular, ",")).to_pylist())

    @property
    def _possible(self) -> list[Notation]:
        return [notation for notation, misfits in self._misfits.items() if not misfits]

    @property
    def could_be_lists(self) -> bool:
        """Whether what reads as decimal commas reads as well as tick-all answers, such as 2,10."""
        return self._possible == [COMMA] and bool(self._pairs)

    def evidence(self) -> Notation | None:
        """The notation, if these are numbers in only one of the two."""
        return self._possible[0] if len(self._possible) == 1 else None

    def suits(self, usual: Notation | None) -> bool:
        """Whether all are numbers, in a way that suits a file of the `usual` notation."""
        if self.could_be_lists and self._pairs:
            return usual == COMMA and len({pair.rstrip("0") for pair in self._pairs}) == len(
                self._pairs
            )
        # A point may part a code such as 1.2, but these commas can only be decimal ones.
        return COMMA in self._possible or (POINT in self._possible and usual != COMMA)

    def are_numbers(self, usual: Notation | None) -> bool:
        """Whether these are numbers or labels. Many numbers with a few words are an error."""
        if self.suits(usual):
            return True
        if only := self.evidence():
            warn(
                f"Column {self.column!r} was read as labels, since values such as "
                f"{self._misfits[POINT if only == COMMA else COMMA][0]!r} are not written as the "
                "file's numbers are. If they are numbers, name their decimal mark with --decimal "
                "or fastew.File(path, decimal=...)."
            )
            return False
        best = max(self._fitting.values())
        lists = any(re.fullmatch(r"\d+( ?[,;] ?\d+){2,}", text) for text in self._misfits[COMMA])
        if best > _MANY_NUMBERS and 2 * best > self._seen and not lists:
            raise self._not_numbers()
        return False

    def notation(self, usual: Notation | None) -> Notation:
        """For a column that must be numbers: the notation that it shows, or else its file's."""
        if not self._possible:
            raise self._not_numbers()
        if usual is None and not self.evidence() and self._ambiguous:
            raise InputError(
                f"Column {self.column!r} is ambiguous: in {self._ambiguous!r} the mark could be a "
                "decimal mark or a thousands separator. Say which the file uses, with --decimal "
                "or fastew.File(path, decimal=...)."
            )
        return self.evidence() or usual or POINT

    def _not_numbers(self) -> InputError:
        best = max(self._fitting, key=lambda notation: self._fitting[notation])
        return InputError(
            f"Column {self.column!r} should hold numbers, all written one way, but it has "
            f"{quoted(self._misfits[best])}. Correct these values, or leave them empty."
        )


def as_numbers(column: str, labels: Iterable[object], usual: Notation | None = POINT) -> Floats:
    """All the labels of a column as numbers, with NaN for missing ones."""
    texts = pa.array([str(label) for label in labels], pa.large_string())
    parser = NumberParser(column)
    parser.see(texts)
    return parse_numbers(texts, parser.notation(usual))


def numbers_of(variable: CellVariable, usual: Notation | None = POINT) -> Floats:
    """Each cell's label as a number, or NaN."""
    labels = variable.labels if variable.value_codes is None else variable.value_codes
    if labels.dtype == object:
        labels = as_numbers(variable.name, labels, usual)
    return variable.map_levels(labels.astype(float), np.nan)
