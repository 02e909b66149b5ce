"""Replicates that are solved together, against each one weighted as a survey."""

import numpy as np
import pandas as pd
import pytest
from support.replicates import COUNT, errors, published, with_columns
from support.samples import assert_close, chain, households, population, sample

from fastew import FastewWarning, Population, Replicates, Survey
from fastew._kernels.methods import forcing

HOMES = with_columns(households(120), unit="home")
HOMES["gappy"] = HOMES["a"].where(HOMES.index % 11 > 0)
CENSUS = Population(HOMES.assign(gappy=HOMES["a"]), count="truth")
WEIGHTINGS = {
    "rake": lambda s: s.rake(CENSUS, on=["a", "c"]),
    "linear": lambda s: s.calibrate(CENSUS, on=["a", "numeric(x)"], method="linear"),
    "logit": lambda s: s.calibrate(CENSUS, on=["a", "c"], method="logit", ratio_bounds=(0.5, 2)),
    "ratio bounds": lambda s: s.calibrate(CENSUS, on=["a", "c"], ratio_bounds=(0.6, 1.9)),
    "households": lambda s: s.rake(CENSUS, on=["a", "b"], within="home"),
    "groups": lambda s: s.rake(CENSUS, on=["a", "b"], by="region").rake(CENSUS, on="c"),
    "kept": lambda s: s.rake(CENSUS, on=["gappy", "c"]),
    "imputed": lambda s: s.rake(CENSUS, on=["gappy", "c"]),
}


@pytest.mark.filterwarnings("ignore::fastew.FastewWarning")
@pytest.mark.parametrize("name", WEIGHTINGS)
def test_each_replicate_of_a_batch_is_the_calibration_of_its_column(name):
    weigh = WEIGHTINGS[name]
    options = {"missing": {"kept": "keep", "imputed": "impute"}.get(name, "error")}
    expected = [weigh(Survey(HOMES, weights=f"r{at}", **options)).weights() for at in range(COUNT)]
    for way in ("batch", "single"):
        with forcing(replicates=way):
            assert_close(weigh(published(HOMES, **options)).replicates().T, expected, 1e-8)


def test_bounds_on_weights_hold_in_a_batch_as_in_each_replicate():
    survey = published(HOMES).rake(CENSUS, on=["a", "c"], bounds=(0.2, 1.7)).trim(upper=1.6)
    with forcing(replicates="single"):
        expected = survey.replicates()
    with forcing(replicates="batch"):
        assert_close(survey.replicates(), expected, 1e-9)


def test_a_replicate_that_fails_leaves_the_rest_of_its_batch():
    data = with_columns(sample())
    data["r1"] *= data["c"] != "q"  # fails in the second step
    data["r4"] *= data["a"] != "z"  # and this in the first

    def weigh(survey):
        return survey.rake(population(), on=["a", "b"]).rake(population(), on="c")

    expected = [weigh(Survey(data, weights=f"r{at}")).weights() for at in (0, 2, 3, 5)]
    for way in ("batch", "single"):
        with forcing(replicates=way), pytest.warns(FastewWarning, match="2 of 6.*'q' of 'c'"):
            assert_close(weigh(published(data)).replicates().T, expected, 1e-9)


@pytest.mark.parametrize("way", ["table", "records"])
@pytest.mark.parametrize("kind", [np.int16, np.uint8, np.float32, float])
def test_a_statistic_of_records_follows_a_chain_with_values(way, kind):
    data = with_columns(sample(300))
    names = [f"r{at}" for at in range(COUNT)]
    data[names] = data[names].clip(1, 200).astype(kind)
    full, *others = (
        chain(data, weights=name).mean("z", by="wave")["estimate"] for name in ["d", *names]
    )
    survey = chain(data, weights="d", replicates=Replicates(names, "brr"))
    with forcing(replicate_sums=way, rows="records"):
        assert_close(survey.mean("z", by="wave")["se"], errors(full.to_numpy(), others), 1e-8)


def test_quantiles_are_the_same_by_either_sum():
    survey = published(with_columns(sample(600))).rake(population(), on=["b", "c"])
    found = []
    for way in ("table", "records"):
        with forcing(replicate_sums=way):
            found.append(survey.quantile("z", [0.3, 0.5], by="a"))
    pd.testing.assert_frame_equal(*found, rtol=1e-12)
