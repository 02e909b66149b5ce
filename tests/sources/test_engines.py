"""One suite over every engine, against the results in memory."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import duckdb
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.samples import FORMULA, assert_close, cells, chain, population, sample

from fastew import InputError, Population, Survey
from fastew._base.errors import collected_warnings
from fastew._sources import engine as engine_module

ODD_NAME, ODD_LABEL = 'a.b" `c`; drop --', 'it\'s "x"; --'


def on_its_own_worker(name, package):
    marks = [pytest.mark.slow, pytest.mark.needs(package), pytest.mark.xdist_group(name)]
    return pytest.param(name, marks=marks)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def dask():
    from distributed import Client, LocalCluster

    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=local,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(
    params=[
        "duckdb",
        "polars",
        on_its_own_worker("dask", "narwhals_dask"),
        on_its_own_worker("spark", "pyspark"),
    ]
)
def engine(request, tmp_path):
    """Stores a frame in two files, and returns the engine's view of them."""
    name = request.param
    service = request.getfixturevalue(name) if name in ("dask", "spark") else None

    def store(frame, folder="data"):
        path = tmp_path / folder
        path.mkdir(exist_ok=True)
        table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
        if "x" in frame:  # both kinds of missing number
            x = pa.array(
                frame["x"].to_numpy(), mask=(frame["x"].isna() & (frame.index % 2 == 0)).to_numpy()
            )
            table = table.set_column(frame.columns.get_loc("x"), "x", x)
        half = len(frame) // 2
        for at, rows in enumerate([slice(half), slice(half, None)]):
            pq.write_table(table[rows], path / f"{at}.parquet")
        pattern = str(path / "*.parquet")
        if name == "dask":
            import dask.dataframe

            return dask.dataframe.read_parquet(path)
        return {
            "duckdb": lambda: duckdb.connect().read_parquet(pattern),
            "polars": lambda: pl.scan_parquet(pattern),
            "spark": lambda: service.read.parquet(str(path)),
        }[name]()

    store.name = name
    return store


def collected(frame):
    return nw.from_native(frame).collect(backend="pyarrow").to_pandas()


def assert_same(found, expected):
    assert found.columns.tolist() == expected.columns.tolist()
    for name in found:
        if expected[name].dtype.kind == "f":
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, atol=1e-14)
        else:
            assert found[name].tolist() == expected[name].tolist()


def messy():
    data = sample(600).assign(id=range(600), d=lambda t: t["d"].round(-1), f=0.1)
    data.loc[:5, "x"], data.loc[8:10, "a"], data.loc[12, "c"], data.loc[14, "y"] = (
        np.nan,
        None,
        "?",
        np.nan,
    )
    data.loc[20, "d"] = 0
    return data


@pytest.mark.slow
def test_every_step_and_statistic(engine, tmp_path):
    def run(data, table):
        targets = Population(table, count="n")
        survey = (
            Survey(data, weights="d", strata="stratum", cluster="psu", fpc="f", missing="drop")
            .nonresponse("responded", by="wave")
            .poststratify(targets, on="b")
            .equivalent("y ~ a + b + (1 | c)", targets, sd=0.5)
            .positive()
            .calibrate(targets, on="a", method="raking")
            .rake(targets, bounds=(0.3, 3))
            .trim(upper=2.5)
        )
        frames = [
            survey.mean("x", by="b"),
            survey.total("opinion"),
            survey.ratio("x", "z"),
            survey.model.estimate(),
            survey.model.estimate("c"),
        ]
        return survey, frames

    with collected_warnings() as warnings:
        expected, frames = run(messy(), cells())
    with collected_warnings() as same_warnings:
        survey, found = run(engine(messy()), engine(cells(), "cells"))
    assert (
        [w for w in same_warnings if "Weight 0" in w]
        == [w for w in warnings if "Weight 0" in w]
        != []
    )
    for pair in zip(found, frames, strict=True):
        assert_same(*pair)
    attached = survey.attach()
    assert isinstance(nw.from_native(attached), nw.LazyFrame)
    rows = collected(attached).astype({"id": int})
    rows = rows.sort_values("id") if engine.name == "spark" else rows
    assert rows.columns.tolist() == [*messy(), "weight"]
    assert rows["id"].tolist() == list(range(600))
    assert_close(rows["weight"], expected.weights(), 1e-10)
    survey.report(tmp_path / "report.html")
    assert f"<strong>{expected.ess:,.0f}</strong>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "design", [{"weights": "d", "strata": "stratum", "cluster": "psu"}, {"small_sample": True}]
)
@pytest.mark.slow
def test_regressions_and_quantiles_are_those_in_memory(engine, design):
    def run(data):
        bounds = {"bounds": (0.5, 1.6)} if engine.name == "polars" else {}
        survey = Survey(data, missing="drop", **design).rake(population(), on=["a", "b"], **bounds)
        quick = [
            survey.glm("y ~ a + x", family="logistic"),
            survey.quantile("x", [0.1, 0.5], by="b"),
        ]
        if engine.name in ("dask", "spark"):
            return quick
        return [
            *quick,
            survey.glm("y ~ a * wave", family="logistic"),
            survey.subset({"b": 1}).glm("z ~ a * x + share", family="linear"),
            survey.glm("wave ~ 0 + z", family="logistic"),
            survey.quantile("psu", [0, 0.4, 1]),
        ]

    with collected_warnings():
        pairs = list(zip(run(engine(messy())), run(messy()), strict=True))
    for found, expected in pairs:
        np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-7)
        np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-7)
        assert found["n"].tolist() == expected["n"].tolist()


