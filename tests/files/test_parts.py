"""Folders, partitions, archives and drafts."""

import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support.samples import assert_close, cells, margins, sample

from fastew import FastewError, File, InputError, Survey

FRAME = pd.DataFrame({"g": list("aabb"), "y": [1.0, 2, 3, 4]})
TARGETS = {"g": {"a": 30, "b": 90}}


@pytest.mark.parametrize("name", ["parts", "parts/*"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_folders_parts_are_those_that_the_user_sees(suffix, name):
    Path("parts/old").mkdir(parents=True)
    for at, part in enumerate(["p2", "p10", ".1a2b3c4d.p2", "_temporary", "old/p1"]):
        getattr(FRAME.assign(y=at), f"to_{suffix}")(f"parts/{part}.{suffix}", index=False)
    Survey(name).write(f"out.{suffix}")
    assert getattr(pd, f"read_{suffix}")(f"out.{suffix}")["y"].tolist() == [0] * 4 + [1] * 4
    with pytest.raises(InputError, match="is already an input"):
        Survey(name).write(f"parts/p2.{suffix}")


@pytest.mark.parametrize("name", ["data", "data/**/*.parquet"])
def test_partitions_are_columns(name):
    FRAME.assign(wave=[1, 2, 1, 2], town=["a/b", "a/b", "007", "007"]).to_parquet(
        "data", partition_cols=["wave", "town"]
    )
    survey = Survey(name).rake(TARGETS)
    assert survey.total("y", by="wave")["estimate"].tolist() == pytest.approx([150, 210])
    survey.write("out.parquet")
    assert pq.read_table("out.parquet").sort_by("y").to_pydict() == {
        **FRAME.to_dict("list"),
        "wave": [1, 2, 1, 2],
        "town": ["a/b", "a/b", "007", "007"],
        "weight": pytest.approx([15, 15, 45, 45]),
    }
    assert survey.attach().aggregate("sum(weight * wave)").fetchall() == [(pytest.approx(180),)]


def test_parts_match_by_name_and_must_agree_in_type():
    twins = FRAME.assign(Y=[10.0, 20, 30, 40])
    twins.to_parquet("1.parquet")
    twins[["g", "Y", "y"]].to_parquet("2.parquet")
    assert Survey("?.parquet").mean(["y", "Y"])["estimate"].tolist() == [2.5, 25]
    twins.astype({"y": str}).to_parquet("3.parquet")
    with pytest.raises(InputError, match=r"3.parquet and 1.parquet differ in the type of 'y'"):
        Survey("?.parquet")
    with pytest.raises(InputError, match="named twice"):
        Survey(File(("1.parquet", "./1.parquet")))


def test_text_parts_need_no_last_line_end():
    for name in "12":
        Path(f"{name}.csv").write_text(f"g,y\na,{name}")
    Survey("?.csv").write("out.csv")
    assert Path("out.csv").read_text() == "g,y,weight\na,1,1.0\na,2,1.0"


def test_an_archive_stands_for_its_one_table():
    with zipfile.ZipFile("t.zip", "w") as archive:
        for name in ("readme.txt", "__MACOSX/._t.parquet", "codebook.pdf"):
            archive.writestr(name, "x")
        archive.writestr("data/t.parquet", FRAME.to_parquet())
    assert Survey("t.zip").mean("y")["estimate"].item() == 2.5
    with zipfile.ZipFile("huge.zip", "w") as archive:
        archive.writestr("t.parquet", FRAME.to_parquet())
        archive.getinfo("t.parquet").file_size = (1 << 30) + 1  # as the archive's index states it
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 GB"):
        Survey("huge.zip")
    with zipfile.ZipFile("t.zip", "a") as archive:
        archive.writestr("other.csv", "y\n1\n")
    with pytest.raises(InputError, match=r"must hold one table.*'other.csv'"):
        Survey("t.zip")


def test_a_survey_outlives_its_file_and_serves_several_threads():
    sample().to_csv("t.csv", index=False)
    survey = Survey("t.csv").rake(margins(cells()))
    Path("t.csv").unlink()
    names = ["x", "y", "z", "d", "share", "opinion"] * 2
    with ThreadPoolExecutor(4) as pool:
        found = pd.concat(pool.map(pickle.loads(pickle.dumps(survey)).mean, names))
    expected = pd.concat(map(Survey(sample()).rake(margins(cells())).mean, names))
    assert_close(found["se"], expected["se"], 1e-12)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "sav", "dta", "xlsx"])
def test_a_draft_is_as_private_as_the_file_that_it_replaces(suffix):
    Path(f"out.{suffix}").touch(0o600)
    modes = []
    Survey(FRAME).write(
        f"out.{suffix}",
        progress=lambda _: modes.extend(p.stat().st_mode & 0o777 for p in Path().iterdir()),
    )
    assert [*modes, Path(f"out.{suffix}").stat().st_mode & 0o777] == [0o600] * 3


@pytest.mark.parametrize("suffix", ["csv", "parquet", "sav", "dta", "xlsx"])
def test_a_full_disk_is_not_blamed_on_a_column(suffix):
    import resource

    survey = Survey(sample(5000))
    survey.weights()
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, before[1]))
    try:
        with pytest.raises(FastewError, match=r"Could not write.*too large\. Nothing was changed"):
            survey.write(f"out.{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(Path().iterdir())


def test_duckdb_installs_nothing():
    FRAME.to_parquet("t.parquet")
    relation = Survey(File("t.parquet", memory_limit="1GB")).attach()
    setting = "current_setting('autoinstall_known_extensions')"
    assert relation.select(duckdb.SQLExpression(setting)).limit(1).fetchall() == [(False,)]
