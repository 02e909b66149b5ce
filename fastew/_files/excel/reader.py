"""Read a sheet. For analysis its cells are text, so that they follow the rules of CSV."""

import datetime
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from fastew._base.errors import InputError, import_extra, listing, pluralise, quoted, warn
from fastew._columns.dialect import Dialect, usual_notation
from fastew._columns.missing import ERROR_CELLS, MISSING_MARKS, warn_of_errors
from fastew._columns.number_parsing import POINT, Notation
from fastew._files.contents import Contents, require_unpackable
from fastew._files.excel.binary import inspect_xls, inspect_xlsb
from fastew._files.excel.inspection import (
    SheetFacts,
    count_ods_errors,
    inspect_sheet,
    ods_shows_zeros,
)
from fastew._files.file import File
from fastew._files.header import PREVIEW_ROWS, find_header, named_columns, question_texts
from fastew._files.reader import Reader

MOST_CELLS = 30_000_000
_NUMERALS = re.compile(r"[-+]?[\d.,]+")
_POINT_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
# A sheet is read as a full rectangle, so one stray cell far away could take all the memory.
_SPARSE_AREA, _SPARSE_RATIO = 1_000_000, 200


class ExcelReader(Reader):
    """`cells` has each column's values as the sheet holds them, with "" for an empty cell."""

    format = "excel"

    def __init__(self, contents: Contents, file: File) -> None:
        rows = _read_sheet(contents, file.sheet)
        self._mark = "."
        preview = [[self._as_text(cell) for cell in row] for row in rows[:PREVIEW_ROWS]]
        header = find_header(preview, file.header_rows, contents.path)
        rows = [row for row in rows[header.end :] if not all(map(_is_blank, row))]
        columns = list(zip(*rows, strict=True)) or [()] * len(header.names)
        named = named_columns(
            header, {at for at, x in enumerate(columns) if not all(map(_is_blank, x))}
        )
        self.names, self.length = list(named.values()), len(rows)
        self.cells = {name: columns[at] for at, name in named.items()}
        self.codebook = question_texts(header, named)
        notation = Notation(file.decimal) if file.decimal else _notation(rows[:PREVIEW_ROWS])
        self.dialect, self._mark = Dialect(notation=notation), (notation or POINT).decimal

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        yield pa.table([self._texts(name) for name in names], names)

    def typed_batches(self) -> Iterator[pa.Table]:
        yield pa.table([self._typed(name) for name in self.names], self.names)

    def _texts(self, name: str) -> pa.Array:
        return pa.array(map(self._as_text, self.cells[name]), pa.large_string())

    def _typed(self, name: str) -> pa.Array:
        """A column keeps its cells' type if they share one, and is otherwise text."""
        cells = self.cells[name]
        values = [
            None if isinstance(x, str) and x.strip().lower() in MISSING_MARKS else x for x in cells
        ]
        kinds = {type(value) for value in values if value is not None}
        if str in kinds or not any(kinds <= same for same in _SAME_KINDS):
            return pa.array([self._as_text(cell) or None for cell in cells], pa.large_string())
        warn_of_errors(
            name, Counter(x for x in cells if isinstance(x, str) and x.lower() in ERROR_CELLS)
        )
        if kinds == {datetime.date, datetime.datetime}:
            return pa.array([value and pd.Timestamp(value) for value in values], pa.timestamp("us"))
        column = pa.array(values, pa.float64() if kinds <= {int, float} else None)
        with suppress(pa.ArrowInvalid):
            return (
                column.cast(pa.int64()) if kinds <= {int, float} and _are_exact(values) else column
            )
        return column

    def _as_text(self, cell: object) -> str:
        if isinstance(cell, bool):
            return str(cell).upper()
        if isinstance(cell, float):
            return (
                str(int(cell))
                if cell.is_integer() and abs(cell) < 1e21
                else str(cell).replace(".", self._mark)
            )
        return str(cell)


_SAME_KINDS: list[set[type]] = [
    {int, float},
    {bool},
    {datetime.date, datetime.datetime},
    {datetime.time},
    {datetime.timedelta},
]


def _are_exact(numbers: Iterable[Any]) -> bool:
    return all(number is None or abs(number) < 1e15 for number in numbers)


def _is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _notation(rows: Sequence[Sequence[object]]) -> Notation | None:
    """Only numbers that were typed as text can be ambiguous, and only they can settle it."""
    typed = [
        [x if isinstance(x, str) and _NUMERALS.fullmatch(x) else "" for x in row] for row in rows
    ]
    doubtful = any(_POINT_GROUPED.fullmatch(text) for row in typed for text in row)
    return usual_notation(typed, "\t") or (None if doubtful else POINT)


