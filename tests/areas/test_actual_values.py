"""The interval of an area's actual value, against a naive regression and by simulation."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from support.samples import households

from fastew import InputError, Survey
from fastew._base.errors import collected_warnings
from fastew._recipes.schema import checked_recipe

DATA = households(200).assign(x=lambda rows: rows["x"].where(rows.index % 9 > 0))
TARGETS = {
    "p": {"a": {"x": 150, "y": 130, "z": 120}, "b": {1: 220, 2: 180}},
    "q": {"a": {"x": 20, "y": 25, "z": 15}, "b": {1: 25, 2: 35}},
}
MARGINS = pd.get_dummies(DATA[["a", "b"]].astype(str)).to_numpy(float)
SURVEYS = {
    "plain": lambda: Survey(DATA),
    "small sample": lambda: Survey(DATA, weights="d", cluster="home", small_sample=True),
    "after a step": lambda: Survey(DATA, weights="d").rake({"c": dict.fromkeys("pqrs", 25)}),
    "replicates": lambda: Survey(DATA, weights="d").with_replicates("bootstrap", count=5, seed=1),
    "engine": lambda: Survey(duckdb.connect().from_df(DATA), weights="d"),
}


def added_by(areas, kind, column, by=None):
    """The variances that `actual` adds, as areas × estimates."""
    expected, actual = (getattr(areas, kind)(column, by=by, actual=x) for x in (False, True))
    np.testing.assert_array_equal(expected["estimate"], actual["estimate"])
    return (actual["se"] ** 2 - expected["se"] ** 2).to_numpy().reshape(2, -1)


def residuals(scores, weights):
    root = np.sqrt(weights)
    return scores - MARGINS @ np.linalg.lstsq(MARGINS * root[:, None], scores * root, 1e-10)[0]


def mean_scores(weights, inside):
    inside = (inside & DATA["x"].notna()).to_numpy()
    values = DATA["x"].fillna(0).to_numpy()
    size = weights[inside].sum()
    return inside * (values - (weights * values)[inside].sum() / size) / size


@pytest.mark.parametrize("way", ["together", "apart"])
@pytest.mark.parametrize("kind", SURVEYS)
def test_the_residual_variance_is_added(force, kind, way):
    force(areas=way)
    with collected_warnings():
        areas = SURVEYS[kind]().areas(TARGETS, "zone")
        means = added_by(areas, "mean", "x", "tenure")
        counts = added_by(areas, "total", "c")
    held = Survey(DATA, weights="d") if kind == "engine" else SURVEYS[kind]()
    for at, own in enumerate(TARGETS.values()):
        w = held.rake(own).weights()
        scores = [mean_scores(w, DATA["tenure"] == level) for level in ("own", "rent")]
        scores += [(DATA["c"] == level).to_numpy(float) for level in "pqrs"]
        wanted = [w @ residuals(each, w) ** 2 for each in scores]
        np.testing.assert_allclose([*means[at], *counts[at]], wanted, 1e-6)


@pytest.mark.parametrize("cells", ["shared", "split"])
def test_records_at_a_bound_take_no_part_in_the_regression(force, cells):
    force(area_cells=cells)
    with collected_warnings():
        areas = Survey(DATA, weights="d").areas(TARGETS, "zone", bounds=(0.6, 1.5))
        found = added_by(areas, "total", "z")[:, 0]
    for own, w in zip(found, areas.weights().T, strict=True):
        is_free = np.abs(w / w.mean() - 1.05) < 0.45 - 1e-8
        assert not is_free.all()
        assert own == pytest.approx(w @ residuals(DATA["z"].to_numpy(), w * is_free) ** 2)


def test_negative_weights_count_by_their_size():
    targets = TARGETS | {"q": {"a": {"x": 56, "y": 2, "z": 2}, "b": {1: 3, 2: 57}}}
    with collected_warnings():
        areas = Survey(DATA).areas(targets, "zone", method="linear")
        found = added_by(areas, "total", "z")[1, 0]
    w = areas.weights()[:, 1]
    assert w.min() < 0
    assert found == pytest.approx(np.abs(w) @ residuals(DATA["z"].to_numpy(), w * 0 + 1) ** 2)


def test_households_vary_as_wholes():
    """Three copies of each person have the mean that one has, in an area of as many households."""
    people = DATA.assign(home=DATA.index)
    tripled = {
        zone: {name: {k: 3 * n for k, n in sizes.items()} for name, sizes in own.items()}
        for zone, own in TARGETS.items()
    }
    with collected_warnings():
        homes = Survey(pd.concat([people] * 3), cluster="home")
        areas = homes.areas(tripled, "zone", within="home")
        found = added_by(areas, "mean", "x")[:, 0]
    for own, targets in zip(found, TARGETS.values(), strict=True):
        w = Survey(people).rake(targets).weights()
        assert own == pytest.approx(w @ residuals(mean_scores(w, DATA["b"] > 0), w) ** 2)


def test_soft_targets_of_zero_leave_the_variance_of_the_other_levels():
    targets = TARGETS | {"q": {"a": {"x": 60, "y": 0, "z": 0}, "b": {1: 60, 2: 0}}}
    with collected_warnings():
        areas = SURVEYS["after a step"]().areas(targets, "zone", soft=True)
        found = added_by(areas, "total", "z")[1, 0]
    w = areas.weights()[:, 1]
    assert found == pytest.approx(w @ residuals(DATA["z"].to_numpy(), w) ** 2, rel=0.02)


@pytest.mark.slow
def test_actual_means_are_covered():
    rng = np.random.default_rng(0)

    def people(count, chances):
        a = rng.choice(3, count, p=chances)
        b = rng.integers(0, 2, count)
        return pd.DataFrame({"a": a, "b": b, "y": a + 0.5 * b + rng.normal(size=count)})

    covered = {False: [], True: []}
    for _ in range(20):
        towns = [people(400, rng.dirichlet([20, 20, 20])) for _ in range(50)]
        targets = {
            at: {name: town[name].value_counts().to_dict() for name in "ab"}
            for at, town in enumerate(towns)
        }
        truth = [town["y"].mean() for town in towns]
        areas = Survey(people(5000, [0.4, 0.3, 0.3])).areas(targets, "town")
        for actual, own in covered.items():
            found = areas.mean("y", actual=actual)
            own.extend((found["ci_low"] < truth) & (truth < found["ci_high"]))
    print({actual: np.mean(own) for actual, own in covered.items()})
    assert 0.93 < np.mean(covered[True]) < 0.97
    assert 0.35 < np.mean(covered[False]) < 0.5  # 2Φ(1.96 √(400 / 5400)) − 1 is 0.41


def test_shares_have_no_size():
    def areas(total):
        shares = {"p": {"b": {1: 0.4 * total, 2: 0.6 * total}}}
        return Survey(DATA).areas(shares, "zone")

    with pytest.raises(InputError, match="needs the number of people in each area"):
        areas(1).mean("z", actual=True)
    with collected_warnings() as raised:
        areas(100).mean("z", actual=True)
    assert "takes each to have 100 people" in raised[0]
    with pytest.raises(InputError, match="actual"):
        areas(50).total("z", actual="yes")


def test_a_recipe_takes_actual_only_after_areas():
    estimate = {"statistic": "mean", "column": "z", "actual": True}
    recipe = {"version": 1, "sample": {"file": "people.csv"}, "estimates": [estimate]}
    with pytest.raises(InputError, match="actual is for areas"):
        checked_recipe(recipe)
    steps = [{"step": "areas", "each": "zone", "margins": "zones.csv"}]
    assert checked_recipe(recipe | {"steps": steps})["estimates"] == [estimate]
