"""Blanks are chosen alike by `subset`, `where` and `recode`, and labels may be numbers."""

import pandas as pd
import polars as pl
import pytest

from fastew import InputError, Survey

ROWS = pd.DataFrame({"age": range(100), "asked": ["Yes"] * 10 + ["No"] * 20 + [None] * 70})


@pytest.fixture(params=["frame", "csv", "engine"])
def data(request, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    kinds = {"frame": ROWS, "csv": tmp_path / "rows.csv", "engine": pl.from_pandas(ROWS).lazy()}
    return kinds[request.param]


def count(survey):
    return survey.mean("age")["n"].item()


def test_empty_text_takes_the_blanks(data):
    chosen = {"asked": ["No", ""]}
    assert count(Survey(data).subset(chosen)) == count(Survey(data, where=chosen)) == 90
    recode = {"asked": {"levels": {"in": ["No", ""], "out": "Yes"}}}
    assert count(Survey(data, recode=recode).subset({"asked": "in"})) == 90
    recode = {"asked": {"levels": {"out": "Yes"}, "else": "in", "missing": ""}}
    assert count(Survey(data, recode=recode).subset({"asked": "in"})) == 20


def test_blanks_must_exist_and_have_one_level():
    with pytest.raises(InputError, match="has no value ''"):
        Survey(ROWS, where={"age": ""})
    with pytest.raises(InputError, match="both take ''"):
        Survey(ROWS, recode={"asked": {"levels": {"a": ["No", ""], "b": ["Yes", ""]}}})


def test_a_word_for_missing_takes_only_its_own_rows(tmp_path):
    ROWS.assign(asked=["Yes"] * 10 + ["NA"] * 20 + [""] * 70).to_csv(path := tmp_path / "rows.csv")
    assert count(Survey(path, where={"asked": "NA"})) == 20


def test_labels_that_read_as_numbers_serve_in_a_ratio(data):
    recode = {"x": {"from": "asked", "levels": {"2": "Yes", "0": ["No", ""]}}}
    ratio = Survey(data, recode=recode).ratio("x", "age")["estimate"].item()
    assert ratio == pytest.approx(20 / 4950)