def _read_sheet(contents: Contents, chosen: str | None) -> list[list[Any]]:
    """The chosen sheet, or the first that is visible and has cells."""
    calamine, path = import_extra("python_calamine", "excel"), contents.path
    data = contents.read()
    archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
    if archive:
        require_unpackable(path, sum(member.file_size for member in archive.infolist()))
    is_xml = archive and "xl/workbook.xml" in archive.namelist()
    with calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
        if chosen is not None and chosen not in book.sheet_names:
            raise InputError(f"{path} has no sheet {chosen!r}, only {quoted(book.sheet_names)}.")
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.name == chosen
            or (
                chosen is None
                and sheet.visible == calamine.SheetVisibleEnum.Visible
                and sheet.typ == calamine.SheetTypeEnum.WorkSheet
            )
        ]
        found: dict[str, list[list[Any]]] = {}
        for name in names:
            facts = inspect_sheet(archive, name) if archive and is_xml else SheetFacts()
            if found and facts.filled:
                found[name] = []
                continue
            _require_room(path, name, facts.corner, facts.filled)
            sheet = book.get_sheet_by_name(name)
            if sheet.end and found:
                found[name] = []
            elif sheet.end:
                _require_room(path, name, sheet.end, None)
                facts = facts if is_xml else _other_facts(data, archive, name, path)
                found[name] = _as_shown(sheet.to_python(skip_empty_area=False), facts, path)
    if len(found) > 1:
        warn(
            f"{path} has the sheets {quoted(found)}, and the first was read. Choose one with "
            f"'{path.name}#SHEET' on the command line, or fastew.File(path, sheet=...)."
        )
    return next(iter(found.values()), [])


def _other_facts(data: bytes, archive: zipfile.ZipFile | None, name: str, path: Path) -> SheetFacts:
    """For the formats besides .xlsx. A sheet that cannot be looked through is still read."""
    try:
        if archive is None:
            return inspect_xls(data, name)
        if "xl/workbook.bin" in archive.namelist():
            return inspect_xlsb(archive, name)
    except Exception as error:
        warn(f"Any error cells of {path} are read as missing, and leading zeros lost. {error}")
        return SheetFacts()
    if errors := count_ods_errors(archive):
        warn(f"{path} has {pluralise(errors, 'error cell')}, read as missing. Check its formulas.")
    if ods_shows_zeros(archive):
        warn(f"{path} shows numbers with leading zeros, which are lost. Save it as .xlsx.")
    return SheetFacts()


def _require_room(path: Path, name: str, corner: tuple[int, int], filled: int | None) -> None:
    """A sheet is read as one rectangle, which a stray cell can make vast."""
    rows, columns = corner[0] + 1, corner[1] + 1
    is_sparse = filled is not None and rows * columns > max(_SPARSE_AREA, _SPARSE_RATIO * filled)
    if is_sparse or rows * columns > MOST_CELLS:
        problem = "is nearly empty" if is_sparse else f"is over the limit of {MOST_CELLS:,} cells"
        raise InputError(
            f"The sheet {name!r} of {path} reaches row {rows:,} and column {columns:,}, and "
            f"{problem}. Delete any stray cell (Ctrl+End finds it), or save the table as CSV."
        )


def _as_shown(rows: list[list[Any]], facts: SheetFacts, path: Path) -> list[list[Any]]:
    """The rows from the first that has a value, with error cells and leading zeros put back."""
    for (row, column), digits in facts.digits.items():
        value = rows[row][column] if row < len(rows) and column < len(rows[row]) else None
        if type(value) in (int, float) and value is not None and value % 1 == 0 and value >= 0:
            rows[row][column] = f"{int(value):0{digits}}"
    for (row, column), error in facts.errors.items():
        rows += [[""] * len(rows[0]) for _ in range(row + 1 - len(rows))]
        for each in rows if column >= len(rows[0]) else ():
            each += [""] * (column + 1 - len(each))
        rows[row][column] = error if error.lower() in ERROR_CELLS else "#N/A"
    if facts.uncomputed:
        warn(
            f"{path} has {pluralise(len(facts.uncomputed), 'formula')} with no stored result "
            f"({listing(facts.uncomputed, 4)}), read as missing. Open it in a spreadsheet and "
            "save it."
        )
    return list(itertools.dropwhile(lambda row: all(map(_is_blank, row)), rows))
