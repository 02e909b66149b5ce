"""Soft targets against an outside convex solver, and wide tables against their mappings."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support.differences import assert_influences
from support.samples import assert_close, households

from fastew import ConvergenceError, FastewWarning, InputError, Population, Survey
from fastew._base.errors import collected_warnings

DATA = households(60)
DATA["copy"] = DATA["a"]
SIZE, LIMITS = 1500.0, (0.2, 4)
TARGETS = {
    "b": {1: 800, 2: 700},
    "a": {"x": 700, "y": 800, "z": 0},
    "copy": {"x": 500, "y": 700, "z": 200, "nobody": 100},
}
EXTRAS = {
    "households(tenure)": {"own": 500, "rent": 250},
    ("region", "numeric(x)"): {"N": 4000, "S": 2000},
    "numeric(z)": {"total": 16_000},
}


def by_clarabel(method, strengths):
    d = DATA["d"].to_numpy() * SIZE / DATA["d"].sum()
    ratio = cp.Variable(len(d))
    weights, rules = cp.multiply(d, ratio), []
    cost = d @ (cp.square(ratio - 1) / 2 if method == "linear" else cp.kl_div(ratio, 1))
    for name, levels in TARGETS.items():
        for level, target in levels.items():
            x = (DATA[name] == level).to_numpy(float)
            if name not in strengths:
                rules.append(weights @ x == target)
            elif x.any():
                cost += strengths[name] * cp.square(weights @ x - target) / (2 * d @ x)
    problem = cp.Problem(cp.Minimize(cost / SIZE), [cp.sum(weights) == SIZE, *rules])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return weights.value


@pytest.mark.parametrize("method", ["linear", "raking"])
@pytest.mark.parametrize(
    ("soft", "strengths"),
    [
        (True, dict.fromkeys(TARGETS, 1000)),
        (["a", "copy"], {"a": 1000, "copy": 1000}),
        ({"a": 3, "copy": 0.5}, {"a": 3, "copy": 0.5}),
    ],
)
def test_against_a_convex_solver(soft, strengths, method):
    survey = Survey(DATA, weights="d").calibrate(TARGETS, soft=soft, method=method)
    assert_close(survey.weights(), by_clarabel(method, strengths), 1e-4)
    assert survey.weights().sum() == pytest.approx(SIZE, 1e-10)


def test_alone_a_margin_keeps_its_share_of_the_gap():
    row = Survey(DATA).calibrate({"b": {1: 70, 2: 30}}, soft={"b": 9}).balance().iloc[0]
    assert row["difference"] == pytest.approx((row["before"] - 0.7) / 10)


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "linear"},
        {"method": "raking"},
        {"method": "logit", "ratio_bounds": LIMITS},
        {"method": "raking", "ratio_bounds": (0.5, 1.7)},
        {"method": "raking", "by": "tenure"},
    ],
)
def test_influences_are_finite_differences(options, is_kept):
    scale = SIZE if is_kept else 1
    targets = {name: {x: n / scale for x, n in own.items()} for name, own in TARGETS.items()}
    targets |= {key: own for key, own in EXTRAS.items() if not (is_kept and "households" in key)}
    if "by" in options:
        targets = dict.fromkeys(["own", "rent"], targets)

    def weigh(data):
        soft = dict.fromkeys(
            ["a", "copy", *(key for key in EXTRAS if not (is_kept and "households" in key))], 2
        )
        survey = Survey(data, weights="d", cluster="home").nonresponse("one", by="c")
        return survey.calibrate(targets, soft=soft, within="home", **options)

    assert_influences(weigh, DATA.assign(one=True), "y", range(6))


def test_replicates_and_many_domains():
    survey = Survey(DATA, weights="d").rake(TARGETS, soft={"a": 3, "copy": 1})
    assert_close(survey.with_replicates("jackknife").mean("z")["se"], survey.mean("z")["se"], 0.1)
    one = survey.subset({"region": "N", "c": "p"}).mean("z")["se"]
    assert_close(survey.mean("z", by=["region", "c"])["se"][0], one, 1e-8)


def test_what_was_missed_is_shown(tmp_path):
    survey = Survey(DATA, weights="d").rake(TARGETS, soft=["a", "copy"], bounds=LIMITS)
    row = survey.balance().set_index("level").loc["nobody"]
    assert (row["n"], row["after"], row["difference"]) == (0, 0, pytest.approx(-1 / 15))
    survey.report(tmp_path / "report.html")
    for text in (survey.summary(), (tmp_path / "report.html").read_text("utf-8")):
        assert "Soft targets, each where it is missed most: z of a is" in text


def test_totals_may_disagree_and_a_group_may_lack_a_level():
    with pytest.warns(FastewWarning, match="'a' sum to 90, and were rescaled to 1,500"):
        Survey(DATA).rake({"a": {"x": 30, "y": 30, "z": 30}, "b": TARGETS["b"]}, soft="a")
    census = Population(DATA.query("region == 'N' or a != 'x'"), count="truth")
    table = Survey(DATA).rake(census, on="a", by="region", soft=True).balance()
    assert 0 < table.query("target == 0")["after"].item() < 0.01


@pytest.mark.parametrize(
    ("targets", "error"),
    [
        ({"a": TARGETS["a"]}, InputError),
        ({"copy": TARGETS["copy"]}, InputError),
        ({"b": TARGETS["b"], "a": {"x": 3, "y": 3, "z": 3}}, InputError),
        ({"a": {"x": 3, "y": 3, "z": 3}, "copy": {"x": 5, "y": 2, "z": 2}}, ConvergenceError),
    ],
)
def test_exact_targets_that_cannot_be_met_offer_soft(targets, error):
    with pytest.raises(error, match="soft=True"):
        Survey(DATA).rake(targets)


def test_exact_targets_beside_soft_ones_are_still_blamed():
    targets = {"a": {"x": 3, "y": 3, "z": 3}, "copy": {"x": 5, "y": 2, "z": 2}, "b": {1: 9, 2: 0}}
    with pytest.raises(ConvergenceError, match=r"of '(a|copy)'.*contradict each other"):
        Survey(DATA).rake(targets, soft="b")


@pytest.mark.parametrize(
    ("soft", "message"),
    [({"b": 0}, "strength of 'b' must be .* above 0"), (["bb"], "nearest: 'b'"), (5, "takes True")],
)
def test_bad_softness(soft, message):
    with pytest.raises(InputError, match=message):
        Survey(DATA).rake({"b": TARGETS["b"]}, soft=soft)


WIDE = pd.DataFrame(
    {"region": ["S", "N", "Total"], "one": [90, 80, 170], "more": [150, 200, 350]}
    | {
        "low": [300, 200, 500],
        "mid": [100, 200, 300],
        "high": [100, 200, 300],
        "sum": [5e3, 6e3, 0],
    }
)
ON = {
    "x": {"<= 3": "low", "over 3 to 5": "mid", "> 5": "high"},
    "c": {"p": "low", "q": "low", ("r", "s"): ["mid", "high"]},
    "households(size)": {1: "one", "2+": "more"},
    "numeric(z)": {"total": "sum"},
}


def test_a_wide_table_is_met_in_each_group(tmp_path):
    data = households(300)
    WIDE.to_csv(tmp_path / "wide.csv", index=False)
    survey = Survey(data, cluster="home")
    found = survey.rake(tmp_path / "wide.csv", on=ON, by="region", within="home").weights()
    for at, row in WIDE[:2].iterrows():
        own = data.assign(w=found).query("region == @row.region")
        bands = own.groupby(pd.cut(own["x"], [0, 3, 5, 99]))["w"].sum()
        homes = own.drop_duplicates("home").eval("w * (size > 1)").sum()
        reached = [*bands, own["w"] @ (own["c"] < "r"), homes, own["w"] @ own["z"]]
        assert reached == pytest.approx(list(row[["low", "mid", "high", "low", "more", "sum"]]))
        alone = Survey(own, cluster="home").rake(WIDE[at : at + 1], on=ON, within="home")
        assert_close(alone.weights(), own["w"], 1e-9)


@pytest.mark.parametrize(
    ("table", "on", "by", "message"),
    [
        (WIDE, {"b": {1: "one", 2: "mor"}}, "region", "no column 'mor'; nearest: 'more'"),
        (WIDE, {"b": {1: "one", 2: "more"}}, None, "has 3 rows"),
        (WIDE[:2].assign(region="N"), {"b": {1: "one"}}, "region", "several rows for 'N'"),
        (WIDE.assign(one=None), {"b": {1: "one"}}, "region", "'one'"),
        (WIDE[:1], {"size": {2: "one", "1-3": "more"}}, None, "overlap"),
        (WIDE[:1], {"b": "one"}, None, "must map each of its levels"),
        (TARGETS, {"b": {1: "one"}}, None, "the targets are a table"),
    ],
)
def test_bad_wide_tables(table, on, by, message):
    with pytest.raises(InputError, match=message):
        Survey(DATA).rake(table, on=on, by=by)


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0.1, 9)}, {"method": "linear"}, {"by": "half"}]
)
@pytest.mark.parametrize("strength", [19_000, 1e6, 1e9, 1e200])
def test_a_very_strong_target_shares_out_what_it_cannot_meet(strength, options):
    rng = np.random.default_rng(0)
    codes = {name: rng.integers(count, size=300) for name, count in [("a", 2), ("b", 3), ("c", 2)]}
    data = pd.DataFrame(codes).assign(y=rng.normal(size=300), half=np.arange(300) % 2)
    wanted = np.array([300.0, 330, 350])
    targets = {"a": {0: 350, 1: 650}, "b": dict(enumerate([*wanted, 20])), "c": {0: 400, 1: 600}}

    def weighted(strength):
        with collected_warnings():
            return Survey(data).calibrate(
                targets, soft={"b": strength, "c": 10}, **{"method": "raking", **options}
            )

    survey = weighted(strength)
    own = data.assign(w=survey.weights()).query("half == 0" if "by" in options else "a >= 0")
    # In the limit, each level's miss goes with its number of respondents.
    expected = wanted + 20 * own["b"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(own.groupby("b")["w"].sum(), expected, rtol=max(1 / strength, 1e-9))
    np.testing.assert_allclose(own.groupby("a")["w"].sum(), [350, 650], rtol=1e-9)
    np.testing.assert_allclose(survey.mean("y")["se"], weighted(19_000).mean("y")["se"], rtol=1e-4)
