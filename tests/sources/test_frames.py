"""Every kind of frame in memory."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from support.samples import assert_close, cells, chain, sample

import fastew
from fastew import FastewWarning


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


@pytest.mark.parametrize(
    "column",
    [
        pc.dictionary_encode(pa.array(["a", None, "b", "a"]), null_encoding="encode"),
        pa.array([1.0, float("nan"), 2.0, 1.0]).dictionary_encode(),
        pa.DictionaryArray.from_arrays([0, None, 2, 1], ["a", "a", "b"]),
    ],
)
def test_a_dictionary_may_hold_nulls_and_repeats(column):
    with pytest.warns(FastewWarning, match="missing in 1 row"):
        found = fastew.Survey(pa.table({"g": column, "y": [1.0, 2, 3, 4]})).mean("y", by="g")
    assert found["estimate"].tolist() == [2.5, 3]


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame({"y": pl.Series([1, 2, 2, 1], dtype=pl.Int128)}),
        pa.table({"y": pa.array([1, 2, 2, 1], pa.decimal32(5, 2))}),
        pa.table({"y": pc.run_end_encode(pa.array([1.0, 2, 2, 1]))}),
        pa.table({"y": np.array([1, 2, 2, 1], np.float16)}),
        pd.DataFrame({"g": 0}, pd.Index([1, 2, 2, 1], name="y")),
    ],
)
def test_every_kind_of_number(frame):
    assert fastew.Survey(frame).mean("y")["estimate"].item() == 1.5
