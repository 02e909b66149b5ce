"""The intervals of `small_sample`, against textbook ones and by simulation."""

import numpy as np
import pandas as pd
import polars as pl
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


def spending(rng, size):
    return (rng.random(size) < 0.2) * rng.lognormal(0, 1, size)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("way", ["cells", "records", "engine"])
def test_a_skewed_mean_reaches_halls_end_on_the_side_of_its_tail(force, way, sign):
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"y": sign * spending(rng, 600), "w": rng.lognormal(0, 0.3, 600)})
    force(rows="records" if way == "records" else "cells")
    given = pl.from_pandas(rows).lazy() if way == "engine" else rows
    with collected_warnings():
        found = Survey(given, weights="w", small_sample=True).mean("y").iloc[0]
    u = rows["w"] * (rows["y"] - found.estimate)
    skew = sign * (u**3).sum() / (u**2).sum() ** 1.5
    t = stats.t.ppf(0.975, found.ess - 1)
    near, far = np.sort(sign * (found.estimate - found[ENDS].to_numpy(float)) / found.se)[::-1]
    assert near == pytest.approx(t)
    assert far + skew * far**2 / 3 + skew**2 * far**3 / 27 + skew / 6 == pytest.approx(-t)


def test_a_stratum_that_is_taken_whole_adds_no_skew():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": np.r_[rng.lognormal(8, 2, 20), rng.normal(size=200)]})
    rows["size"] = np.repeat([20, 5000], [20, 200])
    found = Survey(rows, strata="size", fpc="size", small_sample=True).total("y").iloc[0]
    assert found.ci_high - found.estimate == pytest.approx(found.estimate - found.ci_low)


def test_skew_that_no_interval_is_sure_to_cover_is_warned_of():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(200) % 2, "y": spending(rng, 200) ** 2})
    rows["none"] = rows["y"] * rows["g"]
    survey = Survey(rows, small_sample=True)
    for job, message in [
        (lambda: survey.mean("y"), "A few extreme values carry 1 estimate of 'y'"),
        (lambda: survey.difference("y", by="g"), "A few extreme values carry 1 estimate of 'y'"),
        (lambda: survey.mean("none", by="g"), "Some intervals for 'none' have no width"),
        (lambda: Survey(rows).mean("y"), "too narrow"),
        (lambda: Survey(rows).difference("y", by="g"), "A few extreme values"),
    ]:
        with collected_warnings() as said:
            job()
        assert any(message in each for each in said), said


def test_the_default_says_how_much_too_narrow_it_is_and_where():
    rows, targets = counties(np.repeat([1, 2], [1500, 500]))
    rows["region"] = np.where(rows["county"] % 2, "north", "south")
    raked = Survey(rows).rake(targets)
    with collected_warnings() as said:
        found = raked.mean("y")
        raked.mean("y", by="region")
    true_se = np.sqrt(1500 + 500 / 2) / 2000
    assert 1 - found["se"].item() / true_se == pytest.approx(0.75, abs=0.025)
    cure = ". Use small_sample=True (--small-sample)."
    assert said[0].endswith(f"'y' are too narrow, and should be up to 4 times as wide{cure}")
    assert said[1].endswith((f"in 'north', 'south'{cure}", f"in 'south', 'north'{cure}"))


def test_a_book_warns_only_of_the_columns_that_fall_short():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({f"q{at}": rng.choice(list("abcde"), 1200) for at in range(8)})
    questions = list(rows)
    rows["age"] = rng.choice(["young", "middle", "old"], 1200, p=[0.1, 0.5, 0.4])
    rows["town"] = np.where(rows.index < 10, "hamlet", "city")  # which is flagged as a small base
    rows["psu"] = np.where(rows["age"] == "young", rows.index % 4, 4 + rows.index)
    targets = {"age": {"young": 0.2, "middle": 0.4, "old": 0.4}}
    with collected_warnings() as said:
        Survey(rows).rake(targets).tables(questions, banner=["age", "town"])
    assert not said
    with collected_warnings() as said:
        Survey(rows, cluster="psu").rake(targets).tables(questions, banner="age")
    (line,) = said
    assert "wider in 'age: young'" in line and "old" not in line and len(line) < 160


def test_the_default_names_every_column_that_falls_short_and_the_worst_first():
    rows = pd.DataFrame({"rare": np.arange(300) < 3, "even": np.arange(300) % 2, "never": 0})
    with collected_warnings() as said:
        Survey(rows).mean(["rare", "even", "never"])
    (line,) = said
    assert line.startswith("Some intervals for 'never', 'rare' are too narrow")


def test_a_ratio_over_a_rare_count_is_drawn_out_upwards():
    rows = pd.DataFrame({"case": np.arange(300) < 6, "one": 1, "cost": np.linspace(10, 20, 300)})
    survey = Survey(rows, small_sample=True)
    np.testing.assert_allclose(
        survey.ratio("one", "case")[ENDS].iloc[0], 1 / wilson(6, 300)[::-1], 0.03
    )
    with collected_warnings():
        found = survey.ratio("cost", "case").iloc[0]
        figure = survey.estimate("total(cost) / total(case)").iloc[0]
    lowest, highest = 15 / wilson(6, 300)[::-1]
    assert 0.7 * lowest < found.ci_low < 1.1 * lowest and found.ci_high > highest
    assert figure[ENDS].tolist() == pytest.approx(found[ENDS].tolist())


def test_many_heavy_lone_respondents_make_one_warning():
    rows, _ = counties(np.ones(30, int))
    with collected_warnings() as said:
        Survey(rows).rake({"county": {at: 100 + 5 * at for at in range(30)}}).mean("y")
    assert sum("One respondent" in each for each in said) == 1


def test_a_table_has_no_median_under_a_negative_base_weight():
    rows = pd.DataFrame({"y": np.arange(100) * 1.7, "w": [-0.5] + [2.0] * 99})
    with collected_warnings():
        assert Survey(rows, weights="w").tables("y").frame["kind"].tolist() == ["mean"]
