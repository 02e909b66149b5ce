"""Pooled results are Rubin's rules, written out over a plain survey of each copy."""

from functools import partial

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from support.hard_sample import AREAS, DATA, NEAR
from support.samples import margins
from test_contract import CALLS, CLUSTERS, ON, assert_same, called, outcome, raked

from fastew import InputError, Population, Replicates, Survey

pytestmark = pytest.mark.filterwarnings("ignore::fastew.FastewWarning")

M = 3
IMPUTED = ["x", "z", "y", "rare", "vote", "faith"]
TARGETS = {area: margins(cells, ["sex"]) for area, cells in AREAS.items()}
OPTIONS = {"weights": "d", **CLUSTERS}


def _copy(seed):
    rng = np.random.default_rng(seed)
    is_drawn = rng.random(len(DATA)) < 0.2
    drawn = {x: DATA[x].mask(is_drawn, rng.permutation(DATA[x])) for x in ("y", "vote", "faith")}
    noisy = {x: DATA[x] + rng.random(len(DATA)) * (1 + seed) for x in ("x", "z")}
    return DATA.assign(**drawn, **noisy, rare=np.roll(DATA["rare"], seed))


COPIES = [_copy(seed) for seed in range(M)]
WIDE = DATA.drop(columns=IMPUTED).assign(
    **{f"{x}_{9 + at}": COPIES[at][x] for x in IMPUTED for at in (2, 0, 1)}
)
LONG = pd.concat([x.assign(copy=at) for at, x in enumerate(COPIES)]).sort_index(kind="stable")
LAYOUTS = {"wide": (WIDE, {x: f"{x}_*" for x in IMPUTED}), "long": (LONG, "copy")}


def imputed(layout="wide", **options):
    rows, imputations = LAYOUTS[layout]
    return Survey(rows, imputations=imputations, **OPTIONS | options)


def plain(**options):
    return [Survey(copy, **OPTIONS | options) for copy in COPIES]


def by_sex(survey):
    return survey.rake(Population(NEAR, count="n"), on="sex")


def rubin(frames, complete=np.inf):
    """The estimate, its error, and Barnard and Rubin's degrees of freedom."""
    estimates, errors = (np.array([x[name] for x in frames], float) for name in ("estimate", "se"))
    between = (1 + 1 / len(frames)) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    with np.errstate(all="ignore"):
        share = between / total
        freedom = (len(frames) - 1) / share**2
        if complete < np.inf:
            observed = (complete + 1) / (complete + 3) * complete * (1 - share)
            freedom = freedom * observed / (freedom + observed)
    return estimates.mean(axis=0), np.sqrt(total), freedom


