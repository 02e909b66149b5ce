"""Estimates and their frames. Their standard errors are in test_derivatives."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from support import naive
from support.samples import assert_close, chain, sample

from fastew import FastewWarning, Survey

COLUMNS = ["variable", "level", "estimate", "se", "ci_low", "ci_high", "n", "ess"]


def test_the_frame_of_means():
    data = sample()
    data.loc[::7, ["z", "opinion"]] = None
    survey = chain(data)
    found = survey.mean(["z", "opinion"], by=["wave", "b"], confidence=0.9)
    assert found.columns.tolist() == ["wave", "b", *COLUMNS]
    assert len(found) == 4 + 4 * 3
    for row in found.itertuples():
        own = data.assign(w=survey.weights()).query("wave == @row.wave and b == @row.b").dropna()
        outcome = own["z"] if row.level is None else own["opinion"] == row.level
        assert row.estimate == pytest.approx(np.average(outcome, weights=own["w"]), rel=1e-12)
        assert row.ci_high - row.estimate == pytest.approx(1.6448536269514722 * row.se)
        assert (row.n, row.ess) == (
            len(own),
            pytest.approx(own["w"].sum() ** 2 / (own["w"] ** 2).sum()),
        )


def test_a_raked_margin_has_no_variance():
    assert chain(sample()).mean("a")["se"].max() < 1e-10


def test_domains_with_no_label_or_no_outcome():
    data = sample()
    data.loc[:2, "wave"], data.loc[data["a"] == "x", "z"] = None, np.nan
    with pytest.warns(FastewWarning, match="'wave' is missing in 3 rows"):
        assert Survey(data).mean("x", by="wave")["n"].sum() == 397
    found = Survey(data).mean("z", by="a")
    assert found["estimate"].isna().tolist() == found["se"].isna().tolist() == [True, False, False]
    assert Survey(data.rename(columns={"a": "level"})).mean("x", by="level")[
        "by_level"
    ].tolist() == ["x", "y", "z"]


def test_logit_intervals_stay_inside_the_unit_interval():
    data = pd.DataFrame({"g": np.repeat([0, 1, 2], 20), "y": [0] * 20 + [1] + [0] * 19 + [1] * 20})
    assert Survey(data).mean("y", by="g")["ci_low"].min() < 0
    found = Survey(data).mean("y", by="g", interval="logit")
    wilson = binomtest(0, 20).proportion_ci(method="wilson").high
    assert_close(found["ci_high"][[0, 2]], [wilson, 1], 1e-12)
    assert_close(found["ci_low"][[0, 2]], [0, 1 - wilson], 1e-12)
    assert 0 < found["ci_low"][1] < 0.05 < found["ci_high"][1] < 1


def test_quantiles_by_domain():
    data = sample()
    survey = chain(data)
    found = survey.quantile("x", [0, 0.3, 0.5, 1], by="a")
    for row in found.itertuples():
        own = data["a"] == row.a
        assert row.estimate == np.quantile(
            data["x"][own], row.level, weights=survey.weights()[own], method="inverted_cdf"
        )
    middle = found.query("level == 0.5")
    assert middle["estimate"].between(middle["ci_low"], middle["ci_high"]).all()


def test_a_simple_random_sample_has_a_design_effect_of_one():
    survey = Survey(sample().assign(d=10, size=4000), weights="d", fpc="size")
    assert_close(survey.mean(["z", "opinion"], deff=True)["deff"], np.ones(4), 1e-12)
    assert_close(survey.total("z", deff="replace")["deff"], 0.9, 1e-12)


def test_a_lonely_psu_can_be_centred_on_the_mean_psu_total():
    data = sample().assign(stratum=lambda t: t["stratum"].mask(t.index == 0, 9))
    u, rest = data["d"] * data["z"], data["stratum"] != 9
    expected = (
        naive.design_covariance(u[rest].to_numpy(), data["stratum"][rest]) + (u[0] - u.mean()) ** 2
    )
    survey = Survey(data, weights="d", strata="stratum", lonely_psu="adjust")
    assert_close(survey.total("z")["se"] ** 2, expected, 1e-10)
