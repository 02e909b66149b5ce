"""`fastew demo`."""

import time

import pandas as pd

import fastew
from fastew import study
from fastew._base.formatting import as_text, formatted
from fastew._cli.terminal import progress


def run_demo() -> None:
    with progress("Weighting (the first run also compiles)"):
        table, truth = _schools()
    print("California schools: 200 sampled from 6,194, with too few elementary schools.")
    print("The mean score of 2000 (api00), weighted by school type and subsidised meals:\n")
    columns = {name: (name, "{:.1f}") for name in ("estimate", "ci_low", "ci_high")}
    print(as_text(formatted(table, columns)))
    print(f"\nThe true value is {truth:.1f}.\n", flush=True)

    with progress("Simulating"):
        records, cells = study.simulate_respondents(1_000_000, seed=1), study.population_cells()
        _job(records, cells)  # compiles or loads the kernels
    start = time.perf_counter()
    result = _job(records, cells).iloc[0]
    seconds = time.perf_counter() - start
    print("1,000,000 simulated records: logistic model, floor, rake, weights and a mean")
    print(f"took {1000 * seconds:.0f} ms. The estimate is {result['estimate']:.4f} ", end="")
    truth = (cells["probability"] * cells["n"]).sum() / cells["n"].sum()
    print(f"(se {result['se']:.4f}), and the true value {truth:.4f}.")


def _schools() -> tuple[pd.DataFrame, float]:
    sample, census = fastew.schools()
    population, survey = fastew.Population(census, count=None), fastew.Survey(sample)
    logistic = survey.equivalent("awards ~ stype + meals", population)
    methods = {
        "unweighted": survey,
        "design weights": fastew.Survey(sample, weights="pw", strata="stype", fpc="fpc"),
        "raked": survey.rake(population, on=["stype", "meals"]),
        "linear equivalent": survey.equivalent("~ stype + meals", population, family="linear"),
        "logistic equivalent": logistic,
        "logistic, floored and raked": logistic.positive().rake(population),
    }
    table = pd.concat(each.mean("api00").assign(method=name) for name, each in methods.items())
    return table[["method", "estimate", "ci_low", "ci_high"]], census["api00"].mean()


def _job(records: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    population = fastew.Population(cells, count="n")
    survey = (
        fastew.Survey(records).equivalent(study.FORMULA, population).positive().rake(population)
    )
    survey.weights()
    return survey.mean("y")
