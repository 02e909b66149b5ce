"""Estimates for 50 areas from 1,500 respondents: pooled, unpooled and raked."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew._base.errors import collected_warnings
from fastew.study._scoring import scores

AREAS, RESPONDENTS, AREA_SD = 50, 1_500, 0.4


def run(replications: int, seed: int, advance: Callable[[int], None]) -> pd.DataFrame:
    """The scores of each method, over all areas and samples."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product(
        [range(AREAS), range(4), range(3)], names=["area", "age", "educ"]
    ).to_frame(index=False)
    cells["n"] = (
        1000 * rng.lognormal(0, 0.5, AREAS)[cells["area"]] * rng.uniform(0.5, 1.5, len(cells))
    )
    population = Population(cells, count="n")
    chances = cells["n"] * (1 + 0.3 * cells["age"]) * (1 + 0.5 * cells["educ"])
    rows = []
    for _ in range(replications):
        eta = (
            rng.normal(0, AREA_SD, AREAS)[cells["area"]] - 0.3 * cells["age"] + 0.45 * cells["educ"]
        )
        cells["p"] = 1 / (1 + np.exp(-eta))
        truth = np.bincount(cells["area"], cells["n"] * cells["p"]) / np.bincount(
            cells["area"], cells["n"]
        )
        sample = cells.iloc[:0]
        while sample["area"].nunique() < AREAS:  # only pooling could cope with an empty area
            sample = cells.iloc[rng.choice(len(cells), RESPONDENTS, p=chances / chances.sum())]
        survey = Survey(sample.assign(y=rng.random(RESPONDENTS) < sample["p"]))
        with collected_warnings():
            methods = {
                "pooled": survey.equivalent(
                    "y ~ age + educ + (1 | area)", population
                ).model.estimate("area"),
                "unpooled": survey.equivalent("y ~ age + educ + area", population).model.estimate(
                    "area"
                ),
                "raked": survey.rake(population, on=["area", "age", "educ"]).mean("y", by="area"),
            }
        rows += [frame.assign(method=name, truth=truth) for name, frame in methods.items()]
        advance(1)
    return scores(pd.concat(rows, ignore_index=True), ["method"])