@pytest.mark.slow
def test_sums_come_in_few_small_scans(monkeypatch):
    sizes, collect = [], engine_module.LazySource._collect
    monkeypatch.setattr(
        engine_module.LazySource,
        "_collect",
        lambda self, frame: sizes.append(len(table := collect(self, frame))) or table,
    )
    rows = sample(60_000)
    survey = Survey(duckdb.connect().from_df(rows), weights="d", small_sample=True)
    survey, in_memory = (
        survey.rake(population(), on=["a", "b"]),
        Survey(rows, weights="d", small_sample=True),
    )
    assert_close(
        survey.mean("z")["se"], in_memory.rake(population(), on=["a", "b"]).mean("z")["se"], 1e-3
    )
    for job, most in (
        (lambda: survey.glm("z ~ a + x", family="linear"), 5),  # one is for leverage
        (lambda: survey.glm("y ~ a + x", family="logistic"), 9),
        (lambda: survey.quantile("x", 0.5), 8),
    ):
        sizes.clear()
        job()
        assert len(sizes) <= most
        assert max(sizes) < 500


def test_a_regression_on_an_engine_has_the_leverage_of_each_record():
    rows = sample(60).assign(x=lambda rows: rows["x"] ** 3)
    survey = Survey(pl.from_pandas(rows).lazy(), weights="d", small_sample=True)
    found = survey.glm("z ~ x", family="linear")["se"]
    w = rows["d"].to_numpy()
    x = np.column_stack([np.ones(len(rows)), rows["x"]])
    moves = np.linalg.solve((x.T * w) @ x, x.T * w)
    shares = moves**2 / (moves**2).sum(axis=1, keepdims=True)
    leverage = np.maximum(shares @ np.diag(x @ moves), (shares**2).sum(axis=1))
    plain = Survey(rows, weights="d").glm("z ~ x", family="linear")["se"]
    assert_close((found / plain) ** 2, (1 - 1 / len(rows)) / (1 - leverage), 1e-9)


def test_small_sample_on_an_engine_allows_for_each_base_weight():
    rows = sample(150, skew=1.5)
    found, expected = (
        Survey(data, weights="d", small_sample=True)
        .rake(population(), on=["a", "b"])
        .mean("z", by="wave")
        for data in (duckdb.connect().from_df(rows), rows)
    )
    assert_close(found["ci_high"] - found["ci_low"], expected["ci_high"] - expected["ci_low"], 1e-3)


def test_odd_names_and_labels_are_only_names_and_labels(engine):
    def odd(frame):
        return frame.assign(a=frame["a"].replace("x", ODD_LABEL)).rename(columns={"a": ODD_NAME})

    data, targets = odd(sample()), Population(odd(cells()), count="n")
    frame = engine(data).astype({"wave": "category"}) if engine.name == "dask" else engine(data)
    survey, expected = (
        Survey(each, strata="stratum").rake(targets, on=[ODD_NAME, "b"], by="wave")
        for each in (frame, data)
    )
    assert_same(survey.mean("z", by=ODD_NAME), expected.mean("z", by=ODD_NAME))
    assert_close(survey.plugin_variance("z"), expected.plugin_variance("z"), 1e-10)
    rows = collected(survey.attach('w"; --'))
    assert_close(np.sort(rows['w"; --']), np.sort(expected.weights()), 1e-10)
    assert sorted(rows[ODD_NAME]) == sorted(data[ODD_NAME])


def test_errors_are_those_in_memory_and_records_are_never_collected(engine):
    frame = engine(messy().assign(minus=-1.0))
    messages = []
    for data in (frame, messy()):
        with pytest.raises(InputError) as error:
            chain(data)
        messages.append(str(error.value))
    assert messages[0] == messages[1]
    with pytest.raises(
        InputError, match="'minus' of the sample is missing or out of range in 600 rows"
    ):
        Survey(frame, weights="minus")
    survey = Survey(frame)
    for needs_records in (
        survey.weights,
        lambda: survey.influence("z"),
        lambda: survey.replicates("bootstrap"),
        lambda: survey.with_replicates("bootstrap"),
    ):
        with pytest.raises(InputError, match=r"needs the records in memory.*(Use|Take)"):
            needs_records()


@pytest.mark.slow
def test_too_many_cells_are_not_brought_to_the_driver():
    frame = duckdb.connect().sql("select range as z, 1.0::double as y from range(5000001)")
    with pytest.raises(InputError, match="5,000,000 cells, which would bring the records"):
        Survey(frame).mean("y", by="z")


