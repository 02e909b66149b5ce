"""Every estimator gives the right figures and the same warnings, by any method and from any source.

A new estimator needs a line in `CALLS`, with its statistic as a function of the weights.
"""

import inspect
import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import naive_estimates as naive
from support.hard_sample import AREAS, DATA, FAR, NEAR
from support.samples import margins

from fastew import Areas, InputError, Model, Population, Survey
from fastew._base.errors import collected_warnings
from fastew._kernels.methods import _WAYS


class Call(NamedTuple):
    """The call of a public method, and what gives its right result from a `naive.Naive`."""

    method: str
    arguments: dict
    expected: Callable


def wald(statistic, *supports):
    return lambda reference: reference.frame(statistic, *supports)


def banner(reference):
    """Of a table, whose intervals are Wilson's."""
    frames = [reference.frame(*naive.mean("faith", by)) for by in (None, "place")]
    return pd.concat(frames)[["estimate", "se"]]


def influence(reference):
    return reference.influence(naive.mean("z")[0])


Z = {"column": "z", "by": "place"}
RARE = {"column": "rare", "by": "place"}
FAITH = {"column": "faith", "by": "place"}
BY_FAITH = {"column": "x", "by": "faith"}
FIGURE = {"figures": "mean(abs(x - overall(mean(x))), where=not missing(z))", "by": "place"}
CALLS = [
    Call("Survey.mean", Z, wald(*naive.mean(**Z))),
    Call("Survey.mean", RARE, wald(*naive.mean(**RARE))),
    Call("Survey.mean", FAITH, wald(*naive.mean(**FAITH))),
    Call("Survey.total", Z, wald(*naive.total(**Z))),
    Call("Survey.total", {"column": "rare", "by": "faith"}, wald(*naive.total("rare", "faith"))),
    Call(
        "Survey.ratio",
        {"numerator": "z", "denominator": "x", "by": "place"},
        wald(*naive.ratio("z", "x", "place")),
    ),
    Call("Survey.quantile", Z | {"q": 0.4}, lambda n: naive.woodruff(n, "z", 0.4, "place")),
    Call("Survey.difference", Z | {"reference": "east"}, wald(*naive.difference(**Z))),
    Call("Survey.covariance", BY_FAITH, lambda n: n.covariance(naive.mean(**BY_FAITH)[0])),
    Call(
        "Survey.glm",
        {"formula": "z ~ x + faith", "family": "linear"},
        lambda n: naive.glm(n, "z", ["x", "faith"], is_logistic=False),
    ),
    Call(
        "Survey.glm",
        {"formula": "y ~ place + sex", "family": "logistic"},
        lambda n: naive.glm(n, "y", ["place", "sex"], is_logistic=True),
    ),
    Call(
        "Survey.chi_square",
        {"a": "faith", "b": "vote"},
        lambda n: naive.rao_scott(n, "faith", "vote"),
    ),
    Call(
        "Survey.chi_square",
        {"a": "place", "b": "vote"},
        lambda n: naive.rao_scott(n, "place", "vote"),
    ),
    Call("Survey.estimate", FIGURE, wald(*naive.relative_spread("place"))),
    Call(
        "Survey.estimate",
        {"figures": "mean(z)", "by": "place", "versus": "east"},
        wald(*naive.difference(**Z)),
    ),
    Call(
        "Survey.glm",
        {"formula": "y ~ x + faith", "family": "poisson"},
        lambda n: naive.poisson_glm(n, "y", ["x", "faith"]),
    ),
    Call(
        "Survey.term_tests",
        {"formula": "y ~ place + sex", "family": "logistic"},
        lambda n: naive.term_tests(n, "y", ["place", "sex"]),
    ),
    Call(
        "Survey.adjusted_means",
        {"formula": "y ~ place + x", "family": "logistic", "of": "place"},
        wald(*naive.adjusted_means("y", "place", "x")),
    ),
    Call("Survey.influence", {"column": "z"}, influence),
    Call("Survey.plugin_variance", {"column": "z"}, lambda n: np.mean(influence(n) ** 2)),
    Call("Survey.tables", {"questions": "faith", "banner": "place"}, banner),
    Call("Model.estimate", {"by": "place"}, wald(lambda w: w.predictions, naive.levels("place"))),
    Call("Model.coef", {}, lambda n: n.weights.coefficients),
    Call("Model.cov", {}, lambda n: n.model_covariance()),
    Call("Areas.mean", Z, wald(*naive.in_areas(*naive.mean(**Z)))),
    Call("Areas.estimate", FIGURE, wald(*naive.in_areas(*naive.relative_spread("place")))),
    Call("Areas.total", FAITH, wald(*naive.in_areas(*naive.total(**FAITH)))),
]
NO_ESTIMATORS = {
    Survey: """areas attach balance calibrate deff equivalent ess figures margin_of_error model
        nonresponse positive poststratify propensity questions rake replicate_scales replicates
        report subset summary trim weights with_replicates write""",
    Model: "converged effects sd",
    Areas: "balance report summary weights write",
}

