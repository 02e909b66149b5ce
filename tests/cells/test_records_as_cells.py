"""Records that hardly share their cells are not collapsed, and nothing else changes."""

import numpy as np
import pytest
from support.samples import assert_close, chain, population, sample

from fastew import Survey
from fastew._base.errors import collected_warnings
from fastew._cells.cells import GroupingKey

DATA = sample(500, seed=2).assign(home=np.arange(500) // 2, t=np.arange(500) % 7)
DATA.loc[::13, "a"], DATA.loc[::17, "x"], DATA.loc[3, "d"] = None, np.nan, 0
B = {"b": {1: 0.45, 2: 0.55}}
JOBS = {
    "rake": lambda s: s.rake(population(), on=["a", ("b", "c")], by="wave"),
    "numbers": lambda s: s.calibrate({**B, "numeric(x)": {"mean": 4}, "numeric(t)": {"mean": 3}}),
    "bounds": lambda s: s.rake(population(), on=["a", "c"], bounds=(0.4, 2)).trim(upper=1.8),
    "households": lambda s: s.rake(population(), on=["a", "c"], within="home"),
    "models": lambda s: (
        s.nonresponse("responded", model="~ b + numeric(z)")
        .equivalent("y ~ a + c", population())
        .positive()
    ),
}


@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("design", [{}, {"cluster": "psu", "small_sample": True}])
@pytest.mark.parametrize("job", JOBS)
def test_both_ways_give_the_same(job, design, missing, force):
    found = []
    for scattered in (False, True):
        if scattered:
            force(chain="records", vectors="tiles", sweeps="rows", curvature="spared")
        else:
            force(chain="cells", vectors="whole", sweeps="table", curvature="renewed")
        with collected_warnings():
            survey = JOBS[job](Survey(DATA, weights="d", missing=missing, **design))
            replicated = survey.with_replicates("bootstrap", count=4, seed=1)
            tables = [each.mean(["z", "opinion"], by="wave") for each in (survey, replicated)]
            steps = survey.summary().steps.drop(columns=["step", "margin_error"])
        assert survey._state.chain.cells.are_records == scattered
        found.append([survey.weights(), steps, *(table["se"] for table in tables)])
    for pair in zip(*found, strict=True):
        assert_close(*pair, 1e-8)


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize(("per_cell", "scattered"), [(1, True), (3, True), (20, False)])
def test_a_count_of_a_few_records_decides(per_cell, scattered, in_order):
    ids = np.arange(60_000) // per_cell
    ids = ids if in_order else np.random.default_rng(0).permutation(ids)
    source = Survey(sample(60_000).assign(id=ids, copy=ids / 7))._state.source
    assert source.is_scattered([GroupingKey("id"), GroupingKey("copy", "number")], 6) == scattered
    assert not chain(sample(60_000))._state.chain.cells.are_records


@pytest.mark.parametrize("job", JOBS)
def test_no_tiled_vector_reaches_the_user(job, force):
    found = []
    for vectors in ("whole", "tiles"):
        force(chain="records", vectors=vectors)
        with collected_warnings():
            survey = JOBS[job](Survey(DATA, weights="d", cluster="psu", missing="keep"))
            fit = survey.glm("y ~ z", family="logistic")
            found.append([survey.influence("z"), survey.plugin_variance("z"), fit["ci_low"]])
        assert type(found[-1][0]) is np.ndarray
    for pair in zip(*found, strict=True):
        assert_close(*pair, 1e-10)
