"""Estimates that are stacked, and smooth functions of them, against one ratio and finite steps."""

import numpy as np
import polars as pl
import pytest
from support.samples import assert_close, population, sample

from fastew import Replicates, Survey
from fastew._inference.estimates import Estimates
from fastew._inference.readings import Reading
from fastew._inference.results import Labels
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.glm.coefficients import glm
from fastew._statistics.ratios import mean_or_total

RNG = np.random.default_rng(0)
DATA = sample(400).assign(x=RNG.uniform(1, 3, 400), gaps=RNG.choice([1.0, 5.0, np.nan], 400))
DATA = DATA.assign(sum=DATA["x"] + DATA["z"])
DATA = DATA.assign(**{f"rep{at}": DATA["d"] * RNG.choice([0.5, 1.5], 400) for at in range(12)})
DESIGNS = {
    "records": {"strata": "stratum"},
    "clusters": {"strata": "stratum", "cluster": "psu"},
    "replicates": {"replicates": Replicates("rep*", "fay", rho=0.5)},
}


def raked(design, source="frame", **options):
    rows = pl.from_pandas(DATA).lazy() if source == "engine" else DATA
    survey = Survey(rows, weights="d", **DESIGNS[design])
    return survey.rake(population(), on=["a", "b"], **options)


@pytest.mark.parametrize("options", [{}, {"bounds": (0.4, 2.5)}])
@pytest.mark.parametrize("source", ["frame", "engine"])
@pytest.mark.parametrize("design", DESIGNS)
def test_columns_have_the_covariance_that_their_sum_implies(design, source, options):
    survey = raked(design, source, **options)
    found = survey.covariance(["x", "z", "gaps"], by="c")
    count = DATA["c"].nunique()
    both = np.hstack([np.eye(count), np.eye(count), np.zeros((count, count))])
    assert_close(both @ found.to_numpy() @ both.T, survey.covariance("sum", by="c"), 1e-8)
    assert_close(found.iloc[-count:, -count:], survey.covariance("gaps", by="c"), 1e-8)
    assert found.index.names == ["c", "variable"]


@pytest.mark.parametrize("way", ["each", "table", "split"])
@pytest.mark.parametrize("design", DESIGNS)
def test_one_total_over_another_is_their_ratio(design, way, force):
    force(variances=way)
    survey = raked(design)
    weighted = survey._weighted
    totals = [mean_or_total(weighted, name, ["c"], mean=False).estimates(weighted) for name in "zx"]
    both = Estimates.stack(totals)
    tops, bottoms = both.statistic.estimates.reshape(2, -1)
    columns = np.arange(2 * len(tops), dtype=np.uint32).reshape(2, -1)
    slopes = ModelMatrix(columns, columns.size, np.array([1 / bottoms, -tops / bottoms**2]))
    found = both.apply(lambda x: np.divide(*x.reshape(2, -1)), slopes, Reading("z/x"), Labels())
    frame = found.frame()
    assert_close(frame, survey.ratio("z", "x", by="c")[list(frame)], 1e-8)


@pytest.mark.parametrize("source", ["frame", "engine"])
def test_a_regression_stacks_with_the_means_that_it_fits(source):
    weighted = raked("clusters", source)._weighted
    means = mean_or_total(weighted, "z", ["c"], mean=True).estimates(weighted)
    found = Estimates.stack([glm(weighted, "z ~ factor(c) - 1", "linear"), means]).cov()
    assert_close(found, np.tile(means.cov(), (2, 2)), 1e-8)
