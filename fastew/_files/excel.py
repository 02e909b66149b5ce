"""Spreadsheets, read as text tables so that they follow the same rules as CSV."""

import re
from pathlib import Path

import pyarrow as pa

from fastew._base.errors import InputError, import_extra, quoted, warn
from fastew._columns.dialect import Dialect, filled, header_position
from fastew._columns.number_parsing import POINT, Notation
from fastew._columns.table import Table
from fastew._files.file import File
from fastew._files.text import text_table, usual_notation

_NUMERALS = re.compile(r"[-+]?[\d.,]+")
_POINT_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def read_excel(path: Path, file: File) -> Table:
    with import_extra("python_calamine", "excel").CalamineWorkbook.from_path(path) as book:
        if file.sheet is not None and file.sheet not in book.sheet_names:
            raise InputError(
                f"{path} has no sheet {file.sheet!r}, only {quoted(book.sheet_names)}."
            )
        names = book.sheet_names if file.sheet is None else [file.sheet]
        sheets = {
            name: rows for name in names if (rows := book.get_sheet_by_name(name).to_python())
        }
    if len(sheets) > 1:
        warn(
            f"{path} has the sheets {quoted(sheets)}, and the first was read. Choose one with "
            f"'{path.name}#SHEET' on the command line, or fastew.File(path, sheet=...)."
        )
    cells: list[list[object]] = next(iter(sheets.values()), [])
    notation = _notation(cells, file.decimal)
    rows = [[_as_text(cell, (notation or POINT).decimal) for cell in row] for row in cells]
    if not any(map(filled, rows)):
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    at = header_position(rows[:500])
    header = rows[at]
    columns = [
        pa.array([row[i] for row in rows[at + 1 :]], pa.string()) for i in range(len(header))
    ]
    return text_table(columns, Dialect(notation=notation, header=tuple(header)))


def _notation(cells: list[list[object]], decimal: str | None) -> Notation | None:
    """Only numbers that were typed as text can be ambiguous, and only they can settle it."""
    typed = [
        [x if isinstance(x, str) and _NUMERALS.fullmatch(x) else "" for x in row] for row in cells
    ]
    doubtful = any(_POINT_GROUPED.fullmatch(text) for row in typed for text in row)
    return usual_notation(typed, decimal) or (None if doubtful else POINT)


def _as_text(cell: object, decimal: str) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell).replace(".", decimal)
    return str(cell)
