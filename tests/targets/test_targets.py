"""Targets as users give them, and the matching of labels to them."""

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close, assert_margins, cells, population, sample

from fastew import ConvergenceError, FastewWarning, InputError, Population, Survey
from fastew._targets.targets import resolve


class TestTargetsThatUsersGetWrong:
    survey = Survey(sample())

    def test_unmatched_labels_are_listed_on_both_sides(self):
        with pytest.raises(InputError) as error:
            self.survey.rake({"wave": {"spring": 50, "autum": 50}})
        rows = (sample()["wave"] == "autumn").sum()
        assert f"'autumn' ({rows} rows; nearest: 'autum')" in str(error.value)
        assert "levels with no respondents are 'autum'" in str(error.value)

    def test_a_zero_target(self):
        data = sample()
        assert_margins(
            data, self.survey.rake({"b": {1: 30, 2: 10, 3: 0}}).weights(), {"b": {1: 30, 2: 10}}
        )
        with pytest.raises(
            InputError, match=r"'b' has levels whose target is zero.*2 \(\d+ rows\)"
        ):
            self.survey.rake({"b": {1: 30, 2: 0}})
        with pytest.warns(FastewWarning, match="Weight 0"):
            weights = Survey(data, missing="drop").rake({"b": {1: 30, 2: 0}}).weights()
        assert_close(weights, 30 * (data["b"] == 1) / (data["b"] == 1).sum(), 1e-12)

    @pytest.mark.parametrize("shares", [(49, 50), (51, 50), (0.49, 0.5), (0.51, 0.5)])
    def test_rounded_shares_are_rescaled(self, shares):
        with pytest.warns(FastewWarning, match="rescaled"):
            weights = self.survey.rake({"b": dict(zip((1, 2), shares, strict=True))}).weights()
        assert_margins(sample(), weights, {"b": {1: 400 * shares[0] / sum(shares)}})

    def test_totals_that_differ(self):
        with pytest.warns(FastewWarning, match="'wave' sum to 1,004, and were rescaled to 1,000"):
            raked = self.survey.rake(
                {"b": {1: 500, 2: 500}, "wave": {"spring": 502, "autumn": 502}}
            )
        assert_margins(sample(), raked.weights(), {"wave": {"spring": 500}})
        with pytest.raises(InputError, match="'wave' sums to 1,020 but 'b' to 1,000"):
            self.survey.rake({"b": {1: 500, 2: 500}, "wave": {"spring": 510, "autumn": 510}})

    def test_nested_margins_that_cannot_both_hold_fail_quickly(self):
        data = sample().assign(region=lambda t: t["c"].isin(["p", "q"]))
        targets = {"c": dict.fromkeys("pqrs", 25), "region": {True: 60, False: 40}}
        with pytest.raises(
            ConvergenceError,
            match=r"after 1?\d iterations.*of 'region' \(\d+ rows\).*against 160.*nested",
        ):
            Survey(data).rake(targets)
        with pytest.raises(ConvergenceError, match="miss their targets"):
            Survey(data).calibrate(targets)

    def test_a_structural_zero(self):
        data = sample().query("b == 1 or wave == 'spring'")
        with pytest.raises(ConvergenceError, match=r"worst level.*gap"):
            Survey(data).rake({"b": {1: 30, 2: 70}, "wave": {"spring": 50, "autumn": 50}})

    def test_too_few_iterations(self):
        with pytest.raises(ConvergenceError, match="raise max_iter from 1"):
            self.survey.rake(population(), on=["a", "b", "c"], max_iter=1)

    def test_total_rows_are_not_people(self):
        table = cells()
        grand = pd.DataFrame({"a": ["Total"], "n": [table["n"].sum()]})
        subtotals = table.groupby(["a", "b"], as_index=False)["n"].sum().assign(c="TOTAL")
        expected = self.survey.rake(population(), on="b").weights()
        for extra in (grand, subtotals, subtotals.assign(c="All"), pd.concat([grand, subtotals])):
            targets = Population(pd.concat([table, extra]), count="n")
            assert targets.size == table["n"].sum()
            assert_close(self.survey.rake(targets, on="b").weights(), expected, 1e-12)
        raked = self.survey.rake({"b": {1: 40, 2: 60, "Total": 100}})
        assert_margins(sample(), raked.weights(), {"b": {1: 160, 2: 240}})

    def test_loose_matching_never_merges_levels_that_the_targets_keep_apart(self):
        data = pd.DataFrame({"g": ["a", "A", "A", " b", "Cafe\u0301"]})
        targets = {"g": {"a": 10, "A": 40, "B": 7, "Caf\u00e9": 3}}
        survey = Survey(data).rake(targets)
        assert_close(survey.weights(), [10, 20, 20, 7, 3], 1e-12)
        assert "g: ' b' as 'B'" in survey.summary()
        with pytest.raises(InputError, match=r"'ab' is ambiguous.*'Ab', 'AB'"):
            Survey(pd.DataFrame({"g": ["ab", "AB"]})).rake({"g": {"Ab": 1, "AB": 2}})


