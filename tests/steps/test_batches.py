"""The groups of `by` are one batch. Each must come out as if it had been weighted alone."""

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close

from fastew import ConvergenceError, InputError, Survey
from fastew._base.errors import collected_warnings
from fastew._kernels.methods import forcing

RNG, ROWS = np.random.default_rng(0), np.arange(1800)
DATA = pd.DataFrame(
    {
        "group": ROWS // 3 % 6,
        "home": ROWS // 3,
        "a": RNG.choice(list("xyz"), len(ROWS)),
        "b": RNG.integers(2, size=len(ROWS)),
        "z": RNG.normal(size=len(ROWS)),
        "y": RNG.normal(size=len(ROWS)),
        "d": RNG.uniform(1, 3, len(ROWS) // 3).repeat(3),
    }
)
DATA.loc[DATA["group"] == 4, "a"] += "4"  # so that one group has levels of its own
SKIPPED = DATA.assign(**{name: DATA[name].where(RNG.random(len(ROWS)) > 0.05) for name in "abz"})


def targets_of(group):
    levels = [level + "4" * (group == 4) for level in "xyz"]
    found = {"a": dict(zip(levels, [300 + 20 * group, 350, 350 - 20 * group], strict=True))}
    if group != 1:
        found["b"] = {0: 450 + 10 * group, 1: 550 - 10 * group}
    if group % 3:
        found["numeric(z)"] = {"mean": 0.05} if group > 2 else {"total": -40}
    return found


OPTIONS = {
    "rake": {},
    "bounds": {"bounds": (0.6, 1.6)},
    "linear": {"method": "linear"},
    "logit": {"method": "logit", "ratio_bounds": (0.5, 3.5)},
    "soft": {"soft": {"a": 5}},
    "households": {"within": "home"},
}


@pytest.mark.parametrize(
    ("missing", "gram"),
    [("error", "dense"), ("keep", "sparse"), ("impute", "dense"), ("impute", "sparse")],
)
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.slow
def test_groups_with_different_targets_come_out_as_if_alone(name, missing, gram):
    data, options = DATA if missing == "error" else SKIPPED, {"method": "raking"} | OPTIONS[name]
    design = {"weights": "d", "missing": missing}
    with collected_warnings():
        with forcing(gram=gram):
            targets = {group: targets_of(group) for group in range(6)}
            batch = Survey(data, strata="group", **design).calibrate(targets, by="group", **options)
            errors = batch.mean("y", by="group")["se"]
        for group in (0, 1, 4):
            inside = data["group"] == group
            alone = Survey(data[inside], **design).calibrate(targets_of(group), **options)
            assert_close(batch.weights()[inside], alone.weights(), 1e-8)
            assert np.isclose(errors[group], alone.mean("y")["se"][0], rtol=1e-7, atol=0)


@pytest.mark.parametrize("cluster", [None, "home"])
def test_leverage_in_groups_is_that_of_the_crossed_margins(cluster):
    targets = {group: {"b": {0: 450 + group, 1: 550 - group}} for group in range(6)}
    targets = {group: own | {"c": {0: 300, 1: 700}} for group, own in targets.items()}
    crossed = {
        ("group", name): {(g, k): x for g, own in targets.items() for k, x in own[name].items()}
        for name in "bc"
    }
    data = DATA.assign(c=(DATA["z"] > 0) * 1)[:240]
    survey = Survey(data, weights="d", cluster=cluster, small_sample=True)
    found = survey.rake(targets, by="group").mean("y")["se"]
    assert_close(found, survey.rake(crossed).mean("y")["se"], 1e-8)


def test_the_group_that_fails_is_the_one_that_is_named():
    targets = {group: {"b": {0: 500, 1: 500}} for group in range(6)} | {3: {"b": {0: 50, 1: 950}}}
    with pytest.raises(ConvergenceError, match="where group is 3"):
        Survey(DATA).rake(targets, by="group", bounds=(0.5, 1.5))


def test_a_stray_level_is_told_with_its_own_groups():
    with pytest.raises(InputError, match="targets lack where group is 4, in 300 rows"):
        Survey(DATA).rake({"a": {"x": 0.3, "y": 0.3, "z": 0.4}}, by="group")


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_draw_of_households_is_not_misled_by_order_or_by_rare_levels(is_sorted, force):
    rng, size = np.random.default_rng(1), 120_000
    level = rng.choice(4, size, p=[0.9, 0.09, 0.0099, 0.0001])
    data = pd.DataFrame({"level": np.sort(level) if is_sorted else level, "b": np.arange(size) % 2})
    data = data.assign(home=np.arange(size) // 3, n=rng.uniform(1, 2, size // 3).repeat(3))
    data["n"] *= 1 + data.groupby("home")["level"].transform("mean")
    targets = {name: data.groupby(name)["n"].sum().to_dict() for name in ("level", "b")}
    force(households="drawn")
    drawn = Survey(data, cluster="home").rake(targets, within="home", max_iter=15).weights()
    force(households="all")
    assert_close(drawn, Survey(data, cluster="home").rake(targets, within="home").weights(), 1e-9)


def test_imputed_levels_as_products_or_as_predictors_give_the_same(force):
    data = SKIPPED.assign(many=pd.Series(ROWS % 20).where(ROWS % 13 > 0))
    targets = {"many": dict.fromkeys(range(20), 50), "b": {0: 450, 1: 550}}
    found = []
    for way in ("products", "predictors"):
        force(imputed=way)
        with collected_warnings():
            survey = Survey(data, weights="d", missing="impute").rake(targets, by="group")
            found.append([survey.weights(), survey.mean("y", by="many")["se"]])
    for pair in zip(*found, strict=True):
        assert_close(*pair, 1e-8)
