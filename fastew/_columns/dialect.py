"""How a table of text was written."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from fastew._columns.number_parsing import COMMA, POINT, Notation, NumberParser


@dataclass(frozen=True)
class Dialect:
    """The delimiter and the number notation of a text file or a sheet."""

    delimiter: str = ","
    notation: Notation | None = None  # None when the file gives no sign either way


def usual_notation(rows: Sequence[Sequence[str]], delimiter: str) -> Notation | None:
    """The notation that the columns of numbers in a file's first rows agree on."""
    shown, has_points = set(), False
    for column in itertools.zip_longest(*rows, fillvalue=""):
        texts = set(column)
        if any("." in text or "," in text for text in texts):
            parser = NumberParser("", texts)
            has_points |= any(re.fullmatch(r"\s*-?\d+\.\d+\s*", text) for text in texts)
            # Semicolons are chosen for the sake of decimal commas. Elsewhere 1,2 may be a list.
            has_halves = delimiter != "," and any(text.startswith("0,") for text in texts)
            if delimiter == ";" or has_halves or not parser.could_be_lists:
                shown.add(parser.evidence())
    shown.discard(None)
    if delimiter == ",":
        return COMMA if shown == {COMMA} and not has_points else POINT
    return shown.pop() if len(shown) == 1 else None
