"""Coverage as the sample grows, under a right model and wrong ones."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew._base.errors import collected_warnings
from fastew._base.typing import Floats
from fastew.study import _births
from fastew.study._births import FORMULA, VARIABLES
from fastew.study._frequency_source import FrequencySource
from fastew.study._scoring import scores

SIZES = (3_000, 100_000, 1_000_000)


def outcome_models(cells: pd.DataFrame) -> dict[str, Floats]:
    """P(y = 1) by cell. The paper's is slightly off the model, since x1 and x2 are left out."""
    logit = -0.75 * (_births.cell_predictor(cells) - 0.07)
    interaction = 1.5 * ((cells["mar"] == 1) & (cells["ethn"] == 2)).to_numpy()
    return {
        "right": 1 / (1 + np.exp(-logit)),
        "paper's": cells["probability"].to_numpy(),
        "wrong": 1 / (1 + np.exp(-logit - interaction)),
    }


def run(replications: int, seed: int, advance: Callable[[int], None]) -> pd.DataFrame:
    """The scores of each method, by outcome model and sample size."""
    cells, rng = _births.population_cells(), np.random.default_rng(seed)
    population = Population(cells, count="n")
    selection = _births.product_of(_births.SELECTION, cells)
    chances = cells["n"] * selection / (cells["n"] * selection).sum()
    both = pd.concat([cells[VARIABLES].assign(y=y) for y in (1, 0)], ignore_index=True)
    published = _births.product_of(_births.SHARES, cells)
    fixed = {"design": np.tile(published, 2), "inverse probability": np.tile(1 / selection, 2)}
    rows = []
    for _ in range(replications):
        for model, probability in outcome_models(cells).items():
            truth = np.average(probability, weights=cells["n"])
            for size in SIZES:
                counts = rng.multinomial(size, chances)
                ones = rng.binomial(counts, probability)
                sample = both.assign(records=np.concatenate([ones, counts - ones]))
                for method, frame in _estimates(sample, population, fixed).items():
                    found = {
                        name: frame[name].item() for name in ("estimate", "se", "ci_low", "ci_high")
                    }
                    rows.append(
                        {"model": model, "size": size, "method": method, "truth": truth, **found}
                    )
        advance(1)
    return scores(pd.DataFrame(rows), ["model", "size", "method"])


def _estimates(
    sample: pd.DataFrame, population: Population, fixed: dict[str, Floats]
) -> dict[str, pd.DataFrame]:
    plain = Survey(FrequencySource(sample, "records"))
    design, inverse = (
        Survey(FrequencySource(sample.assign(d=d), "records"), weights="d") for d in fixed.values()
    )
    with collected_warnings():
        linear = plain.equivalent(FORMULA, population, family="linear")
        logistic = plain.equivalent(FORMULA, population)
        surveys = {
            "design": design,
            "design, raked": design.rake(population, on=VARIABLES),
            "inverse probability": inverse,
            "raked": plain.rake(population, on=VARIABLES),
            "linear": linear,
            "linear, raked": linear.positive().rake(population),
            "logistic": logistic,
            "logistic, raked": logistic.positive().rake(population),
        }
        means = {name: survey.mean("y") for name, survey in surveys.items()}
        return {**means, "model estimate": logistic.model.estimate()}
