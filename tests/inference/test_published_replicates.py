"""Replicates as factors, as zones and on another scale, and those that fastew writes."""

import json
import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from fastew import FastewWarning, InputError, Replicates, Survey

ROWS = 360
SHARES = {"g": {"a": 0.7, "b": 0.3}}


def records():
    rng = np.random.default_rng(0)
    at = np.arange(ROWS)
    columns = {"w": rng.uniform(20, 180, ROWS), "y": rng.normal(50, 9, ROWS)}
    columns |= {"g": rng.choice(["a", "b"], ROWS), "zone": at // 30 + 1, "half": at % 2}
    return pd.DataFrame(columns | {"psu": at // 6})


def fay_factors():
    return np.random.default_rng(1).choice([0.5, 1.5], (60, 24)).repeat(6, axis=0)


def beside(rows, columns):
    return pd.concat([rows, pd.DataFrame(columns).add_prefix("r")], axis=1)


def error(rows, factors, scale, *, raked=False):
    def mean(weights):
        if raked:
            weights = weights * rows["g"].map(
                pd.Series(SHARES["g"]) / weights.groupby(rows["g"]).sum()
            )
        return np.average(rows["y"], weights=weights)

    deviations = [mean(rows["w"] * each) - mean(rows["w"]) for each in np.transpose(factors)]
    return np.sqrt(np.sum(scale * np.square(deviations)))


@pytest.fixture(
    params=[
        "frame",
        "polars",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("file", "duckdb")),
    ]
)
def stored(request, tmp_path):
    def store(rows):
        if request.param == "file":
            rows.to_csv(tmp_path / "rows.csv", index=False)
            return tmp_path / "rows.csv"
        if request.param == "duckdb":
            return duckdb.connect().from_df(rows)
        return pl.from_pandas(rows).lazy() if request.param == "polars" else rows

    return store


def test_factors_multiply_the_main_weight(stored):
    rows = records()
    given = Replicates("r*", "fay", rho=0.5, factors=True)
    survey = Survey(stored(beside(rows, fay_factors())), weights="w", replicates=given)
    assert_allclose(
        survey.rake(SHARES).mean("y")["se"], error(rows, fay_factors(), 1 / 6, raked=True)
    )


def test_a_file_s_factors_are_not_kept_as_doubles(tmp_path):
    beside(records(), fay_factors()).to_csv(tmp_path / "rows.csv", index=False)
    given = Replicates("r*", "fay", rho=0.5, factors=True)
    survey = Survey(tmp_path / "rows.csv", weights="w", replicates=given)
    assert_allclose(survey.mean("y")["se"], error(records(), fay_factors(), 1 / 6))
    assert set(survey._state.source.table._numbers) == {"w", "y"}


@pytest.mark.parametrize("per_zone", [1, 2])
def test_zones_double_one_half(stored, per_zone):
    rows = records()
    halves = [rows["half"], 1 - rows["half"]][:per_zone]
    factors = [np.where(rows["zone"] == z, 2 * half, 1) for z in range(1, 13) for half in halves]
    given = Replicates.from_zones("zone", "half", per_zone=per_zone)
    survey = Survey(stored(rows), weights="w", replicates=given).rake(SHARES)
    expected = error(rows, np.transpose(factors), 1 / per_zone, raked=True)
    assert_allclose(survey.mean("y")["se"], expected)


def test_zones_say_what_they_are_and_pickle():
    survey = Survey(records(), weights="w", replicates=Replicates.from_zones("zone", "half"))
    again = pickle.loads(pickle.dumps(survey))
    assert "24 replicate weights (paired jackknife), with scale 0.5 and df 12" in again.summary()


@pytest.mark.parametrize(
    ("change", "per_zone", "message"),
    [
        ({"half": np.arange(ROWS) % 3}, 2, "must be 0 in one half"),
        ({"half": np.arange(ROWS) % 2 + 1}, 1, "must be 0 in one half"),
        ({"zone": 1}, 2, "has 1 zone"),
        ({"zone": [np.nan, *range(1, ROWS)]}, 2, "every row needs a zone"),
        ({}, 3, "per_zone"),
    ],
)
def test_zones_that_are_no_pairs_are_refused(change, per_zone, message):
    with pytest.raises(InputError, match=message):
        given = Replicates.from_zones("zone", "half", per_zone=per_zone)
        Survey(records().assign(**change), weights="w", replicates=given)


@pytest.mark.parametrize("times", [0.2, 3])
def test_a_main_weight_on_another_scale_changes_only_totals(stored, times):
    rows = beside(records(), fay_factors() * records()[["w"]].to_numpy())
    given = Replicates("r*", "fay", rho=0.5)
    plain = Survey(rows, weights="w", replicates=given)
    with pytest.warns(FastewWarning, match=f"are {1 / times:.6g} times the size of 'w'"):
        other = Survey(stored(rows.assign(w=rows["w"] * times)), weights="w", replicates=given)
    figures = ["estimate", "se", "ci_low", "ci_high"]
    assert_allclose(other.mean("y", by="g")[figures], plain.mean("y", by="g")[figures])
    assert_allclose(other.total("y")[figures], plain.total("y")[figures] * times)
    if isinstance(stored(rows), pd.DataFrame):
        assert_allclose(other.quantile("y", 0.5)[figures], plain.quantile("y", 0.5)[figures])


@pytest.mark.parametrize("fault", ["misaligned", "factors", "whole"])
def test_replicates_that_disagree_get_a_warning(stored, fault):
    whole = fay_factors() * records()[["w"]].to_numpy()
    columns = {"misaligned": whole[::-1], "factors": fay_factors(), "whole": whole}[fault]
    given = Replicates("r*", "fay", rho=0.5, factors=fault == "whole")
    with pytest.warns(FastewWarning, match="do not rise and fall with 'w'"):
        Survey(stored(beside(records(), columns)), weights="w", replicates=given)


@pytest.mark.parametrize("kind", ["parquet", "feather", "copied.parquet", "sav", "dta"])
def test_a_written_jackknife_says_its_unequal_scales(kind, tmp_path):
    rows = records().assign(psu=np.arange(ROWS) // 40, stratum=np.repeat([0, 1, 2], [80, 120, 160]))
    data = rows
    if kind == "copied.parquet":
        pq.write_table(pa.table(rows), data := tmp_path / "in.parquet", store_schema=False)
    survey = Survey(data, weights="w", strata="stratum", cluster="psu").rake(SHARES)
    survey = survey.with_replicates("jackknife")
    survey.write(path := tmp_path / f"out.{kind}")
    if kind in ("sav", "dta"):
        labels = getattr(pyreadstat, f"read_{kind}")(path)[1].column_names_to_labels
        assert labels["weight_rep9"] == "Replicate (jackknife): scale 0.75, df 6"
        return
    schema = pa.ipc.open_file(path).schema if kind == "feather" else pq.read_schema(path)
    note = json.loads(schema.metadata[b"replicates.weight"])
    assert note["made_by"] == "jackknife"
    assert note["arguments"]["df"] == 6
    assert_allclose(note["arguments"]["scale"], [1 / 2] * 2 + [2 / 3] * 3 + [3 / 4] * 4, 1e-14)
    again = Survey(path, weights="weight", replicates=Replicates(**note["arguments"]))
    assert_allclose(again.mean("y")["se"], survey.mean("y")["se"], 1e-12)
    with pytest.warns(FastewWarning, match="wrote these replicates with other scales"):
        Survey(path, weights="weight", replicates=Replicates("weight_rep*", "jk1"))
