"""The paper's Appendix A: how the raw weights change when one response goes from 1 to 0."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew._base.errors import collected_warnings
from fastew._base.typing import Floats
from fastew.study._births import FORMULA

Perturbed = dict[str, Floats]


def perturb(
    respondents: pd.DataFrame, population: Population, advance: Callable[[int], None]
) -> Perturbed:
    """Refit with each response of 1 set to 0 in turn, and sum up how the weights moved."""
    y = respondents["y"].to_numpy()

    def weights(responses: np.ndarray) -> Floats:
        with collected_warnings():
            return (
                Survey(respondents.assign(y=responses))
                .equivalent(FORMULA, population)
                .weights("raw")
            )

    original, correction = weights(y), np.zeros(len(y))
    medians, largest = [], []
    for row in np.flatnonzero(y):
        change = original - weights(np.where(np.arange(len(y)) == row, 0, y))
        correction += change
        medians.append(np.median(np.abs(change)))
        largest.append(np.abs(change).max())
        advance(1)
    return {
        "correction (∇w)y": correction,
        "correction (∇w)y / n": correction / len(y),
        "median weight change in one flip": np.array(medians),
        "largest weight change in one flip": np.array(largest),
    }


def table(perturbed: Perturbed) -> pd.DataFrame:
    rows = {
        name: pd.Series(x).agg(["min", "median", "mean", "max"]) for name, x in perturbed.items()
    }
    return pd.DataFrame(rows).T.rename_axis("quantity").reset_index()
