"""SPSS, Stata, SAS and R files."""

import datetime
import struct
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fastew import FastewWarning, Survey
from fastew._base.errors import collected_warnings

TARGETS = {"g": {"a": 30, "b": 90}}
WEIGHTS = pytest.approx([15, 45, 15, 45], rel=1e-14)


def in_r(code):
    return subprocess.check_output(["Rscript", "-e", code], text=True).split()


def write_spss(path, **options):
    frame = pd.DataFrame(
        {
            "g": list("abab"),
            "a_long_name": [1.0, 999, np.nan, 2.5],
            "took": [30 * 3600.0, 600, -60, 0],
            "day": [13797216000.0 + 13 * 3600, 99, 13797216000, 13797216000],
            "never": np.nan,
            "essay": ["é" * 400, "", "x", "y"],
        }
    )
    pyreadstat.write_sav(
        frame,
        path,
        note="Fieldwork: May",
        column_labels={"g": "Which group, " * 15},
        variable_display_width={"took": 20},
        variable_format={"took": "DTIME11", "day": "DATE11", "never": "DATE11"},
        missing_ranges={"a_long_name": [{"lo": 900, "hi": 999}], "day": [99]},
        variable_value_labels={"a_long_name": {999: "Refused"}},
        **options,
    )


@pytest.mark.parametrize("output", ["t.sav", "t.zsav"])
@pytest.mark.parametrize("options", [{}, {"row_compress": True}, {"compress": True}])
def test_spss_keeps_everything(options, output):
    def read(path):
        return pyreadstat.read_sav(path, user_missing=True, disable_datetime_conversion=True)

    write_spss("t.sav", **options)
    (before, about), size = read("t.sav"), Path("t.sav").stat().st_size
    Survey("t.sav").rake(TARGETS).write(output, name="final_weight")
    after, found = read(output)
    assert after.pop("final_weight").tolist() == WEIGHTS
    pd.testing.assert_frame_equal(after, before, check_exact=True)
    for key, value in vars(about).items():
        if isinstance(value, dict) or key in ("notes", "creation_time"):
            kept = vars(found)[key]
            assert value.items() <= kept.items() if isinstance(value, dict) else value == kept
    assert Path(output).stat().st_size < 1.5 * size + 200


def test_spss_times_and_missing_codes_in_other_formats():
    write_spss("t.sav")
    with pytest.warns(FastewWarning, match="codes of 'a_long_name' are written as plain missing"):
        Survey("t.sav").write("out.parquet")
    for found in (pd.read_parquet("out.parquet"), Survey("t.sav").attach()):
        assert found["a_long_name"].isna().tolist() == [False, True, True, False]
        assert found["took"].dt.total_seconds().tolist() == [108_000, 600, -60, 0]
        assert found["day"].astype(str).tolist()[0] == "2020-01-01 13:00:00"
        assert found["day"].isna().tolist() == [False, True, False, False]
    with collected_warnings() as warnings:
        Survey("t.sav").write("out.dta")
    assert "The labels of 'g' were cut" in warnings[-1]


def test_the_codebook_of_a_parquet_file_is_read_back():
    stored = Path(__file__).parents[1] / "release" / "8d481ca" / "weighted.parquet"
    found = Survey(stored).mean("age", by="sex")
    assert found[["sex", "estimate"]].to_numpy().tolist() == [["Man", 20], ["Woman", 50]]
    with pytest.warns(FastewWarning, match="codes of 'age'"):
        Survey(stored).write("out.sav", name="w")
    about = pyreadstat.read_sav("out.sav", user_missing=True)[1]
    assert about.variable_value_labels["sex"] == {1: "Man", 2: "Woman"}
    assert about.column_names_to_labels["age"] == "How old are you?"


def write_stata(version=118, **options):
    frame = pd.DataFrame(
        {
            "g": list("abab"),
            "x": np.array([10, 1234567, 1234568, 30], "i4"),
            "tiny": np.array([1, 2, 1, 2], "i1"),
            "day": pd.to_datetime(["2020-01-01"] * 4),
            "essay": ["x" * (3000 if version > 114 else 200), "", "a", "b"],
        }
    )
    labels = {"tiny": {1: "Yes", 2: "No"}}
    frame.to_stata(
        "t.dta",
        write_index=False,
        version=version,
        convert_dates={"day": "td"},
        value_labels=labels,
        **options,
    )
    data, order = Path("t.dta").read_bytes(), ">i" if options else "<i"
    for code, missing in ((1234567, 2147483622), (1234568, 2147483621)):  # .a, and then .
        data = data.replace(struct.pack(order, code), struct.pack(order, missing))
    Path("t.dta").write_bytes(data)


