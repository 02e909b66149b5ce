"""Read numbers as people write them: `1,234`, `1.234,5`, `48.5%`, `TRUE`."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import MISSING_WORDS

_SPACES = " '’\u00a0\u202f"
_MANY_NUMBERS = 20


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


class NumberParser:
    """Distinct texts, and what they would mean as numbers."""

    def __init__(self, texts: Iterable[object]) -> None:
        self._original = [str(text) for text in texts]
        texts = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(self._original, pa.string())))
        for old, new in (("^−", "-"), ("^true$", "1"), ("^false$", "0")):
            texts = pc.replace_substring_regex(texts, old, new)
        self._texts = texts
        self._blank = _mask(pc.is_in(texts, pa.array(sorted(MISSING_WORDS))))
        self._fits = {
            notation: _mask(pc.match_substring_regex(texts, notation.pattern))
            for notation in (POINT, COMMA)
        }

    def evidence(self) -> Notation | None:
        """The notation, if these are numbers in only one of the two."""
        possible = self._possible()
        return possible[0] if len(possible) == 1 else None

    def are_numbers(self, column: str) -> bool:
        """Whether these are numbers or labels. Many numbers with a few words are an error."""
        if self._possible():
            return True
        best = max(int(fits.sum()) for fits in self._fits.values())
        if best > _MANY_NUMBERS and 2 * best > len(self._original):
            raise self._not_numbers(column)
        return False

    def notation(self, column: str, usual: Notation | None) -> Notation:
        """The notation that the texts show, or else the `usual` one for their file."""
        possible = self._possible()
        if not possible:
            raise self._not_numbers(column)
        if len(possible) == 1 or usual:
            return usual if usual in possible else possible[0]
        differs = (self.values(POINT) != self.values(COMMA)) & ~self._blank
        if differs.any():
            raise InputError(
                f"Column {column!r} is ambiguous: in {self._original[differs.argmax()]!r} the "
                "mark could be a decimal mark or a thousands separator. Say which the file uses, "
                "with --decimal or fastew.File(path, decimal=...)."
            )
        return POINT

    def values(self, notation: Notation) -> Floats:
        """The numbers, with NaN for missing ones."""
        texts = pc.if_else(pa.array(self._blank), "nan", self._texts)
        texts = pc.replace_substring_regex(texts, rf"^\+|{notation.ignored}", "")
        return pc.replace_substring(texts, ",", ".").cast(pa.float64()).to_numpy()

    def _possible(self) -> list[Notation]:
        return [notation for notation, fits in self._fits.items() if (fits | self._blank).all()]

    def _not_numbers(self, column: str) -> InputError:
        best = max(self._fits.values(), key=lambda fits: int(fits.sum()))
        others = (self._original[at] for at in np.flatnonzero(~best & ~self._blank))
        return InputError(
            f"Column {column!r} should hold numbers, all written one way, but it has "
            f"{quoted(others, 5)}. Correct these values, or leave them empty."
        )


def _mask(flags: pa.Array) -> Mask:
    return flags.to_numpy(zero_copy_only=False)


def typed(labels: Array, usual: Notation | None) -> Array | None:
    """Written labels as numbers, if that loses nothing: no leading zero and no 16th digit."""
    written = NumberParser(labels)
    notation = written.evidence() or usual or POINT
    plain = rf"^(|NA|-?(0|[1-9]\d{{0,14}})([{notation.decimal}]\d+)?([eE][+-]?\d{{1,2}})?)$"
    if not _mask(pc.match_substring_regex(pa.array(labels, pa.string()), plain)).all():
        return None
    values = written.values(notation)
    return None if np.isnan(values).all() else values


def numbers_of(variable: CellVariable, usual: Notation | None = POINT) -> Floats:
    """Each cell's label as a number, or NaN."""
    labels = variable.labels if variable.value_codes is None else variable.value_codes
    if labels.dtype == object:
        written = NumberParser(labels)
        labels = written.values(written.notation(variable.name, usual))
    return variable.map_levels(labels.astype(float), np.nan)
