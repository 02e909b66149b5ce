"""Tables as an Excel workbook: linked contents, one sheet of tables, and the method."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

from fastew._files.excel.writer import new_workbook, write_label
from fastew._tables.layout import Base, Layout, Line, Table

_BLUE, _PALE, _GREY = "#1F6FB2", "#EAF2F9", "#555555"
# Widths are in characters, and heights in points.
_LABEL_WIDTH, _CELL_WIDTH, _TEXT_WIDTH = 44, 11, 88
_LINE, _LETTERS_LINE, _TALLEST_ROW = 14, 11, 409
# What a landscape A4 page holds at full size, even in a wide font, and the most legible columns.
_PAGE_WIDTH, _PAGE_HEIGHT, _COLUMNS_A_PAGE = 102, 480, 15
_HEADER_ROWS, _A4, _MOST_BREAKS = 3, 9, 1000

Style = Callable[..., Any]


def write_workbook(layout: Layout, path: Path) -> None:
    """Text is only ever written as a string, so no label becomes a formula or a link."""
    with new_workbook(path, nan_inf_to_errors=True) as book:
        book.set_properties({"title": layout.title})
        style = cache(lambda **given: book.add_format({"valign": "top", "font_size": 10, **given}))
        contents, sheet, method = map(book.add_worksheet, ("Contents", "Tables", "Method"))
        for each in (contents, sheet, method):
            each.hide_gridlines(2)
            each.set_paper(_A4)
            each.set_margins(0.5, 0.5, 0.6, 0.7)
            each.set_footer("&L&A&RPage &P of &N")
        tables = layout.tables()
        starts = _tables(sheet, layout, tables, style, _header(sheet, layout, style))
        _contents(contents, layout.title, tables, starts, style)
        _method(method, layout, style)


def _height(text: str, width: float, line: float = _LINE) -> float:
    """Of wrapped text. A spreadsheet does not work it out when it opens or prints a file."""
    lines = sum(len(textwrap.wrap(part, int(width))) or 1 for part in text.split("\n"))
    return min(line * lines, _TALLEST_ROW)


def _contents(
    sheet: Any, title: str, tables: Sequence[Table], starts: Sequence[int], style: Style
) -> None:
    sheet.set_column(0, 0, _CELL_WIDTH)
    sheet.set_column(1, 1, _TEXT_WIDTH - _CELL_WIDTH)
    sheet.fit_to_pages(1, 0)
    _across(sheet, 0, 1, title, style(bold=True, font_size=14, text_wrap=True))
    sheet.set_row(0, _height(title, 0.65 * _TEXT_WIDTH, 1.5 * _LINE))
    link = style(font_color=_BLUE, underline=1)
    for row, (table, start) in enumerate(zip(tables, starts, strict=True), 2):
        sheet.write_url(row, 0, f"internal:Tables!A{start + 1}", link, f"Table {row - 1}")
        write_label(sheet, row, 1, table.wording, style(text_wrap=True))
        sheet.set_row(row, _height(table.wording, _TEXT_WIDTH - _CELL_WIDTH))


def _method(sheet: Any, layout: Layout, style: Style) -> None:
    # Two columns, since a lone one that is wider than the page is cut off and not shrunk.
    sheet.set_column(0, 1, _TEXT_WIDTH / 2)
    sheet.fit_to_pages(1, 0)
    write_label(sheet, 0, 0, "Method", style(bold=True, font_size=14))
    _across(sheet, 1, 1, layout.title, style(font_color=_GREY, text_wrap=True))
    sheet.set_row(1, _height(layout.title, _TEXT_WIDTH) + _LINE)
    # A row cannot be taller than about 29 lines, so a long paragraph takes several.
    parts = [part for note in layout.notes for part in textwrap.wrap(note, 20 * _TEXT_WIDTH)]
    for row, part in enumerate(parts, 2):
        _across(sheet, row, 1, part, style(text_wrap=True))
        sheet.set_row(row, _height(part, _TEXT_WIDTH) + _LINE)


def _across(sheet: Any, row: int, last: int, text: str, style: Any, first: int = 0) -> None:
    """In the merged cells from `first` to `last`."""
    if last > first:
        sheet.merge_range(row, first, row, last, "", style)
    write_label(sheet, row, first, text, style)


def _header(sheet: Any, layout: Layout, style: Style) -> float:
    """The rows that head every page. Returns their height."""
    look = {"bold": True, "text_wrap": True, "bg_color": _BLUE, "font_color": "white"}
    write_label(sheet, 0, 0, layout.title, style(**look))
    column = 1
    for heading, count in layout.spans:
        _across(
            sheet, 0, column + count - 1, heading, style(**look, align="center", left=1), column
        )
        column += count
    for column, (label, letter) in enumerate(layout.column_labels, 1):
        write_label(sheet, 1, column, label, style(**look, align="center"))
        write_label(sheet, 2, column, letter, style(**look | {"bold": False}, align="center"))
    for row in range(1, _HEADER_ROWS):
        sheet.write_blank(row, 0, None, style(**look))
    widths = [(layout.title, _LABEL_WIDTH), *((x, n * _CELL_WIDTH) for x, n in layout.spans)]
    heights = [
        max(_height(text, width - 1) for text, width in widths),
        max(_height(label, _CELL_WIDTH - 1) for label, _ in layout.column_labels),
        _LINE,
    ]
    for row, height in enumerate(heights):
        sheet.set_row(row, height)
    sheet.set_column(0, 0, _LABEL_WIDTH)
    sheet.set_column(1, len(layout.columns), _CELL_WIDTH)
    sheet.freeze_panes(_HEADER_ROWS, 1)
    sheet.repeat_rows(0, _HEADER_ROWS - 1)
    sheet.repeat_columns(0)
    return sum(heights)


def _tables(
    sheet: Any, layout: Layout, tables: Sequence[Table], style: Style, header_height: float
) -> list[int]:
    """Returns each table's first row. A table starts a new page unless it fits on the last."""
    pages = _columns_by_page(layout)
    last = 0 if pages[1:] else pages[0]  # only the labels' column is on every page
    scale = min(_PAGE_WIDTH / (_LABEL_WIDTH + _CELL_WIDTH * max(pages)), 1)
    # In a narrow font, a sheet that is fitted to one page's width is shrunk a third less.
    room = _PAGE_HEIGHT / (scale if pages[1:] else min(1.33 * scale, 1)) - header_height
    row, used, breaks, starts = _HEADER_ROWS, 0.0, [], []
    for number, table in enumerate(tables, 1):
        starts.append(row)
        heights = _table(sheet, row, f"{number}. {table.wording}", table, last, style)
        for at, height in enumerate(heights, row):
            sheet.set_row(at, height)
        if used and used + sum(heights) > room:
            breaks.append(row)
            used = 0
        row, used = row + len(heights), used + sum(heights)
    sheet.set_landscape()
    sheet.set_h_pagebreaks(breaks[:_MOST_BREAKS])
    if pages[1:]:  # fitting would ignore these breaks
        sheet.set_print_scale(int(100 * scale))
        sheet.set_v_pagebreaks(list(accumulate(pages[:-1], initial=1))[1:])
    else:
        sheet.fit_to_pages(1, 0)
    return starts


