"""Figures against plain functions of the weights, and their errors against finite differences."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import norm
from support import naive
from support.samples import assert_close, chain, population, sample

from fastew import FastewWarning, InputError, Replicates, Survey
from fastew._base.errors import collected_warnings

RNG = np.random.default_rng(0)
DATA = sample(120).assign(gaps=RNG.choice([1.0, 2.5, 7.0, np.nan], 120))
X, Z, Y, GAPS = (DATA[name].to_numpy() for name in ("x", "z", "y", "gaps"))
HAS = ~np.isnan(GAPS)
SPRING = (DATA["wave"] == "spring").to_numpy()
DOMAINS = [(DATA["b"] == level).to_numpy() for level in (1, 2)]
SOURCES = {
    "frame": lambda rows: rows,
    "polars": lambda rows: pl.from_pandas(rows).lazy(),
    "duckdb": lambda rows: duckdb.connect().from_df(rows),
}


def mean(x, w):
    return np.nansum(w * x) / w.sum()


def cov(x, y, w):
    return mean((x - mean(x, w)) * (y - mean(y, w)), w)


def gini(x, w):
    return w @ np.abs(np.subtract.outer(x, x)) @ w / (2 * w.sum() * (w @ x))


def quantile(x, w, share):
    return min(value for value in x[w > 0] if w[x <= value].sum() >= (share - 1e-12) * w.sum())


# Each takes the weights of its domain, and those of everyone.
SMOOTH = {
    "mean(x, where=wave == 'spring') / mean(x, where=wave != 'spring') - 1": lambda w, _: (
        mean(X, w * SPRING) / mean(X, w * ~SPRING) - 1
    ),
    "total(x * y) / overall(total(x))": lambda w, everyone: w @ (X * Y) / (everyone @ X),
    "log(share(y == 1) / share(y == 0)) + total(1) ** 0.5": lambda w, _: (
        np.log(w @ Y / (w @ (1 - Y))) + w.sum() ** 0.5
    ),
    "sd(z) / mean(z) + var(gaps)": lambda w, _: (
        cov(Z, Z, w) ** 0.5 / mean(Z, w) + cov(GAPS, GAPS, w * HAS)
    ),
    "corr(z, gaps)": lambda w, _: (
        cov(Z, GAPS, w * HAS) / (cov(Z, Z, w * HAS) * cov(GAPS, GAPS, w * HAS)) ** 0.5
    ),
    "gini(x, where=y == 1)": lambda w, _: gini(X, w * Y),
    "gini(x + mean(z))": lambda w, _: gini(X + mean(Z, w), w),
    "mean(x / mean(x) * log(x / overall(mean(x))))": lambda w, everyone: mean(
        X / mean(X, w) * np.log(X / mean(X, everyone)), w
    ),
    "total(max(0, overall(mean(z)) - z) if y == 1 else gaps)": lambda w, everyone: np.nansum(
        w * np.where(Y == 1, np.maximum(0, mean(Z, everyone) - Z), GAPS)
    ),
}
JUMPING = {
    "quantile(x, 0.9) / median(x)": lambda w, _: quantile(X, w, 0.9) / quantile(X, w, 0.5),
    "share(x < 0.6 * overall(median(x)))": lambda w, everyone: mean(
        0.6 * quantile(X, everyone, 0.5) > X, w
    ),
    "mean(z, where=x > median(x))": lambda w, _: mean(Z, w * (quantile(X, w, 0.5) < X)),
}
CHAINS = {
    "rake": lambda rows, **options: Survey(rows, weights="d", **options).rake(
        population(), on=["a", "c"]
    ),
    "logistic": lambda rows, **options: chain(rows, weights="d", **options),
}


def by_domain(functions, weights):
    return [each(weights * inside, weights) for each in functions for inside in DOMAINS]


@pytest.fixture(scope="module", params=CHAINS)
def moved(request):
    """A chain, and its weights after each record's base weight has moved a little either way."""
    weigh = CHAINS[request.param]

    def weights(row, change):
        return weigh(DATA.assign(d=DATA["d"] * (1 + change * (DATA.index == row)))).weights()

    return weigh, [(weights(row, 1e-5), weights(row, -1e-5)) for row in DATA.index]