def assert_pooled(found, frames):
    estimate, se, _ = rubin(frames)
    np.testing.assert_allclose(found["estimate"], estimate, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found["se"], se, rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(found["n"], np.mean([x["n"] for x in frames], axis=0).round())


def assert_d2(found, frames):
    k = np.mean([x["df1"] for x in frames], axis=0)
    d = k * np.array([x["statistic"] for x in frames])
    r = (1 + 1 / M) * np.sqrt(d).var(axis=0, ddof=1)
    statistic = np.maximum(d.mean(axis=0) / k - (M + 1) / (M - 1) * r, 0) / (1 + r)
    complete = np.min([x["df2"] for x in frames], axis=0)
    with np.errstate(divide="ignore"):
        observed = (complete + 1) / (complete + 3) * complete / (1 + r)
        df2 = 1 / (1 / (k ** (-3 / M) * (M - 1) * (1 + 1 / r) ** 2) + 1 / observed)
    np.testing.assert_allclose(found["statistic"], statistic, rtol=1e-7)
    np.testing.assert_allclose(found["df2"], df2, rtol=1e-7)
    unknown = 0 * np.sum([x["p_value"] for x in frames], axis=0)
    np.testing.assert_allclose(found["p_value"], stats.f.sf(statistic, k, df2) + unknown, rtol=1e-7)


def owners(survey, weigh):
    """The weights of `raked` depend on the copy, and those of `by_sex` do not."""
    survey = weigh(survey)
    return {
        "Survey": survey,
        "Model": outcome(lambda: survey.model).result,
        "Areas": outcome(lambda: survey.areas(TARGETS, "area")).result,
    }


def results(made):
    return [outcome(partial(called, made[x.method.partition(".")[0]], x)).result for x in CALLS]


def jackknifed(survey):
    return by_sex(survey).with_replicates("jackknife")


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("layout", "weigh", "small_sample", "kind"),
    [
        ("wide", by_sex, False, "frame"),
        ("long", raked, True, "frame"),
        slow("wide", raked, False, "csv"),
        slow("long", raked, False, "csv"),  # in text, "None" is a faith only if a target says so
        slow("wide", jackknifed, True, "frame"),
        slow("long", jackknifed, False, "frame"),
        slow("wide", by_sex, True, "polars"),
        slow("long", by_sex, False, "polars"),
    ],
)
def test_every_estimator_pools_or_refuses(layout, weigh, small_sample, kind, tmp_path):
    rows, imputations = LAYOUTS[layout]
    if kind == "csv":
        rows.to_csv(rows := tmp_path / "rows.csv", index=False)
    elif kind == "polars":
        rows = pl.from_pandas(rows).lazy()
    options = {"small_sample": small_sample, "lonely_psu": "certainty"}
    pooled = results(owners(Survey(rows, imputations=imputations, **OPTIONS | options), weigh))
    surveys = plain(**options)
    each = zip(*(results(owners(survey, weigh)) for survey in surveys), strict=True)
    refused = {"Survey.influence", "Survey.plugin_variance", "Model.coef", "Model.cov"}
    for call, found, copies in zip(CALLS, pooled, each, strict=True):
        has_weights_by_copy = layout == "long" or weigh is raked
        if isinstance(copies[0], InputError):
            assert repr(found) == repr(copies[0]), call
        elif call.method in refused or (call.method.startswith("Areas") and has_weights_by_copy):
            assert "cannot be pooled" in str(found) or "in memory" in str(found), call
        elif call.method == "Survey.covariance":
            means = [weigh(survey).mean(**call.arguments)["estimate"] for survey in surveys]
            wanted = np.mean(copies, axis=0) + (1 + 1 / M) * np.cov(means, rowvar=False)
            np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-12)
        else:
            assert isinstance(found, pd.DataFrame), (call, found)
            (assert_d2 if "df1" in found else assert_pooled)(found, copies)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("small_sample", [False, slow(True)])
def test_what_is_not_imputed_is_as_in_a_plain_survey(layout, small_sample):
    pair = [imputed(layout, small_sample=small_sample), plain(small_sample=small_sample)[0]]
    pair = list(map(by_sex, pair))
    for call in (
        lambda x: x.mean(["home", "place"], by="sex", deff=True),
        lambda x: x.quantile("home", 0.5),
        lambda x: x.glm("home ~ sex", family="linear"),
        lambda x: x.chi_square("sex", "skipped"),
        lambda x: x.tables("place", banner="sex", show="counts").frame,
        lambda x: x.balance(),
        lambda x: np.array([x.ess, x.deff]),
        lambda x: x.summary().steps,
    ):
        assert_same(*map(call, pair), ("", ""))


def test_a_plain_column_reads_no_other_copy():
    survey = by_sex(imputed())
    survey.mean("home", by="place")
    survey.estimate("mean(2 * home)")
    survey.tables("place", banner="sex")
    assert not any(copy.source.table._numbers.keys() - {"d"} for copy in survey._state.others)


def test_intervals_use_barnard_and_rubin():
    for call, complete in (
        (lambda x: x.mean("x"), np.inf),
        (lambda x: x.quantile("x", 0.5), 9),
        (lambda x: x.difference("x", by="sex"), np.inf),
        (lambda x: x.glm("z ~ x", family="linear"), 8),
    ):
        found = call(imputed())
        estimate, se, freedom = rubin(list(map(call, plain())), complete)
        np.testing.assert_allclose(found["ci_high"], estimate + stats.t.ppf(0.975, freedom) * se)
        if "p_value" in found:
            np.testing.assert_allclose(
                found["p_value"], 2 * stats.t.sf(abs(estimate) / se, freedom)
            )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("engine", [False, slow(True)])
