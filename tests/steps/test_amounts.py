"""Margins of households, and a number's totals by domain."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from support.differences import assert_influences
from support.samples import assert_close, households

from fastew import InputError, Population, Survey

DATA = households()
HOMES = DATA.drop_duplicates("home")
BY_REGION = ("region", "numeric(income)")


def targets_of(data):
    homes = data.drop_duplicates("home")
    return {
        "a": data.groupby("a")["truth"].sum().to_dict(),
        "households(size)": homes.groupby("size")["truth"].sum().to_dict(),
        "households(tenure)": homes.groupby("tenure")["truth"].sum().to_dict(),
        BY_REGION: (data["truth"] * data["income"]).groupby(data["region"]).sum().to_dict(),
    }


TARGETS = targets_of(DATA)


def shares(levels):
    return {level: size / sum(levels.values()) for level, size in levels.items()}


def weighted(data=DATA, targets=TARGETS, missing="error", **options):
    survey = Survey(data, weights="d", cluster="home", missing=missing)
    return survey.calibrate(targets, within="home", **options)


def test_the_regression_estimator_on_households():
    of_persons = pd.get_dummies(DATA["a"]).join(
        pd.get_dummies(DATA["region"]).mul(DATA["x"], axis=0)
    )
    x = np.hstack(
        [
            of_persons.groupby(DATA["home"]).sum(),
            *(pd.get_dummies(HOMES[name]) for name in ("size", "tenure")),
        ]
    ).astype(float)
    d = HOMES["d"].to_numpy()
    spread = x.T * d / HOMES["size"].to_numpy()  # the distance is summed over persons
    multipliers = np.linalg.lstsq(spread @ x, (HOMES["truth"] - d).to_numpy() @ x)[0]
    expected = (d + multipliers @ spread)[DATA["home"]]
    assert_close(weighted().weights(), expected, 1e-9)
    lazy = weighted(duckdb.connect().from_df(DATA))
    assert_close(lazy.attach().df()["weight"], expected, 1e-9)
    assert_close(lazy.mean("z")["se"], weighted().mean("z")["se"], 1e-9)


CASES = {
    "counts": (TARGETS, {}),
    "shares of households": (
        TARGETS
        | {
            "households(size)": shares(TARGETS["households(size)"]),
            "households(tenure)": shares(TARGETS["households(tenure)"]),
        },
        {},
    ),
    "shares of persons": ({"a": shares(TARGETS["a"]), BY_REGION: TARGETS[BY_REGION]}, {}),
    "ratio bounds": (TARGETS, {"ratio_bounds": (0.8, 1.5)}),
    "by": ({b: targets_of(rows) for b, rows in DATA.groupby("region")}, {"by": "region"}),
}


@pytest.mark.parametrize("method", ["linear", "raking"])
@pytest.mark.parametrize("case", CASES)
def test_targets_hold_and_errors_follow(case, method):
    targets, options = CASES[case]
    survey = weighted(DATA, targets, method=method, **options)
    reached = targets_of(DATA.assign(truth=survey.weights()))
    for name in TARGETS if case == "by" else targets:
        scale = shares if "shares" in case and name != BY_REGION else dict
        assert scale(reached[name]) == pytest.approx(scale(TARGETS[name]), 1e-9)
    balance = survey.balance()
    np.testing.assert_allclose(balance["after"], balance["target"], 1e-9)
    assert survey.summary().steps["margin_error"].iloc[-1] < 1e-9
    assert_influences(lambda d: weighted(d, targets, method=method, **options), DATA, "z", range(5))
    jackknife = survey.with_replicates("jackknife").mean("z")["se"]
    assert_close(jackknife, survey.mean("z")["se"], 0.15)
    many = survey.mean("z", by=["a", "b", "c"])
    one = survey.subset({"a": "x", "b": 1, "c": "p"}).mean("z")
    assert_close(many["se"][0], one["se"], 1e-8)


def test_balance_reads_the_same_margins():
    survey = weighted()
    found = survey.balance(TARGETS)
    pd.testing.assert_frame_equal(found.loc[:, :"target"], survey.balance().loc[:, :"target"])
    before = found.set_index(["variable", "level"])["before"]
    rents = HOMES["d"][HOMES["tenure"] == "rent"].sum() / HOMES["d"].sum()
    assert before["households(tenure)", "rent"] == pytest.approx(rents)


def test_totals_from_a_population_a_file_and_a_reference():
    on, survey = ["a", BY_REGION], Survey(DATA, weights="d")
    expected = survey.rake(TARGETS, on=on).weights()
    assert_close(survey.rake(Population(DATA, count="truth"), on=on).weights(), expected, 1e-9)
    rows = [("a", *pair) for pair in TARGETS["a"].items()]
    rows += [("region:numeric(income)", *pair) for pair in TARGETS[BY_REGION].items()]
    table = pd.DataFrame(rows, columns=["variable", "level", "target"])
    assert_close(survey.rake(table).weights(), expected, 1e-9)
    # The total in a domain is then known only as well as the reference knows it.
    reference = Survey(DATA, weights="truth")
    found = survey.rake(reference, on=on).total("income", by="region")["se"]
    assert_close(found, reference.total("income", by="region")["se"], 1e-7)


def test_one_member_answers_for_a_household():
    data = DATA.assign(tenure=DATA["tenure"].mask(DATA.duplicated("home")))
    assert_close(weighted(data, missing="keep").weights(), weighted().weights(), 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: weighted(DATA.assign(tenure=DATA["tenure"].shift(1).bfill())),
            r"members of \d+ households disagree on 'households\(tenure\)', as where 'home' is \d",
        ),
        (lambda: Survey(DATA).rake(TARGETS), "Name them with within="),
        (lambda: weighted(on="households(size)"), "no target counts the persons"),
        (
            lambda: weighted(targets=Population(DATA, count=None), on="households(size)"),
            "counts persons",
        ),
        (lambda: weighted(on=[("households(size)", "numeric(x)")]), "adds up one thing"),
        (lambda: weighted(targets={BY_REGION: {"N": 1, "S": np.inf}}), "finite numbers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
