"""How a text table was written, and where in it the table starts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from fastew._columns.number_parsing import Notation


@dataclass(frozen=True)
class Dialect:
    """The delimiter, encoding and number notation of a text table, and its header."""

    delimiter: str = ","
    notation: Notation | None = None  # None when the file gives no sign either way
    encoding: str = "utf-8"
    lines_before_data: int = 1
    header: tuple[str, ...] = ()


def filled(row: Sequence[str]) -> int:
    return sum(1 for field in row if field.strip())


def usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of fields among rows that are not blank, and how many rows have it."""
    widths = Counter(len(row) for row in rows if filled(row))
    return max(widths.items(), key=lambda item: (item[1], item[0]), default=(0, 0))


def header_position(rows: Sequence[Sequence[str]]) -> int:
    """The first row that names most of the columns in use. Titles and notes name one or two."""
    width = usual_width(rows)[0]
    in_use = len({at for row in rows for at, field in enumerate(row[:width]) if field.strip()})
    for at, row in enumerate(rows):
        if len(row) >= in_use and 2 * filled(row) > in_use and not row[0].startswith("# "):
            return at
    return next(at for at, row in enumerate(rows) if filled(row))
