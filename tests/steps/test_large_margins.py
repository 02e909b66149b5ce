"""Margins of many levels, on both sides of each change of method, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from support import naive
from support.samples import assert_close

from fastew import InputError, Survey
from fastew._base.errors import collected_warnings
from fastew._kernels.methods import forcing

ROWS, RNG = np.arange(5400), np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "county": ROWS // 3,
        "district": ROWS // 18,
        "age": RNG.permuted(ROWS.reshape(-1, 18) % 4, axis=1).ravel(),
        "sex": RNG.permuted(ROWS.reshape(-1, 18) % 2, axis=1).ravel(),
        "job": RNG.permutation(ROWS) % 500,
        "trade": RNG.permutation(ROWS) % 1100,
        "home": ROWS // 5,
        "work": (ROWS + 1) // 5,
        "psu": ROWS // 61,
        "d": RNG.uniform(5, 15, len(ROWS)),
        "y": RNG.normal(size=len(ROWS)),
    }
)
TRUTH = DATA["d"] * RNG.uniform(0.8, 1.3, len(ROWS))
SHAPES = {
    "beside small ones": ["county", "age", "sex"],
    "crossed": [("district", "age"), ("district", "sex")],
    "unrelated": ["trade", "job"],
    "nearly the same": ["home", "work"],
}


def targets(shape):
    return {m: TRUTH.groupby([DATA[n] for n in np.atleast_1d(m)]).sum().to_dict() for m in shape}


def indicators(shape):
    codes = [DATA.groupby(list(np.atleast_1d(m))).ngroup().to_numpy() for m in shape]
    return np.hstack([np.eye(each.max() + 1)[each] for each in codes])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_the_regression_estimator_its_error_and_its_leverage(shape, force):
    x, d, y = indicators(SHAPES[shape]), DATA["d"].to_numpy(), DATA["y"].to_numpy()
    fitted = x @ np.linalg.pinv((x.T * d) @ x, 1e-12, hermitian=True)
    weights = d * (1 + fitted @ ((TRUTH - d) @ x))
    u = weights * (y - fitted @ ((d * y) @ x)) / weights.sum()
    inflated = naive.corrected(u, x, d, d * (fitted * x).sum(axis=1), weights)

    def calibrated(**design):
        return Survey(DATA, weights="d", **design).calibrate(targets(SHAPES[shape]))

    corrected = calibrated(small_sample=True).mean("y")["se"]
    assert_close(corrected**2, naive.design_covariance(inflated), 1e-6)
    for way in ("dense", "iterated"):
        force(system=way)
        survey = calibrated(cluster="psu")
        assert_close(survey.weights(), weights, 1e-8)
        expected = naive.design_covariance(u, psu=DATA["psu"])
        assert_close(survey.mean("y")["se"] ** 2, expected, 1e-7)
    if shape == "unrelated":  # the only kind that gets here, and has the diagonal's leverage
        assert_close(calibrated(small_sample=True).mean("y")["se"], corrected, 0.05)


def test_crossed_margins_are_the_same_problem_as_groups():
    crossed = targets(SHAPES["crossed"])
    by_district = {
        at: {
            m[1]: {key[1]: n for key, n in own.items() if key[0] == at}
            for m, own in crossed.items()
        }
        for at in range(300)
    }
    survey = Survey(DATA, weights="d", cluster="psu", small_sample=True)
    together, apart = survey.rake(crossed), survey.rake(by_district, by="district")
    assert_close(together.weights(), apart.weights(), 1e-9)
    assert_close(together.mean("y", by="age")["se"], apart.mean("y", by="age")["se"], 1e-8)


def test_a_large_margin_holds_among_those_who_answered():
    data = DATA.assign(trade=DATA["trade"].mask(DATA.duplicated("trade") & (ROWS % 7 == 0)))
    wanted = targets(["trade", "sex"])
    weights = pd.Series(Survey(data, weights="d", missing="keep").rake(wanted).weights())
    found = weights.groupby(data["trade"]).sum()
    assert_close(found / found.sum(), pd.Series(wanted["trade"]) / TRUTH.sum(), 1e-9)


@pytest.mark.parametrize("within", [None, "home"])
@pytest.mark.parametrize("shape", [["district", "age"], ["job", "district", "sex"]])
def test_influences_are_finite_differences(shape, within):
    def raked(base):
        return Survey(DATA.assign(d=base), weights="d", cluster=within).rake(
            targets(shape), within=within, tol=1e-12
        )

    def mean(row, change):
        weights = raked(DATA["d"] * (1 + change * (row == ROWS))).weights()
        return np.average(DATA["y"], weights=weights)

    rows = [0, 1234, 5399]
    expected = [(mean(row, 1e-3) - mean(row, -1e-3)) / 2e-3 for row in rows]
    assert_close(raked(DATA["d"]).influence("y")[rows] / len(ROWS), expected, 1e-5)


def test_a_reference_survey_of_thousands_of_levels():
    """With a level for each row, a mean is the reference survey's own, and so is its error."""
    data = DATA.assign(row=ROWS, label=np.where(ROWS % 2, "odd", "even"))
    reference = Survey(data, weights="d", cluster="psu")
    raked = Survey(data).rake(reference, on=["row", "sex"])
    with collected_warnings():
        assert_close(raked.mean("y", by="age")["se"], reference.mean("y", by="age")["se"], 1e-7)
        with pytest.raises(InputError, match=r"10,800 estimates.*limit of 30,000,000"):
            raked.mean("label", by="row")


def test_both_ways_allow_for_a_reference_survey_alike():
    found = []
    for way in ("matrix", "each"):
        with forcing(reference=way):
            reference = Survey(DATA.assign(n=TRUTH), weights="n", cluster="psu")
            raked = Survey(DATA).rake(reference, on=["district", "age", "numeric(d)"])
            found.append(raked.covariance("y", by="age"))
    assert_close(*found, 1e-9)


def test_margins_that_overlap_in_a_chain_keep_to_a_pass_for_each_estimate(force):
    def errors():
        survey = Survey(DATA, weights="d", cluster="psu").rake(targets(["home", "work"]))
        return survey.mean("y", by=["age", "sex"])["se"]

    force(variances="split")
    shared = errors()
    force(system="iterated")  # which has no inverse to share
    assert_close(errors(), shared, 1e-7)


def test_too_many_passes_are_refused(force):
    rows = np.arange(150_000)
    data = pd.DataFrame({"town": rows % 401, "job": rows // 2, "y": RNG.normal(size=len(rows))})
    survey = Survey(data).rake({"town": dict.fromkeys(range(401), 500)})
    force(variances="each")
    with pytest.raises(InputError, match=r"75,000 passes over 150,000 rows.*with_replicates"):
        survey.mean("y", by="job")


@pytest.mark.parametrize(
    ("choice", "ways"),
    [
        ("cross", ("dense", "sparse")),
        ("terms", ("packed", "plain")),
        ("multiplier", ("dense", "sparse")),
        ("leverage", ("dense", "split")),
    ],
)
@pytest.mark.parametrize("cluster", [None, "psu"])
def test_each_way_of_a_product_or_of_leverage_gives_the_same_errors(choice, ways, cluster):
    found = []
    for way in ways:
        with forcing(variances="table", **{choice: way}):
            survey = Survey(DATA, weights="d", cluster=cluster, small_sample=True)
            survey = survey.rake(targets(["job", "age", "sex"])).rake(targets(["age", "sex"]))
            found.append(survey.mean("y", by="age")["se"])
    assert_close(*found, 1e-9)
