"""Tables as an Excel workbook: linked contents, one sheet of tables, and the method."""

import math
from functools import cache
from pathlib import Path
from typing import Any

from fastew._files.excel.writer import new_workbook, write_label
from fastew._tables.layout import Layout, Line

_BLUE, _PALE = "#1F6FB2", "#EAF2F9"
_LABEL_WIDTH, _CELL_WIDTH = 44, 11
_COLUMNS_A_PAGE, _POINTS_A_PAGE, _LINE = 14, 430, 15
_HEADER_ROWS = 3


def write_workbook(layout: Layout, path: Path) -> None:
    """Text is only ever written as a string, so no label becomes a formula or a link."""
    with new_workbook(path, nan_inf_to_errors=True) as book:
        style = cache(lambda **given: book.add_format({"valign": "top", "font_size": 10, **given}))
        contents, sheet, method = (
            book.add_worksheet(name) for name in ("Contents", "Tables", "Method")
        )
        for each in (contents, sheet, method):
            each.hide_gridlines(2)
            each.set_paper(9)
            each.set_footer("&L&A&RPage &P of &N")
        _header(sheet, layout, style)
        starts = _tables(sheet, layout, style)
        contents.set_column(0, 0, 12)
        contents.set_column(1, 1, 100)
        method.set_column(0, 0, 100)
        for page, title in ((contents, "Contents"), (method, "Method")):
            page.fit_to_pages(1, 0)
            write_label(page, 0, 0, title, style(bold=True, font_size=14))
        for row, (title, start) in enumerate(starts, 2):
            link = style(font_color=_BLUE, underline=1)
            contents.write_url(row, 0, f"internal:Tables!A{start + 1}", link, f"Table {row - 1}")
            write_label(contents, row, 1, title, style(text_wrap=True))
            contents.set_row(row, _height(title, 100))
        for row, note in enumerate(layout.notes, 2):
            write_label(method, row, 0, note, style(text_wrap=True))
            method.set_row(row, _height(note, 100) + _LINE)


def _height(text: str, width: float) -> float:
    return _LINE * math.ceil(max(len(text), 1) / width)


def _header(sheet: Any, layout: Layout, style: Any) -> None:
    look = {
        "bold": True,
        "align": "center",
        "text_wrap": True,
        "bg_color": _BLUE,
        "font_color": "white",
    }
    column = 1
    for heading, count in layout.spans:
        if count > 1:
            sheet.merge_range(0, column, 0, column + count - 1, "", style(**look, left=1))
        write_label(sheet, 0, column, heading, style(**look, left=1))
        column += count
    for column, ((_, label), letter) in enumerate(layout.columns.items(), 1):
        write_label(sheet, 1, column, str(label), style(**look))
        write_label(sheet, 2, column, letter, style(**look | {"bold": False}))
    for row in range(_HEADER_ROWS):
        sheet.write_blank(row, 0, None, style(**look))
    sheet.set_row(0, max(_height(heading, count * _CELL_WIDTH) for heading, count in layout.spans))
    sheet.set_row(1, max(_height(str(label), _CELL_WIDTH - 2) for _, label in layout.columns))
    sheet.set_column(0, 0, _LABEL_WIDTH)
    sheet.set_column(1, len(layout.columns), _CELL_WIDTH)
    sheet.freeze_panes(_HEADER_ROWS, 1)
    sheet.repeat_rows(0, _HEADER_ROWS - 1)
    sheet.repeat_columns(0)
    sheet.set_landscape()
    sheet.fit_to_pages(math.ceil(len(layout.columns) / _COLUMNS_A_PAGE), 0)


def _tables(sheet: Any, layout: Layout, style: Any) -> list[tuple[str, int]]:
    """Returns each table's wording and first row."""
    row, used, breaks, starts = _HEADER_ROWS, 0.0, [], []
    last, has_letters = min(len(layout.columns), _COLUMNS_A_PAGE), len(layout.columns) > 1
    width = _LABEL_WIDTH + _CELL_WIDTH * last
    for number, (wording, lines) in enumerate(layout.questions, 1):
        title = f"{number}. {wording}"
        height = _height(title, width) + _LINE * (3 + len(lines) * (1 + has_letters))
        # A wide page is printed smaller, and so holds more.
        if used and used + height > _POINTS_A_PAGE * max(width / 88, 1):
            breaks.append(row)
            used = 0
        used += height
        starts.append((wording, row))
        heading = style(bold=True, text_wrap=True, bg_color=_PALE)
        sheet.merge_range(row, 0, row, last, "", heading)
        write_label(sheet, row, 0, title, heading)
        sheet.set_row(row, _height(title, width) + 2)
        row = _bases(sheet, row + 1, lines[0], style)
        for line in lines:
            row = _line(sheet, row, line, style, has_letters)
        row += 1
    sheet.set_h_pagebreaks(breaks[:1000])
    return starts


def _bases(sheet: Any, row: int, line: Line, style: Any) -> int:
    look = {"italic": True, "font_color": "#555555"}
    for at, (label, name) in enumerate((("Unweighted base", "n"), ("Effective base", "ess"))):
        write_label(sheet, row + at, 0, label, style(**look))
        for column, cell in enumerate(line.cells, 1):
            pattern = '#,##0"*"' if at and (cell is None or cell.small_base) else "#,##0"
            sheet.write_number(
                row + at,
                column,
                getattr(cell, name, 0),
                style(**look, align="center", num_format=pattern),
            )
    return row + 2


def _line(sheet: Any, row: int, line: Line, style: Any, has_letters: bool) -> int:
    bold = line.kind != "share"
    pattern = "0%" if line.is_share else f"#,##0.{'0' * line.decimals}".removesuffix(".")
    write_label(sheet, row, 0, line.label, style(text_wrap=True, bold=bold))
    sheet.set_row(row, _height(line.label, _LABEL_WIDTH + 4))
    for column, cell in enumerate(line.cells, 1):
        if cell is not None:
            colour = "#888888" if cell.small_base else "black"
            sheet.write_number(
                row,
                column,
                cell.estimate,
                style(num_format=pattern, align="center", bold=bold, font_color=colour),
            )
            if cell.letters:
                write_label(
                    sheet,
                    row + 1,
                    column,
                    cell.letters,
                    style(align="center", font_color=_BLUE, font_size=8, shrink=True),
                )
    return row + 1 + has_letters
