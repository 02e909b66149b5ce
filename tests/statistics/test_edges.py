"""The edges of inference: the smallest samples, the ends of ranges, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.samples import assert_close

from fastew import FastewWarning, InputError, Survey
from fastew._base.errors import collected_warnings
from fastew._inference.intervals import score_variances

RNG = np.random.default_rng(8)


def test_two_records_have_one_degree_of_freedom():
    found = Survey(pd.DataFrame({"z": [1.0, 3.0]}), small_sample=True).mean("z")
    assert_close(found["ci_high"], 2 + stats.t.ppf(0.975, 1), 1e-9)


def test_a_widened_interval_of_a_share_stops_at_one():
    rows = pd.DataFrame({"yes": np.arange(60) > 1, "w": np.where(np.arange(60) > 1, 1, 0.01)})
    for column in (rows["yes"], ~rows["yes"]):
        found = Survey(rows.assign(yes=column), weights="w", small_sample=True).mean("yes")
        assert 0 <= found["ci_low"].item() < found["ci_high"].item() <= 1


def test_a_difference_has_the_freedom_of_its_smaller_domain_even_if_that_varies_least():
    z = np.r_[RNG.normal(0, 1e-3, 4), RNG.normal(0, 9, 400)]
    rows = pd.DataFrame({"z": z, "g": np.repeat(["a", "b"], [4, 400])})
    found = Survey(rows, small_sample=True).difference("z", by="g").iloc[0]
    freedom = (1 / 4 + 1 / 400) ** 2 / (1 / 16 / 3 + 1 / 400**2 / 399)  # Welch's, at equal spreads
    assert_close((found.ci_high - found.estimate) / found.se, stats.t.ppf(0.975, freedom), 1e-6)


def test_records_taken_with_certainty_cost_no_freedom_however_heavy():
    z = RNG.normal(size=22)
    rows = pd.DataFrame({"z": z, "h": [0] * 20 + [1] * 2, "n": [1e6] * 20 + [2] * 2})
    survey = Survey(
        rows.assign(w=[1] * 20 + [500] * 2), weights="w", strata="h", fpc="n", small_sample=True
    )
    found = survey.total("z").iloc[0]
    assert (found.ci_high - found.estimate) / found.se < stats.t.ppf(0.975, 17)


def test_average_scales_a_domain_that_has_one_stratum_with_company():
    rows = pd.DataFrame({"h": [1, 1, 2, 3, 3], "g": list("aaabb"), "y": [1.0, 3, 5, 2, 9]})
    found = Survey(rows, strata="h", lonely_psu="average").total("y", by="g")
    assert_close(found["se"][0] ** 2, 2 * (1 - 3) ** 2, 1e-9)  # stratum 1 stands in for 2 as well


def test_average_scales_every_domain_alike_after_a_step():
    rows = pd.DataFrame({"h": [1, 1, 2, 3, 3], "g": list("aaabb"), "y": [1.0, 3, 5, 2, 9]})
    average, remove = (
        Survey(rows, strata="h", lonely_psu=way).rake({"g": {"a": 6, "b": 9}}).total("y", by="g")
        for way in ("average", "remove")
    )
    assert_close(average["se"] ** 2, 3 / 2 * remove["se"] ** 2, 1e-9)


def test_a_jackknife_leaves_no_lonely_psu_out():
    rows = pd.DataFrame({"h": [1, 1, 2, 2, 3], "y": [1.0, 3, 5, 2, 9]})
    assert Survey(rows, strata="h", lonely_psu="remove").replicates("jackknife").shape == (5, 4)


def test_a_lonely_unit_is_named_by_its_stage():
    rows = pd.DataFrame({"a": [1, 1, 2], "b": [1, 2, 3], "n": 9, "m": 9, "y": [1.0, 2, 4]})
    with pytest.raises(InputError, match="only one unit at stage 2"):
        Survey(rows, cluster=["a", "b"], fpc=["n", "m"]).mean("y")


@pytest.mark.parametrize("fpc", [0, -5, np.nan])
def test_an_fpc_must_be_a_size_or_a_fraction(fpc):
    with pytest.raises(InputError, match="fpc must be a population size or a fraction"):
        Survey(pd.DataFrame({"y": [1.0, 2], "n": fpc}), fpc="n")


@pytest.mark.parametrize("q", [-0.5, 1.5])
def test_a_quantile_is_of_a_share(q):
    with pytest.raises(InputError, match="between 0 and 1"):
        Survey(pd.DataFrame({"y": [1.0, 2]})).quantile("y", q)


def test_a_table_past_the_limit_is_not_tested():
    rows = pd.DataFrame({"a": np.arange(2500) % 50, "b": np.arange(2500) // 50})
    with pytest.raises(InputError, match="50 × 50"):
        Survey(rows).chi_square("a", "b")


def test_a_level_with_a_record_in_each_of_its_psus_is_sparse_and_not_clustered():
    rows = pd.DataFrame({"psu": np.arange(600) // 20, "b": RNG.choice(list("xy"), 600)})
    rows["a"] = np.where(np.isin(rows.index, [0, 20, 40, 60]), "rare", "usual")
    with collected_warnings() as said:
        Survey(rows, cluster="psu").chi_square("a", "b")
    assert "too sparse" in " ".join(said) and "too few PSUs" not in " ".join(said)


def test_the_first_level_may_be_named_as_the_reference():
    survey = Survey(pd.DataFrame({"y": RNG.normal(size=90), "g": list("abc") * 30}))
    named = survey.glm("y ~ g", family="linear", reference={"g": "a"})
    pd.testing.assert_frame_equal(named, survey.glm("y ~ g", family="linear"))


def test_a_table_has_a_median_when_some_rows_have_no_weight():
    rows = pd.DataFrame({"z": np.arange(102.0), "g": ["a"] * 101 + [None]})
    with pytest.warns(FastewWarning, match="missing"):
        survey = Survey(rows, missing="drop").rake({"g": {"a": 500}})
    assert survey.tables("z").frame.set_index("level")["estimate"]["Median"] == 50


@pytest.mark.parametrize(
    ("base", "effect"), [(160, 0.006 / (0.2 * 0.8 / 160)), (140, 0.006 / 0.004)]
)
def test_the_score_tests_design_effect_on_both_sides_of_fifteen_cases(base, effect):
    """With a pooled share of 0.1, it is over a simple sample's variance, or else the weights'."""
    shares, bases, unclustered = np.array([[0.0, 0.2], [base, base], [0.001, 0.003]])[..., None]
    found = score_variances(tuple(shares), tuple(bases), tuple(unclustered), np.array([0.006]), 1)
    assert_close(found, 0.1 * 0.9 * 2 / base * effect, 1e-12)


def test_counting_clusters_from_some_rows_changes_no_interval(force):
    size = 40_000
    rows = pd.DataFrame({"psu": np.arange(size) // 5, "g": RNG.integers(0, 2, size)})
    rows = rows.assign(z=RNG.normal(size=size), w=RNG.random(size) + 1)

    def intervals():
        survey = Survey(rows, weights="w", cluster="psu")
        return survey.tables("g", banner="g").frame, survey.mean("z", by="g")

    force(clusters="counted")
    expected = intervals()
    force(clusters="previewed")
    for found, known in zip(intervals(), expected, strict=True):
        pd.testing.assert_frame_equal(found, known)
