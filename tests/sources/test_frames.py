"""Every kind of frame in memory."""

import polars as pl
import pyarrow as pa
import pytest
from support.samples import assert_close, cells, chain, sample

import fastew


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda t: pl.from_pandas(t).cast({"a": pl.Categorical, "c": pl.Enum(list("srqp"))}),
        pa.Table.from_pandas,
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(object).set_axis(["same"] * len(t)),
    ],
)
def test_every_kind_of_frame_gives_the_same_results_and_comes_back(convert):
    data = sample().assign(x=lambda t: t["x"].mask(t.index < 9), y=lambda t: t["y"] == 1)
    expected, frame = chain(data, weights="d"), convert(data)
    survey = chain(frame, fastew.Population(pl.from_pandas(cells()), count="n"), weights="d")
    attached = survey.attach("w", "sample")
    assert type(attached) is type(frame)
    assert_close(attached["w"].to_numpy(), expected.weights("sample"), 1e-9)
    assert_close(*(s.mean(["x", "opinion"], by="a")["se"] for s in (survey, expected)), 1e-9)
