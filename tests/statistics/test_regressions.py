"""Poisson regression, tests of terms and adjusted means, against dense NumPy and R's figures."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit
from support import naive
from support.samples import chain, population, sample

import fastew
from fastew import InputError, Replicates, Survey
from fastew._base.errors import collected_warnings

pytestmark = pytest.mark.filterwarnings("ignore::fastew.FastewWarning")

DATA = sample(120).assign(
    count=lambda rows: np.random.default_rng(0).poisson(3 * rows["share"]),
    far=lambda rows: 1000 + rows["z"],  # which is summed about a centre
    x=lambda rows: rows["x"].mask(rows.index % 17 == 0),
)
DESIGN = {"strata": "stratum", "cluster": "psu"}
PSU = (DATA["stratum"] * 5 + DATA["psu"]).to_numpy()
RESPONSES = {"linear": "far", "logistic": "y", "poisson": "count"}
LINKS = {
    "linear": lambda eta: (eta, np.ones(len(eta))),
    "logistic": lambda eta: (expit(eta), expit(eta) * expit(-eta)),
    "poisson": lambda eta: (np.exp(eta), np.exp(eta)),
}
SOURCES = {
    "frame": lambda rows: rows,
    "polars": lambda rows: pl.from_pandas(rows).lazy(),
    "duckdb": lambda rows: duckdb.connect().from_df(rows),
}
CHAINS = {
    "rake": lambda rows, **options: Survey(rows, weights="d", **options).rake(
        population(), on=["a", "c"]
    ),
    "logistic": lambda rows, **options: chain(rows, weights="d", **options),
}
OTHERS = {"x": DATA["x"].to_numpy(), "wave": 1.0 * (DATA["wave"] == "spring").to_numpy()}
A = DATA["a"].to_numpy(str)


def matrix(other, a=A):
    """That of `a * other`."""
    own = np.nan_to_num(OTHERS[other])
    y = np.broadcast_to(a == "y", len(own))
    z = np.broadcast_to(a == "z", len(own))
    return np.column_stack([np.ones(len(own)), y, z, own, y * own, z * own])


def figures(family, other, weights):
    """The six coefficients of `a * other`, and then the three adjusted means of `a`."""
    w = weights * np.isfinite(OTHERS[other])
    x = matrix(other)
    y = DATA[RESPONSES[family]].to_numpy()
    beta = np.zeros(6)
    for _ in range(12):
        mean, slope = LINKS[family](x @ beta)
        beta += np.linalg.solve((x.T * w * slope) @ x, (w * (y - mean)) @ x)
    means = [w @ LINKS[family](matrix(other, a) @ beta)[0] / w.sum() for a in "xyz"]
    return np.append(beta, means)


def assert_all(survey, family, other, values, covariance, freedom):
    """`values` and `covariance` are those of the `figures`."""
    formula = f"{RESPONSES[family]} ~ a * {other}"
    found = pd.concat(
        [
            survey.glm(formula, family=family),
            survey.adjusted_means(formula, family, "a"),
            survey.adjusted_means(formula, family=family, of="a", versus="x"),
        ]
    )
    rows = np.vstack([np.eye(9), np.eye(9)[7:] - np.eye(9)[6]])
    se = np.sqrt(np.diag(rows @ covariance @ rows.T))
    np.testing.assert_allclose(found["estimate"], rows @ values, 1e-7)
    np.testing.assert_allclose(found["se"], se, 1e-5)
    p_values = 2 * stats.norm.sf(np.abs(rows @ values / se))
    np.testing.assert_allclose(found["p_value"].iloc[9:], p_values[9:], 1e-4)
    terms = [slice(1, 3), slice(3, 4), slice(4, 6)]
    f = [np.mean(values[at] * np.linalg.solve(covariance[at, at], values[at])) for at in terms]
    tests = survey.term_tests(formula, family)
    assert tests["term"].tolist() == ["a", other, f"a:{other}"]
    assert tests[["df1", "df2"]].to_numpy().tolist() == [[size, freedom] for size in (2, 1, 2)]
    np.testing.assert_allclose(tests["statistic"], f, 1e-5)
    np.testing.assert_allclose(tests["p_value"], stats.f.sf(f, [2, 1, 2], freedom), 1e-4)


@pytest.fixture(scope="module", params=[pytest.param("rake", marks=pytest.mark.slow), "logistic"])
def moved(request):
    """A chain, and its weights after each PSU's base weights have moved a little either way."""
    weigh = CHAINS[request.param]

    def weights(psu, change):
        return weigh(DATA.assign(d=DATA["d"] * (1 + change * (psu == PSU)))).weights()

    return weigh, [(weights(psu, 1e-4), weights(psu, -1e-4)) for psu in range(20)]


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("source", ["frame", pytest.param("polars", marks=pytest.mark.slow)])
def test_errors_against_finite_differences(moved, family, other, source):
    weigh, pairs = moved
    u = [(figures(family, other, up) - figures(family, other, down)) / 2e-4 for up, down in pairs]
    covariance = naive.design_covariance(u, *np.divmod(np.arange(20), 5))
    values = figures(family, other, weigh(DATA).weights())
    assert_all(weigh(SOURCES[source](DATA), **DESIGN), family, other, values, covariance, 11)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("other", ["x", pytest.param("wave", marks=pytest.mark.slow)])
