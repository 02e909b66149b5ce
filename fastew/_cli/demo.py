"""`fastew demo`."""

import tempfile
import textwrap
import time
from pathlib import Path

import pandas as pd

import fastew
from fastew import study
from fastew._base.formatting import as_text, formatted
from fastew._cli.example import write_example
from fastew._cli.terminal import progress
from fastew._recipes.job import Job
from fastew._recipes.text import read_recipe
from fastew._tables.method import method_statement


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
    _from_export_to_tables()


def _from_export_to_tables() -> None:
    recipe = write_example(Path(tempfile.mkdtemp(prefix="fastew-demo-")))
    print(f"\nA made-up poll, as exported, goes to tables with: fastew run {recipe}\n", flush=True)
    job = Job(read_recipe(recipe), recipe.parent)
    with progress("Weighting and tabulating"):
        job.write((), (), lambda rows: None)
    print(textwrap.fill(" ".join(method_statement(job.survey._weighted)), 100))
    print(f"\nThe workbook: {job.outputs['tables']}\nThe report: {job.outputs['report']}")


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
