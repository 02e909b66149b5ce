"""Raked polls, for the study of coverage."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew.study._trials import Trial

_LEVELS = (2, 6, 5, 5, 4, 5, 3, 4, 4)  # nine margins, with 30 parameters
_MARGINS = [f"v{at}" for at in range(len(_LEVELS))]
_PEOPLE = 200_000
# The healthy poll's margins: each level's share of the population, and of the respondents.
_HEALTHY = {
    "sex": ((0.49, 0.51), (0.45, 0.55)),
    "age": ((0.2, 0.25, 0.33, 0.22), (0.12, 0.22, 0.36, 0.3)),
    "education": ((0.38, 0.28, 0.34), (0.24, 0.3, 0.46)),
    "region": ((0.17, 0.21, 0.38, 0.24), (0.19, 0.23, 0.35, 0.23)),
}
_ANSWERS = {"a": 0.5, "b": 0.3, "c": 0.15, "d": 0.05}
_QUESTIONS = [f"q{at}" for at in range(5)]


class Country:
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

        opinion = effects(0.25)
        chances = np.exp(effects(0.3))
        self.people = pd.DataFrame(codes).assign(
            y=rng.random(_PEOPLE) < 1 / (1 + np.exp(-opinion)),
            rare=rng.random(_PEOPLE) < 0.02,
            small=rng.random(_PEOPLE) < 0.06,
            age=np.round(48 + 4 * opinion + 16 * rng.normal(size=_PEOPLE)),
        )
        self.population = Population(self.people[_MARGINS], count=None)
        self._ends = chances.cumsum()
        self.truth = self.people.mean()
        self.median = self.people["age"].median()
        self.small_truth = self.people.query("small")["y"].mean()

    def poll(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        return self.people.take(np.searchsorted(self._ends, rng.random(size) * self._ends[-1]))


def polls(rng: np.random.Generator, country: Country) -> Iterator[Trial]:
    """Polls with heavy weights and many margins."""

    def raked(
        rows: pd.DataFrame, small_sample: bool, targets: Any = country.population, **options: Any
    ) -> Survey:
        return Survey(rows, small_sample=small_sample).rake(targets, on=_MARGINS, **options)

    def modelled(rows: pd.DataFrame, small_sample: bool) -> Survey:
        survey = Survey(rows, small_sample=small_sample).equivalent(
            f"y ~ {' + '.join(_MARGINS)}", country.population
        )
        return survey.positive().rake(country.population)

    truth = country.truth["y"]
    short = country.poll(rng, 500)
    long = country.poll(rng, 1500)
    for rows in (short, long):
        name = f"poll of {len(rows):,}"
        yield Trial(f"{name}, raked", truth, partial(raked, rows))
        yield Trial(f"{name}, bounded", truth, partial(raked, rows, bounds=(0.1, 6)))
        yield Trial(f"{name}, logistic chain", truth, partial(modelled, rows))
    yield Trial(
        "a 2% share in the poll of 500",
        country.truth["rare"],
        partial(raked, short),
        lambda survey: survey.mean("rare"),
    )
    yield Trial(
        "a domain of 30 in the poll of 500",
        country.small_truth,
        partial(raked, short),
        lambda survey: survey.subset({"small": True}).mean("y"),
    )
    yield Trial(
        "a median of whole years, poll of 1,500",
        country.median,
        partial(raked, long),
        lambda survey: survey.quantile("age", 0.5),
    )
    reference = Survey(country.people.take(rng.integers(0, _PEOPLE, 1000)))
    yield Trial(
        "poll of 1,500, reference survey of 1,000", truth, partial(raked, long, targets=reference)
    )


def healthy_book(rng: np.random.Generator) -> Iterator[Trial]:
    """A book of tables with mild weights and no small column, which should seldom warn."""
    rows = pd.DataFrame(
        {name: rng.choice(len(drawn), 1000, p=drawn) for name, (_, drawn) in _HEALTHY.items()}
        | {name: rng.choice(list(_ANSWERS), 1000, p=list(_ANSWERS.values())) for name in _QUESTIONS}
    )
    targets = {name: dict(enumerate(shares)) for name, (shares, _) in _HEALTHY.items()}

    def errors(survey: Survey) -> pd.DataFrame:
        frame = survey.tables(_QUESTIONS, banner=list(_HEALTHY)).frame
        truth = frame["level"].map(_ANSWERS)
        return frame.assign(**{x: frame[x] - truth for x in ("estimate", "ci_low", "ci_high")})

    yield Trial(
        "tables of a healthy poll of 1,000",
        0.0,
        lambda small_sample: Survey(rows, small_sample=small_sample).rake(targets),
        errors,
    )