def test_replicates_redo_everything_in_a_subset(family, other):
    inside = (DATA["c"] != "s").to_numpy()
    weights = DATA["d"].to_numpy() * np.random.default_rng(1).uniform(0.5, 1.5, (12, len(DATA)))
    columns = {f"r{at}": own for at, own in enumerate(weights)}
    replicates = Replicates(list(columns), method="bootstrap")
    survey = Survey(DATA.assign(**columns), weights="d", replicates=replicates)
    values = figures(family, other, DATA["d"].to_numpy() * inside)
    gaps = np.array([figures(family, other, own * inside) for own in weights]) - values
    assert_all(survey.subset("c != 's'"), family, other, values, gaps.T @ gaps / 11, 6)


@pytest.mark.parametrize("source", ["polars", pytest.param("duckdb", marks=pytest.mark.slow)])
def test_engines_agree_with_memory_under_small_sample(source):
    options = {"weights": "d", "small_sample": True, **DESIGN}
    found, wanted = (
        Survey(rows, **options).subset("c != 's'").adjusted_means("count ~ a + x", "poisson", "a")
        for rows in (SOURCES[source](DATA), DATA)
    )
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-7)


@pytest.mark.parametrize("source", ["frame", pytest.param("polars", marks=pytest.mark.slow)])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("intercept", ["", "- 1"])
def test_poisson_fits_any_unit_and_a_rare_level_far_above_the_rest(source, unit, intercept):
    rows = DATA.assign(d=np.where(A == "z", 0.001, 1), x=DATA["x"].fillna(1))
    rows["exact"] = unit * np.exp(0.3 * rows["x"] + 9 * (A == "z"))
    survey = Survey(SOURCES[source](rows), weights="d")
    found = survey.glm(f"exact ~ x + a {intercept}", family="poisson")["estimate"]
    base = np.log(unit)
    wanted = [0.3, base, base, base + 9] if intercept else [base, 0.3, 0, 9]
    np.testing.assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.parametrize("response", ["far", "wave"])
def test_poisson_gives_ratios_of_means_and_of_prevalences(response):
    y = OTHERS["wave"] if response == "wave" else DATA["far"].to_numpy()
    logs = np.log([np.average(y, weights=DATA["d"] * (level == A)) for level in "xyz"])
    found = Survey(DATA, weights="d").glm(f"{response} ~ a", family="poisson")
    np.testing.assert_allclose(found["estimate"], [logs[0], *(logs[1:] - logs[0])], 1e-9)


@pytest.mark.parametrize("source", ["frame", pytest.param("polars", marks=pytest.mark.slow)])
@pytest.mark.parametrize("level", ["x", "z"])
def test_a_level_with_no_counts_is_separated(source, level):
    rows = SOURCES[source](DATA.assign(count=DATA["count"] * (level != A)))
    with collected_warnings() as raised:
        Survey(rows).glm("count ~ a + x", family="poisson")
    assert any("Separation" in each for each in raised)


def test_with_nothing_to_adjust_for_they_are_the_means():
    survey = Survey(DATA, weights="d", **DESIGN)
    found = survey.adjusted_means("y ~ a", "logistic", "a", confidence=0.9)
    pd.testing.assert_frame_equal(found, survey.mean("y", by="a", confidence=0.9), rtol=1e-7)


def test_logistic_means_are_shares_under_small_sample():
    rows = DATA.assign(rare=1 * (DATA.groupby("a").cumcount() == 3))
    found = Survey(rows, small_sample=True).adjusted_means("rare ~ a + z", "logistic", "a")
    assert (found["estimate"] < 2 * found["se"]).all()
    assert (found["ci_low"] > 0).all()


@pytest.mark.parametrize("empty", [("x", "autumn"), ("x", "spring"), ("z", "spring")])
def test_an_empty_cell_leaves_its_level_no_mean_and_its_interaction_one_column(empty):
    rows = DATA[(DATA["a"] != empty[0]) | (DATA["wave"] != empty[1])]
    survey = Survey(rows)
    with collected_warnings() as raised:
        found = survey.adjusted_means("z ~ a * wave", "linear", "a")
    assert any(f"no adjusted mean for '{empty[0]}'" in each for each in raised)
    cells = rows.pivot_table("z", "a", "wave")
    np.testing.assert_allclose(found["estimate"], cells @ rows["wave"].value_counts(normalize=True))
    assert survey.term_tests("z ~ a * wave", "linear")["df1"].tolist() == [2, 1, 1]


