"""Derived columns and figures, on a million raked records."""

from functools import cache

import contenders
import numpy as np
import polars as pl
import pytest
import workloads as w

from fastew import Survey

INCOME, SIZE, Z = map(pl.col, ("income", "size", "z"))
COLUMNS = {
    "a derived quotient, 1M": ("income / size", INCOME / SIZE),
    "a derived log with a condition, 1M": (
        "log(income / size) if z > 50 else 0",
        pl.when(Z > 50).then((INCOME / SIZE).log()).otherwise(0),
    ),
}
FIGURES = {
    "a figure of 2 aggregates, 1M": ("mean(z) / mean(income)", ["z", "income"]),
    "a figure of 4 aggregates, 1M": (
        "mean(z) / mean(income) + mean(x1) * mean(x2)",
        ["z", "income", "x1", "x2"],
    ),
}
INEQUALITY = ["gini(income)", "share(income < 0.6 * overall(median(income)))"]


@cache
def records():
    found = w.poll(1_000_000, 3000).records
    return found.assign(
        income=np.exp(found["z"] / 20), size=1.0 + found["area"] % 5, state=found["state"] % 50
    )


@cache
def raked():
    survey = Survey(records(), weights="d", strata="stratum", cluster="psu")
    return survey.rake(w.poll(1_000_000, 3000).margins)


@pytest.mark.parametrize("name", ["fastew", "Polars"])
@pytest.mark.parametrize("case", COLUMNS)
def test_derived_columns(case, name, measure):
    text, expression = COLUMNS[case]
    ours, theirs = records(), pl.from_pandas(records()[["income", "size", "z"]])
    jobs = {
        "fastew": lambda: Survey(ours, derive={"new": text}),
        "Polars": lambda: theirs.with_columns(new=expression),
    }
    measure(case, name, jobs[name], 21)
    total = jobs["fastew"]().total("new")["estimate"].item()
    assert total == pytest.approx(jobs["Polars"]()["new"].sum())


@pytest.mark.parametrize("name", ["fastew", "fastew, as many means"])
@pytest.mark.parametrize("case", FIGURES)
def test_figures(case, name, measure):
    text, columns = FIGURES[case]
    survey = raked()
    job = (lambda: survey.estimate(text)) if name == "fastew" else (lambda: survey.mean(columns))
    found, _ = measure(case, name, job, 9)
    assert (found["se"] > 0).all()


@pytest.mark.parametrize("name", ["fastew", "laeken"])
def test_inequality(name, measure):
    """Ours have standard errors, and laeken's have none."""
    survey = raked()

    def ours():
        return survey.estimate(INEQUALITY, by="state")["estimate"].to_numpy()

    given = records()[["income", "state"]].assign(w=survey.weights())
    job = ours if name == "fastew" else contenders.r_inequality(given)
    found, _ = measure("Gini and poverty by 50 regions, 1M", name, job, 5)
    np.testing.assert_allclose(found, ours(), rtol=1e-6)
