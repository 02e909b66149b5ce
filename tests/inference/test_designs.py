"""Stages, response, given replicates and reference surveys, against formulas and finite
differences.
"""

import duckdb
import numpy as np
import pandas as pd
import pytest
from support import naive
from support.samples import assert_close, population, sample

from fastew import FastewWarning, InputError, Population, Replicates, Survey

DATA = sample(300, seed=5)


def se(survey, column="z"):
    return survey.mean(column)["se"].item()


@pytest.mark.parametrize("fpc", [[900] * 3 + [100] * 3, [1 / 300] * 3 + [0.03] * 3])
def test_an_fpc_gives_the_weights(fpc):
    rows = pd.DataFrame({"h": list("aaabbb"), "fpc": fpc, "y": [1, 2, 3, 11, 12, 13]})
    for frame in (rows, duckdb.connect().from_df(rows)):
        total = Survey(frame, strata="h", fpc="fpc").total("y").iloc[0]
        assert_close([total.estimate, total.se**2], [3000, 900 * 897 / 3 + 100 * 97 / 3], 1e-12)


def test_strata_from_several_columns():
    crossed = Survey(DATA.assign(h=DATA["a"] + DATA["c"]), strata="h")
    assert_close(se(Survey(DATA, strata=["a", "c"])), se(crossed), 1e-12)


def test_certain_clusters_keep_the_variance_within_them():
    rows = DATA.assign(all=5, one=1.0)
    certain = Survey(rows, weights="d", cluster="psu", fpc="all")
    for survey in (certain, certain.with_replicates("jackknife")):
        assert_close(se(survey), se(Survey(rows, weights="d", strata="psu")), 1e-12)
    assert se(Survey(rows, weights="one", cluster="psu", fpc="all")) == 0


@pytest.mark.parametrize("method", [None, "bootstrap", "jackknife"])
def test_a_census_has_the_variance_of_its_response(method):
    survey = Survey(DATA.assign(N=300), fpc="N").nonresponse("responded", by="a")
    sizes, answers = DATA.groupby("a").size(), DATA[DATA["responded"]].groupby("a")["z"]
    expected = (sizes**2 * (1 - answers.size() / sizes) * answers.var() / answers.size()).sum()
    survey = survey.with_replicates(method) if method else survey
    assert_close(survey.total("z")["se"] ** 2, expected, 1e-9)
    by_level = survey.total("z", by="a")["se"] ** 2
    assert_close(by_level.sum(), expected, 1e-9)


@pytest.mark.parametrize("fpc", [300, 1.0])
@pytest.mark.filterwarnings("ignore:Weight 0")
def test_dropped_rows_are_nonresponse(fpc):
    rows = DATA.assign(N=fpc, b=DATA["b"].where(DATA["responded"]))
    survey = Survey(rows, fpc="N", missing="drop").rake({"b": {1: 0.5, 2: 0.5}})
    simple = Survey(rows.dropna()).rake({"b": {1: 0.5, 2: 0.5}})
    assert_close(se(survey) ** 2, se(simple) ** 2 * (1 - DATA["responded"].mean()), 1e-9)


def test_a_blank_base_weight_is_zero_when_rows_may_be_dropped():
    rows = pd.DataFrame({"w": [2, None, 3, 1, None, 4], "y": range(1, 7)})
    for frame in (rows, duckdb.connect().from_df(rows)):
        with pytest.warns(FastewWarning, match="Weight 0 was given to 2 rows"):
            survey = Survey(frame, weights="w", missing="drop")
        assert_close(survey.mean("y")[["estimate", "se"]], [3.9, 1.15672], 1e-5)  # from R


def test_a_domain_averages_over_its_own_strata():
    rows = pd.DataFrame(
        {"h": [1, 1, 2, 2, 2, 2, 3], "g": list("aaaaaab"), "y": [1, 3, 2, 4, 6, 8, 5]}
    )
    with pytest.warns(FastewWarning, match="no interval for 1 estimate"):
        found = Survey(rows, strata="h", lonely_psu="average").mean("y", by="g")
    assert_close(found["se"][0], 0.92296, 1e-5)  # from R


FACTORS = np.random.default_rng(1).choice([0.5, 1.5], (12, 300))
WITH_REPLICATES = DATA.assign(**{f"wt{at}": DATA["d"] * each for at, each in enumerate(FACTORS)})
FAY = Replicates("wt*", "fay", rho=0.5)


def weigh(frame, **design):
    return (
        Survey(frame, **design).equivalent("y ~ a + b", population()).positive().rake(population())
    )


