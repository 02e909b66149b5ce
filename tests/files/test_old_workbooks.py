"""Error cells and leading zeros in the workbooks that are not .xlsx."""

import struct
import sys
import zipfile

import pytest
import xlwt

from fastew import FastewWarning, Survey

ROWS = [(2134, 1), (10001, None), (501, 3), (7, None)]  # None is #DIV/0!


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Answers")
    for column, name in enumerate(["zip", "y"]):
        sheet.write(0, column, name)
    for row, (code, y) in enumerate(ROWS, 1):
        sheet.write(row, 0, code, xlwt.easyxf(num_format_str="00000"))
        if y is None:
            sheet.row(row).set_cell_error(1, "#DIV/0!")
        else:
            sheet.write(row, 1, y)
    book.save(path)


def record(kind, *body):
    head = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
    return head + bytes([len(data := b"".join(body))]) + data


def text(words):
    return struct.pack("<I", len(words)) + words.encode("utf-16-le")


def write_xlsb(path):
    """The least that Microsoft's [MS-XLSB] asks of such a file."""
    cells = [record(0, bytes(17))]
    cells += [record(6, struct.pack("<II", at, 0), text(x)) for at, x in enumerate(["zip", "y"])]
    for row, (code, y) in enumerate(ROWS, 1):
        cells += [record(0, struct.pack("<I13x", row)), record(5, struct.pack("<IId", 0, 1, code))]
        error = record(3, struct.pack("<IIB", 1, 0, 7))
        cells.append(error if y is None else record(5, struct.pack("<IId", 1, 0, y)))
    area = record(148, struct.pack("<4I", 0, len(ROWS), 0, 1))
    styles = [record(615, struct.pack("<I", 1)), record(44, struct.pack("<H", 164), text("00000"))]
    styles += [record(616), record(617, struct.pack("<I", 2))]
    styles += [*(record(47, struct.pack("<HH12x", 0, at)) for at in (0, 164)), record(618)]
    sheet = record(156, struct.pack("<II", 0, 1), text("rId1"), text("Answers"))
    parts = {
        "workbook.bin": [record(131), record(143), sheet, record(144), record(132)],
        "styles.bin": styles,
        "worksheets/sheet1.bin": [record(129), area, record(145), *cells, record(146), record(130)],
        "_rels/workbook.bin.rels": [
            b'<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin" Type="http://'
            b'schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet"/>'
            b"</Relationships>"
        ],
    }
    with zipfile.ZipFile(path, "w") as book:
        for name, records in parts.items():
            book.writestr(f"xl/{name}", b"".join(records))


@pytest.mark.parametrize(("path", "write"), [("t.xls", write_xls), ("t.xlsb", write_xlsb)])
def test_as_in_xlsx(path, write):
    write(path)
    with pytest.warns(FastewWarning, match="2 error cells"):
        assert Survey(path).mean("y")[["estimate", "n"]].to_numpy().tolist() == [[2, 2]]
        assert Survey(path).attach()["zip"].tolist() == ["02134", "10001", "00501", "00007"]


def test_without_xlrd_the_loss_is_told(monkeypatch):
    write_xls("t.xls")
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.warns(FastewWarning, match=r"error cells of t.xls .* leading zeros lost.*'excel'"):
        assert Survey("t.xls").mean("y")["n"].item() == 2


def test_an_open_document_tells_of_its_zeros():
    cells = [
        'office:value-type="string"><text:p>zip',
        'office:value-type="float" office:value="7"><text:p>007',
    ]
    rows = "".join(
        f"<table:table-row><table:table-cell {cell}</text:p></table:table-cell></table:table-row>"
        for cell in cells
    )
    with zipfile.ZipFile("t.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    with pytest.warns(FastewWarning, match="leading zeros, which are lost"):
        assert Survey("t.ods").attach()["zip"].item() == 7
