"""Adjustment for nonresponse."""

import pytest
from support.samples import assert_close, population, sample

from fastew import InputError, Survey


def test_nonresponse_divides_by_the_weighted_response_rate():
    data = sample()
    data.loc[~data["responded"], ["y", "c"]] = None
    classes = [data["a"], data["b"]]
    rate = (data["d"] * data["responded"]).groupby(classes).transform("sum") / data["d"].groupby(
        classes
    ).transform("sum")
    survey = Survey(data, weights="d").nonresponse("responded", by=["a", "b"])
    assert_close(survey.weights(), data["d"] * data["responded"] / rate, 1e-12)
    modelled = survey.equivalent("y ~ a + c", population())
    assert modelled.mean("y")["n"].item() == data["responded"].sum()
    with pytest.raises(InputError, match="Nobody responded in 'x' of 'a'"):
        Survey(data.assign(responded=data["a"] != "x")).nonresponse("responded", by="a")