REFUSED_IF_NEGATIVE = {"Survey.quantile", "Areas.mean", "Areas.total", "Areas.estimate"}
NEED_RECORDS = {"Survey.influence"}

FORMULA = "y ~ place + faith"
ON = ["faith", "sex"]
BOUNDS = (11.0, 29.0)
CLUSTERS = {"strata": "stratum", "cluster": "psu", "lonely_psu": "adjust"}


def raked(survey, **options):
    population = Population(NEAR, count="n")
    return survey.equivalent(FORMULA, population).rake(population, on=ON, **options)


def negative(survey):
    return survey.equivalent(FORMULA, Population(FAR, count="n"), family="linear")


def intricate(survey):
    """For the methods that only a reference survey, imputed answers and households reach."""
    other = DATA.assign(d=DATA["d"] * (1 + DATA["x"] / 20), skipped=DATA["skipped"].fillna("own"))
    reference = Survey(other, weights="d")
    survey = survey.equivalent(FORMULA, reference).rake(reference, on=["faith", "skipped"])
    return survey.rake(reference, on=ON, within="home")


class Sample(NamedTuple):
    """A design and a weighting of the hard sample, with the naive twin of both if there is one."""

    design: dict
    weigh: Callable
    reference: Callable | None
    bounds: tuple | None = None


SAMPLES = {
    "raked": Sample(CLUSTERS, raked, partial(naive.Naive, NEAR)),
    "negative": Sample(
        {"strata": "stratum"},
        negative,
        partial(naive.Naive, FAR, is_logistic=False, is_clustered=False),
    ),
    "bounded": Sample(
        CLUSTERS,
        partial(raked, weight_bounds=BOUNDS),
        partial(naive.Naive, NEAR, bounds=BOUNDS),
        BOUNDS,
    ),
    "jackknife": Sample(
        CLUSTERS | {"lonely_psu": "certainty"},
        lambda survey: raked(survey).with_replicates("jackknife"),
        partial(naive.Naive, NEAR, is_jackknifed=True),
    ),
    "intricate": Sample(CLUSTERS | {"missing": "impute"}, intricate, None),
}


class Outcome(NamedTuple):
    """What a call returned, or the error with which it refused, and its warnings."""

    result: object
    warnings: list[str]


def outcome(function):
    with collected_warnings() as raised:
        try:
            result = function()
        except InputError as error:
            result = error
    return Outcome(result, sorted(raised))


def called(owner, call):
    if isinstance(owner, InputError):
        raise owner
    member = getattr(owner, call.method.partition(".")[2])
    result = member(**call.arguments) if callable(member) else member
    if call.method == "Survey.tables":
        return result.frame.sort_values(["banner", "column", "level"], ignore_index=True)
    return result


def owners(name, small_sample, source):
    """The outcomes of making the objects that have the estimators."""
    sample = SAMPLES[name]
    options = {"weights": "d", "small_sample": small_sample, **sample.design}
    weighted = outcome(lambda: sample.weigh(Survey(source, **options)))
    survey = weighted.result
    assert isinstance(survey, Survey), survey
    targets = {area: margins(cells, ON) for area, cells in AREAS.items()}
    return {
        "Survey": weighted,
        "Model": outcome(lambda: survey.model),
        "Areas": outcome(lambda: survey.areas(targets, "area", weight_bounds=sample.bounds)),
    }


def outcomes(name, small_sample, source):
    """One for each of the `CALLS`. Its warnings include those of the weighting."""
    made = owners(name, small_sample, source)
    found = []
    for call in CALLS:
        owner = made[call.method.partition(".")[0]]
        own = outcome(partial(called, owner.result, call))
        found.append(Outcome(own.result, owner.warnings + own.warnings))
    return found


