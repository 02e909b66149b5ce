"""Every option is solved in the batch, and gives what the survey weighted to one area gives."""

import pickle
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pytest
from support.samples import households

from fastew import ConvergenceError, InputError, Population, Replicates, Survey
from fastew._base.errors import collected_warnings
from fastew._diagnostics.balance import balance_on_used_margins
from fastew._kernels.methods import forcing
from fastew._sources import engine

DATA = households(150)
DATA["everyone"] = np.where(DATA["region"] == "N", 200, 400)
SKIPPED = DATA.assign(a=DATA["a"].mask(DATA.index % 11 == 0), z=DATA["z"].mask(DATA.index % 13 < 1))
FIGURES = ["estimate", "se", "ci_low", "ci_high", "n", "ess"]
CENSUS = Population(households(400, seed=1), count="truth")
EARLIER = {"c": dict(zip("pqrs", [700, 900, 800, 1000], strict=True))}


def targets_of(seed, margins):
    """Some that the sample can meet, as weights of its own do."""
    rng = np.random.default_rng(seed)
    w = DATA["d"] * rng.lognormal(0, 0.5, 150)[DATA["home"]] * rng.uniform(0.8, 1.2)
    known = {
        "a": w.groupby(DATA["a"]).sum().iloc[::-1],
        "b": w.groupby(DATA["b"]).sum(),
        ("b", "a"): w.groupby([DATA["b"], DATA["a"]]).sum().sample(frac=1, random_state=1),
        "households(tenure)": (w / DATA["size"]).groupby(DATA["tenure"]).sum(),
        ("region", "numeric(income)"): (w * DATA["income"]).groupby(DATA["region"]).sum(),
        "numeric(z)": {"mean": np.average(DATA["z"], weights=w)},
        "numeric(income)": {"total": (w * DATA["income"]).sum()},
    }
    return {margin: dict(known[margin].items()) for margin in margins}


def with_columns(**options):
    rng = np.random.default_rng(2)
    columns = {f"rep{at}": DATA["d"] * rng.choice([0.7, 1.3], 150)[DATA["home"]] for at in range(6)}
    replicates = Replicates("rep*", "fay", rho=0.7)
    return Survey(DATA.assign(**columns), weights="d", replicates=replicates, **options)


def design(data=DATA, **options):
    return Survey(data, weights="d", strata="region", cluster="home", **options)


SURVEYS = {
    "records": lambda: Survey(DATA, weights="d"),
    "raked": lambda: design().rake(EARLIER, within="home"),
    "imputing after a rake": lambda: design(SKIPPED, missing="impute").rake(EARLIER, within="home"),
    "keeping": lambda: design(SKIPPED, missing="keep"),
    "dropping": lambda: design(SKIPPED, missing="drop"),
    "bounded before": lambda: Survey(DATA, weights="d").rake(EARLIER, bounds=(0.8, 1.2)),
    "modelled": lambda: (
        Survey(DATA).equivalent("y ~ c + numeric(z) + numeric(x)", CENSUS).positive()
    ),
    "to a reference": lambda: design().rake(Survey(households(300, 1), weights="d"), on="tenure"),
    "nonresponse": lambda: design(DATA.assign(r=DATA["home"] % 6 > 0), fpc="everyone").nonresponse(
        "r", by="tenure"
    ),
    "bootstrap": lambda: SURVEYS["raked"]().with_replicates("bootstrap", count=5, seed=1),
    "replicate columns": with_columns,
    "small sample": lambda: design(small_sample=True).rake(EARLIER, within="home"),
    "small sample of records": lambda: Survey(DATA, weights="d", strata="c", small_sample=True),
    "small sample, bounded": lambda: design(small_sample=True).rake(EARLIER, bounds=(0.8, 1.2)),
    "small sample, imputing": lambda: design(SKIPPED, missing="impute", small_sample=True),
    "small sample, bootstrap": lambda: design(small_sample=True).with_replicates(
        "bootstrap", count=5, seed=1
    ),
    "small sample, columns": lambda: with_columns(small_sample=True),
    "small sample, two stages": lambda: Survey(
        DATA.assign(person=DATA.index, five=5),
        cluster=["home", "person"],
        fpc=["everyone", "five"],
        strata="region",
        lonely_psu="adjust",
        small_sample=True,
    ).with_replicates("bootstrap", count=5, seed=1),
    "small sample on an engine": lambda: design(duckdb.connect().from_df(DATA), small_sample=True),
    "on an engine": lambda: design(duckdb.connect().from_df(DATA)).rake(EARLIER),
}
OPTIONS = {
    "plain": (["a", "b"], {}),
    "one margin": (["a"], {}),
    "bounds": (["a", "b"], {"bounds": (0.75, 1.3)}),
    "soft weight bounds": ([("b", "a")], {"weight_bounds": (10, 17.5), "soft": True}),
    "logit": (["a", "numeric(z)"], {"method": "logit", "ratio_bounds": (0.05, 60)}),
    "numbers": (["b", "numeric(z)", "numeric(income)"], {"method": "linear", "soft": {"z": 5}}),
    "totals": (["a", ("region", "numeric(income)")], {"bounds": (0.6, 1.6), "soft": {"a": 9}}),
    "households": (["a", "households(tenure)", "b"], {"within": "home"}),
}
QUICK = [
    ("raked", "bounds"),
    ("imputing after a rake", "numbers"),
    ("keeping", "households"),
    ("bootstrap", "soft weight bounds"),
    ("small sample", "totals"),
]


