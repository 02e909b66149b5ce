"""The jobs on which two commits are compared. They use only the public interface."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import synthetic
from synthetic import EIGHT

from fastew import Replicates, Survey

Call = Callable[[], np.ndarray | pd.DataFrame]

M = 1_000_000
BOUNDS = (0.2, 5)
THREE = {"sex": 2, "age": 7, "school": 5}
FIFTEEN = {f"trait{at}": 3 + at % 5 for at in range(15)}


@dataclass(frozen=True)
class Job:
    records: int
    build: Callable[[int], Call]  # makes the data, which is not timed
    shows_memory: bool = False


def weights(survey: Survey) -> np.ndarray:
    return survey.weights()


def mean(survey: Survey, by: str | None = None) -> pd.DataFrame:
    return survey.mean("y", by=by)


def drawn_mean(survey: Survey) -> pd.DataFrame:
    return survey.with_replicates("bootstrap", count=100, seed=1).mean("y")


def logistic(survey: Survey) -> pd.DataFrame:
    return survey.glm("yes ~ school + x0 + x1", family="logistic")


def medians(survey: Survey) -> pd.DataFrame:
    return survey.quantile("y", 0.5, by="district")


def raked(
    size: int,
    result: Callable[[Survey], np.ndarray | pd.DataFrame] = mean,
    levels: Mapping[str, int] = EIGHT,
    numbers: int = 0,
    skipped: Sequence[str] = (),
    order: Sequence[str] = (),
    missing: str = "error",
    cluster: str | None = None,
    **options: Any,
) -> Call:
    frame = synthetic.with_skips(synthetic.people(size, levels, numbers), skipped)
    if order:
        frame = frame.sort_values(list(order), ignore_index=True)
    by = options.get("by")
    targets = synthetic.targets(frame, [name for name in levels if name != by], numbers, by)

    def call() -> np.ndarray | pd.DataFrame:
        survey = Survey(frame, weights="base", cluster=cluster, missing=missing)
        return result(survey.rake(targets, **options))

    return call


def book(
    size: int, levels: Mapping[str, int], banner: list[str], count: int, by: str | None = None
) -> Call:
    """The rake is timed too, so that no round gains from what an earlier one worked out."""
    asked = synthetic.questions(size, count)
    frame = synthetic.people(size, levels).assign(**asked)
    targets = synthetic.targets(frame, [name for name in levels if name != by], by=by)

    def call() -> pd.DataFrame:
        survey = Survey(frame, weights="base").rake(targets, by=by)
        return survey.tables(list(asked), banner=banner).frame

    return call


def bounded_areas(size: int) -> Call:
    rng = np.random.default_rng(5)
    frame = synthetic.people(size, THREE)
    sampled = {name: frame[name].value_counts(normalize=True, sort=False) for name in THREE}
    targets = {
        area: {name: dict(enumerate(5000 * rng.dirichlet(600 * sampled[name]))) for name in THREE}
        for area in range(200)
    }
    return lambda: Survey(frame).areas(targets, "area", bounds=(0.4, 2.2)).mean("y")


def public_file(size: int, result: Callable[[Survey], pd.DataFrame]) -> Call:
    frame = synthetic.people(size, {"school": 8, "district": 200}, numbers=2)
    frame = frame.assign(**synthetic.replicate_weights(frame["base"], 80))
    return lambda: result(Survey(frame, weights="base", replicates=Replicates("rw*", "sdr")))


JOBS = {
    "plain": Job(M, partial(raked, result=weights), True),
    "bounds": Job(M, partial(raked, result=weights, bounds=BOUNDS), True),
    "numbers": Job(M, partial(raked, result=weights, numbers=3), True),
    "plain_mean": Job(M, partial(raked, cluster="psu"), True),
    "bounds_mean": Job(4 * M, partial(raked, cluster="psu", bounds=BOUNDS), True),
    "numbers_mean": Job(4 * M, partial(raked, cluster="psu", numbers=3), True),
    "sorted_mean": Job(
        M, partial(raked, cluster="psu", order=["region", "age", "base"], bounds=BOUNDS), True
    ),
    "households_mean": Job(M, partial(raked, cluster="home", within="home"), True),
    "small_poll": Job(1_000, partial(raked, bounds=BOUNDS)),
    "impute": Job(5_000, partial(raked, levels=FIFTEEN, skipped=list(FIFTEEN), missing="impute")),
    "keep_counties": Job(
        30_000,
        partial(raked, levels={"sex": 2, "county": 1500}, skipped=["county"], missing="keep"),
    ),
    "households_trades": Job(
        15_000,
        partial(
            raked, result=partial(mean, by="trade"), levels=THREE | {"trade": 600}, within="home"
        ),
    ),
    "many_groups": Job(200_000, partial(raked, levels=THREE | {"group": 1000}, by="group")),
    "many_numbers": Job(20_000, partial(raked, levels={"sex": 2}, numbers=200)),
    "book_counties": Job(
        20_000,
        partial(
            book, levels=THREE | {"state": 50, "county": 600}, banner=["state", "age"], count=3
        ),
    ),
    "book_by_state": Job(
        20_000,
        partial(book, levels=THREE | {"state": 50}, banner=["state", "age"], count=3, by="state"),
    ),
    "book_poll": Job(2_000, partial(book, levels=EIGHT, banner=list(EIGHT), count=60)),
    "areas_bounds": Job(5_000, bounded_areas),
    "drawn_replicates": Job(
        100_000, partial(raked, result=drawn_mean, cluster="psu", bounds=BOUNDS)
    ),
    "replicates_glm": Job(150_000, partial(public_file, result=logistic)),
    "replicates_median": Job(500_000, partial(public_file, result=medians)),
}