@cache
def usual(name, small_sample):
    """From a frame, with no method forced."""
    return outcomes(name, small_sample, DATA)


@cache
def expected(name):
    reference = SAMPLES[name].reference()
    is_refused = REFUSED_IF_NEGATIVE if name == "negative" else ()
    return [None if call.method in is_refused else call.expected(reference) for call in CALLS]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contract")
    DATA.to_csv(folder / "sample.csv", index=False)
    DATA.to_parquet(folder / "sample.parquet")
    return {
        "frame": DATA,
        "csv": folder / "sample.csv",
        "parquet": folder / "sample.parquet",
        "polars": pl.read_parquet(folder / "sample.parquet").lazy(),
        "duckdb": duckdb.connect().read_parquet(str(folder / "sample.parquet")),
    }


def assert_figures(found, wanted, tolerance, call):
    """Missing figures must be missing in both."""
    pair = np.asarray(found, float), np.asarray(wanted, float)
    assert pair[0].shape == pair[1].shape, call
    np.testing.assert_allclose(*pair, rtol=tolerance, atol=tolerance / 10, err_msg=str(call[:2]))


def assert_same(found, wanted, call):
    if isinstance(wanted, InputError) or isinstance(found, InputError):
        assert repr(found) == repr(wanted), call
    elif isinstance(wanted, pd.DataFrame):
        numbers = wanted.select_dtypes("number").columns
        labels = [each.drop(columns=numbers).to_dict() for each in (found, wanted)]
        assert list(found) == list(wanted), call
        assert labels[0] == labels[1], call
        assert_figures(found[numbers], wanted[numbers], 1e-7, call)
    else:
        assert_figures(found, wanted, 1e-7, call)


def assert_as_usual(name, small_sample, source, force, ways):
    wanted = usual(name, small_sample)
    force(**ways | HELD)
    found = outcomes(name, small_sample, source)
    for call, own, other in zip(CALLS, found, wanted, strict=True):
        if call.method in NEED_RECORDS and isinstance(own.result, InputError):
            assert source is not DATA and "in memory" in str(own.result)
            continue
        assert_same(own.result, other.result, call)
        assert own.warnings == other.warnings, call


def random_mix(seed):
    rng = np.random.default_rng(seed)
    return {choice: ways[rng.integers(len(ways))] for choice, ways in _WAYS.items()}


# Conjugate gradients have no inverse, and take leverage from the diagonal. So that way has only the
# test of plain figures.
HELD = {"system": "dense"}
FIRST = {choice: ways[0] for choice, ways in _WAYS.items()}
SECOND = {choice: ways[1] for choice, ways in _WAYS.items()}
LATER = [{choice: way} for choice, ways in _WAYS.items() for way in ways[2:]]
# Some choices arise only under one kind of chain, so the later mixes swap that.
MIXES = [
    FIRST,
    SECOND,
    *(FIRST | {"chain": SECOND["chain"]} | way for way in LATER),
    *(SECOND | {"chain": FIRST["chain"]} | way for way in LATER),
]
WITH_TWINS = [name for name, sample in SAMPLES.items() if sample.reference]


@pytest.mark.parametrize("owner", NO_ESTIMATORS)
def test_no_estimator_is_forgotten(owner):
    public = {name for name in dir(owner) if not name.startswith("_")}
    prefix = f"{owner.__name__}."
    tested = {call.method.removeprefix(prefix) for call in CALLS if call.method.startswith(prefix)}
    assert public - tested == set(NO_ESTIMATORS[owner].split())


@pytest.mark.parametrize("owner", NO_ESTIMATORS)
def test_what_is_listed_as_no_estimator_is_none(owner):
    instance = owners("raked", False, DATA)[owner.__name__].result
    for name in NO_ESTIMATORS[owner].split():
        member = getattr(owner, name)
        function = member.fget if isinstance(member, property) else member
        signature = inspect.signature(function)
        assert "confidence" not in signature.parameters, name
        # Errors and p-values come in frames. One that needs arguments fails here, as it should.
        if "DataFrame" in str(signature.return_annotation):
            assert not {"se", "ci_low", "ci_high", "p_value"} & set(function(instance)), name


