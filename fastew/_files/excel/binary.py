"""Look through the sheets of .xls and .xlsb for the error cells and zeros that calamine drops."""

import io
import struct
import zipfile
from collections.abc import Iterator
from typing import Any

from fastew._base.errors import import_extra
from fastew._files.excel.inspection import SheetFacts, linked_path, padded_digits

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
# The numbers of .xlsb's records.
_ROW, _ERROR_CELLS, _NUMBER_CELLS = 0, (3, 11), (2, 5, 9)
# The types of the records of an .xlsb file.
_FORMAT, _STYLE, _SHEET, _CELL_STYLES, _END_OF_CELL_STYLES = 44, 47, 156, 617, 618


def inspect_xls(data: bytes, name: str) -> SheetFacts:
    xlrd, facts = import_extra("xlrd", "excel"), SheetFacts()
    options = {"formatting_info": True, "on_demand": True, "ragged_rows": True}
    with xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options) as book:
        formats = (book.format_map.get(style.format_key) for style in book.xf_list)
        digits = [padded_digits(each.format_str if each else "") for each in formats]
        sheet = book.sheet_by_name(name)
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    facts.errors[row, column] = _ERRORS.get(sheet.cell_value(row, column), "#N/A")
                elif kind == xlrd.XL_CELL_NUMBER and digits[sheet.cell_xf_index(row, column)]:
                    facts.digits[row, column] = digits[sheet.cell_xf_index(row, column)]
    return facts


def inspect_xlsb(book: zipfile.ZipFile, name: str) -> SheetFacts:
    facts, digits, row = SheetFacts(), _padded_styles(book), 0
    sheets = (_texts(body, 8) for kind, body in _records(book, "xl/workbook.bin") if kind == _SHEET)
    link = next(link for link, own, *_ in sheets if own == name)
    for kind, body in _records(book, linked_path(book, "xl/_rels/workbook.bin.rels", link)):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", body)
        elif kind in _ERROR_CELLS or (digits and kind in _NUMBER_CELLS):
            column, style = struct.unpack_from("<II", body)
            if kind in _ERROR_CELLS:
                facts.errors[row, column] = _ERRORS.get(body[8], "#N/A")
            elif count := digits.get(style & 0xFFFFFF):
                facts.digits[row, column] = count
    return facts


def _padded_styles(book: zipfile.ZipFile) -> dict[int, int]:
    """The number of each style with a format such as 00000, and its digits."""
    codes: dict[bytes, str] = {}
    styles: list[int] = []
    for kind, body in _records(book, "xl/styles.bin") if "xl/styles.bin" in book.namelist() else ():
        if kind == _FORMAT:
            codes[body[:2]] = _texts(body, 2)[0]
        elif kind == _CELL_STYLES:  # any before were of named styles
            styles = []
        elif kind == _STYLE:
            styles.append(padded_digits(codes.get(body[2:4], "")))
        elif kind == _END_OF_CELL_STYLES:
            break
    return {at: count for at, count in enumerate(styles) if count}


def _records(book: zipfile.ZipFile, path: str) -> Iterator[tuple[int, bytes]]:
    """Each has its kind and its size, in seven bits to a byte, and then its body."""
    stream = io.BytesIO(book.read(path))

    def number() -> Any:
        found = shift = 0
        while byte := stream.read(1):
            found, shift = found | (byte[0] & 127) << shift, shift + 7
            if byte[0] < 128 or shift > 21:
                return found
        return None

    while (kind := number()) is not None:
        yield kind, stream.read(number())


def _texts(body: bytes, start: int) -> list[str]:
    """Those that fill the rest of a record. Each has its length, and then UTF-16."""
    found = []
    while start + 4 <= len(body):
        end = start + 4 + 2 * max(struct.unpack_from("<i", body, start)[0], 0)
        found.append(body[start + 4 : end].decode("utf-16-le", "replace"))
        start = end
    return found
