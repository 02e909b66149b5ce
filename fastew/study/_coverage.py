"""How often 95% intervals cover, by default and with `small_sample`, where that is hard."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastew import FastewError, Population, Survey
from fastew._base.errors import collected_warnings
from fastew.study._scoring import scores

_LEVELS = (2, 6, 5, 5, 4, 5, 3, 4, 4)  # nine margins, with 30 parameters
_MARGINS = [f"v{at}" for at in range(len(_LEVELS))]
_PEOPLE = 200_000
# A row's name, its truth, and its estimates given `small_sample`.
_Trial = tuple[str, Any, Callable[[bool], pd.DataFrame]]


class _Country:
    """People whose chance of answering multiplies across the margins, so raking has no bias."""

    def __init__(self, rng: np.random.Generator) -> None:
        codes = {
            name: rng.integers(0, size, _PEOPLE)
            for name, size in zip(_MARGINS, _LEVELS, strict=True)
        }

        def effects(sd: float) -> Any:
            steps = (rng.permutation(np.linspace(-1, 1, size)) for size in _LEVELS)
            return sum(
                sd * each[code] / each.std()
                for each, code in zip(steps, codes.values(), strict=True)
            )

        opinion, chances = effects(0.25), np.exp(effects(0.3))
        self.people = pd.DataFrame(codes).assign(
            y=rng.random(_PEOPLE) < 1 / (1 + np.exp(-opinion)),
            rare=rng.random(_PEOPLE) < 0.02,
            small=rng.random(_PEOPLE) < 0.06,
            age=np.round(48 + 4 * opinion + 16 * rng.normal(size=_PEOPLE)),
        )
        self.population = Population(self.people[_MARGINS], count=None)
        self._ends = chances.cumsum()
        self.truth, self.median = self.people.mean(), self.people["age"].median()
        self.small_truth = self.people.query("small")["y"].mean()

    def poll(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        return self.people.take(np.searchsorted(self._ends, rng.random(size) * self._ends[-1]))


def _polls(rng: np.random.Generator, country: _Country) -> Iterator[_Trial]:
    def raked(
        rows: pd.DataFrame, small: bool, targets: Any = country.population, **options: Any
    ) -> Survey:
        return Survey(rows, small_sample=small).rake(targets, on=_MARGINS, **options)

    def modelled(rows: pd.DataFrame, small: bool) -> Survey:
        survey = Survey(rows, small_sample=small).equivalent(
            f"y ~ {' + '.join(_MARGINS)}", country.population
        )
        return survey.positive().rake(country.population)

    truth = country.truth["y"]
    short, long = country.poll(rng, 500), country.poll(rng, 1500)
    for rows in (short, long):
        for name, chain in (
            ("raked", raked),
            ("bounded", partial(raked, bounds=(0.1, 6))),
            ("logistic chain", modelled),
        ):
            yield f"poll of {len(rows):,}, {name}", truth, partial(_mean, partial(chain, rows), "y")
    yield (
        "a 2% share in the poll of 500",
        country.truth["rare"],
        partial(_mean, partial(raked, short), "rare"),
    )
    yield (
        "a domain of 30 in the poll of 500",
        country.small_truth,
        lambda small: raked(short, small).subset({"small": True}).mean("y"),
    )
    yield (
        "a median of whole years, poll of 1,500",
        country.median,
        lambda small: raked(long, small).quantile("age", 0.5),
    )
    reference = Survey(country.people.take(rng.integers(0, _PEOPLE, 1000)))
    yield (
        "poll of 1,500, reference survey of 1,000",
        truth,
        lambda small: raked(long, small, reference).mean("y"),
    )


def _mean(survey: Callable[[bool], Survey], column: str, small: bool) -> pd.DataFrame:
    return survey(small).mean(column)


def _clusters(rng: np.random.Generator) -> Iterator[_Trial]:
    cluster = np.repeat(np.arange(10), rng.integers(10, 50, 10))
    rows = pd.DataFrame(
        {"cluster": cluster, "z": rng.normal(0, 0.4, 10)[cluster] + rng.normal(size=len(cluster))}
    )
    yield (
        "10 clusters",
        0.0,
        lambda small: Survey(rows, cluster="cluster", small_sample=small).mean("z"),
    )


def _response(rng: np.random.Generator, fraction: float) -> Iterator[_Trial]:
    grade = np.arange(2000) % 4
    staff = pd.DataFrame({"grade": grade, "z": 0.5 * grade + rng.normal(size=2000), "staff": 2000})
    invited = staff.sample(frac=fraction, random_state=rng)
    invited["answered"] = rng.random(len(invited)) < 0.15 + 0.1 * invited["grade"]
    yield (
        f"30% response, sampling fraction {fraction:g}",
        staff["z"].mean(),
        lambda small: (
            Survey(invited, fpc="staff", small_sample=small)
            .nonresponse("answered", by="grade")
            .mean("z")
        ),
    )


def _areas(rng: np.random.Generator, count: int) -> Iterator[_Trial]:
    truth, area = 1 / (1 + np.exp(-rng.normal(0, 0.2, count))), rng.integers(0, count, 1000)
    rows = pd.DataFrame({"area": area, "y": rng.random(1000) < truth[area]})
    population = Population(pd.DataFrame({"area": range(count), "n": 1000}), count="n")
    yield (
        f"{count} areas with sd 0.2, from 1,000 people",
        truth,
        lambda small: (
            Survey(rows, small_sample=small)
            .equivalent("y ~ (1 | area)", population)
            .model.estimate("area")
        ),
    )


def run(replications: int, seed: int, advance: Callable[[int], None]) -> pd.DataFrame:
    """The coverage and mean width of each row. A sample that cannot be weighted is counted out."""
    rng = np.random.default_rng(seed)
    country, results = _Country(rng), []
    for number in range(replications):
        trials = [*_polls(rng, country), *_clusters(rng)]
        trials += [*_response(rng, 0.5), *_response(rng, 1), *_areas(rng, 50), *_areas(rng, 12)]
        for name, truth, estimate in trials:
            try:
                with collected_warnings():
                    found = [estimate(small).assign(small_sample=small) for small in (False, True)]
            except FastewError:
                continue
            results += [frame.assign(case=name, truth=truth, number=number) for frame in found]
        advance(1)
    frame, by = pd.concat(results, ignore_index=True), ["case", "small_sample"]
    groups = frame.assign(width=frame["ci_high"] - frame["ci_low"]).groupby(by, sort=False)
    extra = groups.agg(width=("width", "mean"), samples=("number", "nunique"))
    return scores(frame, by).join(extra, on=by)
