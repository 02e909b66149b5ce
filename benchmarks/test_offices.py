"""Households with persons, soft targets and areas."""

from functools import cache

import contenders
import numpy as np
import pandas as pd
import pytest
import workloads as w
from test_calibration import M, poll

from fastew import Survey

HOUSEHOLDS = "200 targets of persons and households"
ZONE_MARGINS = ["v0", "v1", "v2"]
CLARABEL_AREAS = 10


@cache
def persons(size):
    """100 ages, 15 other levels of persons, and 85 kinds of household."""
    rng, records = np.random.default_rng(8), poll(size)[0][["home", "v1", "v4"]]
    homes = records["home"].max() + 1
    records = records.assign(
        age=pd.Categorical(rng.integers(100, size=size)),
        kind=pd.Categorical(rng.integers(85, size=homes)[records["home"]]),
        d=rng.lognormal(3, 0.5, homes)[records["home"]],
    )
    tilt = (
        rng.lognormal(0, 0.2, 85)[records["kind"]] * rng.lognormal(0, 0.3, homes)[records["home"]]
    )
    truth, firsts = records["d"] * tilt, ~records["home"].duplicated()
    margins = {name: truth.groupby(records[name]).sum() for name in ("age", "v1", "v4")}
    margins["households(kind)"] = truth[firsts].groupby(records["kind"]).sum()
    return records, margins


@pytest.mark.parametrize("size", [M, M // 10])
def test_households_with_persons(size, measure):
    records, margins = persons(size)
    targets = {name: levels.to_dict() for name, levels in margins.items()}

    def run():
        return Survey(records, weights="d", cluster="home").rake(targets, within="home").weights()

    weights, _ = measure(f"{HOUSEHOLDS}, {'1M' if size == M else f'{size:,}'}", "fastew", run, 7)
    np.testing.assert_allclose(np.bincount(records["age"], weights), margins["age"], rtol=1e-9)


def test_households_with_persons_in_r(measure):
    """R does not finish a million persons in eight minutes."""
    records, margins = persons(M // 10)
    # R leaves out the first level of each later factor.
    totals = np.concatenate([x.iloc[int(name in ("v1", "v4")) :] for name, x in margins.items()])
    weights, _ = measure(
        f"{HOUSEHOLDS}, 100,000", "R", contenders.r_household_calibration(records, totals), 1
    )
    targets = {name: levels.to_dict() for name, levels in margins.items()}
    ours = Survey(records, weights="d", cluster="home").rake(targets, within="home").weights()
    np.testing.assert_allclose(ours, weights, rtol=1e-5)


def test_soft_rake(measure):
    records, margins = poll()
    weights, _ = measure(
        "soft rake, 1M",
        "fastew",
        lambda: Survey(records, weights="d").rake(margins, soft=True).weights(),
        15,
    )
    assert weights.sum() == pytest.approx(sum(margins["v0"].values()))


def zones(count):
    """A wide table of areas with some 300 people each, and its `on`."""
    rng, columns, on = np.random.default_rng(9), {"zone": np.arange(count)}, {}
    sizes = rng.integers(50, 550, count)
    for name, levels in zip(ZONE_MARGINS, w.POLL_LEVELS, strict=False):
        counts = rng.multinomial(sizes, rng.dirichlet(np.full(levels, 5), count))
        on[name] = {level: f"{name}_{level}" for level in range(levels)}
        columns |= dict(zip(on[name].values(), counts.T, strict=True))
    return pd.DataFrame(columns), on


def area_means(records, count):
    table, on = zones(count)
    return lambda: Survey(records, weights="d").areas(table, "zone", on=on, soft=True).mean("z")


def test_areas(measure):
    found, _ = measure("1,000 areas from 5,000", "fastew", area_means(poll(5000)[0], 1000), 15)
    assert (found["se"] > 0).all()


def test_areas_in_clarabel(measure):
    """It gives no standard error. Ten areas are timed, and stand for the thousand."""
    import cvxpy as cp

    records, (table, on) = poll(5000)[0], zones(1000)
    x = np.hstack([pd.get_dummies(records[name]) for name in on]).astype(float)
    d, counts = (records["d"] / records["d"].sum()).to_numpy(), table.to_numpy(float)[:, 1:]

    def mean(counts):
        weights, targets = cp.Variable(len(d)), counts / counts[:2].sum()
        misses = cp.square(x.T @ weights - targets) @ (1000 / (2 * d @ x))
        distance = cp.sum(cp.kl_div(weights, d))
        cp.Problem(cp.Minimize(distance + misses), [cp.sum(weights) == 1]).solve("CLARABEL")
        return weights.value @ records["z"].to_numpy()

    means, figures = measure(
        "1,000 areas from 5,000", "Clarabel", lambda: list(map(mean, counts[:CLARABEL_AREAS])), 1
    )
    figures["seconds"] *= len(table) / CLARABEL_AREAS
    ours = area_means(records, 1000)()["estimate"]
    np.testing.assert_allclose(ours[:CLARABEL_AREAS], means, rtol=1e-5)


@pytest.mark.parametrize("count", [1000, 10_000])
def test_areas_from_a_million(count, measure):
    found, _ = measure(f"{count:,} areas from 1M", "fastew", area_means(poll()[0], count), 3)
    assert (found["se"] > 0).all()
