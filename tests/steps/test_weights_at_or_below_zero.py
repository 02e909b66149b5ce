"""Linear calibration can leave weights at or below 0, and they must stay usable."""

import duckdb
import numpy as np
import pytest
from support import naive
from support.samples import assert_close, population, sample

from fastew import FastewWarning, InputError, Survey

DATA, TARGETS = sample(), {"numeric(x)": {"mean": 2.6}}
FLOORED = Survey(DATA).calibrate(TARGETS, bounds=(0, None))
SIGNED = Survey(DATA).calibrate(TARGETS).attach("w")


@pytest.mark.parametrize("frame", [SIGNED, duckdb.connect().from_df(SIGNED)])
def test_negative_weights_can_be_read_back(frame):
    count, w, z = (SIGNED["w"] < 0).sum(), SIGNED["w"], SIGNED["z"]
    with pytest.warns(FastewWarning, match=f"'w' is negative in {count} rows"):
        survey = Survey(frame, weights="w")
    mean = np.average(z, weights=w)
    se = naive.design_covariance((w * (z - mean) / w.sum()).to_numpy()) ** 0.5
    assert_close(survey.mean("z")[["estimate", "se"]], [mean, se.item()], 1e-10)
    assert survey.summary().steps["nonpositive"].item() == count / len(DATA)
    with pytest.raises(InputError, match=rf"{count} rows have a negative one. Call positive"):
        survey.rake(population(), on="a")
    for mended in (survey.positive().rake(population(), on="a"), survey.trim(lower=0.1)):
        assert mended.summary().steps["min_weight"].iloc[-1] > 0


@pytest.mark.parametrize("codes", [[-9.0], [-9.0, -8.0], [-1.0]])
def test_a_code_for_a_missing_weight_is_still_refused(codes):
    data = DATA.assign(d=[*codes, *DATA["d"][len(codes) :]])
    with pytest.raises(InputError, match="out of range"):
        Survey(data, weights="d")


@pytest.mark.parametrize(
    "job",
    [
        lambda s: s.quantile("z", [0, 0.3, 0.5, 1]),
        lambda s: s.glm("y ~ z", family="logistic"),
        lambda s: s.rake(population(), on=["a", "b"]).mean("z"),
        lambda s: s.nonresponse("responded", by="a").mean("z"),
        lambda s: s.nonresponse("responded", model="~ a").mean("z"),
        lambda s: s.equivalent("y ~ a + b", population()).model.estimate(),
    ],
)
def test_weights_of_zero_from_a_bound_act_as_those_of_a_file(job):
    assert (FLOORED.weights() == 0).sum() > 10
    from_file = Survey(FLOORED.attach("w"), weights="w")
    assert_close(job(FLOORED)["estimate"], job(from_file)["estimate"], 1e-9)
    assert job(FLOORED)["se"].max() > 0