def _columns_by_page(layout: Layout) -> list[int]:
    """How many columns each page has. A banner variable is split only if it fills a page alone."""
    pages = [0]
    for _, count in layout.spans:
        if pages[-1] + count <= _COLUMNS_A_PAGE:
            pages[-1] += count
        else:
            parts = math.ceil(count / _COLUMNS_A_PAGE)
            pages += [(count + at) // parts for at in range(parts)]
    return pages


def _table(sheet: Any, row: int, title: str, table: Table, last: int, style: Style) -> list[float]:
    """Returns the heights of its rows. Its title and notes reach to the `last` column."""
    width = _LABEL_WIDTH + _CELL_WIDTH * last
    _across(sheet, row, last, title, style(bold=True, text_wrap=True, bg_color=_PALE))
    heights = [_height(title, width) + 2]
    for base in table.bases:
        _base(sheet, row + len(heights), base, style)
        heights.append(_LINE)
    for line in table.lines:
        _line(sheet, row + len(heights), line, style)
        heights.append(_height(line.label, _LABEL_WIDTH + 2))
        heights += [_LETTERS_LINE] * (line.is_tested and len(line.cells) > 1)
    if remarks := " ".join(table.remarks):
        look = style(italic=True, text_wrap=True, font_size=9, font_color=_GREY)
        _across(sheet, row + len(heights), last, remarks, look)
        heights.append(_height(remarks, 1.1 * width))
    return [*heights, _LINE]


def _base(sheet: Any, row: int, base: Base, style: Style) -> None:
    look = {"italic": True, "font_color": _GREY}
    write_label(sheet, row, 0, base.label, style(**look))
    for column, (size, is_flagged) in enumerate(zip(base.sizes, base.flagged, strict=True), 1):
        pattern = base.notation.pattern + '"*"' * is_flagged
        shown = style(**look, align="center", shrink=True, num_format=pattern)
        sheet.write_number(row, column, base.notation.stored(size), shown)


def _line(sheet: Any, row: int, line: Line, style: Style) -> None:
    """Any letters go in the row below."""
    is_minor = line.kind in ("count", "weighted_count", "row_share")
    look: dict[str, Any] = {
        "bold": line.kind in ("net", "mean", "median", "nps"),
        "italic": is_minor,
    }
    look |= {} if is_minor else {"top": 7, "top_color": "#CCCCCC"}
    colour, indent = (_GREY, 2) if is_minor else ("black", 0)
    shown = style(**look, text_wrap=True, align="left", indent=indent, font_color=colour)
    write_label(sheet, row, 0, line.label, shown)
    letters = style(align="center", font_color=_BLUE, font_size=8, shrink=True)
    look |= {"num_format": line.notation.pattern, "align": "center", "shrink": True}
    for column, cell in enumerate(line.cells, 1):
        if cell is not None:
            shown = style(**look, font_color="#888888" if cell.small_base else colour)
            sheet.write_number(row, column, line.notation.stored(cell.estimate), shown)
            if cell.letters:
                write_label(sheet, row + 1, column, cell.letters, letters)
