"""Workbooks."""

import datetime
from pathlib import Path

import openpyxl
import pyarrow.parquet as pq
import pytest

from fastew import FastewWarning, File, InputError, Survey


def workbook(*rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save("t.xlsx")
    return "t.xlsx"


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#REF!", "1 error cell"), ("=2+2", r"1 formula with no stored result \(B4\)")],
)
def test_cells_without_a_value_are_counted(cell, message):
    with pytest.warns(FastewWarning, match=message):
        found = Survey(workbook(["g", "y"], ["a", 1], ["b", 3], ["b", cell])).mean("y")
    assert found[["estimate", "n"]].to_numpy().tolist() == [[2, 2]]


def test_cells_keep_their_types_and_their_zeros():
    def show_zeros(book):
        book.active["A2"].number_format = "00000"

    day = datetime.date(2024, 1, 2)
    rows = [[2134, day, "12", 1, True], [10001, day, "7", "DK", False]]
    survey = Survey(workbook(["zip", "day", "code", "mixed", "flag"], *rows, change=show_zeros))
    survey.write("out.parquet")
    assert list(pq.read_table("out.parquet").to_pylist()[0].values()) == [
        "02134",
        day,
        "12",
        "1",
        True,
        1,
    ]
    with pytest.warns(FastewWarning, match="without formats"):
        survey.write("out.xlsx")
    assert [row[3] for row in openpyxl.load_workbook("out.xlsx").active.values] == [
        "mixed",
        1,
        "DK",
    ]


def test_a_workbook_is_not_written_over():
    before = Path(workbook(["g", "y"], ["a", 1])).read_bytes()
    with pytest.raises(InputError, match="is already an input"):
        Survey("t.xlsx").write("./t.xlsx")
    assert Path("t.xlsx").read_bytes() == before


def test_the_first_sheet_is_the_first_visible_one():
    def hide_one(book):
        hidden = book.create_sheet("lists", 0)
        hidden.append(["y"])
        hidden.append([99])
        hidden.sheet_state, book.active = "hidden", 1

    assert Survey(workbook(["y"], [1], [3], change=hide_one)).mean("y")["estimate"].item() == 2
    assert Survey(File("t.xlsx", sheet="lists")).attach()["y"].tolist() == [99]


@pytest.mark.parametrize("place", ["C1048576", "XFD1048576", "XFD500"])
def test_a_stray_cell_is_refused_before_the_sheet_is_read(place):
    def stray(book):
        book.active[place] = "x"

    with pytest.raises(InputError, match=r"is nearly empty\. Delete any stray cell"):
        Survey(workbook(["g", "y"], ["a", 1], change=stray))