@pytest.mark.parametrize(
    "name",
    [
        "duckdb",
        "polars",
        on_its_own_worker("dask", "narwhals_dask"),
        on_its_own_worker("spark", "pyspark"),
    ],
)
def test_a_cell_that_appears_after_the_collapse_is_an_error(name, request, tmp_path):
    service = request.getfixturevalue(name) if name in ("dask", "spark") else None
    path, data = tmp_path / "data.csv", sample()[["a", "z"]]
    data.to_csv(path, index=False)
    if name == "dask":
        import dask.dataframe

        frame = dask.dataframe.read_csv(path)
    elif name == "spark":
        frame = service.read.csv(str(path), header=True, inferSchema=True)
    else:
        frame = duckdb.connect().read_csv(path) if name == "duckdb" else pl.scan_csv(path)
    survey = Survey(frame).rake(population(), on="a")
    data.assign(a=data["a"].mask(data.index == 7, "w")).to_csv(path, index=False)
    with pytest.raises(Exception, match="data have changed"):
        collected(survey.attach())
    with pytest.raises(InputError, match="data have changed"):
        survey.mean("z")


@pytest.mark.slow
@pytest.mark.needs("narwhals_dask")
@pytest.mark.xdist_group("dask")
def test_losing_a_dask_worker_mid_job_changes_nothing(dask, tmp_path):
    import dask.dataframe as frames

    def slowly(part):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.15)
        return part

    workers, killed = set(dask.run(os.getpid).values()), []

    def kill_a_busy_worker():
        deadline = time.monotonic() + 60
        while not killed and time.monotonic() < deadline:
            killed.extend(list(workers & {int(path.name) for path in tmp_path.iterdir()})[:1])
        os.kill(killed[0], signal.SIGKILL)

    data = sample(2000)
    frame = frames.from_pandas(data, npartitions=6).map_partitions(slowly, meta=data[:0])
    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    found = chain(frame).mean("y")
    killer.join()
    assert killed[0] not in dask.run(os.getpid).values()
    assert_same(found, chain(data).mean("y"))


def test_the_job_scans_the_records_twice(monkeypatch):
    scans, collect = [], engine_module.LazySource._collect
    monkeypatch.setattr(
        engine_module.LazySource, "_collect", lambda *given: scans.append(1) or collect(*given)
    )
    survey = chain(pl.from_pandas(sample()).lazy(), formula=FORMULA)
    survey.mean("y", by="a")
    survey.summary()
    assert len(scans) == 2
    scans.clear()
    Survey(pl.from_pandas(sample()).lazy(), weights="d").rake(
        population(), on=["a", "b"], bounds=(0.4, 2.2)
    )
    assert len(scans) <= 6


@pytest.mark.slow
@pytest.mark.needs("pyspark")
@pytest.mark.xdist_group("spark")
def test_the_spark_example_in_the_docs(spark, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "scaling.md").read_text(encoding="utf-8")
    code = page.split("```python")[1].split("```")[0]
    for name in ("census.csv", "responses", "weighted"):
        code = code.replace(f'"{name}"', repr(str(tmp_path / name)))
    cells().to_csv(tmp_path / "census.csv", index=False)
    sample().to_parquet(tmp_path / "responses")
    exec(code, {"spark": spark})
    assert_close(pd.read_parquet(tmp_path / "weighted")["weight"], chain(sample()).weights(), 1e-10)


def test_numbers_held_as_text_are_read_as_in_memory(engine):
    data = pd.DataFrame(
        {"g": list("abab"), "d": ["1,234", " 50%", "2", "2"], "v": ["1", "NA", None, "4"]}
    )
    found, expected = (Survey(each, weights="d") for each in (engine(data), data))
    assert sorted(collected(found.attach())["weight"]) == [2, 2, 50, 1234]
    assert_same(found.total("g"), expected.total("g"))


@pytest.mark.slow
@pytest.mark.needs("narwhals_dask")
@pytest.mark.xdist_group("dask")
def test_dask_keeps_its_index_and_its_categories_of_numbers(dask):
    import dask.dataframe as frames

    data = pd.DataFrame(
        {"k": pd.Categorical([1, None, 2, 1, 2, 2], [2, 1]), "y": [1.0, 2, 3, 4, 5, 6]},
        pd.Index([11, 25, 37, 41, 59, 60], name="respondent"),
    )
    with collected_warnings():
        found, expected = (
            Survey(each, missing="drop").rake({"k": {1: 20, 2: 30}})
            for each in (frames.from_pandas(data, npartitions=2), data)
        )
        assert_same(found.mean("y", by="k"), expected.mean("y", by="k"))
    pd.testing.assert_frame_equal(found.attach().compute(), expected.attach())


def test_a_locked_down_duckdb_gets_a_clear_refusal():
    connection = duckdb.connect(config={"enable_external_access": False})
    survey = Survey(connection.sql("select * from (values ('a'), ('b')) v(g)"))
    with pytest.raises(InputError, match="Open it with enable_external_access"):
        survey.attach()
