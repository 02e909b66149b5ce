"""Raking, calibration and trimming: margins hold, bounds hold, or there is an error."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, linprog
from support import naive
from support.samples import assert_close, cells, margins, population, sample

from fastew import ConvergenceError, FastewWarning, InputError, Population, Survey


def assert_margins(data, weights, targets):
    for key, levels in targets.items():
        totals = (
            pd.Series(weights, data.index)
            .groupby([data[name] for name in np.atleast_1d(key)])
            .sum()
        )
        np.testing.assert_allclose(totals[list(levels)], list(levels.values()), rtol=1e-10)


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
    with pytest.raises(InputError, match=r"rows have a negative or zero one. Call positive\(\)"):
        raw.rake(population())


def test_nonresponse_divides_by_the_weighted_response_rate():
    data = sample()
    data.loc[~data["responded"], ["y", "c"]] = None
    classes = [data["a"], data["b"]]
    rate = (data["d"] * data["responded"]).groupby(classes).transform("sum") / data["d"].groupby(
        classes
    ).transform("sum")
    survey = Survey(data, weights="d").nonresponse("responded", by=["a", "b"])
    assert_close(survey.weights(), data["d"] * data["responded"] / rate, 1e-12)
    modelled = survey.equivalent("y ~ a + c", population())
    assert modelled.mean("y")["n"].item() == data["responded"].sum()
    with pytest.raises(InputError, match="Nobody responded in 'x' of 'a'"):
        Survey(data.assign(responded=data["a"] != "x")).nonresponse("responded", by="a")


def test_balance_covers_what_the_weighting_left_out():
    data = sample()
    survey = Survey(data, weights="d").rake(population(), on="a")
    found = survey.balance(population(), on=[("b", "c")]).set_index("level")
    shares = (
        data.assign(before=data["d"], after=survey.weights())
        .groupby(["b", "c"])[["before", "after"]]
        .sum()
    )
    assert found.index.tolist() == shares.index.tolist()
    assert_close(found[["before", "after"]], shares / shares.sum(), 1e-12)
    assert_close(
        found["target"], cells().groupby(["b", "c"])["n"].sum() / cells()["n"].sum(), 1e-12
    )
    lopsided = survey.balance({"a": {"x": 50, "y": 25, "w": 25}}).set_index("level")
    assert lopsided.loc["w", "n"] == 0
    assert lopsided.loc["z", "target"] == 0


class TestTargetsThatUsersGetWrong:
    survey = Survey(sample())

    def test_unmatched_labels_are_listed_on_both_sides(self):
        with pytest.raises(InputError) as error:
            self.survey.rake({"wave": {"spring": 50, "autum": 50}})
        rows = (sample()["wave"] == "autumn").sum()
        assert f"'autumn' ({rows} rows; nearest: 'autum')" in str(error.value)
        assert "levels with no respondents are 'autum'" in str(error.value)

    def test_a_zero_target(self):
        data = sample()
        assert_margins(
            data, self.survey.rake({"b": {1: 30, 2: 10, 3: 0}}).weights(), {"b": {1: 30, 2: 10}}
        )
        with pytest.raises(
            InputError, match=r"'b' has levels whose target is zero.*2 \(\d+ rows\)"
        ):
            self.survey.rake({"b": {1: 30, 2: 0}})
        with pytest.warns(FastewWarning, match="Weight 0"):
            weights = Survey(data, missing="drop").rake({"b": {1: 30, 2: 0}}).weights()
        assert_close(weights, 30 * (data["b"] == 1) / (data["b"] == 1).sum(), 1e-12)

    @pytest.mark.parametrize("shares", [(49, 50), (51, 50), (0.49, 0.5), (0.51, 0.5)])
    def test_rounded_shares_are_rescaled(self, shares):
        with pytest.warns(FastewWarning, match="rescaled"):
            weights = self.survey.rake({"b": dict(zip((1, 2), shares, strict=True))}).weights()
        assert_margins(sample(), weights, {"b": {1: 400 * shares[0] / sum(shares)}})

    def test_totals_that_differ(self):
        with pytest.warns(FastewWarning, match="'wave' sum to 1,004, and were rescaled to 1,000"):
            raked = self.survey.rake(
                {"b": {1: 500, 2: 500}, "wave": {"spring": 502, "autumn": 502}}
            )
        assert_margins(sample(), raked.weights(), {"wave": {"spring": 500}})
        with pytest.raises(InputError, match="'wave' sums to 1,020 but 'b' to 1,000"):
            self.survey.rake({"b": {1: 500, 2: 500}, "wave": {"spring": 510, "autumn": 510}})

    def test_nested_margins_that_cannot_both_hold_fail_quickly(self):
        data = sample().assign(region=lambda t: t["c"].isin(["p", "q"]))
        targets = {"c": dict.fromkeys("pqrs", 25), "region": {True: 60, False: 40}}
        with pytest.raises(
            ConvergenceError, match=r"after 40 iterations.*of 'c' \(\d+ rows\).*gap of 20%.*nested"
        ):
            Survey(data).rake(targets)
        with pytest.raises(ConvergenceError, match="miss their targets"):
            Survey(data).calibrate(targets)

    def test_a_structural_zero(self):
        data = sample().query("b == 1 or wave == 'spring'")
        with pytest.raises(ConvergenceError, match=r"worst level.*gap"):
            Survey(data).rake({"b": {1: 30, 2: 70}, "wave": {"spring": 50, "autumn": 50}})

    def test_too_few_iterations(self):
        with pytest.raises(ConvergenceError, match="raise max_iter from 1"):
            self.survey.rake(population(), on=["a", "b", "c"], max_iter=1)

    def test_total_rows_are_not_people(self):
        table = cells()
        grand = pd.DataFrame({"a": ["Total"], "n": [table["n"].sum()]})
        subtotals = table.groupby(["a", "b"], as_index=False)["n"].sum().assign(c="TOTAL")
        expected = self.survey.rake(population(), on="b").weights()
        for extra in (grand, subtotals, subtotals.assign(c="All"), pd.concat([grand, subtotals])):
            targets = Population(pd.concat([table, extra]), count="n")
            assert targets.size == table["n"].sum()
            assert_close(self.survey.rake(targets, on="b").weights(), expected, 1e-12)
        raked = self.survey.rake({"b": {1: 40, 2: 60, "Total": 100}})
        assert_margins(sample(), raked.weights(), {"b": {1: 160, 2: 240}})

    def test_loose_matching_never_merges_levels_that_the_targets_keep_apart(self):
        data = pd.DataFrame({"g": ["a", "A", "A", " b", "Cafe\u0301"]})
        targets = {"g": {"a": 10, "A": 40, "B": 7, "Caf\u00e9": 3}}
        survey = Survey(data).rake(targets)
        assert_close(survey.weights(), [10, 20, 20, 7, 3], 1e-12)
        assert "g: ' b' as 'B'" in survey.summary()
        with pytest.raises(InputError, match=r"'ab' is ambiguous.*'Ab', 'AB'"):
            Survey(pd.DataFrame({"g": ["ab", "AB"]})).rake({"g": {"Ab": 1, "AB": 2}})