@pytest.mark.parametrize(
    ("version", "options"), [(114, {}), (114, {"byteorder": ">"}), (117, {}), (118, {}), (119, {})]
)
def test_stata_keeps_everything(version, options):
    write_stata(version, **options)
    before = pd.read_stata("t.dta", convert_missing=True)
    survey = Survey("t.dta").rake(TARGETS)
    assert survey.mean("x")[["estimate", "n"]].to_numpy().tolist() == [[25, 2]]
    survey.write("t.dta")
    after = pd.read_stata("t.dta", convert_missing=True)
    assert after.pop("weight").tolist() == WEIGHTS
    pd.testing.assert_frame_equal(after, before)
    assert Survey("t.dta", weights="weight").weights().tolist() == WEIGHTS


def test_tagged_missing_values_are_reported_when_they_are_lost():
    write_stata()
    with collected_warnings() as warnings:
        Survey("t.dta").write("out.csv")
    assert "codes of 'x' are written as plain missing" in warnings[0]
    assert pd.read_csv("out.csv")["x"].isna().tolist() == [False, True, True, False]


@pytest.mark.needs("R")
@pytest.mark.slow
def test_r_reads_what_is_written():
    write_stata()
    write_spss("t.sav", row_compress=True)
    with collected_warnings():
        for source, output in [("t.dta", "a.dta"), ("t.sav", "b.sav"), ("t.sav", "c.dta")]:
            Survey(source).rake(TARGETS).write(output)
    code = 'for (d in list(read_dta("a.dta"), read_sav("b.sav"), read_dta("c.dta")))'
    found = in_r(f'library(haven); {code} cat(nchar(d$essay[1], "bytes"), d$weight[2], "")')
    assert found == ["3000", "45", "800", "45", "800", "45"]


@pytest.mark.needs("R")
@pytest.mark.parametrize("name", ["t.rds", "t.RData", "t.sas7bdat", "t.xpt"])
def test_files_that_r_writes(name):
    in_r(
        'd <- data.frame(f = factor(c("low", NA, "high"), c("low", "high")), i = c(1L, NA, 3L),'
        's = c("x", NA, "y"), day = as.Date("2020-01-02") + c(0, NA, 1));'
        "d$h <- haven::labelled_spss(c(1, 2, 9), c(Yes = 1, No = 2), na_values = 9);"
        'saveRDS(d, "t.rds"); other <- 1; save(d, other, file = "t.RData");'
        'haven::write_sas(d[2:4], "t.sas7bdat"); haven::write_xpt(d[2:4], "t.xpt")'
    )
    survey = Survey(name)
    assert survey.mean("i")["estimate"].item() == 2
    assert survey.total("s")["level"].tolist() == ["x", "y"]
    assert survey.attach()["day"].tolist() == [
        datetime.date(2020, 1, 2),
        None,
        datetime.date(2020, 1, 3),
    ]
    if name in ("t.rds", "t.RData"):
        assert survey.total(["f", "h"])["level"].tolist() == ["low", "high", "Yes", "No"]


def test_an_spss_portable_file():
    pyreadstat.write_por(pd.DataFrame({"W": [1.0, 3], "Y": [2.0, 6]}), "t.por")
    assert Survey("t.por", weights="w").mean("y")["estimate"].item() == 5


@pytest.mark.needs("R")
@pytest.mark.parametrize("suffix", ["sav", "zsav", "dta"])
def test_haven_reads_each_type(suffix):
    frame = pd.DataFrame(
        {
            "class": np.float32([1.1, np.nan]),
            "far": [datetime.date(9999, 12, 31), datetime.date(1600, 1, 1)],
            "at": pd.to_datetime(["2024-02-03 04:05:06", None]),
            "month": pd.period_range("2024-01", periods=2, freq="M"),
            "flag": [True, False],
        }
    )
    Survey(frame).write(f"t.{suffix}")
    code = f'd <- haven::read_{suffix[-3:]}("t.{suffix}"); for (x in d) cat(as.character(x[1]), "")'
    assert " ".join(in_r(code)) == "1.1 9999-12-31 2024-02-03 04:05:06 2024-01 1 1"
