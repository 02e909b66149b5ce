"""`fastew compile`."""

import tempfile
from pathlib import Path

import pandas as pd

from fastew import Population, Survey, study
from fastew._base.errors import collected_warnings
from fastew._cli.terminal import notice
from fastew._kernels import jit
from fastew._sources.opening import TableLike
from fastew.study._births import VARIABLES


def run_compile() -> None:
    """Run a job of each kind, on each kind of column, so that their kernels reach the cache."""
    jit.always_compile()
    births = study.simulate_population(120_000, seed=1)
    population = Population(births, count=None)
    records = births.assign(
        d=births["probability"] + 0.5, psu=births.index % 40, answered=births.index % 9 > 0
    )
    with tempfile.TemporaryDirectory() as folder, collected_warnings():
        tables: list[TableLike] = [records, records.astype(dict.fromkeys(VARIABLES, int))]
        for name in ("records.csv", "records.parquet"):
            Survey(records).write(Path(folder) / name)
            tables.append(Path(folder) / name)
        for table in tables:
            for design in ({}, {"weights": "d", "cluster": "psu"}):
                _exercise(Survey(table, **design), population, Path(folder))  # type: ignore[arg-type]
        _exercise_records(records)
    notice("The kernels are compiled and cached.")


def _exercise(survey: Survey, population: Population, folder: Path) -> None:
    modelled = survey.nonresponse("answered", by="mar").equivalent(study.FORMULA, population)
    raked = modelled.positive().rake(population)
    for each in (raked, raked.rake(population, bounds=(0.1, 8))):
        each.mean(["y", "x1", "edu"], by="city")
        each.ratio("x1", "d")
        each.summary()
    raked.tables(["edu", "x1"], banner=["city", "mar"])
    raked.quantile("x1", 0.5)
    raked.glm("y ~ x1 + mar", family="logistic")
    replicated = raked.with_replicates("bootstrap", count=2, seed=1)
    replicated.mean("y")
    replicated.glm("y ~ x1 + mar", family="logistic")
    raked.write(folder / "weighted.csv", name="final")


def _exercise_records(records: pd.DataFrame) -> None:
    """Large margins, numbers and households, for which each record is a cell, and areas."""
    records = records.assign(county=records.index % 3001, home=records.index // 3)
    survey, margins = Survey(records, weights="d", cluster="home"), ["county", "edu", "numeric(d)"]
    for within in (None, "home"):
        raked = survey.rake(Population(records, count=None), on=margins[:2], within=within)
        raked.mean("y", by="county")
        survey.rake(Population(records, count="d"), on=margins[1:], within=within).mean("y")
    population = Population(records, count="d")
    survey.rake(population, on=["edu", ("city", "numeric(d)")], soft="edu").mean("y")
    survey.areas(population, each="county", on=["edu", "age"], soft=True).mean("y")
