"""Every way to a variance gives the same answer as the plain one, which finite
differences check.
"""

import itertools

import duckdb
import numpy as np
import pytest
from support.samples import assert_close, chain, population, sample

from fastew import Survey
from fastew._influence import linearisation
from fastew._kernels.methods import forcing
from fastew._sources import engine

DATA = sample(900, seed=4).assign(f=0.2, g=0.1, area=np.arange(900) % 23)
DATA.loc[::11, "x"] = np.nan
CHAINS = {
    "none": lambda s: s,
    "rake": lambda s: s.nonresponse("responded", by="b").rake(population(), on=["a", "c"]),
    "logistic": lambda s: s.equivalent("y ~ a + b", population()).positive().rake(population()),
    "pooled": lambda s: s.equivalent("y ~ a + (1 | c)", population(), sd=0.5).positive(),
    "bounded": lambda s: s.rake(population(), on=["a", "b"], bounds=(0.4, 2)).trim(upper=1.8),
}
DESIGNS = {
    "records": {},
    "strata": {"strata": "stratum", "fpc": "f"},
    "clusters": {"strata": "stratum", "cluster": "psu"},
    "two stages": {"cluster": "psu", "fpc": ["f", "g"]},
}


def errors(survey):
    frames = [
        survey.mean(["x", "opinion"], by="area"),
        survey.total(["z", "opinion"], by="wave"),
        survey.ratio("x", "z", by="c"),
        survey.difference("opinion", by="c"),
    ]
    return np.concatenate(
        [*(frame["se"] for frame in frames), np.ravel(survey.covariance("z", by="c"))]
    )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("steps", CHAINS)
@pytest.mark.slow
def test_one_pass_for_all_and_one_for_each_agree(steps, design):
    found = []
    for rows, variances in itertools.product(["cells", "records"], ["each", "table", "split"]):
        vectors = "tiles" if rows == "records" and variances != "split" else "whole"
        with forcing(rows=rows, variances=variances, vectors=vectors):
            survey = CHAINS[steps](Survey(DATA, weights="d", **DESIGNS[design]))
            fit = survey.glm("y ~ x + a", family="logistic")
            others = [fit["se"], survey.quantile("z", 0.4, by="c")["se"]]
            found.append(np.concatenate([errors(survey), *others]))
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], rtol=1e-9, atol=1e-14)


WIDE = {
    "counties": lambda s: s.rake(targets_from_truth("county", "a", "b"), bounds=(0.2, 4)),
    "crossed": lambda s: s.calibrate(targets_from_truth(("region", "wave"), ("region", "b"), "c")),
    "households": lambda s: s.rake({"b": {1: 0.4, 2: 0.6}}, within="home"),
    "groups": lambda s: s.rake({"b": {1: 0.4, 2: 0.6}}, by="region").trim(upper=2),
    "a chain": lambda s: (
        s.nonresponse("responded", by="region")
        .equivalent("y ~ a + b", population())
        .positive()
        .rake(targets_from_truth("region", "c", "kept"))
    ),
}
MANY = sample(9000, seed=5).assign(f=0.2, g=0.1, county=np.arange(9000) // 12)
MANY = MANY.assign(region=MANY["county"] // 3, home=MANY.index // 60 * 20 + MANY.index % 20)
MANY = MANY.assign(area=MANY.index // 250, kept=MANY["opinion"].mask(MANY.index % 9 == 0))


def targets_from_truth(*margins):
    truth = MANY["d"] * (1 + MANY["share"])
    totals = {m: truth.groupby([MANY[name] for name in np.atleast_1d(m)]).sum() for m in margins}
    return {margin: (each / each.sum()).to_dict() for margin, each in totals.items()}


@pytest.mark.filterwarnings("ignore:Standard errors take each member")
@pytest.mark.filterwarnings("ignore:A few extreme values")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("steps", WIDE)
@pytest.mark.slow
def test_one_pass_for_all_serves_after_large_margins(steps, design, monkeypatch):
    def errors():
        small_sample = design == "clusters"
        options = {"missing": "keep", "small_sample": small_sample, **DESIGNS[design]}
        survey = WIDE[steps](Survey(MANY, weights="d", **options))
        frames = [survey.mean(["x", "opinion"], by="area"), survey.total("z", by="area")]
        return [*(frame["se"] for frame in frames), survey.covariance("z", by="area")]

    with forcing(variances="each"):
        expected = errors()
    for way in ("table", "split"):
        with forcing(variances=way):
            for pair in zip(errors(), expected, strict=True):
                assert_close(*pair, 1e-9)
        # Only a table hands an estimate whose terms nearly cancel to a pass of its own.
        monkeypatch.delattr(linearisation, "influence_form", raising=False)


def test_many_domains_take_no_pass_of_their_own(monkeypatch):
    monkeypatch.delattr(linearisation, "influence_form")
    data = sample(6000).assign(area=np.arange(6000) // 20)
    assert (chain(data, weights="d", cluster="psu").mean("z", by="area")["se"] > 0).sum() == 300


@pytest.mark.parametrize("way", ["each", "table", "split"])
def test_an_estimate_that_the_weights_fix_has_no_error(way, force):
    force(variances=way)
    assert chain(DATA, weights="d").mean("c")["se"].max() < 1e-12


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("steps", ["logistic", "bounded"])
@pytest.mark.slow
def test_an_engine_agrees_and_its_scans_do_not_grow(steps, design, monkeypatch):
    scans, collect = [], engine.LazySource._collect
    monkeypatch.setattr(
        engine.LazySource, "_collect", lambda *given: scans.append(1) or collect(*given)
    )
    data = sample(6000).assign(f=0.2, g=0.1, few=np.arange(6000) % 71, many=np.arange(6000) % 701)
    lazy, local = (
        CHAINS[steps](Survey(frame, weights="d", **DESIGNS[design]))
        for frame in (duckdb.connect().from_df(data), data)
    )
    counts = []
    for by in ("few", "few", "many"):
        scans.clear()
        assert_close(lazy.mean("z", by=by)["se"], local.mean("z", by=by)["se"], 1e-9)
        counts.append(len(scans))
    assert counts[2] <= counts[1]


def test_an_engine_bounds_many_base_weights_with_few_cells():
    lazy = CHAINS["bounded"](Survey(duckdb.connect().from_df(DATA), weights="d"))
    assert len(lazy._state.chain.cells) <= 200 < DATA["d"].nunique()
    expected = CHAINS["bounded"](Survey(DATA, weights="d")).weights()
    assert_close(lazy.attach().df()["weight"], expected, 1e-9)


def test_zones_give_the_weights_of_a_cell_for_each_record(force):
    by_zone = CHAINS["bounded"](Survey(DATA, weights="d"))
    force(bounded="weights")
    by_record = CHAINS["bounded"](Survey(DATA, weights="d"))
    assert len(by_zone._state.chain.cells) < 50 < len(by_record._state.chain.cells)
    assert_close(by_zone.weights(), by_record.weights(), 1e-9)
    np.testing.assert_allclose(errors(by_zone), errors(by_record), rtol=1e-8)


def test_quantiles_of_many_records_are_those_of_numpy():
    data, shares = sample(40_000), [0, 0.01, 0.5, 0.9, 1]
    found = Survey(data, weights="d").quantile("x", shares, by="b")["estimate"]
    expected = []
    for _, part in data.sort_values("x").groupby("b"):
        running = part["d"].cumsum().to_numpy()
        expected += list(part["x"].iloc[np.searchsorted(running / running[-1], shares)])
    assert found.tolist() == expected
