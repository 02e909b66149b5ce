"""Every type of column, from every format to every format, read back by another library."""

import csv
import datetime
import json
from decimal import Decimal
from pathlib import Path

import datafusion
import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from support.samples import chain, sample

from fastew import File, InputError, Survey
from fastew._base.errors import collected_warnings

ROWS = 40


def columns(seed):
    """Random values of each type, with a fifth of them missing."""
    rng = np.random.default_rng(seed)

    def column(values, kind=None):
        return pa.array(np.asarray(values), mask=np.arange(ROWS) % 5 == seed % 5).cast(
            kind or pa.array(np.asarray(values)).type
        )

    def integers(high, low=0):
        return rng.integers(low, high, ROWS)

    words = ["é 東", "a,b", 'say "x"', "007", "=1+1", "two\nlines", "NA", "2,10", "<r>x</r>"]
    found = {
        "small": column(integers(100, -100), pa.int8()),
        "wide": column(integers(2**63 - 1, 2**62)),
        "unsigned": column(integers(2**32), pa.uint32()),
        "real": column(rng.normal(size=ROWS) * 10.0 ** integers(12, -12)),
        "single": column(integers(1000) / 10).cast(pa.float32(), safe=False),
        "far": column(
            np.append(integers(2_932_896, -100_000)[2:], [2_932_896] * 2).astype("i4"), pa.date32()
        ),
        "far_at": column(integers(2_932_896 * 86_400_000, -(10**12)), pa.timestamp("ms")),
        "early": column(integers(-200_000, -719_000).astype("i4"), pa.date32()),
        "month": pa.array(pd.PeriodIndex.from_ordinals(integers(900), freq="M").array),
        "quarter": pa.array(pd.PeriodIndex.from_ordinals(integers(300), freq="Q").array),
        "money": column([f"{x / 100:.2f}" for x in integers(10**6)], pa.decimal128(9, 2)),
        "exact": column([f"{x}.{x}" for x in integers(10**12, 10**11)], pa.decimal128(24, 12)),
        "flag": column(rng.random(ROWS) < 0.5),
        "text": column(rng.choice(words, ROWS)),
        "scale": pa.DictionaryArray.from_arrays(
            column(integers(2), pa.int8()), ["low", "high", "unused"], ordered=True
        ),
        "day": column(integers(20_000, -20_000).astype("i4"), pa.date32()),
        "clock": column(integers(86_400).astype("i4") * 1000, pa.time32("ms")),
        "zoned": column(integers(2 * 10**9) * 1000, pa.timestamp("ms", "Asia/Kolkata")),
        "nothing": pa.nulls(ROWS, pa.float64()),
    }
    for unit, ticks in {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}.items():
        found[f"at_{unit}"] = column(integers(2 * 10**9 * ticks), pa.timestamp(unit))
        found[f"took_{unit}"] = column(integers(200_000 * ticks, -100 * ticks), pa.duration(unit))
    return pa.table({"id": range(1, ROWS + 1), **found})


def meaning(value, kind):
    """A value that any reader returned, as what it says in a column that had this type."""
    if value is None or value == "" or pd.isna(value):
        return None
    if pa.types.is_boolean(kind):
        return str(value).lower() in ("true", "1", "1.0")
    if kind == pa.float32():
        return float(
            f"{value:.6}"
            if isinstance(value, float) and value == float(np.float32(value))
            else value
        )
    if pa.types.is_floating(kind):
        return float(value)
    if isinstance(kind, pa.ExtensionType):
        return (
            pd.Period(ordinal=value, freq=kind.freq) if isinstance(value, int) else pd.Period(value)
        )
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return Decimal(str(value))
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return pd.Timestamp(value)
    if pa.types.is_temporal(kind):
        if isinstance(value, datetime.timedelta):
            return pd.Timedelta(value)
        return pd.Timedelta(str(value).lstrip("-")) * (-1 if str(value)[0] == "-" else 1)
    return value


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream, delimiter="\t" if path.endswith("tsv") else ",")
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def read_excel(path):
    header, *rows = openpyxl.load_workbook(path).active.rows
    assert all(cell.data_type != "f" for row in rows for cell in row)
    return {name.value: [row[at].value for row in rows] for at, name in enumerate(header)}


