"""Coverage as the sample grows, when the model or the margins are wrong."""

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


def scenarios(cells: pd.DataFrame) -> dict[str, tuple[Floats, Floats]]:
    """P(y = 1) and the chance of selection, by cell.

    A wrong outcome has an interaction that the model lacks. Wrong selection does not multiply
    across the margins.
    """
    logit = -0.75 * (_births.cell_predictor(cells) - 0.07)
    interaction = 1.5 * ((cells["mar"] == 1) & (cells["ethn"] == 2)).to_numpy()
    right, wrong = (1 / (1 + np.exp(-each)) for each in (logit, logit + interaction))
    mean = np.average(logit, weights=cells["n"])
    is_high = logit > mean + np.average((logit - mean) ** 2, weights=cells["n"]) ** 0.5
    selection = _births.product_of(_births.SELECTION, cells)
    skewed = selection * np.exp(1.5 * is_high)
    return {
        "both right": (right, selection),
        "outcome wrong": (wrong, selection),
        "selection wrong": (right, skewed),
        "both wrong": (wrong, skewed),
    }


def run(replications: int, seed: int, advance: Callable[[int], None]) -> pd.DataFrame:
    """The scores of each method, by scenario and sample size."""
    cells, rng = _births.population_cells(), np.random.default_rng(seed)
    population, cases = Population(cells, count="n"), scenarios(cells)
    both = pd.concat([cells[VARIABLES].assign(y=y) for y in (1, 0)], ignore_index=True)
    levels, rows = [pd.factorize(cells[name])[0] for name in VARIABLES], []
    for _ in range(replications):
        for model, (probability, selection) in cases.items():
            truth, chances = np.average(probability, weights=cells["n"]), cells["n"] * selection
            for size in SIZES:
                counts = np.zeros(len(cells), int)
                while not all(np.bincount(codes, counts).all() for codes in levels):  # else no rake
                    counts = rng.multinomial(size, chances / chances.sum())
                ones = rng.binomial(counts, probability)
                sample = both.assign(records=np.concatenate([ones, counts - ones]))
                for method, frame in _estimates(sample, population).items():
                    found = {
                        name: frame[name].item() for name in ("estimate", "se", "ci_low", "ci_high")
                    }
                    rows.append(
                        {"model": model, "size": size, "method": method, "truth": truth, **found}
                    )
        advance(1)
    return scores(pd.DataFrame(rows), ["model", "size", "method"])


def _estimates(sample: pd.DataFrame, population: Population) -> dict[str, pd.DataFrame]:
    plain = Survey(FrequencySource(sample, "records"))
    with collected_warnings():
        logistic = plain.equivalent(FORMULA, population)
        surveys = {
            "raked": plain.rake(population, on=VARIABLES),
            "raked with predictions": plain.rake(population, model=FORMULA),
            "logistic": logistic,
            "logistic, raked": logistic.positive().rake(population),
        }
        means = {name: survey.mean("y") for name, survey in surveys.items()}
        return {**means, "model estimate": logistic.model.estimate()}
