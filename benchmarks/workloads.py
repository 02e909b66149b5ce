"""The data of each benchmark."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import polars as pl

from fastew import study


@dataclass(frozen=True)
class Workload:
    records: pd.DataFrame
    cells: pd.DataFrame | None
    margins: dict

    @property
    def names(self):
        return list(self.margins)

    @property
    def formula(self):
        return f"y ~ {' + '.join(self.names)}"

    def relabelled(self, label, dtype):
        def convert(frame):
            columns = {
                name: frame[name]
                .cat.rename_categories(lambda level, n=name: label(n, level))
                .astype(dtype)
                for name in self.names
            }
            return frame.assign(**columns)

        margins = {n: {label(n, k): size for k, size in m.items()} for n, m in self.margins.items()}
        return Workload(
            convert(self.records), None if self.cells is None else convert(self.cells), margins
        )


def with_margins(records, cells):
    names = [name for name in cells if name != "n"]
    return Workload(
        records, cells, {name: cells.groupby(name)["n"].sum().to_dict() for name in names}
    )


@lru_cache(maxsize=1)
def births(size, kind="categorical"):
    """The paper's design."""
    cells = study.population_cells().drop(columns="probability")
    work = with_margins(study.simulate_respondents(size, seed=1), cells)
    if kind == "int64":
        return work.relabelled(lambda name, level: level, "int64")
    return (
        work.relabelled(lambda name, level: f"{name}{level}", "str") if kind == "string" else work
    )


def clustered_births(size):
    """50 strata of 100 clusters, with the records in no order."""
    work, cluster = births(size), np.random.default_rng(2).integers(0, 5000, size, np.int32)
    return replace(work, records=work.records.assign(stratum=cluster // 100, cluster=cluster))


def _categories(rng, size, levels):
    chances = rng.uniform(0.5, 1.5, levels)
    return pd.Categorical.from_codes(
        rng.choice(levels, size, p=chances / chances.sum()), range(levels)
    )


def twelve_variables():
    """Nearly every record is its own cell."""
    rng, size = np.random.default_rng(3), 1_000_000
    levels = {f"v{at}": count for at, count in enumerate([2, 3, 4, 4, 5, 5, 6, 6, 7, 8, 10, 12])}
    records = pd.DataFrame({name: _categories(rng, size, count) for name, count in levels.items()})
    margins = {
        name: dict(enumerate(size * rng.dirichlet(np.full(count, 40))))
        for name, count in levels.items()
    }
    return Workload(records, None, margins)


def grid(size, levels):
    """Every level has its own effect on `y`."""
    rng = np.random.default_rng(4)
    cells = pd.MultiIndex.from_product(map(range, levels.values()), names=list(levels)).to_frame(
        index=False
    )
    records = pd.DataFrame({name: _categories(rng, size, count) for name, count in levels.items()})
    eta = sum(rng.normal(0, 0.3, count)[records[name].cat.codes] for name, count in levels.items())
    records["y"] = (rng.random(size) < 1 / (1 + np.exp(-eta))).astype(np.int8)
    return with_margins(
        records, cells.astype("category").assign(n=rng.uniform(50, 150, len(cells)))
    )


def many_cells():
    return grid(5_000_000, {"county": 440, "job": 48, "age": 6, "educ": 4})


def states():
    return grid(60_000, {"state": 50, "eth": 4, "male": 2, "age": 6, "educ": 5})


WIDE_LEVELS = {"v0": 2, "v1": 6, "v2": 5, "v3": 5, "v4": 9}
WIDE_MARGINS = pd.DataFrame(
    [(name, level, 100 / count) for name, count in WIDE_LEVELS.items() for level in range(count)],
    columns=["variable", "level", "target"],
)


def write_wide_csv(path, millions):
    """An id, five weighting variables, and 94 answers: codes, some words and some decimals."""
    rng, size = np.random.default_rng(5), 1_000_000
    words = np.array(["Agree", "Disagree", "Not sure, really", "Refused"])
    columns = {"id": np.arange(size)}
    columns |= {name: _categories(rng, size, count).codes for name, count in WIDE_LEVELS.items()}
    columns |= {f"q{at}": rng.integers(1, 6, size, np.int8) for at in range(74)}
    columns |= {f"w{at}": pl.Series(words).gather(rng.integers(4, size=size)) for at in range(10)}
    columns |= {f"x{at}": rng.normal(50, 15, size).round(2) for at in range(10)}
    frame = pl.DataFrame(columns)
    with path.open("wb") as stream:
        for part in range(millions):
            frame.write_csv(stream, include_header=part == 0)


POLL_LEVELS = (2, 6, 5, 5, 9, 5, 3, 7)
QUESTIONS, BANNERS = [f"q{number}" for number in range(10)], ["v1", "v4"]


@lru_cache(maxsize=1)
def poll(size, areas=3000):
    """Eight raking variables, lognormal base weights, and 2,000 PSUs in 200 strata."""
    rng = np.random.default_rng(5)
    names = [f"v{number}" for number in range(len(POLL_LEVELS))]
    records = pd.DataFrame(
        {
            name: _categories(rng, size, levels)
            for name, levels in zip(names, POLL_LEVELS, strict=True)
        }
        | {name: _categories(rng, size, 5) for name in QUESTIONS}
    )
    psu, x1, x2 = rng.integers(0, 2000, size, np.int32), *rng.normal(size=(2, size))
    chance = 1 / (1 + np.exp(0.3 - 0.5 * x1 - 0.1 * records["v1"].cat.codes))
    records = records.assign(
        psu=psu,
        stratum=psu // 10,
        d=rng.lognormal(0, 0.5, size),
        x1=x1,
        x2=x2,
        y=1.0 * (rng.random(size) < chance),
        z=50 + 10 * rng.normal(size=size) + x1,
        state=rng.integers(0, 51, size, np.int32),
        area=rng.permutation(size).astype(np.int32) % areas,
    )
    cells = pd.MultiIndex.from_product(
        [records[name].cat.categories for name in names], names=names
    )
    return with_margins(
        records, cells.to_frame(index=False).assign(n=rng.integers(50, 150, len(cells)))
    )
