"""Degrees of freedom, tests and warnings, whichever call asks for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import hadamard
from support.samples import assert_close, sample

from fastew import FastewWarning, InputError, Replicates, Survey
from fastew._base.errors import collected_warnings
from fastew.study import _levels

RNG = np.random.default_rng(4)
PSU = np.repeat(np.arange(30), 20)
TOWN = pd.DataFrame(
    {
        "psu": PSU,
        "area": np.where(PSU == 0, "town", "country"),
        "z": RNG.normal(size=30)[PSU] + RNG.normal(size=600),
        "q": RNG.choice(["Yes", "No"], 600),
        "w": RNG.uniform(50, 150, 600),
    }
)
FAY = {
    f"rep{at}": TOWN["w"] * (1 + 0.5 * signs[PSU // 2] * (-1) ** PSU)
    for at, signs in enumerate(hadamard(16)[:, 1:])
}


def freedom(frame):
    """Worked back from the last row's interval."""
    row, grid = frame.iloc[-1], np.geomspace(0.9, 2000, 20_000)
    return np.interp(-(row.ci_high - row.estimate) / row.se, -stats.t.ppf(0.975, grid), grid)


def said_by(job):
    with collected_warnings() as said:
        found = job()
    return found, " ".join(said)


def test_a_bootstrap_has_no_more_freedom_than_replicates():
    survey = Survey(TOWN, small_sample=True).with_replicates("bootstrap", count=5, seed=1)
    assert_close(freedom(survey.mean("z")), 5, 1e-4)


def test_weights_leave_kishs_size_less_one():
    w = TOWN["w"] ** 3
    survey = Survey(TOWN.assign(w=w)[:40], weights="w", small_sample=True)
    assert_close(freedom(survey.mean("z")), w[:40].sum() ** 2 / (w[:40] ** 2).sum() - 1, 1e-4)


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_a_stratum_that_holds_the_variance_sets_the_freedom(cluster):
    units = pd.DataFrame({"large": np.arange(63) < 3, "z": RNG.normal(size=63), "psu": range(63)})
    units["z"] *= np.where(units["large"], 15, 1)
    rows = pd.concat([units, units]) if cluster else units
    groups = units.groupby("large")["z"]
    parts = groups.size() * groups.var()
    expected = parts.sum() ** 2 / (parts**2 / (groups.size() + 1)).sum() - 2
    survey = Survey(rows, strata="large", cluster=cluster, small_sample=True)
    assert expected < 10
    assert_close([freedom(survey.mean("z")), freedom(survey.total("z"))], [expected] * 2, 1e-4)


def test_a_small_reference_survey_limits_the_freedom():
    rows, reference = sample(900), sample(12, seed=3)
    rows["z"] += 5 * rows["b"]
    survey = Survey(rows, small_sample=True)
    shares = reference["b"].value_counts().to_dict()
    with collected_warnings():
        whole, own = (
            survey.rake(each, on="b").mean("z") for each in (Survey(reference), {"b": shares})
        )
    part = 1 - own["se"].item() ** 2 / whole["se"].item() ** 2
    assert_close(freedom(whole), 1 / (part**2 / 11 + (1 - part) ** 2 / freedom(own)), 1e-3)


def test_a_difference_of_means_is_welchs():
    rows = pd.DataFrame(
        {"g": np.arange(50) < 8, "z": RNG.normal(size=50) * (1 + 3 * (np.arange(50) < 8))}
    )
    found = Survey(rows, small_sample=True).difference("z", by="g")
    expected = stats.ttest_ind(rows["z"][:8], rows["z"][8:], equal_var=False).confidence_interval()
    assert_close(found[["ci_low", "ci_high"]], expected, 1e-9)


@pytest.mark.parametrize("cases", [0, 2, 20])
def test_a_difference_of_shares_is_newcombes(cases):
    rows = pd.DataFrame({"g": np.arange(440) >= 400, "y": np.arange(440) >= 440 - cases})
    rows.loc[:29, "y"] = True
    survey = Survey(rows, small_sample=True)
    large, small = survey.mean("y", by="g").itertuples()
    found, gap = survey.difference("y", by="g"), small.estimate - large.estimate
    low = gap - np.hypot(small.estimate - small.ci_low, large.ci_high - large.estimate)
    high = gap + np.hypot(small.ci_high - small.estimate, large.estimate - large.ci_low)
    assert_close(found[["ci_low", "ci_high"]], [low, high], 1e-7)


def test_a_few_light_cases_do_not_make_a_share_look_precise():
    rows = pd.DataFrame({"y": np.arange(200) < 2, "w": np.where(np.arange(200) < 2, 0.1, 1.0)})
    found = Survey(rows, weights="w", small_sample=True).mean("y").iloc[0]
    none = Survey(rows[2:], weights="w", small_sample=True).mean("y").iloc[0]
    assert none.ci_high < found.ci_high < none.ci_high + 0.003
    assert 0 <= found.ci_low < found.estimate


def test_a_coefficient_has_the_freedom_of_its_small_level():
    rows = pd.DataFrame(
        {"g": np.where(np.arange(2004) < 4, "few", "many"), "z": RNG.normal(size=2004)}
    )
    found = Survey(rows, small_sample=True).glm("z ~ g", family="linear")
    welch = stats.ttest_ind(rows["z"][4:], rows["z"][:4], equal_var=False)
    assert_close(freedom(found), 3, 0.01)
    assert_close(found["estimate"][1] / found["se"][1], welch.statistic, 0.01)