def read_spss(path):
    """The stored numbers, with times worked out here."""
    frame, about = pyreadstat.read_sav(path, disable_datetime_conversion=True)
    found = frame.to_dict("list")
    for name, shown in about.original_variable_types.items():
        if "DATE" in shown or "TIME" in shown:
            start = datetime.datetime(1582, 10, 14) if "DATE" in shown else datetime.timedelta()
            found[name] = [
                None if x != x else start + datetime.timedelta(milliseconds=round(x * 1000))
                for x in found[name]
            ]
    return found


def read_arrow(frame):
    return {
        name: column.to_pylist()
        for name, column in zip(frame.column_names, frame.columns, strict=True)
    }


READERS = {
    "csv": read_csv,
    "tsv": read_csv,
    "xlsx": read_excel,
    "parquet": lambda path: read_arrow(pl.read_parquet(path).to_arrow()),
    "feather": lambda path: read_arrow(pl.read_ipc(Path(path).read_bytes()).to_arrow()),
    "sav": read_spss,
    "zsav": read_spss,
    "dta": lambda path: pd.read_stata(path).to_dict("list"),
}
FRAMES = {
    "arrow": lambda table: table,
    "pandas": lambda table: table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
    "polars": pl.from_arrow,
}


@pytest.mark.parametrize("output", READERS)
@pytest.mark.parametrize("source", [*FRAMES, *READERS])
@pytest.mark.slow
def test_values_survive(source, output):
    table = columns(seed=len(source) + 5 * len(output))
    with collected_warnings():
        data = FRAMES[source](table) if source in FRAMES else f"in.{source}"
        if source in READERS:
            Survey(table).write(data, name="first")
        Survey(data, weights="id").write(f"out.{output}")
    found = READERS[output](f"out.{output}")
    assert list(map(float, found["weight"])) == list(range(1, ROWS + 1))
    if output == "parquet":
        for read in (pq.read_table, duckdb.read_parquet, datafusion.SessionContext().read_parquet):
            assert pa.table(read("out.parquet")).shape == (ROWS, len(found))
    for name, kind in zip(table.column_names, table.schema.types, strict=True):
        expected = [meaning(value, kind) for value in table[name].to_pylist()]
        assert [meaning(value, kind) for value in found[name]] == expected, name


@pytest.mark.parametrize("compression", ["zstd", "none"])
@pytest.mark.parametrize("options", [{}, {"memory_limit": "1GB"}])
def test_parquet_keeps_its_schema_metadata_and_compression(options, compression):
    spark = json.dumps(
        {
            "type": "struct",
            "fields": [{"name": name} for name in [*columns(0).column_names, "ID", "list"]],
        }
    )
    table = columns(0).append_column("ID", [range(ROWS)]).append_column("list", [[[1, 2]] * ROWS])
    table = table.replace_schema_metadata(
        {"note": "kept", "codebook": "{}", "org.apache.spark.sql.parquet.row.metadata": spark}
    )
    pq.write_table(table, "t.parquet", compression=compression, row_group_size=15)
    before = pq.read_table("t.parquet")
    Survey(File("t.parquet", **options)).write("t.parquet")
    after = pq.read_table("t.parquet")
    assert after.drop_columns("weight").equals(before)
    assert [after.schema.metadata[key] for key in (b"note", b"codebook")] == [b"kept", b"{}"]
    assert b'"weight"' in after.schema.metadata[b"org.apache.spark.sql.parquet.row.metadata"]
    group = pq.read_metadata("t.parquet").row_group(0)
    assert {group.column(at).compression for at in range(group.num_columns)} == {
        compression.upper().replace("NONE", "UNCOMPRESSED")
    }


@pytest.mark.slow
def test_a_memory_limit_shows_in_no_result_and_no_output():
    data = sample(3000).assign(
        opinion=lambda t: pd.Categorical(t["opinion"], ["unsure", "for", "against"], ordered=True)
    )
    for suffix in ("csv", "parquet"):
        getattr(data, f"to_{suffix}")(f"in.{suffix}", index=False)
        found = []
        for limit in (None, "100MB"):
            survey = chain(File(f"in.{suffix}", memory_limit=limit), weights="d", cluster="psu")
            survey.write(f"out.{suffix}")
            frames = [
                survey.mean(["z", "opinion"], by="a"),
                survey.quantile("x", 0.5),
                survey.glm("z ~ x", family="linear"),
            ]
            found.append(
                (
                    Path(f"out.{suffix}").read_bytes(),
                    survey.weights().tobytes(),
                    pd.concat(frames).to_json(orient="values", double_precision=15),
                )
            )
        assert found[0] == found[1]
    assert survey.mean("opinion")["level"].tolist() == ["unsure", "for", "against"]