def balance_of_step(chain):
    """The balance before and after the last step, with each gap in its target's own units."""
    step = chain.last
    start = replace(chain.applied[-2], margins=(), numbers=())
    table = balance_on_used_margins(replace(chain, applied=[start, step]))
    after = step.factors * chain.cells.sums[0]
    gaps = np.concatenate([margin.totals(after) - margin.wanted(after) for margin in step.margins])
    return table.assign(gap=[*gaps, *table["difference"][len(gaps) :]])


CALLS = (("mean", "x", "b"), ("total", "c", None))


def assert_as_alone(survey, targets, calls=CALLS, batches=None, **options):
    with collected_warnings():
        areas = survey.areas(targets, "zone", **options)
        assert [each.areas.tolist() for each in areas._batches] == (batches or [list(targets)])
        found = [getattr(areas, kind)(column, by=by) for kind, column, by in calls]
        for zone, own in targets.items():
            own = {margin: levels for margin, levels in own.items() if any(levels.values())}
            alone = survey.calibrate(own, **{"method": "raking"} | options)
            for frame, (kind, column, by) in zip(found, calls, strict=True):
                wanted = getattr(alone, kind)(column, by=by)[FIGURES]
                np.testing.assert_allclose(
                    frame.query("zone == @zone")[FIGURES], wanted, 1e-7, 1e-7
                )
            balance = areas.balance().query("zone == @zone").iloc[:, 1:].reset_index(drop=True)
            wanted = balance_of_step(alone._state.chain)[list(balance)]
            # A gap is a difference of totals, which are met to the solver's tolerance.
            np.testing.assert_allclose(balance.pop("gap"), wanted.pop("gap"), 1e-6, 1e-2)
            np.testing.assert_allclose(
                balance.pop("difference"), wanted.pop("difference"), 1e-6, 1e-2
            )
            pd.testing.assert_frame_equal(balance, wanted, check_dtype=False, rtol=1e-7)
            assert areas.summary().set_index("zone")["ess"][zone] == pytest.approx(alone.ess)
            if survey._state.source.holds_records:
                np.testing.assert_allclose(areas.weights([zone])[:, 0], alone.weights(), 1e-7)


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        pytest.param(kind, option, marks=[] if (kind, option) in QUICK else pytest.mark.slow)
        for kind in SURVEYS
        for option in OPTIONS
    ],
)
def test_each_option_in_each_kind_of_survey(kind, option):
    margins, options = OPTIONS[option]
    with collected_warnings():
        survey = SURVEYS[kind]()
    assert_as_alone(survey, {zone: targets_of(zone, margins) for zone in range(2)}, **options)


@pytest.mark.parametrize("ways", [{"areas": "apart"}, {"vectors": "tiles"}, {"gram": "sparse"}])
def test_each_way_of_summing(ways):
    targets = {zone: targets_of(zone, ["a", "b"]) for zone in range(2)}
    with forcing(**ways):
        assert_as_alone(SURVEYS["raked"](), targets, bounds=(0.75, 1.3))


@pytest.mark.parametrize("way", ["merged", "each"])
@pytest.mark.parametrize("options", [{}, {"bounds": (0.75, 1.3)}])
@pytest.mark.parametrize("kind", ["dropping", "bounded before"])
def test_records_may_be_merged_or_not(force, kind, options, way):
    force(chain="records", area_records=way)
    targets = {zone: targets_of(zone, ["a", "b"]) for zone in range(2)}
    assert_as_alone(SURVEYS[kind](), targets, **options)


