"""missing="impute" against a dense regression, finite differences and a known truth."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from support.differences import assert_influences
from support.samples import assert_close, cells, households, margins, population, sample

from fastew import FastewWarning, Population, Survey
from fastew._base.errors import collected_warnings

TARGETS = margins(cells())


def with_gaps(data, names, share=0.15):
    rng = np.random.default_rng(1)
    return data.assign(**{n: data[n].mask(rng.random(len(data)) < share) for n in names})


def test_the_regression_estimator_on_expected_answers():
    data = with_gaps(sample(), ["c"])
    others, own = (
        pd.get_dummies(data[names].astype("category")).to_numpy(float)
        for names in (["a", "b"], ["c"])
    )
    d, answered = data["d"].to_numpy(), data["c"].notna().to_numpy()
    root = np.sqrt(d * answered)[:, np.newaxis]
    guesses = others @ np.linalg.lstsq(root * others, root * own)[0]
    x = np.hstack([others, np.where(answered[:, np.newaxis], own, guesses)])
    totals = np.array([size for levels in TARGETS.values() for size in levels.values()])
    expected = d * (1 + x @ np.linalg.lstsq((x.T * d) @ x, totals - d @ x)[0])
    survey = Survey(data, weights="d", missing="impute").calibrate(TARGETS)
    assert_close(survey.weights(), expected, 1e-9)
    for table in (survey.balance(), survey.balance(TARGETS)):
        assert table["difference"].abs().max() < 1e-10
        assert_close(table["before"], d @ x / d.sum(), 1e-9)
    lazy = Survey(duckdb.connect().from_df(data), weights="d", missing="impute").calibrate(TARGETS)
    assert_close(lazy.mean("z")["se"], survey.mean("z")["se"], 1e-9)


HOMES = {"households(tenure)": {"own": 55, "rent": 45}}
STEPS = {
    "rake": lambda s: s.rake(TARGETS),
    "joint": lambda s: s.rake(population(), on=[("a", "b"), "c"]),
    "poststratify": lambda s: s.poststratify(population(), on=["a", "b"]),
    "numbers": lambda s: s.calibrate(TARGETS | {"numeric(x)": {"total": 110_000}}),
    "by": lambda s: s.rake(TARGETS, by="region"),
    "soft": lambda s: s.rake(TARGETS, soft={"a": 2}),
    "households": lambda s: s.calibrate(TARGETS | HOMES, within="home"),
    "model": lambda s: s.rake(population(), on=["a", "c"], model="y ~ a + b"),
    "equivalent": lambda s: s.equivalent("y ~ a + b + c", population()),
    "from margins": lambda s: s.equivalent("~ a + c", TARGETS, family="linear"),
    "propensity": lambda s: s.propensity("~ a + c", population()),
    "nonresponse": lambda s: s.nonresponse("answered", model="~ a + numeric(x)").rake(TARGETS),
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.slow
def test_standard_errors_of_each_step(step):
    data = with_gaps(households(200), ["a", "c", "x", "tenure"])
    data["answered"] = data.index % 7 != 6

    def weigh(rows):
        return STEPS[step](Survey(rows, weights="d", cluster="home", missing="impute"))

    rows = [0, 1, 2, *(data[name].isna().idxmax() for name in ("a", "c", "x"))]
    with collected_warnings():
        assert_influences(weigh, data, "z", rows)
        survey = weigh(data)
        jackknife = survey.with_replicates("jackknife").mean("z")["se"]
        assert_close(jackknife, survey.mean("z")["se"], 0.15)
        one = survey.subset({"region": "N", "size": 1}).mean("z")["se"]
        assert_close(survey.mean("z", by=["region", "size"])["se"][0], one, 1e-7)
    if step not in ("soft", "equivalent"):
        assert survey.balance()["difference"].abs().max() < 1e-8


def skewed_poll(size, seed):
    """The educated answer more often, and are keener. A fifth skip their education."""
    rng = np.random.default_rng(seed)
    educ, sex = rng.choice(3, size, p=[0.25, 0.35, 0.4]), rng.integers(2, size=size)
    y = 1.0 * (rng.random(size) < np.array([0.2, 0.4, 0.7])[educ])
    return pd.DataFrame(
        {"educ": np.where(rng.random(size) < 0.2, np.nan, educ), "sex": sex, "y": y}
    )


CENSUS = Population(
    pd.DataFrame({"educ": [0, 1, 2] * 2, "sex": [0] * 3 + [1] * 3, "n": [45e5, 35e5, 20e5] * 2}),
    count="n",
)
TRUTH = 0.45 * 0.2 + 0.35 * 0.4 + 0.2 * 0.7
WAYS = {
    "rake": lambda s: s.rake(CENSUS, on=["educ", "sex"]),
    "poststratify": lambda s: s.poststratify(CENSUS, on=["educ", "sex"]),
    "equivalent": lambda s: s.equivalent("~ educ + sex", CENSUS, family="linear"),
    "propensity": lambda s: s.propensity("~ educ + sex", CENSUS),
    "rake twice": lambda s: WAYS["rake"](WAYS["rake"](s).trim(upper=1.5)),
    "the usual chain": lambda s: s.equivalent("y ~ educ + sex", CENSUS).positive().rake(CENSUS),
}


@pytest.mark.parametrize("way", WAYS)
def test_it_removes_the_bias_of_which_keep_warns(way):
    data = skewed_poll(100_000, 0)
    with pytest.warns(FastewWarning, match='skipped .educ.* Use missing="impute"'):
        kept = WAYS[way](Survey(data, missing="keep"))
    imputed = WAYS[way](Survey(data, missing="impute"))
    errors = [abs(each.mean("y")["estimate"].item() - TRUTH) for each in (imputed, kept)]
    assert errors[0] < 0.006 < 0.015 < errors[1]


@pytest.mark.slow
def test_its_intervals_cover():
    found = pd.concat(
        WAYS["rake"](Survey(skewed_poll(5000, seed), missing="impute")).mean("y")
        for seed in range(200)
    )
    assert 0.91 < ((found["ci_low"] < TRUTH) & (found["ci_high"] > TRUTH)).mean() < 0.99


def test_bounds_and_the_correction_for_small_samples():
    data = with_gaps(sample(), ["a", "c"])
    plain, corrected = (
        Survey(data, weights="d", missing="impute", small_sample=each).rake(
            TARGETS, bounds=(0.4, 2)
        )
        for each in (False, True)
    )
    assert plain.weights("sample").max() == pytest.approx(2)
    assert 1 < corrected.mean("z")["se"].item() / plain.mean("z")["se"].item() < 1.1