class TestTargetsByGroup:
    survey = Survey(pd.DataFrame({"zone": list("AAAABBBB"), "sex": list("FFFMFMMM")}))

    def targets(self, women, men):
        sizes = {"A": (300, 200), "B": (30, 420), "C": (women, men)}
        return {zone: {"sex": dict(zip("FM", own, strict=True))} for zone, own in sizes.items()}

    def test_a_group_with_no_people_and_no_rows_is_passed_over(self):
        mapping = self.targets(0, 0)
        table = pd.DataFrame(
            [(zone, "sex", *pair) for zone, own in mapping.items() for pair in own["sex"].items()],
            columns=["zone", "variable", "level", "target"],
        )
        for targets in (mapping, table):
            for total in (None, {"A": 500, "B": 450, "C": 0}):
                weights = self.survey.rake(targets, by="zone", total=total).weights()
                assert_close(weights, [100, 100, 100, 200, 30, 140, 140, 140], 1e-12)

    def test_an_error_names_its_group(self):
        with pytest.raises(InputError, match="In the group 'C': The targets of 'sex' must be"):
            self.survey.rake(self.targets(-1, 5), by="zone")

    def test_a_group_with_no_rows_has_its_share_of_the_people(self):
        with pytest.raises(InputError, match="in 'C', which the targets put at 5% of the"):
            self.survey.rake(self.targets(20, 30), by="zone")
        shares = {zone: {"sex": {"F": 0.5, "M": 0.5}} for zone in "ABC"}
        with pytest.raises(InputError, match=r"in 'C'\. Merge"):
            self.survey.rake(shares, by="zone")
        with pytest.raises(InputError, match="put at 10% of the"):
            self.survey.rake(shares, by="zone", total={"A": 45, "B": 45, "C": 10})


def test_too_many_levels_are_refused():
    targets = {"a": dict.fromkeys(range(2_000_000), 1), "c": {"p": 2_000_000}}
    with pytest.raises(InputError, match="2,000,001 levels in all, over the limit of 2,000,000"):
        Survey(sample()).rake(targets)


@pytest.mark.slow
def test_too_many_levels_are_refused_among_the_chosen_margins():
    levels = dict.fromkeys(range(1_000_001), 1)
    everyone = Population(pd.DataFrame({"a": list(levels), "c": list(levels)}), count=None)
    for targets in (everyone, {"a": levels, "c": levels}):
        with pytest.raises(InputError, match="2,000,002 levels in all, over the limit"):
            Survey(sample()).rake(targets, on=["a", "c"])


def test_groups_that_list_the_same_levels_are_each_read_as_if_alone():
    groups = [
        {"a": {"x": 1, "y": 2, "All": 4, "z": 3}, ("b", "c"): {(1, "p"): 4, (0, "p"): 6}},
        {"a": {"x": 1, "y": 2, "All": 6, "z": 3}, ("b", "c"): {(1, "p"): 1, (0, "p"): 5}},
        {"a": {"x": 7}, ("b", "c"): {(True, "p"): 7, (False, "p"): 0}},
        {"a": {"x": "1,000"}, ("b", "c"): {(1, "p"): 1000.0, (0, "p"): -0.0}},
    ]

    def read(targets):
        return [
            repr([(table.sizes, table.variables) for table in each.count_tables])
            for each in resolve(targets, None, None, ("g",)).sets
        ]

    assert read(dict(enumerate(groups))) == [read({0: each})[0] for each in groups]


@pytest.mark.parametrize("sizes", [(-1, 2), (0, 0), (np.nan, 1), (np.inf, 1)])
def test_a_later_group_with_the_same_levels_has_its_sizes_checked(sizes):
    targets = {0: {"a": {"x": 1, "y": 2}}, 1: {"a": dict(zip("xy", sizes, strict=True))}}
    targets[1]["c"] = {"p": 3}  # or a group of zeros would be as good as not listed
    with pytest.raises(InputError, match="In the group 1: The targets of 'a' must be finite"):
        Survey(sample()).rake(targets, by="b")
