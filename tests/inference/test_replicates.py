"""Bootstrap and jackknife replicates."""

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close, chain, population, sample

from fastew import ConvergenceError, FastewWarning, Survey


class TestReplicates:
    design = {"weights": "d", "strata": "stratum", "cluster": "psu"}  # noqa: RUF012

    def test_each_jackknife_replicate_is_the_chain_without_one_psu(self):
        data = sample(800)
        columns = chain(data, **self.design).replicates("jackknife")
        assert columns.shape == (800, 20)
        for column, (stratum, psu) in zip(columns.T, np.ndindex(4, 5), strict=True):
            inside = data["stratum"] == stratum
            d = data["d"] * np.where(inside, 1.25 * (data["psu"] != psu), 1)
            assert_close(column, chain(data.assign(d=d), weights="d").weights(), 1e-9)

    def test_the_bootstrap_draws_one_psu_fewer_than_each_stratum_has(self):
        data = sample()
        columns = Survey(data, **self.design).replicates("bootstrap", count=30, seed=5)
        draws = pd.DataFrame(columns / data[["d"]].to_numpy() * 4 / 5).groupby(
            [data["stratum"], data["psu"]]
        )
        assert_close(draws.min(), draws.max().round(), 1e-12)
        assert_close(draws.min().groupby(level=0).sum(), np.full((4, 30), 4), 1e-12)
        again = Survey(data, **self.design).replicates
        assert (again("bootstrap", count=30, seed=5) == columns).all()
        assert (again("bootstrap", count=30, seed=6) != columns).any()

    @pytest.mark.parametrize(
        "options", [{"method": "jackknife"}, {"method": "bootstrap", "count": 40, "seed": 1}]
    )
    def test_estimates_use_the_same_replicates_as_the_array(self, options):
        data = sample(800)
        survey = chain(data, **self.design).trim(upper=2.5)
        means = np.array([np.average(data["z"], weights=w) for w in survey.replicates(**options).T])
        found = survey.with_replicates(**options).mean("z")
        expected = survey.replicate_scales(**options) @ (means - found["estimate"].item()) ** 2
        assert_close(found["se"] ** 2, expected, 1e-9)

    @pytest.mark.parametrize(
        "design", [{}, {"strata": "stratum", "fpc": "f"}, {"cluster": "many", "weights": "d"}]
    )
    @pytest.mark.slow
    def test_the_bootstrap_agrees_with_linearisation(self, design):
        data = sample(3000).assign(f=0.4, many=np.arange(3000) // 10)
        survey = chain(data, **design)
        replicated = survey.with_replicates("bootstrap", count=400, seed=2)
        for statistic in (
            lambda s: s.mean("z", by="b"),
            lambda s: s.ratio("x", "z"),
            lambda s: s.glm("z ~ wave", family="linear"),
            lambda s: s.difference("y", by="wave"),
            lambda s: s.model.estimate(),
        ):
            np.testing.assert_allclose(
                statistic(replicated)["se"], statistic(survey)["se"], rtol=0.12
            )

    @pytest.mark.filterwarnings("ignore:One respondent stands for")
    def test_failed_replicates_are_counted(self):
        data = sample(200)
        data = data[(data["a"] != "x") | ~data["a"].duplicated()]
        survey = Survey(data).rake(population(), on="a")
        with pytest.warns(FastewWarning, match=f"1 of {len(data)} replicates failed.*'x' of 'a'"):
            assert survey.replicates("jackknife").shape == (len(data), len(data) - 1)
        with pytest.warns(FastewWarning, match=r"\d+ of 50 replicates failed"):
            assert np.isfinite(
                survey.with_replicates("bootstrap", count=50, seed=1).mean("z")["se"]
            ).all()
        lonely = pd.DataFrame({"g": [*range(8), 0]})
        with pytest.raises(ConvergenceError, match="too many for a standard error"):
            Survey(lonely).rake({"g": dict.fromkeys(range(8), 5)}).replicates("jackknife")


@pytest.mark.parametrize("method", ["bootstrap", "jackknife"])
def test_a_census_has_no_variance(method):
    survey = Survey(sample().assign(f=1), fpc="f")
    assert survey.mean("z")["se"].item() == 0
    assert survey.with_replicates(method).mean("z")["se"].item() < 1e-12
