"""No output harms an input, and all are written or none, under each system's rules."""

import errno
import gzip
import os
from pathlib import Path

import pandas as pd
import pytest
from support.command import fastew, folder_contents, run_recipe

from fastew import FastewError, File, InputError, Population, Survey

POLL = pd.DataFrame({"sex": ["F", "M"] * 20, "y": range(40)})
OUTPUTS = {"tables": "tables.xlsx", "report": "report.html", "data": "out.csv"}
JOB = """
[sample]
file = "poll.csv"
lookup = "lookup.csv"
[population]
file = "census.csv"
count = "n"
[[steps]]
step = "rake"
on = "sex"
[[steps]]
step = "rake"
margins = "margins.csv"
[[estimates]]
statistic = "balance"
margins = "other.csv"
[output]
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    POLL.to_csv("poll.csv", index=False)
    Path("lookup.csv").write_text("sex,title\nF,Ms\nM,Mr\n")
    Path("census.csv").write_text("sex,n\nF,600\nM,400\n")
    for name in ("margins.csv", "other.csv", "reference.csv"):
        Path(name).write_text("variable,level,target\nsex,F,51\nsex,M,49\n")
    POLL.to_csv("reference.csv", index=False)


def job(**outputs):
    return JOB + "".join(f'{kind} = "{name}"\n' for kind, name in outputs.items())


def under_another_name(name, way, suffix):
    if way == "itself":
        return f"../{Path.cwd().name}/{name}"
    (os.symlink if way == "symlink" else os.link)(name, f"link{suffix}")
    return f"link{suffix}"


@pytest.mark.parametrize("way", ["itself", "symlink", "hard link"])
@pytest.mark.parametrize("name", ["poll", "lookup", "census", "margins", "reference"])
def test_python_writes_over_no_input(name, way, monkeypatch):
    survey = Survey("poll.csv", lookup="lookup.csv").rake("margins.csv")
    survey = survey.rake(Population("census.csv", count="n"), on="sex")
    survey = survey.rake(Survey("reference.csv"), on="sex")
    data = Path(under_another_name(f"{name}.csv", way, ".csv")).absolute()
    page = Path(under_another_name(f"{name}.csv", "symlink", ".html")).absolute()
    before = folder_contents()
    with monkeypatch.context() as patch:
        patch.chdir("..")
        writes = [(survey.tables("sex").write, data), (survey.report, page), (survey.write, data)]
        for write, path in writes[: 2 if name == "poll" else 3]:
            with pytest.raises(InputError, match="is already an input"):
                write(path)
    assert folder_contents() == before


@pytest.mark.parametrize("way", ["symlink", "hard link"])
@pytest.mark.parametrize("name", ["job.toml", "lookup.csv", "census.csv", "other.csv"])
@pytest.mark.parametrize("kind", OUTPUTS)
def test_a_recipe_writes_over_no_input(kind, name, way):
    suffix = Path(OUTPUTS[kind]).suffix
    Path("job.toml").write_text("version = 1\n" + job(**OUTPUTS | {kind: f"link{suffix}"}))
    under_another_name(name, way, suffix)
    before, done = folder_contents(), fastew("run", "job.toml")
    assert done.exit_code == 2 and "is already an input" in done.stderr
    assert folder_contents() == before


def test_the_command_replaces_the_sample_only_with_a_copy():
    POLL.to_excel("poll.xlsx", index=False)
    Path("job.toml").symlink_to("margins.csv")
    before = folder_contents()
    for options in ("poll.xlsx -o poll.xlsx", "poll.csv --save-recipe job.toml"):
        done = fastew("weight", *options.split(), "--margins", "margins.csv")
        assert "is already an input" in done.stderr and folder_contents() == before
    assert fastew("weight", "poll.csv", "-o", "poll.csv").exit_code == 0
    assert pd.read_csv("poll.csv").equals(POLL.assign(weight=1.0))


@pytest.mark.parametrize("other", ["café.csv", "CAFÉ.CSV", "cafe\u0301.csv"])
def test_two_outputs_have_two_names_on_any_disk(other):
    done = run_recipe(job(data="café.csv", tables=other))
    assert done.exit_code == 2 and "is already an output" in done.stderr


@pytest.mark.parametrize("name", ["report.pdf", "report.DOCX", "report.xlsx", "report.csv"])
def test_a_report_is_not_passed_off_as_another_format(name):
    assert "is a web page" in run_recipe(job(report=name)).stderr
    with pytest.raises(InputError, match="is a web page"):
        Survey(POLL).report(name)
    assert not Path(name).exists()


@pytest.fixture
def windows(monkeypatch):
    """Open files can be neither moved nor removed. Returns the names that Excel has open."""
    locked = set()

    def guarded(function):
        def call(*paths, **options):
            held = {os.path.realpath(link) for link in Path("/proc/self/fd").glob("*")}
            if any(Path(p).name in locked or os.path.realpath(p) in held for p in paths):
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **options)

        return call

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(Path, "unlink", guarded(Path.unlink))
    for name in ("fork", "chown", "posix_fallocate", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    return locked


@pytest.mark.parametrize("others_exist", [False, True])
@pytest.mark.parametrize("locked", [*OUTPUTS.values(), "job.toml"])
def test_one_locked_output_leaves_all_as_they_were(locked, others_exist, windows):
    for name in [*OUTPUTS.values(), "job.toml"] if others_exist else [locked]:
        Path(name).write_text("last week's")
    windows.add(locked)
    command = "weight poll.csv -o out.csv --tables tables.xlsx --report report.html"
    before, done = folder_contents(), fastew(*command.split(), "--save-recipe", "job.toml")
    assert f"{locked}: Access is denied. If it is open" in done.stderr
    assert "Nothing was changed" in done.stderr and "Wrote" not in done.stderr
    assert folder_contents() == before
    windows.clear()
    assert fastew(*command.split(), "--save-recipe", "job.toml").exit_code == 0
    assert not list(Path().glob(".*")) and b"last week's" not in folder_contents().values()


@pytest.mark.parametrize("limit", [None, "100MB"])
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "feather", "sav", "dta"])
def test_no_file_is_open_when_it_is_replaced(suffix, limit, windows):
    Survey(POLL).write(f"in.{suffix}", name="first")
    file = File(f"in.{suffix}", memory_limit=None if suffix in ("sav", "dta") else limit)
    Survey(file).rake("margins.csv").write(f"in.{suffix}")
    assert Survey(f"in.{suffix}").attach("third").shape == (40, 5)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.EIO, "The disk is gone")])
def test_a_failure_between_two_outputs_is_undone_or_told(failure, monkeypatch):
    for name in OUTPUTS.values():
        Path(name).write_text("last week's")
    replace, moves = os.replace, []

    def failing(*paths):
        moves.append(paths)
        if len(moves) == 3 or (len(moves) > 3 and isinstance(failure, OSError)):
            raise failure
        replace(*paths)

    monkeypatch.setattr(os, "replace", failing)
    done = run_recipe(job(**OUTPUTS))
    olds = [path.name for path, data in folder_contents().items() if data == b"last week's"]
    if isinstance(failure, OSError):
        (kept,) = set(olds) - set(OUTPUTS.values())
        assert f"The old tables.xlsx is now {Path(kept).resolve()}." in done.stderr
        assert "Nothing was changed" not in done.stderr
    else:
        assert sorted(olds) == sorted(OUTPUTS.values())


@pytest.mark.parametrize("lacking", ["chmod", "chown", "fsync"])
def test_a_share_need_not_support_everything(lacking, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(os, lacking, unsupported)
    for rows in (3, 4):
        Survey(POLL[:rows]).write("out.csv")
        assert len(pd.read_csv("out.csv")) == rows


def test_a_failure_in_python_says_that_nothing_was_changed(windows):
    Survey(POLL).write("out.csv")
    windows.add("out.csv")
    with pytest.raises(FastewError, match=r"close it\. Nothing was changed"):
        Survey(POLL).write("out.csv")


def test_gzip_records_no_name():
    Survey(POLL).write("out.csv.gz")
    data = Path("out.csv.gz").read_bytes()
    assert not data[3] & gzip.FNAME and gzip.decompress(data).startswith(b"sex,y,weight")
