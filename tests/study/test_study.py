"""The simulations. Their full runs are in the docs; these are short ones."""

import numpy as np
import pandas as pd
import pytest
from support.samples import chain, sample
from typer.testing import CliRunner

from fastew import study
from fastew._cli.app import app
from fastew.study import _clusters, _small_areas
from fastew.study._frequency_source import FrequencySource


@pytest.mark.slow
def test_the_generator_is_seeded_and_follows_the_published_design():
    births = study.simulate_population(400_000, seed=3)
    pd.testing.assert_frame_equal(births, study.simulate_population(400_000, seed=3))
    assert births["probability"].mean() == pytest.approx(0.372691, abs=0.002)
    assert (births["city"] == 16).mean() == pytest.approx(0.186, abs=0.002)
    cells = study.population_cells()
    assert np.average(cells["probability"], weights=cells["n"]) == pytest.approx(
        0.372691, abs=0.001
    )
    unmarried = 0.398 * 0.73 / (0.398 * 0.73 + 0.602 * 0.27)
    drawn = study.draw_sample(births, 8000, seed=1)
    for rows in (drawn, study.simulate_respondents(8000, seed=1)):
        assert (rows["mar"] == 0).mean() == pytest.approx(unmarried, abs=0.02)
    assert drawn["true_weight"].sum() == pytest.approx(400_000, rel=0.06)
    assert drawn["responded"].mean() == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("base", [None, "d"])
def test_counts_give_the_results_of_their_records(base):
    data = sample(3000).assign(d=lambda t: t["d"].round(-1) + 5)[["a", "b", "c", "y", "d"]]
    counted = FrequencySource(data.value_counts().reset_index(), "count")
    found, expected = (chain(each, weights=base).mean("y").iloc[0, 2:] for each in (counted, data))
    np.testing.assert_allclose(found.astype(float), expected.astype(float), rtol=1e-10)


@pytest.mark.slow
def test_the_whole_chain_covers_under_cluster_sampling():
    table = _clusters.run(400, 1, lambda done: None).set_index("variance")
    assert 0.93 <= table.loc["whole chain", "coverage"] <= 0.97
    assert table.loc["weights as fixed", "mean_se"] > 1.4 * table.loc["weights as fixed", "rmse"]


@pytest.mark.slow
def test_pooling_wins_in_small_areas():
    table = _small_areas.run(50, 1, lambda done: None).set_index("method")
    assert table["rmse"].idxmin() == "pooled"
    assert 0.92 <= table.loc["pooled", "coverage"] <= 0.97


@pytest.mark.slow
def test_the_command_writes_every_table_and_figure(tmp_path):
    result = CliRunner().invoke(
        app, ["study", "--replications", "16", "--extended", "2", "-o", str(tmp_path)]
    )
    assert result.exit_code == 0, result.output
    assert (len(list(tmp_path.glob("*.csv"))), len(list(tmp_path.glob("*.png")))) == (12, 7)
    bias = pd.read_csv(tmp_path / "bias.csv", index_col="method")
    # Three standard errors of a mean of 16, which the published design weights' 0.3515 misses.
    unbiased = pytest.approx(0.3727, abs=3 * 0.0126 / 16**0.5)
    assert bias.loc["model estimate", "mean"] == unbiased
    assert bias.loc["design", "mean"] != unbiased
    assert bias.loc["unweighted", "bias"] < -0.03
