"""Samples with skewed levels, and targets that moderate weights can meet."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

Targets = dict[Any, Any]

EIGHT = {"sex": 2, "age": 7, "school": 5, "origin": 6, "region": 9, "vote": 4, "town": 3, "pay": 6}
PSUS = 2_000


def chances(rng: np.random.Generator, levels: int) -> np.ndarray:
    """A few common levels and a long tail of rare ones, in no order."""
    sizes = rng.permutation(np.arange(2, levels + 2) ** -1.2)
    return 0.8 * sizes / sizes.sum() + 0.2 / levels


def skewed(rng: np.random.Generator, size: int, levels: int) -> pd.Categorical:
    return pd.Categorical.from_codes(
        rng.choice(levels, size, p=chances(rng, levels)), range(levels)
    )


def people(size: int, levels: Mapping[str, int], numbers: int = 0) -> pd.DataFrame:
    """People in households, which lie in PSUs, which lie in strata.

    `base` is the design weight and `ideal` the weight that the targets come from. Both are the same
    within a household. `x0`, `x1` and so on are numbers, and `y` and `yes` are outcomes.
    """
    rng = np.random.default_rng(size)
    home = np.cumsum(rng.random(size) < 0.4)
    home -= home[0]
    homes = home[-1] + 1
    columns: dict[str, Any] = {name: skewed(rng, size, count) for name, count in levels.items()}
    lean = np.zeros(size)
    for name, count in levels.items():
        lean += rng.normal(0, 0.9 / len(levels) ** 0.5, count)[columns[name].codes]
    for at in range(numbers):
        draws = rng.normal(size=size)
        columns[f"x{at}"] = np.exp(draws / 2) if at % 2 else draws
        lean += 0.3 * draws / numbers**0.5
    tilt = np.bincount(home, lean - lean.mean()) / np.bincount(home)
    base = rng.lognormal(0, 0.5, homes)
    ideal = np.clip(base * np.exp(np.clip(tilt, -0.7, 0.7)), 0.4, 4)
    psu = rng.integers(0, min(PSUS, size // 40), homes)[home]
    y = 10 + lean + rng.normal(size=size)
    return pd.DataFrame(
        columns
        | {
            "home": home,
            "psu": psu,
            "stratum": psu // 10,
            "base": 100 * base[home],
            "ideal": 100 * ideal[home],
            "y": y,
            "yes": y > 10,
        }
    )


def targets(
    frame: pd.DataFrame, margins: Iterable[str], numbers: int = 0, by: str | None = None
) -> Targets:
    """What the `ideal` weights give, among those who answered. With `by`, for each group."""
    groups = frame[by].to_numpy() if by else np.zeros(len(frame), int)
    totals = frame["ideal"].groupby(groups).sum()
    found: Targets = {group: {} for group in totals.index}
    for name in margins:
        sums = frame["ideal"].groupby([groups, frame[name]], observed=True).sum()
        shares = sums / sums.groupby(level=0).transform("sum")
        for (group, level), count in shares.mul(totals, level=0).items():
            found[group].setdefault(name, {})[level] = count
    for at in range(numbers):
        means = (frame["ideal"] * frame[f"x{at}"]).groupby(groups).sum() / totals
        for group, mean in means.items():
            found[group][f"numeric(x{at})"] = {"mean": mean}
    return found if by else found[0]


def with_skips(frame: pd.DataFrame, names: Iterable[str], rate: float = 0.03) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    return frame.assign(**{name: frame[name].mask(rng.random(len(frame)) < rate) for name in names})


def questions(size: int, count: int) -> dict[str, pd.Categorical]:
    """Questions of three to six answers, named so that none look like parts of one grid."""
    rng = np.random.default_rng(2)
    return {
        f"ask{at}a": skewed(rng, size, 3 + at % 4).rename_categories("answer {}".format)
        for at in range(count)
    }


def replicate_weights(base: pd.Series, count: int) -> dict[str, np.ndarray]:
    """Whole numbers, as the successive differences of a public-use file are."""
    rng = np.random.default_rng(3)
    factors = np.array([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5])
    return {
        f"rw{at}": np.ceil(base.to_numpy() * rng.choice(factors, len(base))).astype(np.int32)
        for at in range(count)
    }


def census(size: int) -> tuple[pd.DataFrame, Targets]:
    """Eight margins in 26 bytes a record, made with little memory beyond that."""
    rng = np.random.default_rng(4)
    columns: dict[str, Any] = {}
    shares: Targets = {}
    for name, count in EIGHT.items():
        sampled = chances(rng, count)
        urn = rng.choice(count, 1 << 16, p=sampled).astype(np.int8)
        codes = urn[rng.integers(0, len(urn), size, np.uint16)]
        columns[name] = pd.Categorical.from_codes(codes, range(count))
        wanted = sampled * rng.lognormal(0, 0.2, count)
        shares[name] = dict(enumerate(wanted / wanted.sum()))
    columns["psu"] = rng.integers(0, PSUS, size, np.int16)
    columns["base"] = rng.lognormal(0, 0.5, size)
    columns["y"] = rng.normal(10, 1, size)
    return pd.DataFrame(columns, copy=False), shares
