"""Designs and margins that leave little to measure a variance by, for the study of coverage."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew._base.typing import Soft
from fastew.study._trials import Trial

_VILLAGE = 30  # respondents
_CORRELATION = 0.05  # within a village


def clusters(rng: np.random.Generator) -> Iterator[Trial]:
    cluster = np.repeat(np.arange(10), rng.integers(10, 50, 10))
    y = rng.normal(0, 0.4, 10)[cluster] + rng.normal(size=len(cluster))
    rows = pd.DataFrame({"cluster": cluster, "y": y})
    yield Trial("10 clusters", 0.0, partial(Survey, rows, cluster="cluster"))


def response(rng: np.random.Generator, fraction: float) -> Iterator[Trial]:
    grade = np.arange(2000) % 4
    staff = pd.DataFrame({"grade": grade, "y": 0.5 * grade + rng.normal(size=2000), "staff": 2000})
    invited = staff.sample(frac=fraction, random_state=rng)
    invited["answered"] = rng.random(len(invited)) < 0.15 + 0.1 * invited["grade"]

    def adjusted(small_sample: bool) -> Survey:
        survey = Survey(invited, fpc="staff", small_sample=small_sample)
        return survey.nonresponse("answered", by="grade")

    yield Trial(f"30% response, sampling fraction {fraction:g}", staff["y"].mean(), adjusted)


def areas(rng: np.random.Generator, count: int) -> Iterator[Trial]:
    truth = 1 / (1 + np.exp(-rng.normal(0, 0.2, count)))
    area = rng.integers(0, count, 1000)
    rows = pd.DataFrame({"area": area, "y": rng.random(1000) < truth[area]})
    population = Population(pd.DataFrame({"area": range(count), "n": 1000}), count="n")

    def pooled(small_sample: bool) -> Survey:
        return Survey(rows, small_sample=small_sample).equivalent("y ~ (1 | area)", population)

    yield Trial(
        f"{count} areas with sd 0.2, from 1,000 people",
        truth,
        pooled,
        lambda survey: survey.model.estimate("area"),
    )


def thin_margins(rng: np.random.Generator) -> Iterator[Trial]:
    mostly_one = 1 - np.log(0.7)
    yield _thin(rng, "200 levels, 70% with one respondent", 200, mostly_one)
    yield _thin(rng, "the same, soft with a strength of 5", 200, mostly_one, soft={"county": 5})
    yield _thin(rng, "100 levels of about three", 100, 3)
    yield _thin(rng, "60 levels of about five, base weights, two margins", 60, 5, is_uneven=True)
    yield _thin(rng, "40 levels of about ten", 40, 10)


def _thin(
    rng: np.random.Generator,
    case: str,
    count: int,
    mean_size: float,
    *,
    is_uneven: bool = False,
    soft: Soft = None,
) -> Trial:
    """Each of `count` counties has one respondent, and a Poisson number more.

    If the sample `is_uneven`, it has unequal base weights, and is raked on sex as well.
    """
    county = np.repeat(np.arange(count), 1 + rng.poisson(mean_size - 1, count))
    shares = rng.uniform(0.5, 1.5, count)
    shares /= shares.sum()
    means = rng.normal(0, 0.5, count)
    y = means[county] + rng.normal(size=len(county))
    rows = pd.DataFrame({"county": county, "y": y, "weight": 1.0})
    targets: dict[str, Any] = {"county": dict(enumerate(shares))}
    if is_uneven:
        rows["weight"] = rng.lognormal(0, 0.5, len(rows))
        rows["is_woman"] = rng.random(len(rows)) < 0.6
        rows["y"] += 0.5 * (rows["is_woman"] - 0.5)
        targets["is_woman"] = {False: 0.5, True: 0.5}

    def raked(small_sample: bool) -> Survey:
        return Survey(rows, weights="weight", small_sample=small_sample).rake(targets, soft=soft)

    return Trial(case, shares @ means, raked)


def domain_in_few_clusters(rng: np.random.Generator) -> Iterator[Trial]:
    """The hills have 4 of 20 villages. Their plain share is there to compare the model's with."""
    region = np.repeat(["hills", "plain"], [4, 16])
    shares = np.where(region == "hills", 0.15, 0.4)
    total = 1 / _CORRELATION - 1
    chances = rng.beta(shares * total, (1 - shares) * total)
    village = np.repeat(np.arange(len(region)), _VILLAGE)
    rows = pd.DataFrame({"village": village, "region": region[village]})
    rows["sex"] = rng.integers(0, 2, len(rows))
    rows["y"] = rng.random(len(rows)) < chances[village]
    cells = {"region": ["hills", "hills", "plain", "plain"], "sex": [0, 1] * 2, "n": [1, 1, 4, 4]}
    population = Population(pd.DataFrame(cells), count="n")
    sampled = partial(Survey, rows, cluster="village")
    yield Trial(
        "a 15% share in a domain of 4 clusters",
        shares[0],
        sampled,
        lambda survey: survey.mean("y", by="region").query("region == 'hills'"),
    )
    yield Trial(
        "a model's estimate of that share",
        shares[0],
        lambda **options: sampled(**options).equivalent("y ~ region + sex", population),
        lambda survey: survey.model.estimate("region").query("region == 'hills'"),
    )
