"""Write a table as one sheet. Text is always written as text, so none of it runs as a formula."""

import datetime
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from fastew._base.errors import InputError
from fastew._files.storable import Capacity, cannot_hold, milliseconds, storable, value_texts

# Excel's own limits.
MOST_ROWS, MOST_SHEET_COLUMNS, LONGEST_CELL = 1_048_576, 16_384, 32_767
_CAPACITY = Capacity(
    "Excel", 10**15 - 1, sys.float_info.max, has_clock=True, first_day="1900-03-01"
)
_FORMATS = {
    datetime.date: "yyyy-mm-dd",
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


class _AllDigits(float):
    """XlsxWriter would round a number to 16 digits, and a double can have 17."""

    def __format__(self, specification: str) -> str:
        return repr(float(self)).removesuffix(".0")


@contextmanager
def new_workbook(path: Path, **options: Any) -> Iterator[Any]:
    import xlsxwriter

    with tempfile.TemporaryDirectory(prefix="fastew-") as scratch:
        book = xlsxwriter.Workbook(str(path), {"tmpdir": scratch, "use_zip64": True, **options})
        try:
            yield book
        finally:
            try:
                book.close()
            except xlsxwriter.exceptions.FileCreateError as error:
                raise error.args[0] from error


def require_sheet_room(rows: int, columns: int) -> None:
    if rows >= MOST_ROWS or columns > MOST_SHEET_COLUMNS:
        raise InputError(
            f"A sheet holds {MOST_ROWS - 1:,} records and {MOST_SHEET_COLUMNS:,} columns, and the "
            f"table has {rows:,} and {columns:,}. Write CSV or Parquet."
        )


def cell_values(name: str, column: pa.ChunkedArray) -> list[Any]:
    """The column as values that a sheet holds exactly."""
    values = storable(name, column, _CAPACITY)
    is_safe = not pa.types.is_duration(values.type) or not (milliseconds(values) < 0).any()
    return (values if is_safe else value_texts(name, column, "Excel")).to_pylist()


def write_excel(columns: Mapping[str, Sequence[Any]], path: Path) -> None:
    with new_workbook(path, constant_memory=True) as book:
        sheet, bold = book.add_worksheet("data"), book.add_format({"bold": True})
        formats = {kind: book.add_format({"num_format": shown}) for kind, shown in _FORMATS.items()}
        sheet.freeze_panes(1, 0)
        names = list(columns)
        for at, (name, values) in enumerate(columns.items()):
            has_times = any(isinstance(value, datetime.date) for value in values[:100])
            sheet.set_column(at, at, 19 if has_times else min(max(len(name) + 2, 10), 40))
            write_label(sheet, 0, at, name, bold)
        for row, cells in enumerate(zip(*columns.values(), strict=True), 1):
            for at, value in enumerate(cells):
                if isinstance(value, str):
                    if len(value) > LONGEST_CELL:
                        raise cannot_hold(
                            "Excel", names[at], f"a text of over {LONGEST_CELL:,} characters"
                        )
                    if value:
                        write_label(sheet, row, at, value)
                elif isinstance(value, bool):
                    sheet.write_boolean(row, at, value)
                elif isinstance(value, int | float):
                    sheet.write_number(row, at, _AllDigits(value))
                elif value is not None:
                    kind = next(kind for kind in type(value).__mro__ if kind in formats)
                    sheet.write_datetime(row, at, value, formats[kind])


def write_label(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    """XlsxWriter takes a text between <r> and </r> for its own markup, unless it is in pieces."""
    if text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)
