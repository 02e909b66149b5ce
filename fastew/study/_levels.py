"""How often 5% tests reject with `small_sample`: when two columns are alike, and when not."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fastew import FastewError, Survey
from fastew._base.errors import collected_warnings

DESIGNS = ("no weights", "heavy weights", "clusters")
COLUMNS, SHARES = (30, 100, 1000), (0.01, 0.05, 0.2, 0.5)
_OTHERS = 1000  # in the column that each is compared with
_CLUSTER_SIZE, _CORRELATION = 10, 0.1
_SHIFT = 2.8  # standard errors of a simple sample, at which a test has a power of 80%
_POWER_ONE_IN = 4  # of the samples, since power need not be known as closely as size


def _sample(
    rng: np.random.Generator, design: str, size: int, shares: tuple[float, float]
) -> Survey:
    """The "small" column has the second share. Heavy weights have a design effect of about 2.7."""
    is_small = np.arange(_OTHERS + size) >= _OTHERS
    chances, cluster = np.array(shares)[1 * is_small], np.arange(len(is_small)) // _CLUSTER_SIZE
    numbers = rng.normal(size=len(is_small))
    if design == "clusters":
        own, total = chances[::_CLUSTER_SIZE], 1 / _CORRELATION - 1
        chances = rng.beta(own * total, (1 - own) * total)[cluster]
        numbers += rng.normal(0, total**-0.5, len(own))[cluster]
    rows = pd.DataFrame(
        {
            "column": pd.Categorical.from_codes(1 * is_small, ["large", "small"]),
            "yes": rng.random(len(chances)) < chances,
            "number": numbers,
            "cluster": cluster,
            "weight": rng.lognormal(0, 1.0 * (design == "heavy weights"), len(chances)),
        }
    )
    options: Any = {"cluster": "cluster"} if design == "clusters" else {}
    return Survey(rows, weights="weight", small_sample=True, **options)


def _excludes(frame: pd.DataFrame, truth: float) -> bool:
    return bool(frame["ci_low"].iloc[-1] > truth or frame["ci_high"].iloc[-1] < truth)


# Each says whether it rejects, given the share of the large column.
TESTS: dict[str, Callable[[Survey, float], Any]] = {
    "letters": lambda s, _: any(s.tables("yes", banner="column", min_base=0).frame["letters"]),
    "difference": lambda s, _: _excludes(s.difference("yes", by="column"), 0),
    "linear glm": lambda s, _: _excludes(s.glm("yes ~ column", family="linear"), 0),
    "logistic glm": lambda s, _: _excludes(s.glm("yes ~ column", family="logistic"), 0),
    "chi_square": lambda s, _: s.chi_square("yes", "column")["p_value"].item() < 0.05,
    "interval of a share": lambda s, share: _excludes(s.mean("yes", by="column"), share),
    "interval of a mean": lambda s, _: _excludes(s.mean("number", by="column"), 0),
}


def outcomes(
    rng: np.random.Generator, design: str, size: int, share: float, shift: float = 0.0
) -> list[tuple[str, bool, bool]]:
    """For one sample: each test's name, whether it rejects, and whether it warns or refuses."""
    gap = shift * np.sqrt(share * (1 - share) * (1 / size + 1 / _OTHERS))
    survey, found = _sample(rng, design, size, (share, share + gap)), []
    for name, test in TESTS.items():
        with collected_warnings() as said:
            try:
                rejects = bool(test(survey, share))
            except FastewError as error:  # as when nobody at all says yes
                rejects = False
                said.append(str(error))
        found.append((name, rejects, bool(said)))
    return found


def run(replications: int, seed: int, advance: Callable[[int], None]) -> pd.DataFrame:
    """`size` is the rate of false rejections that came with no warning."""
    rng, results = np.random.default_rng(seed), []
    for number in range(replications):
        shifts = (0.0,) if number % _POWER_ONE_IN else (0.0, _SHIFT)
        for case in itertools.product(DESIGNS, COLUMNS, SHARES, shifts):
            results += [(*case, *each) for each in outcomes(rng, *case)]
        advance(1)
    names = ["design", "column", "share", "shift", "test", "rejects", "warns"]
    frame, by = pd.DataFrame(results, columns=names), ["test", "design", "column", "share"]
    alike, unlike = frame[frame["shift"] == 0], frame[frame["shift"] > 0]
    table = (
        alike.assign(size=alike["rejects"] & ~alike["warns"])
        .groupby(by)[["size", "warns"]]
        .mean()
        .assign(power=unlike[unlike["test"] != "interval of a mean"].groupby(by)["rejects"].mean())
    )
    return table.reset_index()