def test_the_samples_are_hard():
    found = {name: owners(name, False, DATA)["Survey"].result for name in ("negative", "bounded")}
    assert found["negative"].weights().min() < 0
    assert np.isclose(found["bounded"].weights()[:, np.newaxis], BOUNDS).any(axis=0).all()
    assert DATA.query("place == 'isle'")["psu"].nunique() == 1
    assert DATA.query("place == 'void'")["z"].isna().all()
    assert DATA.groupby("stratum")["psu"].nunique().min() == 1
    assert DATA["rare"].sum() == 2
    assert "None" in set(DATA["faith"])


@pytest.mark.parametrize("name", WITH_TWINS)
def test_figures_are_those_of_the_naive_reference(name):
    for call, (found, _), wanted in zip(CALLS, usual(name, False), expected(name), strict=True):
        if wanted is None:
            assert "needs positive weights" in str(found), call
        elif isinstance(wanted, pd.DataFrame):
            columns = [column for column in wanted if column != "p_value" or column in found]
            assert_figures(found[columns], wanted[columns], 1e-6, call)
        else:
            assert_figures(found, wanted, 1e-6, call)


@pytest.mark.parametrize("name", WITH_TWINS)
def test_small_sample_keeps_the_estimates_and_makes_no_interval_from_one_psu(name):
    for call, (found, _), wanted in zip(CALLS, usual(name, True), expected(name), strict=True):
        if isinstance(wanted, pd.DataFrame) and "ci_low" in wanted:
            assert_figures(found["estimate"], wanted["estimate"], 1e-6, call)
            ends = [each[["ci_low", "ci_high"]].isna().all(axis=1) for each in (found, wanted)]
            assert ends[0].tolist() == ends[1].tolist(), call


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("name", WITH_TWINS)
def test_an_estimate_with_no_interval_comes_with_a_warning(name, small_sample):
    for call, (found, warnings) in zip(CALLS, usual(name, small_sample), strict=True):
        if isinstance(found, pd.DataFrame) and "ci_low" in found:
            has_none = found["estimate"].notna() & found["ci_low"].isna() & found["ci_high"].isna()
            assert has_none.any() == any("There is no interval" in each for each in warnings), call


# Between them and the next test, these take each way at least once. The other cases are slow.
QUICK = {
    *(("raked", turn % 2 == 0, turn) for turn in range(len(MIXES))),
    ("negative", False, 0),
    ("negative", True, 1),
    ("bounded", True, 0),
    ("bounded", False, 1),
    ("jackknife", False, 0),
    ("jackknife", True, 1),
    ("intricate", False, 1),
}
CASES = [
    pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
    for case in itertools.product(SAMPLES, (False, True), range(len(MIXES)))
]


@pytest.mark.parametrize(("name", "small_sample", "turn"), CASES)
def test_every_method_agrees(name, small_sample, turn, force):
    assert_as_usual(name, small_sample, DATA, force, MIXES[turn])


def test_methods_with_other_leverages_give_the_same_plain_figures(force):
    wanted = usual("intricate", False)
    force(**FIRST | {"gram": "sparse", "system": "iterated"})
    for call, own, other in zip(CALLS, outcomes("intricate", False, DATA), wanted, strict=True):
        assert_same(own.result, other.result, call)


@pytest.mark.parametrize(
    ("source", "name", "small_sample", "turn"),
    [
        ("csv", "raked", False, 0),
        ("csv", "negative", True, 1),
        ("polars", "raked", True, 0),
    ],
)
def test_every_source_agrees(source, name, small_sample, turn, sources, force):
    assert_as_usual(name, small_sample, sources[source], force, MIXES[turn])


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("source", ["csv", "parquet", "polars"])
def test_sources_agree_under_other_mixes(source, name, sources, force):
    if (source, name) == ("polars", "jackknife"):
        with pytest.raises(InputError, match=r"Replication.*in memory"):
            Survey(sources[source]).with_replicates("jackknife")
        return
    ways = random_mix(list(f"{source} {name}".encode()))
    assert_as_usual(name, source != "csv", sources[source], force, ways)


@pytest.mark.slow
def test_an_engine_of_sql_agrees(sources, force):
    assert_as_usual("bounded", True, sources["duckdb"], force, {})
