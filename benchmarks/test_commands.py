"""Whole processes: start-up, and files larger than the memory allowed."""

import os
import shutil
import subprocess
import sys

import duckdb
import numpy as np
import pytest

from fastew import study

BARE_DUCKDB = """
import duckdb, sys
rows = duckdb.read_parquet(sys.argv[1])
rows.aggregate("mar, ethn, edu, age, city, count(*), sum(y)").fetchall()
rows.write_parquet(sys.argv[2])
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
    study.simulate_respondents(3000, seed=1).to_csv(path / "small.csv", index=False)
    yield path
    shutil.rmtree(path)


@pytest.mark.parametrize("name", ["import numba, pandas", "fastew", "fastew, first run"])
def test_start_up(name, folder, measure):
    arguments = (
        weight(folder, folder / "small.csv", folder / "out.csv")
        if "fastew" in name
        else ["-c", name]
    )
    cold = {"NUMBA_CACHE_DIR": str(folder / "empty cache")} if "first" in name else {}
    peak, figures = measure(
        "command, small file", name, lambda: python(*arguments, **cold), 1 if cold else 11
    )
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
