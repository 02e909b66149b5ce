"""A value keeps its meaning in each program's own way of storing it."""

import datetime
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from support.command import fastew

from fastew import FastewWarning, File, InputError, Survey


def as_csv(source):
    Survey(source).write("out.csv")
    return pd.read_csv("out.csv", dtype=str, keep_default_na=False).drop(columns="weight")


@pytest.mark.parametrize("shown", ["%tm", "%tq", "%th", "%tw", "%tmMon_CCYY", "%td"])
def test_stata_s_periods_are_the_dates_that_pandas_reads(shown):
    frame = pd.DataFrame({"wave": [-5, 0, 51, 52, 259, np.nan], "y": 1.0})
    pyreadstat.write_dta(frame, "t.dta", variable_format={"wave": shown})
    expected = pd.read_stata("t.dta")["wave"].dt.strftime("%Y-%m-%d").fillna("")
    assert as_csv("t.dta")["wave"].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("suffix", "shown", "stored", "expected"),
    [
        *[("sav", shown, 13923446400, "2024-01-01") for shown in ("MOYR8", "QYR8", "WKYR10")],
        ("sav", "DATE11", 265621593600, "9999-12-31"),
        ("sav", "DATETIME24.3", 13923446400.007, "2024-01-01 00:00:00.007"),
        ("sav", "TIME15.3", 1 / 3, "0:00:00.333333"),
        *[("xpt", shown, 23376, "2024-01-01") for shown in ("MONYY7", "YYQ6", "DATE9")],
        ("dta", "%ty", 2024, "2024"),
    ],
)
def test_dates_by_their_display_format(suffix, shown, stored, expected):
    write = getattr(pyreadstat, f"write_{'xport' if suffix == 'xpt' else suffix}")
    write(pd.DataFrame({"at": [float(stored)]}), f"t.{suffix}", variable_format={"at": shown})
    assert as_csv(f"t.{suffix}")["at"].item() == expected


def test_a_date_beyond_the_calendar_does_not_become_a_number_in_silence():
    pyreadstat.write_dta(pd.DataFrame({"at": [1e8]}), "t.dta", variable_format={"at": "%td"})
    with pytest.warns(FastewWarning, match="'at' has dates outside the years"):
        assert as_csv("t.dta")["at"].item() == "100000000"


@pytest.mark.parametrize("source", ["frame", "t.dta", "t.parquet"])
def test_single_precision_stands_for_its_decimals(source):
    frame = pd.DataFrame({"grade": np.float32([1.1, 1.2, 1.1, 1.2]), "y": [1, 2, 3, 4]})
    frame.to_stata("t.dta", write_index=False)
    frame.to_parquet("t.parquet")
    data = frame if source == "frame" else source
    for selector, weights in {"1.1-1.2": [1] * 4, 1.2: [0, 1] * 2, "> 1.1": [0, 1] * 2}.items():
        assert Survey(data, where={"grade": selector}).weights().tolist() == weights
    raked = Survey(data).rake({"grade": {1.1: 10, 1.2: 30}})
    assert raked.mean("y", by="grade")["grade"].tolist() == [1.1, 1.2]
    assert raked.weights() == pytest.approx([5, 15, 5, 15])


def test_names_that_stata_allows():
    frame = pd.DataFrame(dict.fromkeys(["class", "case", "end", "default", "år"], (1.5, 2.0)))
    Survey(frame).write("out.dta")
    assert list(pyreadstat.read_dta("out.dta")[0]) == [*frame, "weight"]


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
@pytest.mark.slow
def test_periods_and_intervals_in_a_new_process(suffix):
    months, spans = pd.period_range("2024-01", periods=2, freq="M"), pd.interval_range(0, 2)
    frame = pd.DataFrame({"month": months.repeat(2), "span": spans.repeat(2), "y": [1, 2, 3, 4]})
    getattr(frame, f"to_{suffix}")(f"t.{suffix}")
    options = f"weight t.{suffix} --estimate y --by month --by span --json -o out.csv".split()
    found = json.loads(subprocess.check_output([sys.executable, "-m", "fastew", *options]))
    rows = [(row["month"], row["span"], row["estimate"]) for row in found["estimates"]]
    assert rows == [("2024-01", "(0, 1]", 1.5), ("2024-02", "(1, 2]", 3.5)]
    assert pd.read_csv("out.csv")["month"][0] == "2024-01"


@pytest.mark.parametrize("output", ["csv", "parquet", "feather", "sav"])
@pytest.mark.parametrize("source", ["1.parquet", "?.parquet", "1.feather", "arrow"])
def test_an_index_of_consecutive_ids(source, output):
    frames = [
        pd.DataFrame({"y": range(20)}, pd.RangeIndex(start, start + 40, 2, name="id"))
        for start in (1001, 5001)
    ]
    for part, frame in enumerate(frames, 1):
        frame.to_parquet(f"{part}.parquet")
        frame.to_feather(f"{part}.feather")
    ids = pd.concat(frames[: 2 if "?" in source else 1]).index.tolist()
    Survey(pa.table(frames[0]) if source == "arrow" else source, weights="id").write(f"o.{output}")
    found = getattr(pd, f"read_{output}".replace("sav", "spss"))(f"o.{output}").reset_index()
    assert found["id"].tolist() == found["weight"].tolist() == ids