@pytest.mark.parametrize(
    "way", ["table", "records", pytest.param("polars", marks=pytest.mark.slow)]
)
def test_smooth_figures_against_finite_differences(moved, way, force):
    weigh, pairs = moved
    force(**({} if way == "polars" else {"figures": way}))
    given = SOURCES.get(way, SOURCES["frame"])(DATA)
    survey = weigh(given, strata="stratum", cluster="psu")
    functions = SMOOTH.values()
    u = [
        np.subtract(by_domain(functions, up), by_domain(functions, down)) / 2e-5
        for up, down in pairs
    ]
    expected = naive.design_covariance(u, DATA["stratum"], DATA["psu"])
    found = survey.estimate(list(SMOOTH), by="b")
    np.testing.assert_allclose(found["estimate"], by_domain(functions, weigh(DATA).weights()), 1e-9)
    np.testing.assert_allclose(found["se"], expected.diagonal() ** 0.5, 1e-5)
    scales = np.outer(found["se"], found["se"])
    assert_close(survey.covariance(list(SMOOTH), by="b") / scales, expected / scales, 1e-5)


@pytest.mark.parametrize("source", SOURCES)
def test_a_poverty_rate_has_the_influence_of_its_threshold(source):
    w = DATA["d"].to_numpy()
    median = quantile(X, w, 0.5)
    width = cov(X, X, w) ** 0.5 / w.sum() ** 0.2
    of_median = (0.5 - (median >= X)) / (w @ norm.pdf(X, median, width))
    expected = []
    for inside in DOMAINS:
        rate = mean(0.6 * median > X, w * inside)
        density = mean(norm.pdf(X, 0.6 * median, width), w * inside)
        z = inside * ((0.6 * median > X) - rate) / (w @ inside) + 0.6 * density * of_median
        expected.append([rate, naive.design_covariance(w * z).item() ** 0.5])
    survey = Survey(SOURCES[source](DATA), weights="d")
    found = survey.estimate("share(x < 0.6 * overall(median(x)))", by="b")
    np.testing.assert_allclose(found[["estimate", "se"]], expected, 1e-9)


def test_relative_weights_get_the_bandwidth_of_the_samples_size():
    tiny, unit = (Survey(DATA.assign(d=size), weights="d") for size in (1e-3, 1.0))
    assert_close(tiny.estimate("median(x)")["se"], unit.estimate("median(x)")["se"], 1e-9)


@pytest.mark.parametrize("source", ["frame", "polars"])
def test_each_replicate_redoes_the_figure(source):
    bases = DATA["d"].to_numpy() * RNG.choice([0.5, 1.5], (10, len(DATA)))
    rows = DATA.assign(**{f"rep{at}": base for at, base in enumerate(bases)})
    survey = CHAINS["rake"](SOURCES[source](rows), replicates=Replicates("rep*", "fay", rho=0.5))
    figures = SMOOTH | JUMPING
    full, *again = (
        by_domain(figures.values(), CHAINS["rake"](DATA.assign(d=base)).weights())
        for base in (DATA["d"], *bases)
    )
    found = survey.estimate(list(figures), by="b")
    np.testing.assert_allclose(found["estimate"], full, 1e-9)
    np.testing.assert_allclose(
        found["se"], (4 * np.subtract(again, full) ** 2).mean(0) ** 0.5, 1e-6
    )