@pytest.mark.parametrize("output", READERS)
def test_what_pandas_can_hold_is_written_or_named(output):
    index = pd.Index([101, 205, 307], name="respondent")
    odd = {
        "band": pd.cut([1, 2, 3], [0, 2, 4]),
        "mixed": [1, "x", None],
        "sparse": pd.arrays.SparseArray([0, 0, 2]),
        "huge": [2**70, 2**60 + 1, None],
        "lists": [list(range(2000)), [], None],
    }
    Survey(pd.DataFrame(odd, index)).write(f"out.{output}")
    found = READERS[output](f"out.{output}")
    assert list(map(float, found["respondent"])) == [101, 205, 307]
    assert [str(found[name][1]) for name in ("band", "mixed", "huge")] == [
        "(0, 2]",
        "x",
        str(2**60 + 1),
    ]
    assert str(found["lists"][0]) == str(list(range(2000)))


@pytest.mark.parametrize(
    ("output", "name", "values"),
    [
        *[(output, "raw", [b"\xff"]) for output in ("csv", "sav", "dta", "xlsx")],
        *[(output, "x", [np.inf]) for output in ("sav", "dta", "xlsx")],
        *[(output, "essay", ["a" * 40_000]) for output in ("sav", "xlsx")],
        *[(output, "zero", ["a\0b"]) for output in ("sav", "dta")],
        *[("sav", name, [1]) for name in ("by", "G", "two words", "x" * 65)],
        *[("dta", name, [1]) for name in ("if", "1st", "x" * 33)],
    ],
)
def test_what_a_format_cannot_hold_is_named(output, name, values):
    with pytest.raises(InputError, match=f"cannot hold the column '{name}'"):
        Survey(pa.table({name: values, "g": [1]})).write(f"out.{output}")
    assert not list(Path().iterdir())


@pytest.mark.parametrize("writer", ["duckdb", "polars", "arrow"])
def test_parquet_from_any_writer_is_read_by_every_reader(writer):
    table = (
        columns(1)
        .select(["id", "real", "text", "day"])
        .append_column("nested", [[{"a": [1]}] * ROWS])
    )
    for part in "12":
        if writer == "duckdb":
            duckdb.from_arrow(table).write_parquet(f"{part}.parquet")
        elif writer == "polars":
            pl.from_arrow(table).write_parquet(f"{part}.parquet", row_group_size=7)
        else:
            pq.write_table(
                table, f"{part}.parquet", 2, write_page_index=True, data_page_version="2.0"
            )
    Survey("?.parquet", weights="id").write("out.parquet")
    expected = [{**row, "weight": row["id"]} for row in table.to_pylist()] * 2
    assert pq.read_table("out.parquet").to_pylist() == expected
    assert pl.read_parquet("out.parquet").to_dicts() == expected
    assert pa.table(duckdb.read_parquet("out.parquet")).to_pylist() == expected
    one_thread = datafusion.SessionConfig().with_target_partitions(1)
    frame = datafusion.SessionContext(one_thread).read_parquet("out.parquet")
    assert frame.to_pylist() == expected
    # These use the statistics, the page indexes and the Bloom filters to pass over rows.
    for name, value in {"id": 17, "weight": 17.0, "text": "007"}.items():
        wanted = [row for row in expected if row[name] == value]
        assert frame.filter(datafusion.col(name) == value).to_pylist() == wanted
        found = duckdb.execute(f"from 'out.parquet' where {name} = ?", [value]).fetchall()
        assert len(found) == len(wanted) > 0
    before, after = (
        duckdb.sql(f"select count(bloom_filter_offset) from parquet_metadata('{name}')").fetchall()
        for name in ("?.parquet", "out.parquet")
    )
    assert before == after
    first, copy = (pq.read_metadata(f"{n}.parquet").row_group(0).column(0) for n in ("1", "out"))
    assert first.has_column_index == copy.has_column_index
