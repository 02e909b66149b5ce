"""Seeded samples and populations."""

import itertools

import numpy as np
import pandas as pd

import fastew

LEVELS = {"a": ["x", "y", "z"], "b": [1, 2], "c": ["p", "q", "r", "s"]}
FORMULA = "y ~ a + b + c"


def cells(seed=0):
    table = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
    return table.assign(n=np.random.default_rng(seed).integers(200, 2000, len(table)))


def population(seed=0):
    return fastew.Population(cells(seed), count="n")


def sample(size=400, seed=0, skew=1.0):
    """`y` is binary, `share` a fraction, `z` and `x` continuous, and `d` a base weight."""
    rng = np.random.default_rng(seed)
    codes = {}
    for name, levels in LEVELS.items():
        chances = skew ** np.arange(len(levels))
        codes[name] = rng.choice(len(levels), size, p=chances / chances.sum())
    eta = 0.6 * codes["a"] - 0.7 * codes["b"] + 0.3 * codes["c"] - 0.6
    frame = pd.DataFrame({name: np.array(LEVELS[name])[code] for name, code in codes.items()})
    return frame.assign(
        y=1.0 * (rng.random(size) < 1 / (1 + np.exp(-eta))),
        share=1 / (1 + np.exp(-eta - rng.normal(size=size))),
        z=10 + 2 * eta + rng.normal(size=size),
        x=rng.gamma(4, size=size),
        d=rng.lognormal(3, 0.5, size),
        opinion=rng.choice(["against", "for", "unsure"], size),
        wave=rng.choice(["spring", "autumn"], size),
        responded=rng.random(size) < 0.8,
        stratum=np.arange(size) % 4,
        psu=np.arange(size) // 4 % 5,
    )


def chain(data, targets=None, formula=FORMULA, **options):
    """The usual job."""
    targets = targets or population()
    return fastew.Survey(data, **options).equivalent(formula, targets).positive().rake(targets)


def margins(table, names=tuple(LEVELS)):
    return {name: table.groupby(name)["n"].sum().to_dict() for name in names}


def assert_close(found, expected, tolerance):
    """The largest gap, relative to the largest expected value."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert found.size == expected.size
    assert np.abs(found.ravel() - expected.ravel()).max() <= tolerance * np.abs(expected).max()


def assert_margins(data, weights, targets):
    for key, levels in targets.items():
        totals = (
            pd.Series(weights, data.index)
            .groupby([data[name] for name in np.atleast_1d(key)])
            .sum()
        )
        np.testing.assert_allclose(totals[list(levels)], list(levels.values()), rtol=1e-10)


def households(count=150, seed=0):
    """Persons, with their household's `size`, `tenure`, `region` and base weight."""
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 2, 3], count, p=[0.35, 0.4, 0.25])
    homes = {"home": np.arange(count), "size": size, "d": rng.uniform(8, 14, count)}
    homes |= {"tenure": rng.choice(["own", "rent"], count), "region": rng.choice(list("NS"), count)}
    homes["truth"] = homes["d"] * rng.uniform(0.8, 1.5, count)
    persons = pd.DataFrame(homes).iloc[np.repeat(np.arange(count), size)].reset_index(drop=True)
    own = sample(len(persons), seed)[["a", "b", "c", "y", "z", "x"]]
    return persons.join(own).assign(income=lambda rows: 1e4 * rows["x"])