@pytest.mark.parametrize("kind", ["keeping", "imputing after a rake"])
def test_a_soft_margin_that_counts_nobody_says_nothing(kind):
    targets = {zone: targets_of(zone, ["a", "b", "numeric(z)"]) for zone in range(5)}
    for zone, margin in [(0, "b"), (1, "a"), (3, "a")]:
        targets[zone][margin] = dict.fromkeys(targets[zone][margin], 0)
    with collected_warnings():
        survey = SURVEYS[kind]()
    assert_as_alone(survey, targets, batches=[[0], [1, 3], [2, 4]], soft=True, bounds=(0.75, 1.3))


def without_x(zones, margins):
    """Five areas, some of which have nobody in one level."""
    targets = {zone: targets_of(zone, margins) for zone in range(5)}
    for zone in zones:
        targets[zone]["a"]["y"] += targets[zone]["a"]["x"]
        targets[zone]["a"]["x"] = 0
    return targets


DROPPING = {
    "design": lambda: design(SKIPPED, missing="drop"),
    "raked": lambda: design(missing="drop").rake(EARLIER),
    "bounded before": lambda: design(missing="drop").rake(EARLIER, bounds=(0.8, 1.2)),
    "bootstrap": lambda: design(missing="drop").with_replicates("bootstrap", count=5, seed=1),
    "small sample": lambda: design(missing="drop", small_sample=True),
    "on an engine": lambda: design(duckdb.connect().from_df(DATA), missing="drop"),
}


@pytest.mark.parametrize("options", [{}, {"bounds": (0.6, 1.6)}])
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[] if kind == "raked" else pytest.mark.slow) for kind in DROPPING],
)
def test_areas_that_drop_the_same_rows_share_a_batch(kind, options):
    targets = without_x([0, 3], ["a", "b"])
    assert_as_alone(DROPPING[kind](), targets, batches=[[0, 3], [1, 2, 4]], **options)


@pytest.mark.parametrize("setups", ["kept", "renewed"])
def test_zero_targets_drop_rows_in_their_own_areas(force, setups):
    force(area_setups=setups)
    targets = without_x([1, 3], ["a"])
    survey = design(missing="drop")
    with collected_warnings() as wanted:
        alone = [survey.rake(own) for own in targets.values()]
    with collected_warnings() as raised:
        areas = survey.areas(targets, "zone")
    assert raised == [f"{wanted[0]} This holds for the areas 1, 3."]
    np.testing.assert_allclose(areas.weights().T, [each.weights() for each in alone], 1e-9)
    np.testing.assert_allclose(areas.mean("x")["se"], [x.mean("x")["se"][0] for x in alone], 1e-8)
    with pytest.raises(InputError, match="In the area 1: Its zero targets drop all of some level"):
        areas.mean("x", by="a")


def test_rescaling_is_told_once_for_all_batches():
    targets = without_x([1, 3], ["a", "b"])
    for own in targets.values():
        own["b"][1] += 1
    with collected_warnings() as raised:
        design(missing="drop").areas(targets, "zone")
    assert [each for each in raised if "rescaled" in each] == [
        "In 5 areas, the targets of 'b' do not sum to the total of 'a', and were rescaled."
    ]


@pytest.mark.parametrize("chain", ["cells", "records"])
@pytest.mark.parametrize("kind", ["records", "bounded before"])
def test_each_area_may_split_the_cells_at_its_bounds(force, kind, chain):
    force(area_cells="split", chain=chain)
    targets = {zone: targets_of(zone, ["a", "b"]) for zone in range(2)}
    assert_as_alone(SURVEYS[kind](), targets, batches=[[0], [1]], bounds=(0.75, 1.3))


@pytest.mark.slow
def test_an_engine_splits_cells_if_it_cannot_send_one_for_each_weight(monkeypatch):
    monkeypatch.setattr(engine, "MOST_CELLS", 60)
    survey = Survey(duckdb.connect().from_df(DATA), weights="d")
    targets = {zone: targets_of(zone, ["a", "b"]) for zone in range(2)}
    assert_as_alone(survey, targets, CALLS[:1], [[0], [1]], bounds=(0.75, 1.3))


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("kind", ["bounded before", "imputing after a rake", "bootstrap"])
def test_a_batch_of_one_area(kind, option):
    margins, options = OPTIONS[option]
    with collected_warnings():
        survey = SURVEYS[kind]()
    assert_as_alone(survey, {0: targets_of(0, margins)}, **options)