@pytest.mark.parametrize(
    "statistic",
    [
        lambda s: s.mean(["z", "opinion"], by="wave"),
        lambda s: s.ratio("x", "z"),
        lambda s: s.difference("x", by="c"),
        lambda s: s.glm("y ~ x + c", family="logistic"),
        lambda s: s.model.estimate(),
    ],
)
def test_given_replicates_redo_the_chain(statistic):
    found = statistic(weigh(WITH_REPLICATES, weights="d", replicates=FAY))
    again = [
        statistic(weigh(DATA.assign(d=DATA["d"] * each), weights="d"))["estimate"]
        for each in FACTORS
    ]
    assert_close(
        found["se"] ** 2, ((np.array(again) - found["estimate"].values) ** 2).sum(axis=0) / 3, 1e-7
    )


def test_given_replicates_on_an_engine_and_in_the_output(tmp_path):
    local, lazy = (
        weigh(frame, weights="d", replicates=FAY)
        for frame in (WITH_REPLICATES, duckdb.connect().from_df(WITH_REPLICATES))
    )
    assert_close(lazy.mean("z", by="wave")["se"], local.mean("z", by="wave")["se"], 1e-9)
    local.write(tmp_path / "out.csv")
    back = Survey(
        tmp_path / "out.csv", weights="weight", replicates=Replicates("weight_rep*", "fay", rho=0.5)
    )
    assert_close(se(back), se(local), 1e-9)


def test_unused_replicates_are_pointed_out():
    with pytest.warns(FastewWarning, match=r"12 columns 'wt\*' look like replicate weights"):
        Survey(WITH_REPLICATES, weights="d")


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("needs rho", lambda: {"replicates": Replicates("wt*", "fay")}),
        ("rho is for", lambda: {"replicates": Replicates("wt*", "brr", rho=0.5)}),
        ("needs scale", lambda: {"replicates": Replicates("wt*", "other")}),
        (
            "one for each of the 12",
            lambda: {"replicates": Replicates("wt*", "other", scale=[1, 2])},
        ),
        ("gives 0 columns", lambda: {"replicates": Replicates("rep*", "brr")}),
        ("one or the other", lambda: {"replicates": FAY, "cluster": "psu"}),
    ],
)
def test_replicates_that_cannot_be_used(message, options):
    with pytest.raises(InputError, match=message):
        Survey(WITH_REPLICATES, weights="d", **options())


REFERENCE_CHAINS = {
    "rake": lambda s, r: s.rake(r, on=["a", ("b", "wave")], tol=1e-13),
    "given total": lambda s, r: s.calibrate(r, on=["a", "c"], total=500),
    "by group": lambda s, r: s.rake(r, on=["a", "b"], by="wave", tol=1e-13),
    "bounded": lambda s, r: s.rake(r, on=["a", "b"], bounds=(0.5, 1.8), tol=1e-13),
    "logistic": lambda s, r: s.equivalent("y ~ a + b + c", r).positive().rake(r, on="a", tol=1e-13),
    "pooled": lambda s, r: s.equivalent("z ~ a + (1 | c)", r, family="linear", sd=0.5),
}


@pytest.mark.parametrize("name", REFERENCE_CHAINS)
@pytest.mark.slow
def test_a_reference_survey_adds_its_variance(name):
    other = sample(80, seed=9, skew=1.2)

    def table(targets):
        survey = REFERENCE_CHAINS[name](Survey(DATA, weights="d"), targets)
        frames = [
            survey.mean("z", by="b"),
            survey.total("opinion"),
            survey.glm("z ~ x", family="linear"),
        ]
        return pd.concat(
            frames
            + (
                [survey.model.estimate("b", variance="design")]
                if name in ("logistic", "pooled")
                else []
            )
        )

    def fixed(row=0, change=0.0):
        return table(
            Population(other.assign(d=other["d"] * (1 + change * (other.index == row))), count="d")
        )

    # Records of one cell have the same slope for each unit of weight.
    u = np.zeros((len(other), len(fixed())))
    for rows in other.groupby(["a", "b", "c", "wave"]).groups.values():
        slope = (fixed(rows[0], 1e-5)["estimate"] - fixed(rows[0], -1e-5)["estimate"]) / 2e-5
        u[rows] = np.outer(other["d"][rows] / other["d"][rows[0]], slope)
    expected = (
        fixed()["se"] ** 2 + naive.design_covariance(u, other["stratum"], other["psu"]).diagonal()
    )
    found = table(Survey(other, weights="d", strata="stratum", cluster="psu"))
    np.testing.assert_allclose(found["se"] ** 2, expected, rtol=1e-5)
