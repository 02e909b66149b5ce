"""A mean is shown to at least two digits, however small it is."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fastew import Survey


@pytest.mark.parametrize(
    ("scale", "shown", "pattern"),
    [(1e-3, "0.0025", "#,##0.0000"), (1, "2.50", "#,##0.00"), (1e3, "2,500", "#,##0")],
)
def test_on_the_page_and_in_the_workbook(scale, shown, pattern, tmp_path):
    tables = Survey(pd.DataFrame({"rate": scale * np.linspace(1, 4, 61)})).tables("rate")
    assert re.search(r"Mean</td><td>(\S+)", tables._repr_html_())[1] == shown
    tables.write(tmp_path / "t.xlsx")
    rows = openpyxl.load_workbook(tmp_path / "t.xlsx")["Tables"].rows
    assert next(row[1].number_format for row in rows if row[0].value == "Mean") == pattern
