"""Look through a sheet's XML for what calamine does not report, or could not survive."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from xml.etree import ElementTree

_CELL = rb"<(?:\w+:)?c\s"
_PLACE = rb'(?=[^>]*?\br="([A-Z]+)(\d+)")'
_FILLED = re.compile(_CELL + _PLACE + rb"[^>]*[^/]>(?!</)")
_ERROR = re.compile(
    _CELL + _PLACE + rb'[^>]*?\bt="e"[^>]*>(?:(?!</(?:\w+:)?c>).)*?v>(#[^<]*)<', re.DOTALL
)
_FORMULA = rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)"
_NO_VALUE = rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></(?:\w+:)?v>)?</(?:\w+:)?c>"
_NO_RESULT = re.compile(_CELL + _PLACE + rb'(?![^>]*\bt="str")[^>]*>' + _FORMULA + _NO_VALUE)
_Place = tuple[int, int]


@dataclass
class SheetFacts:
    """Places are rows and columns from 0."""

    filled: int = 0
    corner: _Place = (0, 0)  # the last row and the last column that have a value
    errors: dict[_Place, str] = field(default_factory=dict)
    uncomputed: list[str] = field(default_factory=list)  # formulas with no stored result
    digits: dict[_Place, int] = field(default_factory=dict)  # of numbers shown with leading zeros


def inspect_sheet(book: zipfile.ZipFile, name: str) -> SheetFacts:
    facts, padded = SheetFacts(), _zero_padded_styles(book)
    styled = re.compile(_CELL + _PLACE + rb'[^>]*?\bs="(' + b"|".join(padded) + rb')"')
    for text in _whole_rows(book, _sheet_path(book, name)):
        if places := _FILLED.findall(text):
            facts.filled += len(places)
            last = _place(
                max({letters for letters, _ in places}, key=lambda x: (len(x), x)), places[-1][1]
            )
            facts.corner = max(facts.corner[0], last[0]), max(facts.corner[1], last[1])
        if b't="e"' in text:
            facts.errors |= {_place(*at): error.decode() for *at, error in _ERROR.findall(text)}
        if re.search(rb"[<:]f[ >]", text):
            facts.uncomputed += [b"".join(at).decode() for at in _NO_RESULT.findall(text)]
        if padded:
            facts.digits |= {_place(*at): padded[style] for *at, style in styled.findall(text)}
    return facts


def _place(letters: bytes, row: bytes) -> _Place:
    return int(row) - 1, reduce(
        lambda number, letter: 26 * number + letter - ord("@"), letters, 0
    ) - 1


def _whole_rows(book: zipfile.ZipFile, path: str) -> Iterator[bytes]:
    rest = b""
    with book.open(path) as stream:
        while block := stream.read(1 << 22):
            text, mark, rest = (rest + block).rpartition(b"row>")
            yield text + mark


def _sheet_path(book: zipfile.ZipFile, name: str) -> str:
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    return linked_path(book, "xl/_rels/workbook.xml.rels", link)


def linked_path(book: zipfile.ZipFile, listing: str, link: str) -> str:
    links = ElementTree.fromstring(book.read(listing))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _zero_padded_styles(book: zipfile.ZipFile) -> dict[bytes, int]:
    """The number of each style with a format such as 00000, and its digits."""
    if "xl/styles.xml" not in book.namelist():
        return {}
    styles = ElementTree.fromstring(book.read("xl/styles.xml"))
    codes = {
        each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind(".//{*}numFmt")
    }
    formats = (
        codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf")
    )
    return {b"%d" % at: n for at, n in enumerate(map(padded_digits, formats)) if n}


def padded_digits(number_format: str) -> int:
    """The digits of a format such as 00000, and 0 for any other."""
    return len(number_format) if re.fullmatch("00+", number_format) else 0


def count_ods_errors(book: zipfile.ZipFile) -> int:
    return sum(text.count(b'value-type="error"') for text in _whole_rows(book, "content.xml"))


def ods_shows_zeros(book: zipfile.ZipFile) -> bool:
    """Whether some number is shown with a leading zero."""
    cell = re.compile(rb'value-type="float"[^>]*>\s*<text:p>0\d+<')
    return any(map(cell.search, _whole_rows(book, "content.xml")))
