"""The lines that `show` adds, nested banners, and what a page and a workbook print."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.samples import assert_close

from fastew import InputError, Survey
from fastew._tables.printing import Notation

RNG = np.random.default_rng(4)
DATA = pd.DataFrame(
    {
        "q": RNG.choice([1, 2, 3, 4, np.nan], 2000),
        "z": np.where(RNG.random(2000) < 0.1, np.nan, RNG.normal(50, 9, 2000)),
        "sex": RNG.choice(["f", "m"], 2000),
        "age": RNG.choice(["18-44", "45+", None], 2000),
        "w": RNG.random(2000) + 0.5,
    }
)
SURVEY = Survey(DATA, weights="w")
EVERYTHING = ["counts", "weighted_base", "sd", "row_shares", "no_answer"]


def lines(kind, question="q"):
    frame = SURVEY.tables(question, banner="age", show=EVERYTHING).frame
    return frame.query("kind == @kind and banner == 'age'")["estimate"].to_numpy().reshape(-1, 2)


def test_counts_and_row_shares():
    weighted = pd.crosstab(DATA["q"], DATA["age"], DATA["w"], aggfunc="sum")
    assert_close(lines("count")[:4], pd.crosstab(DATA["q"], DATA["age"]), 1e-12)
    assert_close(lines("weighted_count")[:4], weighted, 1e-12)
    assert_close(lines("weighted_base")[0], weighted.sum(), 1e-12)
    assert_close(lines("row_share")[:4], weighted.div(weighted.sum(axis=1), axis=0), 1e-12)


@pytest.mark.parametrize("name", ["q", "z"])
def test_standard_deviations_and_no_answer(name):
    for at, (_, rows) in enumerate(DATA.groupby("age")):
        given = rows.dropna(subset=name)
        variance = np.cov(given[name], aweights=given["w"], ddof=0) * len(given) / (len(given) - 1)
        assert_close(lines("sd", name)[0, at], np.sqrt(variance), 1e-10)
        assert_close(lines("no_answer", name)[0, at], 1 - given["w"].sum() / rows["w"].sum(), 1e-10)


def test_extras_change_no_other_line_and_no_column():
    plain, full = (SURVEY.tables(["q", "z"], banner="sex", show=x).frame for x in ((), EVERYTHING))
    pd.testing.assert_frame_equal(
        full[full["kind"].isin(plain["kind"])].reset_index(drop=True), plain
    )
    with pytest.raises(InputError, match="show must be one of"):
        SURVEY.tables("q", show="count")


@pytest.mark.parametrize("banner", [[("sex", "age")], [["sex", "age"]], "sex:age"])
def test_a_nested_banner_is_the_domains_of_both(banner):
    frame = SURVEY.tables("z", banner=banner).frame.query("kind == 'mean'")[1:]
    expected = SURVEY.subset({"age": ["18-44", "45+"]}).mean("z", by=["sex", "age"])
    assert frame["column"].tolist() == list(zip(expected["sex"], expected["age"], strict=True))
    assert_close(frame[["estimate", "se"]], expected[["estimate", "se"]], 1e-10)


def test_a_tuple_of_names_is_several_banners():
    frame = SURVEY.tables("q", banner=("sex", "age")).frame
    assert frame["banner"].unique().tolist() == ["Total", "sex", "age"]


@pytest.mark.parametrize(
    ("values", "text", "pattern"),
    [
        ([-0.001, 3], "0.00", "#,##0.00"),
        ([0.125, 3], "0.13", "#,##0.00"),
        ([-2.675], "-2.68", "#,##0.00"),
        ([1975.25, 1980], "1975.3", "0.0"),
        ([1234567.5], "1,234,568", "#,##0"),
    ],
)
def test_figures_are_rounded_as_a_spreadsheet_rounds_them(values, text, pattern):
    notation = Notation.for_amounts(values)
    assert (notation.text(values[0]), notation.pattern) == (text, pattern)
    assert (notation.stored(values[0]) < 0) == text.startswith("-")


def test_a_page_and_a_workbook_print_the_same_labels_title_and_notes(tmp_path):
    data = pd.DataFrame(
        {
            "store": [2000001.0] * 50 + [2000002.0] * 350,
            "year": [2020.0, 2024.0] * 200,
            "day": pd.to_datetime(["2024-03-01", "2024-03-02"] * 200),
        }
    )
    asked = ["store", {"column": "day", "where": {"year": [2020, 2024]}}]
    tables = Survey(data).tables(asked, banner="year", title="Q&A <1>", show="counts")
    for kind in ("html", "xlsx", "csv"):
        tables.write(tmp_path / f"t.{kind}")
    page, book = (
        (tmp_path / "t.html").read_text("utf-8"),
        openpyxl.load_workbook(tmp_path / "t.xlsx"),
    )
    cells = [cell.value for row in book["Tables"].rows for cell in row]
    for text in (
        "2000001",
        "2020",
        "2024-03-01",
        "The base is those for whom year is 2020 or 2024.",
    ):
        assert text in cells and re.search(f">{text} ?<", page)
    assert "2000001</td><td>13% " in page and "<h1>Q&amp;A &lt;1&gt;</h1>" in page
    assert book["Contents"]["A1"].value == book["Tables"]["A1"].value == "Q&A <1>"
    assert "store,2000001,year,2020," in (tmp_path / "t.csv").read_text("utf-8")
