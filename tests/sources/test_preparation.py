"""where, recode, lookup and bands, against the same preparation in pandas."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support.samples import assert_close, sample

from fastew import FastewWarning, File, InputError, Population, Survey

DATA = sample(400).assign(age=np.arange(400) % 70 + 15)
RATES = pd.DataFrame({"c": list("pqrs"), "rate": [0.1, 0.4, 0.2, 0.9], "side": list("LLRR")})
OPTIONS = {
    "where": {"age": "18+", "side": ["L", "R"]},
    "recode": {
        "band": {"from": "age", "levels": ["45+", "18-44"]},
        "opinion": {"missing": "unsure"},
        "likes": {"from": "a", "levels": {"Oppose": "x"}, "else": "Favour"},
    },
    "lookup": RATES,
}
TARGETS = {"band": {"18-44": 0.55, "45+": 0.45}, "side": {"L": 0.4, "R": 0.6}}


@pytest.mark.parametrize("kind", ["frame", "file", "streamed", "duckdb", "polars"])
def test_prepared_as_in_pandas(kind, tmp_path):
    DATA.to_csv(path := tmp_path / "poll.csv", index=False)
    given = {
        "frame": lambda: DATA,
        "file": lambda: path,
        "streamed": lambda: File(path, memory_limit="1GB"),
        "duckdb": lambda: duckdb.connect().from_df(DATA),
        "polars": lambda: pl.scan_csv(path),
    }[kind]()
    by_hand = DATA.merge(RATES, how="left").assign(
        d=DATA["d"] * (DATA["age"] >= 18),
        band=np.where(DATA["age"] >= 45, "45+", "18-44"),
        opinion=DATA["opinion"].replace("unsure", None),
    )
    found, expected = (
        Survey(data, weights="d", cluster="psu", **options).rake(TARGETS)
        for data, options in ((given, OPTIONS), (by_hand, {}))
    )
    columns = ["estimate", "se", "n"]
    assert_close(
        found.mean(["opinion", "rate"], by="side")[columns],
        expected.mean(["opinion", "rate"], by="side")[columns],
        1e-10,
    )
    assert found.mean("likes", by="band")[["band", "level"]].iloc[0].tolist() == ["45+", "Oppose"]
    output = found.attach()
    output = (
        output.collect().to_pandas()
        if kind == "polars"
        else output
        if isinstance(output, pd.DataFrame)
        else output.df()
    )
    assert list(output) == [*DATA, "weight"] and (output["opinion"] == DATA["opinion"]).all()
    assert_close(output["weight"], expected.weights(), 1e-10)


def test_numbers_are_banded_to_their_targets():
    survey = Survey(DATA).rake({"age": {"under 30": 0.2, "30 to 64 years": 0.6, "65+": 0.2}})
    assert_close(survey.weights()[DATA["age"].between(30, 64)].sum(), 240, 1e-10)
    assert "age: banded into under 30" in survey.summary()


def test_a_row_that_the_lookup_lacks_has_missing_values():
    with pytest.warns(FastewWarning, match="no row for 's' of 'c'"):
        assert Survey(DATA, lookup=RATES[:3]).mean("rate")["n"].item() == (DATA["c"] != "s").sum()


def test_a_cross_table_and_a_coded_total():
    wide = pd.DataFrame({"b": [0, 1, 2], "spring": [700, 300, 400], "autumn": [1100, 500, 600]})
    options = {"count": ["spring", "autumn"], "across": "wave"}
    with pytest.warns(FastewWarning, match="0 of 'b' is as large as all its other levels"):
        Survey(DATA).balance(Population(wide, **options), on="b")
    survey = Survey(DATA).poststratify(
        Population(wide, where={"b": "1+"}, **options), on=["wave", "b"]
    )
    assert_close(survey.total("wave", by="b")["estimate"], [500, 300, 600, 400], 1e-10)


@pytest.mark.parametrize("gap", ["", "n/a", "NaN"])
def test_a_gap_in_a_cross_table_is_not_silently_nobody(gap, tmp_path):
    (path := tmp_path / "wide.csv").write_text(f"b,spring,autumn\n1,300,{gap}\n2,400,600\n")
    with pytest.warns(FastewWarning, match="'autumn' of the population has no count in 1 row"):
        assert Population(path, count=["spring", "autumn"], across="wave").size == 1300


def test_rows_of_a_lookup_table_that_lack_the_key_join_nothing():
    notes = pd.DataFrame({"c": [None, None], "rate": [5.0, 6.0]})
    data = DATA.assign(c=DATA["c"].astype(object).where(DATA.index > 9))
    found = Survey(data, lookup=pd.concat([RATES, notes])).mean("rate")
    assert_close(found["estimate"], data.merge(RATES)["rate"].mean(), 1e-12)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("overlap: both take 30", {"recode": {"age": {"levels": ["15-30", "30+"]}}}),
        (
            r"no level for 30, 31 of 'age' \(12 rows",
            {"recode": {"age": {"levels": ["15-29", "32+"]}}},
        ),
        ("no value 'sprung'; nearest: 'spring'", {"where": {"wave": "sprung"}}),
        ("no value '90\\+'", {"where": {"age": "90+"}}),
        ("'level' is not a key.*nearest: 'levels'", {"recode": {"age": {"level": []}}}),
        ("different rows for 'p'", {"lookup": RATES.assign(c=list("pprs"))}),
    ],
)
def test_refusals(message, options):
    with pytest.raises(InputError, match=message):
        Survey(DATA, **options)