LONE = DATA.assign(a=DATA["a"].mask(DATA.index == 0, "w"), twin=DATA["b"])
HALVES = {1: 500, 2: 500}
WARNINGS = {
    "were reconciled": (lambda: Survey(LONE), {"b": HALVES, "twin": {1: 501, 2: 499}}, {}),
    "No weight reaches": (design, {"b": HALVES}, {"bounds": (None, 500)}),
    "sampled alone": (lambda: Survey(DATA), {"b": HALVES}, {"within": "home"}),
    "are not corrected": (
        lambda: Survey(DATA.assign(b=DATA["b"].mask(DATA.index % 3 == 0)), missing="keep"),
        {"b": {1: 900, 2: 100}},
        {},
    ),
    "One respondent": (lambda: Survey(LONE), {"a": dict.fromkeys("wxyz", 250)}, {}),
    "replicates failed": (
        lambda: Survey(LONE).with_replicates("jackknife"),
        {"a": {"w": 3, "x": 300, "y": 300, "z": 300}},
        {},
    ),
}


@pytest.mark.parametrize("words", WARNINGS)
def test_warnings_are_those_of_each_area_alone(words):
    make, own, options = WARNINGS[words]
    with collected_warnings() as wanted:
        alone = make().calibrate(own, method="raking", **options).mean("x")
    with collected_warnings() as raised:
        found = make().areas({"p": own, "q": own}, "zone", **options).mean("x")
    (message,) = (each for each in wanted if words in each)
    assert f"{message} This holds for the areas 'p', 'q'." in raised
    np.testing.assert_allclose(found["se"], alone["se"][0], 1e-7)


@pytest.mark.parametrize(
    ("faulty", "options"),
    [
        ({"b": {1: 990, 2: 10}}, {"bounds": (0.5, 2)}),
        ({"b": {1: 5e4, 2: 5e4}}, {"ratio_bounds": (0.1, 3), "bounds": (0.5, 2)}),
        ({"a": {"x": 1, "y": 2, "z": 3}}, {}),
        ({"numeric(z)": {"mean": DATA["z"].max()}}, {}),
    ],
)
def test_errors_are_those_of_the_area_alone(faulty, options):
    sound = targets_of(0, dict.fromkeys(["b", *faulty]))
    with pytest.raises((ConvergenceError, InputError)) as wanted:
        design().calibrate(sound | faulty, method="raking", **options)
    with pytest.raises(wanted.type) as raised:
        design().areas({"p": sound, "q": sound | faulty}, "zone", **options)
    assert str(raised.value) == f"In the area 'q': {wanted.value}"


def test_the_error_is_that_of_the_first_area_at_fault():
    targets = {zone: targets_of(zone, ["a", "b"]) for zone in range(6)}
    targets[2]["a"] = {"x": 1, "y": 2, "z": 3}
    targets[3]["a"] = {"x": 1e6, "y": 2, "z": 3}  # so that the areas' mean is at fault too
    targets[4]["a"]["x"] = 0
    with pytest.raises(InputError, match="In the area 2: The margins contradict each other"):
        design().areas(targets, "zone")


def test_too_many_estimates_are_refused_at_once():
    records = pd.DataFrame({"b": np.arange(5000) % 2, "d": np.arange(5000), "y": 1.5})
    zones = pd.DataFrame({"zone": range(1001), "even": 4, "odd": 5})
    areas = Survey(records).areas(zones, "zone", on={"b": {0: "even", 1: "odd"}})
    with pytest.raises(InputError, match=r"1,001 areas × 5,000 estimates .* limit of 5,000,000"):
        areas.mean("y", by="d")


def test_areas_can_be_pickled():
    areas = design().areas({0: targets_of(0, ["a", "b"])}, "zone", bounds=(0.75, 1.3))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(areas)).mean("x"), areas.mean("x"))


def test_areas_that_drop_rows_can_be_pickled():
    data = DATA.assign(b=DATA["b"].mask(DATA["c"] == "p"))
    with collected_warnings():
        areas = design(data, missing="drop").areas(without_x([1, 3], ["a", "b"]), "zone")
        copy = pickle.loads(pickle.dumps(areas))
        pd.testing.assert_frame_equal(copy.mean("x", by="c"), areas.mean("x", by="c"))


def test_results_are_the_same_for_any_number_of_threads(monkeypatch):
    targets = {zone: targets_of(zone, ["a", "b"]) for zone in range(3)}
    found = []
    for threads in "13":
        monkeypatch.setenv("FASTEW_THREADS", threads)
        areas = SURVEYS["bootstrap"]().areas(targets, "zone", bounds=(0.75, 1.3))
        with collected_warnings():
            found.append(areas.mean("x", by="b"))
    pd.testing.assert_frame_equal(*found, check_exact=True)
