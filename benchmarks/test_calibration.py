"""Calibration in its harder shapes, beside a plain rake of the same records."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import workloads as w
from test_analysis import CLUSTERS

from fastew import Survey

M = 1_000_000
BOUNDS = (0.2, 5)


@cache
def poll(size=M):
    """With 3,000 counties of uneven size, and households of 2.5 people on average."""
    work, rng = w.poll(size, 3000), np.random.default_rng(6)
    shares, homes = rng.lognormal(0, 1, 3000), int(0.4 * size)
    records = work.records.assign(
        county=rng.choice(3000, size, p=shares / shares.sum()),
        home=np.sort(np.append(np.arange(homes), rng.integers(0, homes, size - homes))),
    )
    return records, work.margins


def with_numbers(margins):
    means = {"x1": 0.1, "x2": -0.1, "z": 51.0}
    return margins | {f"numeric({name})": {"mean": mean} for name, mean in means.items()}


def with_counties(records, margins):
    sizes = records.groupby("county")["d"].sum()
    sizes *= np.random.default_rng(7).lognormal(0, 0.2, len(sizes))
    return margins | {"county": (sizes / sizes.sum() * sum(margins["v0"].values())).to_dict()}


def assert_meets(records, margins, weights, tolerance=1e-9):
    for name, levels in margins.items():
        if name in records:
            found = pd.Series(weights).groupby(records[name]).sum()[list(levels)]
            wanted = np.array(list(levels.values()))
            np.testing.assert_allclose(found / found.sum(), wanted / wanted.sum(), rtol=tolerance)


# For each case, what it adds to the margins, and the options of the rake.
RAKES = {
    "plain rake, 1M": (None, {}),
    "bounded rake, 1M": (None, {"bounds": BOUNDS}),
    "rake with 3 numbers, 1M": ("numbers", {}),
    "bounded rake with 3 numbers, 1M": ("numbers", {"bounds": BOUNDS}),
    "bounded rake with 3,000 counties, 1M": ("counties", {"bounds": BOUNDS}),
    "rake within 400,000 households, 1M": (None, {"within": "home"}),
}


@pytest.mark.parametrize("case", RAKES)
def test_rakes(case, measure):
    (records, margins), (extra, options) = poll(), RAKES[case]
    if extra:
        margins = with_numbers(margins) if extra == "numbers" else with_counties(records, margins)

    def run():
        survey = Survey(records, weights="d", cluster=options.get("within"))
        return survey.rake(margins, **options).weights()

    weights, _ = measure(case, "fastew", run, 15)
    assert_meets(records, margins, weights)
    assert (weights.max() / weights.mean() < 5 + 1e-9) == ("bounds" in options)


def test_leafblower(measure):
    import leafblower

    records, margins = poll()
    targets = {
        name: {str(level): size / sum(levels.values()) for level, size in levels.items()}
        for name, levels in margins.items()
    }
    frame = records[list(margins)].apply(lambda column: column.cat.rename_categories(str))
    base = (records["d"] / records["d"].mean()).to_numpy()

    def run():
        return leafblower.harvest(
            frame,
            targets,
            min_weight=BOUNDS[0],
            max_weight=BOUNDS[1],
            method="oris",
            design_weights=base,
            bounds_mode="unit",
            convergence={"absolute": 1e-8},
            attach_weights=False,
        )["weights"]

    weights, _ = measure("bounded rake, 1M", "leafblower", run, 3)
    assert_meets(records, margins, np.asarray(weights), 1e-3)


def test_trim(measure):
    records, margins = poll()
    raked = Survey(records, weights="d").rake(margins)
    weights, _ = measure("trim, 1M", "fastew", lambda: raked.trim(upper=5).weights("sample"), 15)
    assert weights.max() == pytest.approx(5)


def test_first_mean_after_counties(measure):
    """Each round has a survey of its own, so that it also factors the rake's system."""
    records, margins = poll()
    design, margins = Survey(records, weights="d", **CLUSTERS), with_counties(records, margins)
    surveys = [design.rake(margins, bounds=BOUNDS) for _ in range(7)]
    found, _ = measure(
        "first mean after 3,000 counties, 1M", "fastew", lambda: surveys.pop().mean("z")["se"], 5
    )
    assert found.item() > 0


def test_twelve_variables_with_bounds(measure):
    work = w.twelve_variables()
    weights, _ = measure(
        "bounded rake, 1M, 12 variables",
        "fastew",
        lambda: Survey(work.records).rake(work.margins, bounds=BOUNDS).weights(),
        15,
    )
    assert_meets(work.records, work.margins, weights)


@pytest.mark.parametrize("kind", ["plain", "bounds", "numbers"])
def test_bootstrap(kind, measure):
    records, margins = poll(M // 10)
    survey = Survey(records, weights="d").rake(
        with_numbers(margins) if kind == "numbers" else margins,
        bounds=BOUNDS if kind == "bounds" else None,
    )

    def run():
        return survey.with_replicates("bootstrap", count=100, seed=1).mean("y")["se"]

    found, _ = measure(f"100 bootstrap replicates of 100,000, {kind}", "fastew", run, 5)
    np.testing.assert_allclose(found, survey.mean("y")["se"], rtol=0.25)
