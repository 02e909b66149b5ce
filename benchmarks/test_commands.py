"""Whole processes: start-up, and files larger than the memory allowed."""

import os
import shutil
import subprocess
import sys
import tempfile

import duckdb
import numpy as np
import polars as pl
import pytest
import workloads

from fastew import study

BARE_DUCKDB = """
import duckdb, sys
rows = duckdb.read_parquet(sys.argv[1])
rows.aggregate("mar, ethn, edu, age, city, count(*), sum(y)").fetchall()
rows.write_parquet(sys.argv[2])
"""
POLARS_AND_RIMPY = """
import polars, rimpy, sys
targets = {}
for name, level, share in polars.read_csv(sys.argv[2]).rows():
    targets.setdefault(name, {})[level] = share
rimpy.rake(polars.read_csv(sys.argv[1]), targets).write_csv(sys.argv[3])
"""
# A child's peak memory counts its parent's size at the fork, so a small process stands between.
MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def python(*arguments, **environment):
    """Runs it, and returns its peak memory."""
    command = [sys.executable, "-S", "-c", MEASURED, sys.executable, *map(str, arguments)]
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


def weight(folder, sample, output, *options):
    model = ["--population", folder / "cells.csv", "--count", "n", "--model", study.FORMULA]
    return ["-m", "fastew", "weight", sample, *model, "--estimate", "y", "-o", output, *options]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("commands")
    study.population_cells().to_csv(path / "cells.csv", index=False)
    study.simulate_respondents(2000, seed=1).to_csv(path / "small.csv", index=False)
    python("-m", "fastew", "compile")
    yield path
    shutil.rmtree(path)


@pytest.mark.parametrize("name", ["import numba, pandas", "fastew"])
def test_start_up(name, folder, measure):
    ours = weight(folder, folder / "small.csv", folder / "out.csv")
    arguments = ours if name == "fastew" else ["-c", name]
    peak, figures = measure("command, small file", name, lambda: python(*arguments), 7)
    figures["peak"] = peak


def test_start_up_with_an_empty_cache(folder, measure):
    def run():
        arguments = weight(folder, folder / "small.csv", folder / "out.csv")
        return python(*arguments, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))

    peak, figures = measure("command, 2,000 rows, empty cache", "fastew", run, 5)
    figures["peak"] = peak


@pytest.mark.parametrize("name", ["fastew", "DuckDB, group-by and copy"])
@pytest.mark.parametrize("millions", [20, 200])
def test_parquet_to_parquet(millions, name, folder, measure):
    parts, output = folder / str(millions), folder / "out.parquet"
    if not parts.exists():
        parts.mkdir()
        for part in range(millions // 10):
            records = study.simulate_respondents(10**7, seed=part).astype("int8")
            records.insert(0, "id", np.arange(len(records)) + part * len(records))
            duckdb.from_df(records).write_parquet(str(parts / f"{part:02}.parquet"))
    files = parts / "*.parquet"
    ours = weight(folder, files, output, "--memory-limit", "1GB")
    arguments = ours if name == "fastew" else ["-c", BARE_DUCKDB, files, output]
    peak, figures = measure(f"Parquet to Parquet, {millions}M", name, lambda: python(*arguments), 2)
    figures["peak"] = peak
    written = duckdb.read_parquet(str(output), file_row_number=True)
    assert written.aggregate("count(*), bool_and(id = file_row_number)").fetchall()[0] == (
        millions * 10**6,
        True,
    )
    if name == "fastew":
        totals = written.aggregate("city, fsum(weight) as total").order("city").df()["total"]
        figures["margin_error"] = np.abs(
            totals / study.population_cells().groupby("city")["n"].sum().to_numpy() - 1
        ).max()
        assert figures["margin_error"] < 1e-9


@pytest.mark.parametrize(
    ("millions", "name"), [(1, "fastew"), (1, "Polars and rimpy"), (10, "fastew")]
)
def test_wide_csv_to_csv(millions, name, folder, measure):
    source, output = folder / f"wide{millions}.csv", folder / "out.csv"
    if not source.exists():
        workloads.write_wide_csv(source, millions)
    margins = folder / "margins.csv"
    workloads.WIDE_MARGINS.to_csv(margins, index=False)
    ours = ["-m", "fastew", "weight", source, "--margins", margins, "-o", output]
    arguments = ours if name == "fastew" else ["-c", POLARS_AND_RIMPY, source, margins, output]
    case = f"CSV to CSV, {millions}M of 100 columns"
    peak, figures = measure(case, name, lambda: python(*arguments), 3 if millions == 1 else 1)
    figures["peak"] = peak
    shares = pl.scan_csv(output).group_by("v1").agg(pl.sum("weight")).sort("v1").collect()["weight"]
    figures["margin_error"] = np.abs(shares.to_numpy() / shares.sum() * len(shares) - 1).max()
    assert figures["margin_error"] < (1e-9 if name == "fastew" else 1e-4)
    if millions > 1:
        source.unlink()
