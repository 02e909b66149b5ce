"""Coverage of a whole chain under stratified cluster sampling with nonresponse."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew._base.errors import collected_warnings
from fastew.study._scoring import scores

STRATA, CLUSTERS, PEOPLE, SAMPLED = 30, 200, 25, 4


def run(replications: int, seed: int, advance: Callable[[int], None]) -> pd.DataFrame:
    """The scores of the chain's standard error, beside two that take the weights as fixed."""
    rng = np.random.default_rng(seed)
    people, sizes = _people(rng)
    cells = people.groupby(["age", "educ", "sex"]).size().rename("n").reset_index()
    population, truth = Population(cells, count="n"), people["y"].mean()
    first = np.cumsum(sizes) - sizes
    design: dict[str, Any] = {"strata": "stratum", "cluster": "cluster", "fpc": "fpc"}
    rows = []
    for _ in range(replications):
        chosen = np.concatenate(
            [at + rng.choice(n, SAMPLED, False) for at, n in zip(first, sizes, strict=True)]
        )
        sample = people.iloc[(chosen[:, np.newaxis] * PEOPLE + np.arange(PEOPLE)).ravel()]
        responded = rng.random(len(sample)) < 0.45 + 0.08 * sample["age"] + 0.08 * sample["educ"]
        sample = sample.assign(responded=responded, y=sample["y"].where(responded))
        with collected_warnings():
            survey = (
                Survey(sample, weights="base", **design)
                .nonresponse("responded", by="age")
                .equivalent("y ~ age + educ + sex", population)
                .positive()
                .rake(population, bounds=(0.4, 2.0))
            )
        fixed = survey.attach()
        rows += [
            survey.mean("y").assign(variance="whole chain"),
            Survey(fixed, weights="weight", **design).mean("y").assign(variance="weights as fixed"),
            Survey(fixed, weights="weight")
            .mean("y")
            .assign(variance="weights as fixed, no design"),
        ]
        advance(1)
    return scores(pd.concat(rows, ignore_index=True).assign(truth=truth), ["variance"])


def _people(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """People in clusters that differ in education and outcome, and each stratum's clusters."""
    sizes = rng.integers(CLUSTERS // 2, 2 * CLUSTERS, STRATA)
    stratum = np.repeat(np.arange(STRATA), sizes * PEOPLE)
    cluster = np.arange(len(stratum)) // PEOPLE
    schooling, effect = rng.normal(0, [[0.9], [0.3]], (2, sizes.sum()))[:, cluster]
    educ = np.digitize(schooling + rng.normal(size=len(cluster)), [-0.6, 0.7])
    age, sex = rng.integers(0, 4, len(cluster)), rng.integers(0, 2, len(cluster))
    eta = -2.4 + 1.4 * educ + 0.5 * age + 0.3 * sex + effect
    columns = {"stratum": stratum, "cluster": cluster, "age": age, "educ": educ, "sex": sex}
    y = 1.0 * (rng.random(len(eta)) < 1 / (1 + np.exp(-eta)))
    return pd.DataFrame(columns).assign(
        y=y, fpc=sizes[stratum], base=sizes[stratum] / SAMPLED
    ), sizes
