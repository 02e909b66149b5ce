"""Estimates after a rake. svy takes our final weights as fixed, which is less work than ours."""

from dataclasses import replace
from functools import lru_cache

import contenders
import numpy as np
import pandas as pd
import polars as pl
import pytest
import workloads as w

from fastew import Population, Replicates, Survey

M = 1_000_000
CLUSTERS = {"strata": "stratum", "cluster": "psu"}


def questions(survey):
    return np.concatenate([survey.mean(w.QUESTIONS, by=name)["estimate"] for name in w.BANNERS])


def svy_estimates(*results):
    return np.concatenate([result.to_polars()["est"].to_numpy() for result in results])


def svy_glm(sample):
    import svy

    fit = sample.glm.fit("y", x=["x1", "x2", svy.Cat("v1"), svy.Cat("v2")], family="binomial")
    return np.array([coefficient.est for coefficient in fit.coefs])


# For each case, its number of records, and the job for fastew and for svy.
TABLES = {
    "10 questions by 2 banners, 1M": (
        M,
        questions,
        lambda s: svy_estimates(
            *(s.estimation.prop(q, by=b) for b in w.BANNERS for q in w.QUESTIONS)
        ),
    ),
    "3,000 domains, 100,000": (
        M // 10,
        lambda s: s.mean("z", by="area")["estimate"],
        lambda s: svy_estimates(s.estimation.mean("z", by="area")),
    ),
    "51 domains, 1M": (
        M,
        lambda s: s.mean("z", by="state")["estimate"],
        lambda s: svy_estimates(s.estimation.mean("z", by="state")),
    ),
}
CASES = TABLES | {
    "one mean, 1M": (
        M,
        lambda s: s.mean("z")["estimate"],
        lambda s: svy_estimates(s.estimation.mean("z")),
    ),
    "median, 1M": (
        M,
        lambda s: s.quantile("z", 0.5)["estimate"],
        lambda s: svy_estimates(s.estimation.median("z")),
    ),
    "logistic glm, 1M": (
        M,
        lambda s: s.glm("y ~ x1 + x2 + v1 + v2", family="logistic")["estimate"],
        svy_glm,
    ),
}


@lru_cache(maxsize=1)
def weighted(size, variant="fastew", areas=3000):
    work = w.poll(size, areas)
    survey = Survey(work.records, weights="d", **({} if "no clusters" in variant else CLUSTERS))
    if "logistic" in variant:
        survey = survey.equivalent(work.formula, Population(work.cells, count="n")).positive()
    return survey.rake(work.margins)


def first_use(job, survey):
    """A copy has none of what a survey keeps from one estimate to the next."""
    return lambda: np.asarray(job(survey._with(replace(survey._state))))


@pytest.mark.parametrize(
    ("case", "name"),
    [(case, name) for case in CASES for name in ("fastew", "svy")]
    + [(case, f"fastew, {kind}") for case in TABLES for kind in ("logistic chain", "no clusters")],
)
def test_estimates(case, name, measure):
    size, ours, theirs = CASES[case]
    if name != "svy":
        found, _ = measure(case, name, first_use(ours, weighted(size, name)), 7)
        assert np.isfinite(found).all()
        return
    import svy

    survey = weighted(size)
    frame = pl.from_pandas(
        w.poll(size, 3000)
        .records.astype(dict.fromkeys(w.poll(size, 3000).records.select_dtypes("category"), "int8"))
        .assign(w=survey.weights())
    )
    sample = svy.Sample(frame, svy.Design(stratum="stratum", psu="psu", wgt="w"))
    found, figures = measure(
        case, name, lambda: theirs(sample), 5 if case not in list(TABLES)[:2] else 1
    )
    figures["gap"] = np.abs(np.sort(found) - np.sort(ours(survey))).max() / np.abs(found).max()
    assert figures["gap"] < 1e-4


@pytest.mark.parametrize("areas", [10_000, 100_000])
def test_many_domains(areas, measure):
    job = first_use(lambda s: s.mean("z", by="area")["estimate"], weighted(10 * areas, areas=areas))
    found, _ = measure(f"{areas:,} domains of 10 records", "fastew", job, 5)
    assert len(found) == areas


