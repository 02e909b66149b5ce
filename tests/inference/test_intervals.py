"""The intervals of `small_sample`, against textbook ones and by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fastew import Population, Survey
from fastew._base.errors import collected_warnings

ENDS = ["ci_low", "ci_high"]


def wilson(cases, size):
    """With t for z, and the variance's n − 1."""
    p, n = cases / size, size - 1
    z = stats.t.ppf(0.975, n)
    return np.sort(np.roots([1 + z**2 / n, -2 * p - z**2 / n, p**2]))


def covered(frames, truth):
    ends = pd.concat(frames)
    return ((ends["ci_low"] <= truth) & (truth <= ends["ci_high"])).mean()


@pytest.mark.parametrize("cases", [3, 120, 397])
def test_a_count_gets_the_interval_of_its_share(cases):
    rows = pd.DataFrame({"ill": np.arange(400) < cases, "w": 2500.0})
    rows["label"] = np.where(rows["ill"], "yes", "no")
    survey = Survey(rows, weights="w", small_sample=True)
    for found in (survey.total("ill"), survey.total("label").query("level == 'yes'")):
        np.testing.assert_allclose(found[ENDS].iloc[0], 1e6 * wilson(cases, 400), 1e-6)


def test_a_count_in_a_domain_of_unknown_size_can_exceed_that_size():
    rows = pd.DataFrame({"inside": np.arange(4000) < 40, "one": 1.0})
    rows["owns"] = rows.index < 38
    found = Survey(rows, small_sample=True).total(["owns", "one"], by="inside").query("inside")
    assert found["ci_high"].iloc[0] > 48  # Poisson's exact interval ends at 52
    everyone = Survey(rows, small_sample=True).total("one")
    assert everyone[ENDS].iloc[0].tolist() == pytest.approx([4000, 4000])


def test_ratios_of_counts_get_the_interval_of_a_share():
    place = np.arange(2000)
    rows = pd.DataFrame({"jobless": place < 3, "active": place < 400, "old": place >= 1603})
    survey = Survey(rows, small_sample=True)
    exact = stats.binomtest(3, 400).proportion_ci(method="wilson")
    part = survey.ratio("jobless", "active")[ENDS].iloc[0]
    np.testing.assert_allclose(part, exact, 0.005)
    odds = survey.ratio("jobless", "old")[ENDS].iloc[0]
    np.testing.assert_allclose(odds / (1 + odds), exact, 0.005)


def test_differences_agree_with_the_covariance_when_lonely_strata_take_the_average():
    rng = np.random.default_rng(0)
    stratum = np.repeat([0, 0, 0, 1, 1, 1, 2, 3, 4, 5], 10)
    rows = pd.DataFrame({"stratum": stratum, "psu": np.arange(100) // 10})
    rows["y"] = rng.normal(size=10)[rows["psu"]] + rng.normal(size=100)
    rows["region"] = np.array(list("abbbbb"))[stratum]
    survey = Survey(rows, strata="stratum", cluster="psu", lonely_psu="average")
    for each in (survey, survey.with_replicates("jackknife")):
        # The domains fill separate strata, so their means are independent.
        expected = np.hypot(*each.mean("y", by="region")["se"])
        assert each.difference("y", by="region")["se"].item() == pytest.approx(expected)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_a_saturated_model_has_the_intervals_and_warnings_of_a_mean(family):
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"village": np.arange(600) // 30})
    rows["region"] = np.array(["island", *["hills"] * 4, *["plain"] * 15])[rows["village"]]
    rows["y"] = rng.random(600) < np.where(rows["region"] == "hills", 0.05, 0.4)
    sizes = pd.DataFrame({"region": ["hills", "island", "plain"], "n": [3000, 500, 6500]})
    survey = Survey(rows, cluster="village", small_sample=True)
    survey = survey.equivalent("y ~ region", Population(sizes, count="n"), family=family)
    with collected_warnings() as of_model:
        predicted = survey.model.estimate("region")
    with collected_warnings() as of_mean:
        means = survey.mean("y", by="region")
    assert of_model == of_mean and "There is no interval for 1 estimate" in of_model[0]
    np.testing.assert_allclose(predicted[ENDS], means[ENDS], 1e-6)
    assert predicted[ENDS].iloc[1].isna().all()


def counties(sizes, seed=1):
    county = np.repeat(np.arange(len(sizes)), sizes)
    rows = pd.DataFrame(
        {"county": county, "y": np.random.default_rng(seed).normal(size=len(county))}
    )
    return rows, {"county": dict.fromkeys(range(len(sizes)), 1000)}


def test_thin_levels_get_the_variance_of_a_stratified_sample():
    rows, targets = counties(np.tile([2, 3, 5, 10], 50))
    levels = rows.groupby("county")["y"]
    expected = np.sqrt((levels.var() / levels.size()).sum()) / 200
    found = Survey(rows, small_sample=True).rake(targets).mean("y")
    assert found["se"].item() == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("options", [{}, {"soft": True}])
def test_lone_respondents_borrow_their_variance_from_the_other_levels(options):
    sizes = np.repeat([1, 2], [1500, 500])
    rows, targets = counties(sizes)
    pooled = rows.groupby("county")["y"].var().mean()
    found = Survey(rows, small_sample=True).rake(targets, **options).mean("y")
    assert found["se"].item() == pytest.approx(np.sqrt(pooled * (1 / sizes).sum()) / 2000, 0.03)


def test_levels_that_all_have_one_respondent_leave_no_interval():
    rows, targets = counties(np.ones(200, int))
    with collected_warnings() as said:
        found = Survey(rows, small_sample=True).rake(targets).mean("y")
    assert found[ENDS].isna().all(axis=None) and "There is no interval" in said[0]
