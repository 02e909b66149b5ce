"""Raking, calibration and trimming: margins hold, bounds hold, or there is an error."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, linprog
from support import naive
from support.samples import assert_close, assert_margins, cells, margins, population, sample

from fastew import ConvergenceError, InputError, Population, Survey


@pytest.mark.parametrize("seed", range(5))
def test_joint_margins_hold_and_base_weights_keep_their_proportions(seed):
    data, table = sample(seed=seed, skew=1.4), cells(seed)
    targets = {("a", "b"): table.groupby(["a", "b"])["n"].sum().to_dict(), **margins(table, "c")}
    weights = Survey(data, weights="d").rake(targets).weights()
    assert_margins(data, weights, targets)
    factors = (weights / data["d"]).groupby([data["a"], data["b"], data["c"]])
    assert_close(factors.max(), factors.min(), 1e-14)
    on = [("a", "b"), "c"]
    assert_close(Survey(data, weights="d").rake(population(seed), on=on).weights(), weights, 1e-9)


def test_a_grid_beyond_64_bits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 7, (6000, 25))).add_prefix("v")
    data = pd.concat(
        [data, data.assign(v0=(data["v0"] + 1) % 7), data.assign(v24=(data["v24"] + 1) % 7)],
        ignore_index=True,
    )
    targets = {name: dict(enumerate(rng.dirichlet(np.full(7, 300)) * 5000)) for name in data}
    weights = Survey(data).rake(targets).weights()
    assert_margins(data, weights, targets)
    assert_close(weights, naive.rake(data, np.ones(len(data)), targets, 30), 1e-9)


def test_standard_errors_with_thousands_of_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"place": np.arange(9000) % 1200, "b": rng.integers(0, 3, 9000), "z": rng.normal(size=9000)}
    )
    targets = {
        "place": dict(enumerate(rng.dirichlet(np.full(1200, 30)))),
        "b": {0: 0.3, 1: 0.3, 2: 0.4},
    }
    for chosen in (targets, {"place": targets["place"]}):
        survey = Survey(data).rake(chosen)
        weights, residual = survey.weights(), data["z"].copy()
        for name in list(chosen) * 30:
            sums = (
                pd.DataFrame({"top": weights * residual, "w": weights})
                .groupby(data[name])
                .transform("sum")
            )
            residual -= sums["top"] / sums["w"]
        assert_close(survey.influence("z"), weights / weights.mean() * residual, 1e-8)


def test_shares_keep_the_total_unless_one_is_given():
    data = sample()
    survey, shares = (
        Survey(data, weights="d"),
        {"b": {1: 40, 2: 60}, "wave": {"spring": 0.5, "autumn": 0.5}},
    )
    assert_close(survey.rake(shares).weights().sum(), data["d"].sum(), 1e-12)
    assert_margins(data, survey.rake(shares, total=50).weights(), {"b": {1: 20, 2: 30}})
    assert_close(survey.rake(population(), on="a", total=7).weights().sum(), 7, 1e-12)
    hundred = Population(sample(100), count=None)
    assert_close(survey.rake(hundred, on="a").weights().sum(), 100, 1e-12)


def test_each_group_is_raked_as_if_alone():
    data = sample(800)
    own = {"spring": margins(cells(1)), "autumn": margins(cells(2), "ab")}
    table = pd.concat([cells(1).assign(wave="spring"), cells(2).assign(wave="autumn")])
    survey, options = Survey(data, weights="d"), {"by": "wave", "bounds": (0.4, 2.5)}
    cases = [
        (survey.rake(own, **options), own),
        (survey.rake(own["spring"], **options), dict.fromkeys(own, own["spring"])),
        (
            survey.rake(Population(table, count="n"), on=["a", "b"], **options),
            {"spring": margins(cells(1), "ab"), "autumn": own["autumn"]},
        ),
    ]
    for raked, targets in cases:
        for wave, rows in data.groupby("wave"):
            alone = Survey(rows, weights="d").rake(targets[wave], bounds=(0.4, 2.5))
            assert_close(raked.weights()[rows.index], alone.weights(), 1e-9)
    sized = survey.rake(own, by="wave", total={"spring": 10, "autumn": 30})
    assert_margins(data, sized.weights(), {"wave": {"spring": 10, "autumn": 30}})
    with pytest.raises(InputError, match=r"'wave' has levels that the targets lack.*'autumn'"):
        survey.rake({"spring": own["spring"]}, by="wave")


@pytest.mark.parametrize("method", ["raking", "linear"])
@pytest.mark.parametrize("seed", range(12))
def test_bounds_and_margins_hold_whenever_a_linear_program_says_they_can(seed, method):
    rng, data, targets = np.random.default_rng(seed), sample(300, seed, 1.5), margins(cells(seed))
    indicators = [data[name] == level for name in targets for level in targets[name]]
    sizes = np.array([size for levels in targets.values() for size in levels.values()])
    mean, low, count = cells(seed)["n"].sum() / len(data), rng.uniform(0, 0.35), len(data)
    # The smallest upper bound that any weights can meet.
    tightest = linprog(
        np.eye(count + 1)[-1],
        np.column_stack([np.eye(count), -np.ones(count)]),
        np.zeros(count),
        np.column_stack([np.array(indicators, float), np.zeros(len(sizes))]),
        sizes / mean,
        (low, None),
    ).fun
    survey = (
        Survey(data, weights="d")
        .equivalent("~ a + b + c", population(seed), family="linear")
        .positive()
    )
    weights = survey.calibrate(targets, method=method, bounds=(low, tightest * 1.002)).weights()
    assert_margins(data, weights, targets)
    assert (
        low * (1 - 1e-12)
        <= weights.min() / mean
        <= weights.max() / mean
        <= tightest * 1.002 * (1 + 1e-12)
    )
    with pytest.raises(ConvergenceError, match=r"(upper|lower) bound [\d.]+ conflicts") as error:
        survey.calibrate(targets, method=method, bounds=(low, tightest * 0.998))
    assert any(f"of '{name}'" in str(error.value) for name in targets)


def test_bounded_raking_is_the_clipped_product_of_margin_factors():
    data = sample(skew=1.1)
    weights = (
        Survey(data, weights="d")
        .rake(population(), on=["a", "b", "c"], bounds=(0.5, 2))
        .weights("sample")
    )
    free = (weights > 0.5 + 1e-9) & (weights < 2 - 1e-9)
    x = naive.dummies(data, cells(), ["a", "b", "c"])[0]
    logs = np.linalg.lstsq(x[free], np.log(weights / data["d"])[free])[0]
    assert 0.3 < free.mean() < 0.9
    assert_close(weights, np.clip(data["d"] * np.exp(x @ logs), 0.5, 2), 1e-10)


@pytest.mark.parametrize(("lower", "upper"), [(0.6, 1.3), (None, 1.1), (0.9, None), (1, 3)])
def test_trim_ends_within_its_limits_and_keeps_the_total(lower, upper):
    data = sample(skew=1.5)
    data.loc[:9, "d"] = 0
    raked = Survey(data, weights="d").rake(population(), on=["a", "c"])
    trimmed, before = raked.trim(lower=lower, upper=upper), raked.weights("sample")[10:]
    scale = brentq(
        lambda k: np.clip(k * before, lower, upper).mean() - 1 - 1e-15, 1e-3, 1e3, xtol=1e-14
    )
    assert_close(trimmed.weights("sample")[10:], np.clip(scale * before, lower, upper), 1e-9)
    assert (trimmed.weights()[:10] == 0).all()
    assert_close(trimmed.weights().sum(), cells()["n"].sum(), 1e-10)
    moved = trimmed.balance(population(), on=["a", "c"])
    worst = (moved["difference"] / moved["target"]).abs().max()
    assert_close(trimmed.summary().steps["margin_error"].iloc[-1], worst, 1e-9)


def test_trim_lifts_negative_weights():
    raw = Survey(sample(skew=2.2)).equivalent("~ a + b + c", population(), family="linear")
    weights = raw.trim(lower=0.2, upper=3).weights("sample")
    assert raw.weights().min() < 0
    assert_close([weights.min(), weights.max(), weights.mean()], [0.2, 3, 1], 1e-10)
    with pytest.raises(InputError, match=r"rows have a negative one. Call positive\(\)"):
        raw.rake(population())


@pytest.mark.parametrize("limits", [{"lower": 0.6, "upper": 1.5}, {"quantiles": (0.1, 0.9)}])
def test_groups_that_were_weighted_apart_are_trimmed_apart(limits):
    data, totals, shares = sample(), {"spring": 1e3, "autumn": 9e3}, {"b": {1: 0.3, 2: 0.7}}
    raked = Survey(data, weights="d").rake(shares, by="wave", total=totals)
    trimmed = raked.nonresponse("responded", by="wave").trim(**limits)
    assert_margins(data, trimmed.weights(), {"wave": totals})
    assert "trim by wave at" in trimmed.summary()
    for wave, rows in data.groupby("wave"):
        alone = Survey(rows, weights="d").rake(shares, total=totals[wave]).nonresponse("responded")
        assert_close(trimmed.weights()[rows.index], alone.trim(**limits).weights(), 1e-9)
    together = raked.rake(shares).trim(**limits)
    assert together.summary().steps["step"].iloc[-1].startswith("trim at")


@pytest.mark.parametrize("quantiles", [(0.05, 0.95), (None, 0.9), (0.1, None)])
def test_equal_weights_have_nothing_to_trim(quantiles):
    survey = Survey(sample().assign(d=0.3), weights="d")
    trimmed = survey.trim(quantiles=quantiles)
    assert_close(trimmed.weights(), np.full(400, 0.3), 1e-12)
    assert_close(trimmed.total("z")["se"], survey.total("z")["se"], 1e-9)