@pytest.mark.parametrize("source", ["frame", pytest.param("polars", marks=pytest.mark.slow)])
def test_aliased_terms(source):
    survey = Survey(SOURCES[source](DATA.assign(twin=DATA["wave"], double=2 * DATA["x"])))
    formula = "count ~ a + wave + x + twin + double"
    plain = "count ~ a + wave + x"
    with collected_warnings() as raised:
        tests = survey.term_tests(formula, "poisson")
    assert any("aliased" in each for each in raised)
    pd.testing.assert_frame_equal(tests[:3], survey.term_tests(plain, "poisson"))
    assert tests["df1"][3:].eq(0).all()
    assert tests["p_value"][3:].isna().all()
    means = [survey.adjusted_means(each, "poisson", "a") for each in (formula, plain)]
    pd.testing.assert_frame_equal(*means)
    assert survey.adjusted_means(formula, "poisson", "wave")["estimate"].isna().all()


def test_a_level_in_one_psu_has_no_test_and_no_interval():
    survey = Survey(DATA.assign(a=np.where(PSU == 0, "isle", A)), **DESIGN)
    with collected_warnings() as raised:
        tests = survey.term_tests("z ~ a + wave", "linear")
    assert tests["p_value"].isna().tolist() == [True, False]
    assert any("no test of 'a'" in each for each in raised)
    means = survey.adjusted_means("z ~ a + wave", "linear", "a")
    assert means["ci_low"].isna().tolist() == [True, False, False, False]


def test_too_few_degrees_of_freedom():
    with collected_warnings() as raised:
        tests = Survey(DATA, cluster="psu").term_tests("z ~ a * c", "linear")
    assert tests["p_value"].isna().all()
    assert tests["statistic"].isna().tolist() == [False, False, True]  # 6 columns, but rank 4
    assert any("no test of" in each for each in raised)
    with collected_warnings() as raised:
        Survey(DATA, cluster="psu").term_tests("z ~ c", "linear")
    assert any("rejects too often" in each for each in raised)


def test_small_sample_tests_one_column_as_glm_does_and_more_with_hotellings_factor():
    survey = Survey(DATA, weights="d", small_sample=True, **DESIGN)
    tests = survey.term_tests("count ~ x + c", "poisson")
    found = survey.glm("count ~ x + c", family="poisson")
    assert tests["p_value"][0] == pytest.approx(found["p_value"][1])
    options = {"weights": "d", **DESIGN}
    corrected, plain = (
        Survey(DATA, small_sample=each, **options)
        .with_replicates("jackknife")
        .term_tests("count ~ c", "poisson")["statistic"][0]
        for each in (True, False)
    )
    assert corrected == pytest.approx(plain * (16 - 3 + 1) / 16)


def test_figures_from_r():
    """From svyglm with quasipoisson, regTermTest and svypredmeans, in survey's apistrat."""
    survey = Survey(fastew.schools()[0], weights="pw", strata="stype", fpc="fpc")
    formula = "api00 ~ api99 + stype"
    found = survey.glm(formula, family="poisson")
    np.testing.assert_allclose(
        found["estimate"], [5.608500751, 0.001396748335, -0.04359763035, -0.0182114872], 1e-8
    )
    np.testing.assert_allclose(
        found["se"], [0.02215479145, 3.083820346e-05, 0.007627261237, 0.007462908384], 1e-6
    )
    tests = survey.term_tests(formula, "poisson")
    np.testing.assert_allclose(
        tests.iloc[1, 1:].astype(float), [16.36310987, 2, 194, 2.710805409e-07], 1e-6
    )
    means = survey.adjusted_means(formula, "poisson", "stype")
    np.testing.assert_allclose(means["estimate"], [667.6095308, 639.1286968, 655.5614084], 1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.equivalent("y ~ a", population(), family="poisson"), "only for glm"),
        (lambda s: s.glm("below ~ a", family="poisson"), "cannot be below 0"),
        (lambda s: s.subset("count == 0").glm("count ~ a", family="poisson"), "mean is above 0"),
        (lambda s: s.term_tests("y ~ 1", "linear"), "no term to test"),
        (lambda s: s.term_tests("y ~ a", "gamma"), "family must be one of"),
        (lambda s: s.adjusted_means("y ~ a + b", "linear", "b"), r"factor\(b\)"),
        (lambda s: s.adjusted_means("y ~ a", "linear", "c"), "one category"),
        (lambda s: s.adjusted_means("y ~ a", "linear", ["a"]), "one category"),
        (lambda s: s.adjusted_means("y ~ a", "linear", "a", "w"), "not a level"),
        (lambda s: s.subset("a == 'x'").adjusted_means("y ~ a", "linear", "a", "x"), "one level"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call(Survey(DATA.assign(below=DATA["count"] - 1)))


def test_an_engine_has_a_limit_on_levels_beside_numbers():
    survey = Survey(SOURCES["polars"](DATA.assign(many=DATA.index % 33)))
    with pytest.raises(InputError, match="up to 32 levels"):
        survey.adjusted_means("z ~ factor(many) + x", "linear", "many")


def test_adjusted_means_compare_the_two_levels_of_a_flag():
    rows = pd.DataFrame({"old": np.arange(40) % 2 == 0, "y": np.arange(40.0) % 7})
    found = Survey(rows).adjusted_means("y ~ old", "linear", "old")
    assert found["estimate"].tolist() == pytest.approx(rows.groupby("old")["y"].mean().tolist())
