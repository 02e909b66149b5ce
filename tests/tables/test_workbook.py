"""Where the workbook puts its figures, and how its sheets print."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fastew import Survey

LONG = "An answer whose words take far more than one line of the first column to spell out in full"
DATA = pd.DataFrame(
    {
        **{f"q{at}": np.tile([LONG, "b", "b", "c"], 300) for at in range(12)},
        "wide": np.arange(1200) // 4 % 12,
        "more": np.arange(1200) // 4 % 5,
    }
)


def workbook(folder, banner):
    Survey(DATA).tables([f"q{at}" for at in range(12)], banner=banner).write(folder / "t.xlsx")
    return openpyxl.load_workbook(folder / "t.xlsx")


def test_a_table_row_by_row(tmp_path):
    sheet = workbook(tmp_path, "more")["Tables"]
    rows = [row[:3] for row in sheet.iter_rows(2, 12, values_only=True)]
    assert rows == [
        *[(None, "Total", "0"), (None, "", "A"), ("1. q0", None, None)],
        *[("Unweighted base", 1200, 240), ("Effective base", 1200, 240)],
        *[(LONG, 0.25, 0.25), (None,) * 3, ("b", 0.5, 0.5), (None,) * 3],
        *[("c", 0.25, 0.25), (None,) * 3],
    ]
    assert sheet.row_dimensions[7].height > 1.5 * sheet.row_dimensions[9].height


@pytest.mark.parametrize(("banner", "column_breaks"), [("more", []), (["wide", "more"], [14])])
def test_a_page_holds_whole_tables_and_whole_banner_variables(banner, column_breaks, tmp_path):
    sheet = workbook(tmp_path, banner)["Tables"]
    breaks = [each.id for each in sheet.row_breaks.brk]
    starts = [row[0].row - 1 for row in sheet.rows if ". q" in str(row[0].value)]
    assert set(breaks) < set(starts) and 1 <= len(breaks) <= 5
    assert [each.id for each in sheet.col_breaks.brk] == column_breaks
    assert column_breaks or sheet.page_setup.fitToHeight == 0


def test_the_method_is_fitted_to_the_page_with_room_for_its_text(tmp_path):
    sheet = workbook(tmp_path, "more")["Method"]
    assert sheet.sheet_properties.pageSetUpPr.fitToPage
    assert 2 * sheet.column_dimensions["A"].width < 95  # characters, on an upright page
    for (cell,) in sheet.iter_rows(3, max_col=1):
        assert sheet.row_dimensions[cell.row].height >= 13 * len(cell.value) / 90