@pytest.mark.parametrize("way", ["table", "records"])
@pytest.mark.parametrize("small", [False, True])
def test_a_lone_aggregate_is_the_method_of_that_name(small, way, force):
    force(figures=way)
    rows = DATA.assign(skewed=DATA["x"] ** 4, rare=DATA.index % 30 == 0, b=DATA["psu"].clip(0, 1))
    survey = CHAINS["rake"](
        rows.assign(psu=rows["psu"] + 5 * rows["b"] * rows["stratum"]),
        cluster="psu",
        small_sample=small,
    )
    survey = survey.subset("z > 8")
    for text, method in {
        "mean(skewed)": lambda: survey.mean("skewed", by="b"),
        "share(rare)": lambda: survey.mean("rare", by="b"),
        "total(rare)": lambda: survey.total("rare", by="b"),
        "total(gaps)": lambda: survey.total("gaps", by="b"),
    }.items():
        name = text[text.index("(") + 1 : -1]
        with collected_warnings() as of_figure:
            found = survey.estimate({name: text}, by="b")
        with collected_warnings() as of_method:
            pd.testing.assert_frame_equal(found, method())
        assert of_figure == of_method


def test_records_in_no_domain_count_only_overall():
    rows = DATA.assign(only=DATA["b"].where(DATA["b"] == 1))
    with pytest.warns(FastewWarning, match="in no domain"):
        found = Survey(rows).estimate("total(x) / overall(total(x))", by="only")
    assert found["estimate"].item() == pytest.approx(X[DOMAINS[0]].sum() / X.sum())


def test_figures_are_the_same_by_tiles(force):
    survey = CHAINS["rake"](DATA, cluster="psu")
    figures = list(SMOOTH | JUMPING)[4:]
    expected = survey.estimate(figures, by="b")
    force(vectors="tiles")
    pd.testing.assert_frame_equal(survey.estimate(figures, by="b"), expected)


def test_versus_is_a_difference_with_a_test():
    survey = CHAINS["rake"](DATA)
    found = survey.estimate({"z": "mean(z)"}, by="opinion", versus="for")
    pd.testing.assert_frame_equal(found, survey.difference("z", by="opinion", reference="for"))
    assert_close(found["p_value"], 2 * norm.sf(abs(found["estimate"] / found["se"])), 1e-9)


def test_an_aggregate_in_one_psu_leaves_its_figure_no_interval():
    with pytest.warns(FastewWarning, match="There is no interval for 1 estimate"):
        found = Survey(DATA, cluster="psu").estimate("mean(x, where=psu == 0) / mean(x)")
    assert found["ci_low"].isna().all() and found["n"].item() == len(DATA)


def test_a_domain_that_divides_by_zero_has_no_value():
    with pytest.warns(FastewWarning, match=r"no value in 1 domain \(0.0\): .* estimate of 0"):
        found = Survey(DATA).estimate("total(x) / total(y)", by="y")
    assert found["estimate"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("text", "pointed", "message"),
    [
        ("mean(x) / z", "z", "outside any aggregate"),
        ("1 + total(x) / total(0 * x)", "total(x) / total(0 * x)", "divides by an estimate of 0"),
        ("1 + mean(x, where=x < 0)", "mean(x, where=x < 0)", "no weighted row"),
        ("share(x)", "x", "must be true or false"),
        ("quantile(x, 90)", "90", "from 0 to 1"),
        ("average(x)", "average(x)", "no function 'average'"),
        ("share(wave == 'winter')", "'winter'", "no value 'winter'"),
        ("mean(exp(z * 100))", "exp(z * 100)", "infinite in some rows"),
        ("1 + 2", "1 + 2", "needs an aggregate"),
    ],
)
def test_a_mistake_in_a_figure_is_pointed_at_and_leaves_no_trace(text, pointed, message):
    survey = Survey(DATA)
    with pytest.raises(InputError, match=message) as raised:
        survey.estimate(text)
    *_, shown, pointer = str(raised.value).splitlines()
    assert shown[pointer.index("^") : len(pointer)] == pointed
    assert not survey._state.source.derived


def test_a_figure_that_may_be_near_zero_is_not_turned_into_its_reciprocal():
    rows = DATA.assign(skewed=X**4, signed=np.mean(X**4) + 1 - X**4)
    with collected_warnings():
        found = Survey(rows, small_sample=True).estimate(
            ["corr(skewed, d)", "mean(signed) / mean(z)"]
        )
    assert (found["ci_high"] - found["ci_low"] < 15 * found["se"]).all()