def test_the_corrected_chi_square_of_a_simple_sample_is_pearsons():
    rows = sample(400)
    found = Survey(rows, small_sample=True).chi_square("wave", "b").iloc[0]
    pearson = stats.chi2_contingency(pd.crosstab(rows["wave"], rows["b"]), correction=False)
    assert_close(found[["statistic", "df1", "df2"]], [pearson.statistic, 1, 399], 1e-4)


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("origin", ["design", "jackknife", "file"])
def test_a_level_in_one_psu_supports_nothing(origin, small):
    design = (
        {"replicates": Replicates("rep*", "fay", rho=0.5)}
        if origin == "file"
        else {"cluster": "psu"}
    )
    survey = Survey(
        TOWN.assign(**FAY) if origin == "file" else TOWN, weights="w", small_sample=small, **design
    )
    survey = survey.with_replicates("jackknife") if origin == "jackknife" else survey
    jobs = [
        lambda: survey.mean("z", by="area")["ci_low"],
        lambda: survey.quantile("z", 0.5, by="area")["ci_low"],
        lambda: survey.difference("z", by="area")["ci_low"],
        lambda: survey.tables("q", banner="area").frame["ci_low"],
        lambda: survey.chi_square("area", "q")["p_value"],
    ]
    jobs += [lambda: survey.glm("z ~ area", family="linear")["p_value"]]
    for job in jobs:
        found, said = said_by(job)
        assert np.isnan(found.iloc[-1])
        assert "single PSU" in said or "too few PSUs" in said
    assert np.isfinite(said_by(jobs[0])[0].iloc[0])


@pytest.mark.parametrize(
    ("message", "job"),
    [
        ("too sparse", lambda: Survey(TOWN[:60]).chi_square("psu", "w_band")),
        (
            "'town' lies in too few PSUs",
            lambda: Survey(TOWN, cluster="psu").chi_square("three", "q"),
        ),
        ("no width", lambda: Survey(TOWN).mean("flat", by="tiny")),
        (
            r"behind 'tiny\[True\]'",
            lambda: Survey(TOWN).glm("flat ~ factor(tiny)", family="linear"),
        ),
        ("too few of the records", lambda: Survey(TOWN).glm("rare ~ area", family="logistic")),
    ],
)
def test_thin_evidence_gets_a_warning(message, job, monkeypatch):
    first = TOWN.index < 3
    extra = {"w_band": TOWN["w"] // 20, "three": np.where(PSU < 3, "town", "country")}
    extra |= {"tiny": first, "flat": TOWN["z"].mask(first, 2.0), "rare": TOWN.index % 19 == 0}
    monkeypatch.setitem(globals(), "TOWN", TOWN.assign(**extra))
    with pytest.warns(FastewWarning, match=message):
        job()


@pytest.mark.parametrize("call", ["mean", "tables"])
def test_a_share_outside_its_range_is_named(call):
    rows = pd.DataFrame({"x": np.linspace(-2.5, 2.5, 400)})
    rows["band"] = np.where(rows["x"] < -2, "low", "other")
    with collected_warnings():
        survey = Survey(rows).calibrate({"numeric(x)": {"mean": 1.2}})
    assert (
        "2 estimates of 'band' outside 0 to 1" in said_by(lambda: getattr(survey, call)("band"))[1]
    )


def test_a_book_says_each_thing_once():
    rows = TOWN.assign(few=PSU % 5, other=TOWN["q"][::-1].to_numpy())
    with collected_warnings() as said:
        Survey(rows, cluster="few").tables(["q", "other", "z"], banner="area")
    assert len(said) == 2
    assert "6 estimates of 'q', 'other', 'z'" in said[0] and "too narrow" in said[1]


@pytest.mark.parametrize("stray", ["rep", "rep_flag", "repb1 repb2 repb3"])
def test_a_pattern_takes_one_set_of_replicates(stray):
    rows = TOWN.assign(**FAY, **dict.fromkeys(stray.split(), 1.0))
    with pytest.raises(InputError, match=f"takes in '{stray.split()[0]}'.*16 numbered columns"):
        Survey(rows, weights="w", replicates=Replicates("rep*", "brr"))
    with pytest.warns(FastewWarning, match="like a flag"):
        Survey(rows, weights="w", replicates=Replicates([*FAY, *stray.split()], "brr"))


def test_sets_that_differ_in_a_number_get_a_warning():
    rows = TOWN.assign(**{f"w{wave}{name}": x for wave in (1, 2) for name, x in FAY.items()})
    with pytest.warns(FastewWarning, match="separate sets"):
        Survey(rows, weights="w", replicates=Replicates("w?rep*", "brr"))


def test_a_book_from_replicates_is_the_means_one_by_one():
    rows = sample(3000).assign(many=np.arange(3000) % 50)
    survey = Survey(rows, weights="d").rake(
        {"b": {1: 4e4, 2: 3e4}, "a": dict.fromkeys("xyz", 7e4 / 3)}
    )
    survey = survey.with_replicates("bootstrap", count=12, seed=1)
    for banner in ("wave", ["many", "wave"]):
        frame = survey.tables(["opinion", "c"], banner=banner).frame.query("banner == 'wave'")
        expected = survey.mean(["opinion", "c"], by="wave").sort_values(["level", "wave"])
        assert_close(frame.sort_values(["level", "column"])["se"], expected["se"], 1e-9)


@pytest.mark.parametrize("design", _levels.DESIGNS)
@pytest.mark.slow
def test_tests_hold_their_level_for_a_rare_answer_in_a_small_column(design):
    rng = np.random.default_rng(1)
    found = pd.DataFrame(
        [each for _ in range(100) for each in _levels.outcomes(rng, design, 30, 0.05)],
        columns=["test", "rejects", "warns"],
    )
    # Of 100 samples, a test of size 7% rejects over 13 times about once in a hundred.
    assert (found["rejects"] & ~found["warns"]).groupby(found["test"]).sum().max() <= 13
