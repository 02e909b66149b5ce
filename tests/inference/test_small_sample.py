"""The correction for leverage, its warning, and the numbers that would otherwise mislead."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import naive
from support.samples import assert_close, chain, population, sample

from fastew import FastewWarning, Population, Survey
from fastew._base.errors import collected_warnings
from fastew._kernels.methods import forcing

DATA = sample(150, seed=6, skew=1.5)


def test_a_simple_sample_gets_the_textbook_intervals():
    survey = Survey(DATA, small_sample=True)
    expected = stats.ttest_1samp(DATA["z"], 0).confidence_interval()
    for found in (survey.mean("z"), survey.glm("z ~ 1", family="linear")):
        assert_close(found[["ci_low", "ci_high"]], expected, 1e-12)
    share, wald = survey.mean("y").iloc[0], survey.mean("y", interval="wald").iloc[0]
    t, size = stats.t.ppf(0.975, 149), 149
    for end in (share.ci_low, share.ci_high):  # the score test is just significant at each end
        assert_close(abs(share.estimate - end) / (end * (1 - end) / size) ** 0.5, t, 1e-9)
    assert_close(wald.ci_high - wald.estimate, t * wald.se, 1e-9)


@pytest.mark.parametrize("size", [150, 1000])
def test_influences_are_inflated_for_their_leverage(size):
    rows = sample(size)
    survey = Survey(rows, weights="d", small_sample=True).rake(population(), on=["a", "b", "c"])
    x, w = pd.get_dummies(rows[["a", "b", "c"]].astype(str)).to_numpy(float), survey.weights()
    hat = x @ np.linalg.pinv((x.T * w) @ x) @ (x.T * w)
    assert (x.sum(axis=0) <= 30).any() == (size == 150)
    u = naive.corrected(w * (rows["z"] - hat @ rows["z"]) / w.sum(), x, w, hat.diagonal(), w)
    assert_close(survey.mean("z")["se"] ** 2, size * u.var(), 1e-8)
    assert survey.mean("c")["se"].max() < 1e-12


@pytest.mark.filterwarnings("ignore:A few extreme values")
def test_unequal_clusters_get_the_true_variance_on_average():
    """Where a cluster's records share their error, a mean's variance is Σ (its share of them)²."""
    psu = np.arange(150) ** 2 // 2300
    # A variance is a quadratic form, so its expectation is its sum over the unit errors.
    rows = pd.get_dummies(psu, prefix="z", dtype=float) * 2
    plain, corrected = (
        (
            Survey(rows.assign(psu=psu), cluster="psu", small_sample=small).mean(list(rows))["se"]
            ** 2
        ).sum()
        for small in (False, True)
    )
    truth = 4 * ((np.bincount(psu) / 150) ** 2).sum()
    assert_close(corrected, truth, 1e-9)
    assert plain < 0.8 * truth


@pytest.mark.parametrize("design", [{}, {"strata": "stratum", "cluster": "psu"}])
def test_every_statistic_widens_and_both_passes_agree(design):
    def widths(small):
        survey = chain(DATA, weights="d", small_sample=small, **design).trim(upper=3)
        frames = [
            survey.mean("z", by="wave"),
            survey.total("opinion"),
            survey.ratio("x", "z"),
            survey.difference("z", by="wave"),
            survey.glm("z ~ x + a", family="linear"),
            survey.model.estimate(),
        ]
        return np.concatenate([frame["ci_high"] - frame["ci_low"] for frame in frames])

    with forcing(variances="each"):
        one_by_one = widths(True)
    assert (one_by_one > widths(False)).all()
    for way in ("table", "split"):
        with forcing(variances=way):
            np.testing.assert_allclose(widths(True), one_by_one, rtol=1e-9)


@pytest.mark.parametrize("size", [60, 150, 400, 5000])
@pytest.mark.parametrize("design", [{}, {"cluster": "psu"}])
@pytest.mark.parametrize("by", [None, "c"])
def test_the_default_warns_when_the_correction_adds_a_tenth(size, design, by):
    found = []
    for small in (False, True):
        survey = Survey(sample(size, skew=1.5), weights="d", small_sample=small, **design)
        with collected_warnings() as said:
            frame = survey.rake(population(), on=["a", "b"]).mean("z", by=by)
        found.append(
            (frame["ci_high"] - frame["ci_low"], any("too narrow" in each for each in said))
        )
    (plain, warned), (wider, warned_again) = found
    assert (warned, warned_again) == ((wider / plain).max() > 1.1, False)


def test_a_median_of_ties_is_centred_on_one_half():
    ages = pd.DataFrame(
        {"x": np.repeat([45, 46, 47, 48, 49, 50], [2255, 120, 120, 120, 120, 2265])}
    )
    assert Survey(ages, small_sample=True).quantile("x", 0.5)["ci_low"].item() == 47


@pytest.mark.parametrize("small", [False, True])
def test_a_domain_in_one_psu_has_no_interval(small):
    survey = Survey(DATA.assign(g=DATA["psu"] == 0), cluster="psu", small_sample=small)
    for statistic in (survey.mean, survey.total):
        with pytest.warns(FastewWarning, match="no degrees of freedom"):
            assert statistic("z", by="g")["ci_low"].isna().tolist() == [False, True]


def test_areas_allow_for_an_sd_that_is_estimated_as_zero():
    rows = pd.DataFrame({"area": np.arange(400) % 20, "y": np.arange(400) // 20 % 2})
    areas = Population(pd.DataFrame({"area": range(20), "n": 1000}), count="n")
    estimated, known = (
        Survey(rows).equivalent("y ~ (1 | area)", areas, sd=sd).model for sd in (None, 0)
    )
    assert estimated.sd.item() < 1e-6
    assert_close(known.estimate("area")["se"], [0.025] * 20, 1e-9)
    assert (estimated.estimate("area")["se"] > 0.03).all()


def test_deff_has_no_fpc_when_the_size_is_unknown():
    rows = DATA.assign(z=DATA["z"].where(DATA.index > 2))
    survey = Survey(rows).rake({"b": {1: 0.5, 2: 0.5}})
    assert (
        survey.mean("z", deff=True)["deff"].item()
        == survey.mean("z", deff="replace")["deff"].item()
    )


CELLS = pd.DataFrame({"a": ["x", "y", "z"], "vote": [0.31, 0.52, 0.66], "n": 500})
LOOKED_UP = DATA.merge(CELLS, on="a")


@pytest.mark.parametrize(
    ("message", "job"),
    [
        (
            "One respondent stands for True",
            lambda: (
                Survey(DATA.assign(g=DATA.index == 0))
                .rake({"g": {False: 0.9, True: 0.1}})
                .mean("z")
            ),
        ),
        (
            r"numeric\(vote\)",
            lambda: Survey(LOOKED_UP).equivalent("y ~ vote", Population(CELLS, count="n")),
        ),
        (
            "'vote' drops out",
            lambda: Survey(LOOKED_UP).equivalent(
                "y ~ a + numeric(vote)", Population(CELLS, count="n")
            ),
        ),
        ("less than the 150 rows", lambda: Survey(DATA).rake({"b": {1: 12, 2: 14}})),
        ("the same total", lambda: Survey(DATA).rake(population(), on="a", by="wave")),
    ],
)
def test_notices(message, job):
    with pytest.warns(FastewWarning, match=message):
        job()
