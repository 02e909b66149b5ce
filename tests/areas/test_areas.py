"""Each area is the survey calibrated to its targets, however the areas are batched."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close, households

from fastew import ConvergenceError, FastewWarning, InputError, Population, Survey
from fastew._base.errors import collected_warnings

DATA = households(200).assign(x=lambda rows: rows["x"].where(rows.index % 9 > 0))
ZONES = pd.DataFrame(
    [
        ("large", 900, 700, 600, 500, 500, 600, 300),
        ("hundred", 40, 60, 30, 40, 30, 30, 22),
        ("empty", 0, 0, 0, 0, 0, 0, 0),
        ("tiny", 1, 2, 0, 3, 0, 1, 1),
    ],
    columns=["zone", "b1", "b2", "ax", "ay", "az", "own", "rent"],
)
ON = {"b": {1: "b1", 2: "b2"}, "a": {"x": "ax", "y": "ay", "z": "az"}}
HOMES = ON | {"households(tenure)": {"own": "own", "rent": "rent"}}
FIGURES = ["estimate", "se", "ci_low", "ci_high", "n", "ess"]
SURVEYS = {
    "plain": lambda: Survey(DATA),
    "clustered": lambda: Survey(DATA, weights="d", strata="region", cluster="home"),
    "after a step": lambda: Survey(DATA, weights="d").rake({"c": dict.fromkeys("pqrs", 25)}),
    "replicates": lambda: Survey(DATA, weights="d").with_replicates("bootstrap", count=9, seed=1),
    "small sample": lambda: Survey(DATA, small_sample=True),
    "dropping": lambda: Survey(DATA.assign(a=DATA["a"].mask(DATA.index < 9)), missing="drop"),
    "imputing": lambda: Survey(DATA.assign(a=DATA["a"].mask(DATA.index < 9)), missing="impute"),
    "on an engine": lambda: Survey(duckdb.connect().from_df(DATA), weights="d"),
}


def alone(survey, at, on=ON, method="raking", **options):
    row = ZONES[at : at + 1]
    return survey.calibrate(
        row, on=on, total=row["b1"].item() + row["b2"].item(), method=method, **options
    )


def assert_same(areas, expected, rows):
    for at in rows:
        zone = ZONES["zone"][at]
        for kind, column, by in [("mean", "x", None), ("total", "z", "region"), ("mean", "c", "b")]:
            found = getattr(areas, kind)(column, by=by).query("zone == @zone")
            wanted = getattr(expected(at), kind)(column, by=by)
            assert list(found) == ["zone", *wanted]
            np.testing.assert_allclose(found[FIGURES], wanted[FIGURES], 1e-6, 1e-9)
        assert areas.summary().set_index("zone")["ess"][zone] == pytest.approx(expected(at).ess)


@pytest.mark.parametrize("method", ["raking", "linear"])
@pytest.mark.parametrize("kind", SURVEYS)
@pytest.mark.slow
def test_soft_targets_in_each_kind_of_survey(kind, method):
    survey, options = SURVEYS[kind](), {"soft": {"a": 20}, "method": method}
    with collected_warnings():
        areas = survey.areas(ZONES, each="zone", on=ON, **options)
        assert [len(batch.areas) for batch in areas._batches] == [3]
        assert_same(areas, lambda at: alone(survey, at, **options), [0, 1, 3])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0.5, 1.8)},
        {"ratio_bounds": (1e-3, 1), "method": "logit"},
        {"weight_bounds": (0.1, 6)},
        {"on": HOMES, "within": "home", "soft": ["households(tenure)"]},
    ],
)
def test_each_option(options):
    survey = SURVEYS["clustered"]()
    areas = survey.areas(ZONES[:3], each="zone", **{"on": ON} | options)
    assert_same(areas, lambda at: alone(survey, at, **options), [0, 1])
    assert_close(areas.weights()[:, 1], alone(survey, 1, **options).weights(), 1e-9)


@pytest.mark.parametrize("chunks", ["many", "single"])
@pytest.mark.parametrize("setups", ["kept", "renewed"])
def test_chunks_give_what_steps_give(force, chunks, setups):
    force(area_chunks=chunks, area_setups=setups)
    survey = Survey(DATA, weights="d")
    with collected_warnings():
        areas = survey.areas(ZONES, each="zone", on=ON, soft=True)
        assert_same(areas, lambda at: alone(survey, at, soft=True), [0, 1, 3])
        means = areas.mean("z")
        totals = areas.total("a")
    summary = areas.summary()
    balance = areas.balance()
    assert means["estimate"].isna().tolist() == [False, False, True, False]
    assert (totals.query("zone == 'empty'")[["estimate", "se"]] == 0).all(axis=None)
    assert summary["largest_gap"][:3].is_monotonic_decreasing and summary["zone"][3] == "empty"
    assert balance["zone"][0] == summary["zone"][0]


def test_every_form_of_targets():
    census = households(900, seed=1).rename(columns={"c": "zone"})
    on = ["a", ("b", "region"), ("tenure", "numeric(income)"), "numeric(z)"]
    survey = Survey(DATA, weights="d")
    areas = survey.areas(Population(census, count="truth"), each="zone", on=on)
    expected = survey.rake(Population(census.query("zone == 'q'"), count="truth"), on=on)
    assert_close(areas.weights("q"), expected.weights(), 1e-8)
    sizes = census.groupby(["zone", "a"])["truth"].sum()
    long = sizes.rename_axis(["zone", "level"]).reset_index(name="target").assign(variable="a")
    for targets in (long, {zone: {"a": sizes[zone].to_dict()} for zone in "pqrs"}):
        assert_close(survey.areas(targets, each="zone").total("a")["estimate"], sizes, 1e-9)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_long_file_and_the_report(suffix, tmp_path):
    ZONES.assign(zone=["<b>", "2", "3", "4"]).to_csv(path := tmp_path / "zones.csv", index=False)
    areas = Survey(DATA).areas(path, each="zone", on=ON, soft=True)
    areas.write(tmp_path / f"long.{suffix}")
    found = getattr(pd, f"read_{suffix}")(tmp_path / f"long.{suffix}")
    assert list(found) == ["row", "zone", "weight"] and found["row"].max() == len(DATA)
    assert_close(found.query("zone == '4'")["weight"], areas.weights(["4"]), 1e-12)
    areas.report(tmp_path / "report.html", estimate="z")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<svg" in page and "&lt;b&gt;" in page and "only through the margins" in page
    with pytest.raises(InputError, match="is already an input"):
        areas.write(path)


def test_margins_that_disagree_on_the_total():
    zones = ZONES.assign(ax=[700, 30, 0, 0], ay=[500, 40, 0, 0])
    with pytest.warns(FastewWarning, match="In 1 area, the targets of 'a' do not sum"):
        areas = Survey(DATA).areas(zones, each="zone", on=ON, soft=True)
    assert_close(areas.weights().sum(axis=0), [1600, 100, 0, 3], 1e-9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.areas(ZONES, "zone", on=ON), InputError, "(?s)area 'tiny'.*soft=True"),
        (
            lambda s: s.areas(ZONES[:2], "zone", on=ON, bounds=(0.99, 1.01)),
            ConvergenceError,
            "'large'",
        ),
        (lambda s: s.areas(ZONES, "zon", on=ON), InputError, "nearest: 'zone'"),
        (lambda s: s.areas(ZONES, "zone", on=ON, soft=["c"]), InputError, "no margin of this"),
        (lambda s: s.areas(ZONES[:2], "zone", on=ON, method="logit"), InputError, "ratio_bounds"),
        (lambda s: s.areas({"b": {1: 4, 2: 6}}, "zone"), InputError, "targets for each 'zone'"),
        (lambda s: s.areas(s, "c", on="a"), InputError, "reference survey"),
        (lambda s: s.areas(ZONES[:2], "zone", on=ON).weights("x"), InputError, "no area 'x'"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(Survey(DATA))
