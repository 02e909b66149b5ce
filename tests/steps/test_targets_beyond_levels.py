"""Numbers, households, missing answers, predictions and propensities."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from support import naive
from support.samples import assert_close, assert_margins, sample

from fastew import ConvergenceError, FastewWarning, InputError, Population, Survey
from fastew._kernels.methods import forcing

pytestmark = pytest.mark.filterwarnings("ignore:Standard errors take each member")
DATA = sample(90, seed=8, skew=1.2).assign(
    home=np.arange(90) % 20 + np.arange(90) // 40 * 20, t=np.arange(90) % 7
)
GAPS = DATA.assign(
    a=DATA["a"].where(DATA.index % 9 > 0),
    t=DATA["t"].where(DATA.index % 11 > 1),
    y=DATA["y"].where(DATA.index % 13 > 2),
)
UNITS = sample(600, seed=3).assign(t=np.arange(600) % 7)
PEOPLE = Population(UNITS, count="d")
B = {"b": {1: 0.45, 2: 0.55}}
EXACT = {"tol": 1e-13}
STEPS = {
    "a mean": lambda s, p: s.rake(p, on=["a", "numeric(t)"], **EXACT),
    "a total, with shares": lambda s, p: s.calibrate({**B, "numeric(t)": {"total": 6000}}, **EXACT),
    "a mean by group": lambda s, p: s.calibrate(
        p, on="numeric(t)", by="wave", method="logit", ratio_bounds=(0.5, 20), **EXACT
    ),
    "households": lambda s, p: s.poststratify(p, on="c").rake(
        p, on=["a", "numeric(t)"], within="home", **EXACT
    ),
    "predictions": lambda s, p: s.nonresponse("responded").rake(
        p, on="b", model=["y ~ a + b", "wave ~ c + b"], **EXACT
    ),
    "predictions for households": lambda s, p: s.rake(
        p, on="b", model="y ~ a + c", within="home", **EXACT
    ),
    "response model": lambda s, p: s.rake(B).nonresponse("responded", model="~ b + numeric(x)"),
    "propensity": lambda s, p: s.propensity("~ a + b + numeric(t)", p),
    "logistic": lambda s, p: s.equivalent("y ~ a * b + numeric(t)", p).positive().rake(p, **EXACT),
    "linear": lambda s, p: (
        s.equivalent("~ a + numeric(t)", p, family="linear").positive().rake(p, **EXACT)
    ),
}
CASES = [(name, "error") for name in STEPS] + [
    (name, "keep") for name in ("a mean", "households", "predictions", "propensity", "logistic")
]


def totals(survey):
    weights = survey.weights()
    return np.array([weights @ DATA["z"], weights @ DATA["x"] / weights.sum()])


@pytest.mark.parametrize(("name", "missing"), CASES)
@pytest.mark.slow
def test_standard_errors_against_finite_differences(name, missing):
    data = GAPS if missing == "keep" else DATA

    def run(row=0, change=0.0, **design):
        rows = data.assign(d=data["d"] * (1 + change * (data.index == row)))
        return STEPS[name](Survey(rows, weights="d", missing=missing, **design), PEOPLE)

    def errors(survey):
        return [survey.total("z")["se"].item(), survey.mean("x")["se"].item()]

    u = np.array([(totals(run(row, 1e-4)) - totals(run(row, -1e-4))) / 2e-4 for row in data.index])
    expected = naive.design_covariance(u, data["stratum"], data["psu"]).diagonal() ** 0.5
    survey = run(strata="stratum", cluster="psu")
    np.testing.assert_allclose(errors(survey), expected, rtol=2e-6)
    np.testing.assert_allclose(errors(run(small_sample=True)), errors(run()), rtol=0.6)
    np.testing.assert_allclose(errors(survey.with_replicates("jackknife")), expected, rtol=0.4)
    for way in ("each", "table", "split"):
        with forcing(variances=way):
            np.testing.assert_allclose(
                errors(run()), naive.design_covariance(u).diagonal() ** 0.5, rtol=2e-6
            )


@pytest.mark.parametrize(
    "name", ["a mean", "a mean by group", "predictions", "propensity", "linear"]
)
@pytest.mark.slow
def test_a_reference_survey_against_finite_differences(name):
    other = UNITS[:70].assign(d=UNITS["d"][:70] * 8)

    def run(reference):
        return STEPS[name](Survey(DATA, weights="d"), reference)

    def at(row, change):
        return totals(
            run(
                Population(
                    other.assign(d=other["d"] * (1 + change * (other.index == row))), count="d"
                )
            )
        )

    u = np.array([(at(row, 1e-4) - at(row, -1e-4)) / 2e-4 for row in other.index])
    fixed, estimated = (
        run(each).total("z")["se"].item() ** 2
        for each in (Population(other, count="d"), Survey(other, weights="d"))
    )
    assert_close(estimated - fixed, naive.design_covariance(u)[0, 0], 1e-5)


@pytest.mark.parametrize("name", STEPS)
def test_an_engine_gives_the_same(name):
    lazy, local = (
        STEPS[name](Survey(frame, weights="d"), PEOPLE)
        for frame in (duckdb.connect().from_df(DATA), DATA)
    )
    assert_close(lazy.mean("z")[["estimate", "se"]], local.mean("z")[["estimate", "se"]], 1e-9)


@pytest.mark.parametrize("total", [0, -500.0])
@pytest.mark.parametrize("size", [90, 30_000])
def test_a_total_may_be_zero_or_negative_and_bounded(total, size):
    rows = sample(size).assign(x=lambda frame: frame["x"] - 4)
    targets = pd.DataFrame(
        {
            "variable": ["b", "b", "numeric(x)"],
            "level": [1, 2, "total"],
            "target": [4e4, 6e4, total],
        }
    )
    weights = Survey(rows, weights="d").rake(targets, bounds=(0.4, 2)).weights()
    assert_margins(rows, weights, {"b": {1: 4e4, 2: 6e4}})
    assert abs(weights @ rows["x"] - total) < 1e-4 and weights.max() < 2.0001 * weights.mean()


def test_margins_hold_among_those_who_answered_on_both_sides():
    units = UNITS.assign(a=UNITS["a"].where(UNITS.index % 5 > 0))
    survey = Survey(GAPS, missing="keep").rake(
        Population(units, count=None), on=["a", "b", "numeric(t)"]
    )
    weights = pd.Series(survey.weights())
    assert_close(
        weights.groupby(GAPS["a"]).sum() / weights[GAPS["a"].notna()].sum(),
        units["a"].value_counts(normalize=True).sort_index(),
        1e-9,
    )
    assert_close(survey.mean("t")["estimate"], units["t"].mean(), 1e-9)
    assert weights.min() > 0 and survey.balance()["smd"].abs().max() < 1e-8


def test_members_share_a_factor_under_bounds():
    rows = DATA.assign(d=DATA.groupby("home")["d"].transform("first"))
    weights = Survey(rows, weights="d").rake(B, within="home", bounds=(0.5, 1.7)).weights("sample")
    assert_close(weights, pd.Series(weights).groupby(rows["home"]).transform("first"), 1e-12)
    assert_close([weights.max(), weights[rows["b"] == 1].sum()], [1.7, 0.45 * 90], 1e-9)


def test_weights_reproduce_the_mean_of_the_predictions():
    model = Survey(DATA).equivalent("y ~ a + b + c", PEOPLE).model
    x = pd.get_dummies(DATA[["a", "b", "c"]].astype(str), drop_first=True).to_numpy(float)
    predicted = 1 / (1 + np.exp(-model.coef.iloc[0] - x @ model.coef.iloc[1:]))
    weights = Survey(DATA).rake(PEOPLE, model="y ~ a + b + c").weights()
    assert_close(np.average(predicted, weights=weights), model.estimate()["estimate"], 1e-9)
    assert Survey(DATA).rake(PEOPLE, model="y ~ a + (1 | c)").weights().min() > 0


def test_the_default_rake_keeps_a_number_that_the_model_met():
    target = np.average(UNITS["t"], weights=UNITS["d"])
    assert_close(STEPS["linear"](Survey(DATA), PEOPLE).mean("t")["estimate"], target, 1e-10)
    logistic = STEPS["logistic"](Survey(DATA), PEOPLE)
    gap = logistic.mean("t")["estimate"].item() - target
    assert_close(logistic.summary().steps["margin_error"].iloc[-1], abs(gap) / target, 1e-8)
    for table in (logistic.balance(), logistic.balance(PEOPLE, on="numeric(t)")):
        assert_close(
            table["smd"].iloc[-1],
            gap / np.cov(UNITS["t"], aweights=UNITS["d"], ddof=0) ** 0.5,
            1e-8,
        )


def test_trimming_at_quantiles():
    weights = Survey(DATA, weights="d").trim(quantiles=(0.1, 0.9)).weights()
    assert_close([weights.max(), weights.sum()], [DATA["d"].quantile(0.9), DATA["d"].sum()], 1e-9)
    assert weights.min() >= DATA["d"].quantile(0.1) * (1 - 1e-9)


def test_bounds_that_cannot_hold_name_the_narrowest():
    rows = pd.DataFrame({"g": list("aaab")})
    with pytest.raises(ConvergenceError, match=r"narrowest that can hold: bounds=\(None, 2.001\)"):
        Survey(rows).rake({"g": {"a": 0.5, "b": 0.5}}, bounds=(None, 1.5))


@pytest.mark.parametrize(
    ("message", "job"),
    [
        (
            "'t' is a mean of 9, out of the sample's reach",
            lambda s: s.rake({"numeric(t)": {"mean": 9}}),
        ),
        ("one finite mean or total", lambda s: s.rake({"numeric(t)": {"median": 3}})),
        ("the same weight", lambda s: s.rake(B, within="home", bounds=(0.2, 4))),
        ("several groups", lambda s: s.rake(B, within="home", by="wave")),
        ("needs the joint population", lambda s: s.rake(B, model="y ~ b")),
        ("predictors alone", lambda s: s.propensity("y ~ a", PEOPLE)),
    ],
)
def test_refusals(message, job):
    with pytest.raises((InputError, ConvergenceError), match=message):
        job(Survey(DATA, weights="d"))


@pytest.mark.parametrize(
    "design", [{"strata": "area", "cluster": "home"}, {"cluster": ["area", "home"]}]
)
@pytest.mark.parametrize("by", [None, "area"])
def test_households_are_numbered_as_the_design_numbers_its_clusters(design, by):
    row = np.arange(600)
    rows = sample(600).assign(area=row // 150, home=row % 150 // 3, unique=row // 3)
    found = Survey(rows, **design).rake(B, within="home", by=by).weights()
    assert_close(found, Survey(rows).rake(B, within="unique", by=by).weights(), 1e-12)
    with pytest.warns(FastewWarning, match="50 ids of 'home' occur in several levels of 'area'"):
        Survey(rows, cluster="area").rake(B, within="home")