def test_preparation_and_subsets_are_redone_in_each_copy(layout, engine):
    rows, imputations = LAYOUTS[layout]
    rows = duckdb.connect().from_df(rows.reset_index(drop=True)) if engine else rows
    recode = {"side": {"from": "vote", "levels": {"L": "left", "R": "right"}}}
    for options, call in (
        ({"derive": {"a": "2 * x", "b": "a > 9"}}, lambda x: x.mean("b")),
        ({"recode": recode}, lambda x: x.mean("home", by="side")),
        ({"where": "x > 4"}, lambda x: x.total("home")),
        ({}, lambda x: x.subset("x > 4").mean("home")),
        ({}, lambda x: x.subset({"vote": "left"}).estimate("total(1)")),
        ({}, lambda x: by_sex(x).rake(margins(NEAR, ON)).trim(upper=1.5).mean("home")),
    ):
        survey = Survey(rows, imputations=imputations, **OPTIONS, **options)
        assert_pooled(call(survey), list(map(call, plain(**options))))
    sizes = [x.subset("x > 4").ess for x in plain()]
    assert survey.subset("x > 4").ess == pytest.approx(np.mean(sizes))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_replicates_in_the_file(layout):
    def with_replicates(rows):
        return rows.assign(**{f"r{k}": rows["d"] * (rows["psu"] != k) * 13 / 12 for k in range(13)})

    rows, imputations = LAYOUTS[layout]
    options = {"weights": "d", "replicates": Replicates([f"r{k}" for k in range(13)], "jk1")}
    survey = Survey(with_replicates(rows), imputations=imputations, **options)
    copies = [Survey(with_replicates(copy), **options) for copy in COPIES]
    assert_pooled(by_sex(survey).mean("x"), [by_sex(each).mean("x") for each in copies])


def test_tables_pool_numbers_and_imputed_banners():
    def frame(survey):
        book = survey.tables(["x", "sex"], banner="vote", show=["no_answer", "weighted_base"])
        return book.frame

    assert_pooled(frame(imputed()), list(map(frame, plain())))
    assert not {"x_9", "copy"} & {*imputed().tables().frame["question"]}


def test_letters_allow_for_the_spread_between_copies():
    gap = 1.0 * (DATA["sex"] == "f")
    rows = DATA.assign(a=DATA["x"] + 2 * gap, b=DATA["x"] + 12 * gap, c=DATA["x"] + 2.1 * gap)
    for columns, letters in ((["a", "b"], ""), (["a", "c"], "B")):
        survey = Survey(rows, imputations={"v": columns})
        assert "".join(survey.tables("v", banner="sex").frame["letters"]) == letters


def test_warnings_come_once():
    for call in (lambda x: x.mean("x", by="skipped"), lambda x: x.quantile("x", 0.5, by="place")):
        found = outcome(partial(call, imputed("long"))).warnings
        assert found
        assert len({each[:25] for each in found}) == len(found)


def test_weights_are_given_only_if_they_are_the_same_in_every_copy(tmp_path):
    survey = by_sex(imputed())
    np.testing.assert_array_equal(survey.weights(), by_sex(plain()[0]).weights())
    survey.write(tmp_path / "out.csv")
    lazy = Survey(pl.from_pandas(WIDE).lazy(), imputations=LAYOUTS["wide"][1])
    for found in (survey.attach(), pd.read_csv(tmp_path / "out.csv"), lazy.attach().collect()):
        assert list(found.columns) == [*WIDE, "weight"]
    for survey in (imputed("long"), raked(imputed()), imputed(where="x > 4")):
        assert "3 imputed copies" in survey.summary()
        for call in (survey.weights, survey.attach, partial(survey.replicates, "jackknife")):
            with pytest.raises(InputError, match="cannot be pooled"):
                call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Survey(WIDE, imputations={"x": "x_9"}), "gives 1 column"),
        (lambda: Survey(WIDE, imputations={"x": "q*"}), "gives 0 columns"),
        (lambda: Survey(WIDE, imputations={"x": "x_*", "z": "z_1*"}), "equally many"),
        (lambda: Survey(WIDE, imputations={"sex": "x_*"}), "a name that no column"),
        (lambda: Survey(WIDE, imputations=["x_9", "x_10"]), "imputations takes"),
        (lambda: Survey(LONG[1:], imputations="copy"), "0 has 155 rows"),
        (lambda: Survey(LONG.query("copy == 1"), imputations="copy"), "has 1 value"),
        (lambda: Survey(LONG, imputations="skipped"), "in no copy"),
        (lambda: imputed("long").mean("x", by="copy"), "copies 1 and 2 differ"),
        (lambda: imputed("long").tables("x", banner="copy"), "copies 1 and 2 differ"),
        (lambda: imputed("long", where="copy == 0"), "In imputed copy 2"),
        (lambda: imputed().areas({"a": margins(NEAR, ON)}, "area"), "cannot be pooled"),
        (lambda: plain()[0].rake(imputed(), on="vote"), "reference survey's imputed"),
        (lambda: plain()[0].rake(imputed("long"), on="sex"), "reference survey's imputed"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