def in_r(code):
    subprocess.run(["Rscript", "-e", code], check=True)


@pytest.mark.needs("R")
def test_the_odd_columns_of_r():
    in_r(
        "d <- data.frame(y = 1:2, z = c(1+2i, NA), s = as.character(c(7L, NA)));"
        'd$i <- I(c("a", "b"));'
        'd$sex <- haven::labelled(c("F", "M"), c(Female = "F", Male = "M"));'
        'd$list <- list(1:2, list(a = "x")); d$m <- cbind(lo = 1:2, hi = 3:4);'
        "d$scaled <- scale(c(1, 1), scale = FALSE); d$inner <- data.frame(a = 5:6);"
        'd$lt <- strptime(c("2024-02-03 04:05", NA), "%Y-%m-%d %H:%M"); d$f <- addNA(c("u", NA));'
        'd$far <- as.Date(c("9999-12-31", "0001-01-01")); d$fun <- list(sum, NULL);'
        'd$zone <- structure(c(0, NA), class = c("POSIXct", "POSIXt"), tzone = "Nowhere");'
        'd$month <- structure(2024 + 0:1 / 12, class = "yearmon");'
        "f <- compiler::cmpfun(function(x) x + 1); e <- new.env(); fit <- lm(y ~ 1, d[1]);"
        'save(f, d, e, fit, file = "t.RData")'
    )
    assert Survey("t.RData").mean("sex")["level"].tolist() == ["Female", "Male"]
    with pytest.warns(FastewWarning, match="no value labels"):
        found = as_csv(File("t.RData", sheet="d")).to_dict("list")
    assert found == {
        "y": ["1", "2"],
        "z": ["1.0+2.0i", ""],
        "s": ["7", ""],
        "i": ["a", "b"],
        "sex": ["F", "M"],
        "list": ["[1, 2]", '{"a": ["x"]}'],
        "m.lo": ["1", "2"],
        "m.hi": ["3", "4"],
        "scaled": ["0", "0"],
        "inner.a": ["5", "6"],
        "lt": ["2024-02-03 04:05:00", ""],
        "f": ["u", ""],
        "far": ["9999-12-31", "0001-01-01"],
        "fun": ['"(an R object)"', ""],
        "zone": ["1970-01-01 00:00:00Z", ""],
        "month": ["2024-01-01", "2024-02-01"],
    }


@pytest.mark.needs("R")
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        ("cbind(data.frame(y = 1:2), data.frame(y = 3:4))", "duplicate header: 'y'"),
        ("data.frame(y = as.raw(1:2))", "such as raw bytes"),
    ],
)
def test_what_cannot_be_read_of_r_is_named(frame, message):
    in_r(f'saveRDS({frame}, "t.rds")')
    with pytest.raises(InputError, match=message):
        Survey("t.rds").mean("y")


ODD = {
    "lists": pa.array([[1, 2], None] * 20),
    "records": pa.array([{"a": 1}] * 40),
    "map": pa.array([[("k", 1)]] * 40, pa.map_(pa.string(), pa.int8())),
    "bytes": pa.array([b"\xff", b"\0"] * 20),
    "uuid": pa.array([b"0123456789abcdef"] * 40, pa.uuid()),
    "endless": pa.array([np.inf, 1] * 20),
    "nothing": pa.nulls(40),
    "far": pa.array([2**31 - 1, 0] * 20, pa.int32()).cast(pa.date32()),
    "long": pa.array([2**62, 0] * 20).cast(pa.duration("ms")),
    "day": pa.array([datetime.date(2024, 1, 1)] * 40),
}


@pytest.mark.parametrize("name", ODD)
@pytest.mark.slow
def test_a_column_that_the_job_does_not_use_never_stops_it(name):
    pq.write_table(pa.table({"sex": ["F", "M"] * 20, name: ODD[name]}), "t.parquet")
    pd.DataFrame({"sex": ["F", "M"], "n": [600, 400]}).to_csv("census.csv", index=False)
    options = "--population census.csv --count n --on sex --tables t.xlsx --report r.html"
    for command in ("init t.parquet census.csv", f"weight t.parquet {options} -o out.parquet"):
        done = fastew(*command.split())
        assert done.exit_code == 0 and "To do" not in done.stderr, done.stderr
    assert pq.read_table("out.parquet")[name].equals(pq.read_table("t.parquet")[name])


def test_columns_of_one_name_stop_only_a_job_that_uses_it():
    Path("t.csv").write_text("y,Other,Other\n1,2,30\n3,4,50\n")
    survey = Survey("t.csv")
    assert survey.mean(["y", "Other (2)"])["estimate"].tolist() == [2, 40]
    with pytest.raises(InputError, match=r"duplicate header: 'other'.* 'other \(2\)'"):
        survey.mean("other")
    survey.write("out.csv")
    assert Path("out.csv").read_text().startswith("y,Other,Other,weight\n1,2,30,1")
