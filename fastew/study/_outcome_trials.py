"""Rare and skewed outcomes, for the study of coverage."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from fastew import Survey
from fastew._base.typing import Floats
from fastew.study._trials import Trial

_PEOPLE = 1_000_000
_ACTIVE = 0.4  # of all people
_JOBLESS = 0.025  # of the active
_SPENDERS = 0.1
_LOGNORMAL_MEAN = np.exp(0.5)


def rare_counts(rng: np.random.Generator) -> Iterator[Trial]:
    """About five cases among 500 people. Their share is there to compare the other two with."""
    weights = rng.lognormal(0, 0.5, 500)
    rows = pd.DataFrame({"weight": weights * _PEOPLE / weights.sum()})
    rows["active"] = rng.random(500) < _ACTIVE
    rows["y"] = rows["active"] & (rng.random(500) < _JOBLESS)
    sampled = partial(Survey, rows, weights="weight")
    share = _ACTIVE * _JOBLESS
    yield Trial("a 1% share of 500", share, sampled)
    yield Trial("the count of those people", share * _PEOPLE, sampled, lambda x: x.total("y"))
    yield Trial(
        "their ratio to a count of 200", _JOBLESS, sampled, lambda x: x.ratio("y", "active")
    )


def skewed_means(rng: np.random.Generator) -> Iterator[Trial]:
    """Each difference is between two groups from the same distribution."""

    def lognormal(size: int) -> Floats:
        return rng.lognormal(0, 1, size)

    def spending(size: int) -> Floats:
        return (rng.random(size) < _SPENDERS) * lognormal(size)

    for name, draw, size, truth in (
        ("spending, 90% zero", spending, 200, _SPENDERS * _LOGNORMAL_MEAN),
        ("lognormal", lognormal, 100, _LOGNORMAL_MEAN),
    ):
        rows = pd.DataFrame({"y": draw(size)})
        yield Trial(f"{name}, mean of {size}", truth, partial(Survey, rows))
        rows = pd.DataFrame({"y": draw(size + 1000), "is_small": np.arange(size + 1000) < size})
        yield Trial(
            f"{name}, difference of {size} and 1,000",
            0.0,
            partial(Survey, rows),
            lambda survey: survey.difference("y", by="is_small"),
        )
