"""Files of many batches."""

import gzip
import tracemalloc

import pandas as pd
import pytest
from support.samples import assert_close, chain, sample

from fastew import FastewWarning, File, InputError, Survey


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_files_are_streamed_in_order(suffix, tmp_path):
    data = sample(5100)[["a", "b", "c", "y", "d"]].assign(id=range(5100))
    data.loc[::10, "a"] = None
    for at in range(3):
        getattr(data[at * 1700 : (at + 1) * 1700], f"to_{suffix}")(
            tmp_path / f"{at}.{suffix}", index=False
        )
    with pytest.warns(FastewWarning, match="510 rows"):
        survey, expected = (
            chain(each, weights="d", missing="drop")
            for each in (File(tmp_path / f"?.{suffix}", memory_limit="300MB"), data)
        )
    batches = []
    survey.write(tmp_path / f"out.{suffix}", progress=batches.append)
    written = getattr(pd, f"read_{suffix}")(tmp_path / f"out.{suffix}")
    pd.testing.assert_frame_equal(written[data.columns], data)
    assert_close(written["weight"], expected.weights(), 1e-10)
    assert sum(batches) == len(data) > max(batches)
    (tmp_path / f"2.{suffix}").write_bytes((tmp_path / f"1.{suffix}").read_bytes())
    with pytest.raises(InputError, match="data have changed"):
        survey.write(tmp_path / f"out.{suffix}")
    pd.testing.assert_frame_equal(
        getattr(pd, f"read_{suffix}")(tmp_path / f"out.{suffix}"), written
    )


def test_a_file_that_expands_hugely_takes_little_memory(way, force):
    force(files="loaded")  # in blocks of the usual size
    file = File("t.csv.gz", memory_limit="300MB" if way == "streamed" else None)
    with gzip.open("t.csv.gz", "wb", 1) as stream:
        stream.write(b"g,t\n")
        for _ in range(100):
            stream.write((b"1," + b"a" * 997 + b"\n") * 1000)
    Survey(file).rake({"g": {1: 5}})  # loads the kernels
    tracemalloc.start()
    rows = len(Survey(file).rake({"g": {1: 5}}).weights())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows, peak < 50e6) == (100_000, True)  # half of what it holds
