"""Give a column of text a type for another format, where its values survive that."""

import math
from decimal import Decimal
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError
from fastew._columns.missing import ERROR_CELLS, MISSING_MARKS, TAGGED, is_among
from fastew._columns.number_parsing import COMMA, POINT, Notation, NumberParser, parse_numbers

_MOST_CODES = 1 << 16
_NO_VALUE = MISSING_MARKS | {"na", "nan"}
_EXACT_DIGITS = 15  # which any double gives back


class TextType:
    """Sees a whole column, and then converts it piece by piece.

    It becomes numbers only if each is plainly written in the file's notation, with no leading zero
    and no digit that a double would lose, and if no two texts become one number.
    """

    def __init__(self, name: str, usual: Notation | None) -> None:
        self._usual, self._parser = usual, NumberParser(name)
        self._marks = {POINT, COMMA}  # the notations in which every text so far is plain
        self._is_whole, self._has_values = True, False
        self._codes: set[str] | None = set()  # the distinct texts, until there are too many
        self.has_tags = False

    def see(self, piece: pa.ChunkedArray) -> None:
        if not self._marks:
            return
        texts = piece.unique()
        self.has_tags |= bool(pc.any(is_among(texts, TAGGED | ERROR_CELLS)).as_py())
        texts = texts.filter(pc.invert(is_among(texts, _NO_VALUE)))
        self._has_values |= len(texts) > 0
        if not _all_match(texts, r"^(0|-?[1-9]\d{0,14})$"):
            self._is_whole = False
            self._marks = {notation for notation in self._marks if _are_plain(texts, notation)}
            self._parser.see(texts)
        if self._codes is not None:
            self._codes.update(texts[: _MOST_CODES + 1].to_pylist())
            self._codes = self._codes if len(self._codes) <= _MOST_CODES else None

    @cached_property
    def notation(self) -> Notation | None:
        """How its numbers are written, or None if it stays text."""
        if not self._has_values or not self._marks:
            return None
        if self._is_whole:
            return POINT
        try:
            notation = self._parser.notation(self._usual)
        except InputError:  # it is ambiguous
            return None
        if notation not in self._marks or not self._parser.suits(self._usual):
            return None
        numbers = parse_numbers(pa.array(sorted(self._codes or ()), pa.string()), notation)
        return notation if len(np.unique(numbers)) == len(numbers) else None

    def convert(self, piece: pa.ChunkedArray) -> pa.ChunkedArray:
        if self.notation is None:
            return pc.if_else(pc.equal(piece, ""), pa.scalar(None, piece.type), piece)
        numbers = pa.chunked_array(
            [pa.array(parse_numbers(piece.combine_chunks(), self.notation), from_pandas=True)]
        )
        return numbers.cast(pa.int64()) if self._is_whole else numbers


def _all_match(texts: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(texts, pattern), min_count=0).as_py())


def _are_plain(texts: pa.Array, notation: Notation) -> bool:
    whole, mark = r"-?(0|[1-9]\d{0,14})", f"[{notation.decimal}]"
    # An exponent needs its sign, since 12E3 is more likely a code.
    if not _all_match(texts, rf"^{whole}({mark}\d+)?([eE][+-]\d{{1,3}})?$"):
        return False
    long = texts.filter(pc.greater(pc.binary_length(texts), _EXACT_DIGITS + 1))
    long = pc.replace_substring(long, ",", ".")
    numbers = long.cast(pa.float64())
    differs = pc.not_equal(numbers.cast(pa.large_string()), long.cast(pa.large_string()))
    doubtful = [
        *long.filter(differs).to_pylist(),
        *texts.filter(pc.match_substring_regex(texts, r"[eE].\d{3}")).to_pylist(),
    ]
    return all(_survives(text.replace(",", ".")) for text in doubtful)


def _survives(text: str) -> bool:
    """Whether the nearest double gives these digits back."""
    exact, number = Decimal(text), float(text)
    digits = len(exact.normalize().as_tuple().digits)
    return math.isfinite(number) and Decimal(f"{number:.{digits - 1}e}") == exact