@pytest.mark.parametrize("name", ["fastew", "R"])
def test_given_replicates(name, measure):
    rng, records = np.random.default_rng(1), w.poll(M, 3000).records[["z", "d"]]
    records = records.assign(
        **{f"rep{at}": records["d"] * rng.choice([0.5, 1.5], M) for at in range(80)}
    )
    survey = Survey(records, weights="d", replicates=Replicates("rep*", "fay", rho=0.5))
    ours = first_use(lambda s: s.mean("z")["se"], survey)
    job = ours if name == "fastew" else contenders.r_replicate_mean(records)
    found, _ = measure("mean from 80 replicates, 1M", name, job, 5)
    np.testing.assert_allclose(found, ours(), rtol=1e-6)


@pytest.mark.parametrize("name", ["fastew", "R"])
def test_numeric_targets(name, measure):
    work, means = w.poll(M, 3000), {"x1": 0.1, "x2": -0.1, "z": 51.0}
    margins = {each: work.margins[each] for each in work.names[:6]}
    size = sum(margins["v0"].values())
    targets = margins | {f"numeric({x})": {"total": size * mean} for x, mean in means.items()}
    records = work.records[[*margins, *means]].assign(d=work.records["d"] * size / M)
    levels = [total for each in margins.values() for total in list(each.values())[1:]]

    def ours():
        return Survey(records, weights="d").rake(targets).weights()

    totals = np.array([size, *levels, *(size * mean for mean in means.values())])
    job = ours if name == "fastew" else contenders.r_numeric_calibration(records, totals)
    found, _ = measure("6 margins and 3 numbers, 1M", name, job, 5 if name == "fastew" else 1)
    np.testing.assert_allclose(found, ours(), rtol=1e-5)


def with_questions(size, count):
    work, rng = w.poll(size, 3000 if size > 3000 else 30), np.random.default_rng(1)
    asked = {
        f"t{at}": pd.Categorical.from_codes(rng.integers(0, 5, size), list("abcde"))
        for at in range(count)
    }
    return work, work.records.join(pd.DataFrame(asked)), list(asked)


# For each variant of the book, the options of its survey and of its rake.
BOOKS = {
    "fastew": ({}, {}),
    "fastew, clusters": (CLUSTERS, {}),
    "fastew, small_sample": ({"small_sample": True}, {}),
    "fastew, bounds": ({}, {"bounds": (0.3, 3)}),
}


@pytest.mark.parametrize(
    ("size", "name"),
    [(M // 10, name) for name in BOOKS]
    + [(2000, "fastew"), *((n, "pandas cross-tabs") for n in (M // 10, 2000))],
)
def test_tables(size, name, measure):
    (work, records, asked), (design, limits) = with_questions(size, 100), BOOKS.get(name, ({}, {}))
    survey = Survey(records, weights="d", **design).rake(work.margins, **limits)
    banner, weights = [*work.names, "q0", "q1"], survey.weights()

    def cross_tabs():
        tables = [
            pd.crosstab(records[q], records[b], weights, aggfunc="sum", normalize="columns")
            for q in asked
            for b in banner
        ]
        return tables[-1].to_numpy()[-1]

    ours = first_use(lambda s: s.tables(asked, banner=banner).frame["estimate"][-5:], survey)
    job, rounds = (ours, 3) if name in BOOKS else (cross_tabs, 1)
    found, _ = measure(f"100 questions by 10 banners, {size:,}", name, job, rounds)
    np.testing.assert_allclose(found, survey.mean("t99", by="q1")["estimate"][4::5])


@pytest.mark.parametrize("name", ["fastew", "fastew, one mean"])
def test_tables_from_replicates(name, measure):
    work, records, asked = with_questions(M // 10, 20)
    survey = Survey(records, weights="d").rake(work.margins)
    survey = survey.with_replicates("bootstrap", count=100, seed=1)
    job = (lambda s: s.mean("z")["se"]) if "mean" in name else lambda s: s.tables(asked).frame["se"]
    found, _ = measure("20 tables from 100 replicates, 100,000", name, first_use(job, survey), 3)
    assert (found > 0).all()
