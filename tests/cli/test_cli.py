"""The command line does what the library does, and talks as a command should."""

import contextlib
import json
import os
import pty
import resource
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support.samples import assert_close, assert_margins, cells, chain, margins, population, sample
from typer.testing import CliRunner

from fastew import Survey
from fastew._cli.app import app

DATA = sample()
MODEL = "poll.csv --population cells.csv --count n --model y~a+b+c"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("poll.csv", index=False)
    DATA.to_parquet("poll.parquet")
    cells().to_csv("cells.csv", index=False)
    rows = [
        (name, level, n) for name, levels in margins(cells()).items() for level, n in levels.items()
    ]
    pd.DataFrame(rows, columns=["variable", "level", "target"]).to_csv("margins.csv", index=False)


def weight(options):
    return CliRunner().invoke(app, ["weight", *options.split()])


CHAINS = {
    MODEL: lambda: chain(DATA),
    f"{MODEL} --raw --family linear": lambda: Survey(DATA).equivalent(
        "y~a+b+c", population(), family="linear"
    ),
    "poll.parquet --margins margins.csv": lambda: Survey(DATA).rake(margins(cells())),
    "poll.parquet --margins margins.csv --memory-limit 200MB": lambda: Survey(DATA).rake(
        margins(cells())
    ),
    "poll.csv --margins margins.csv --on a --rake-by wave --total 50 --bounds 0.5, --weights "
    "d": lambda: Survey(DATA, weights="d").rake(
        margins(cells()), on="a", by="wave", total=50, bounds=(0.5, None)
    ),
    "poll.csv --population cells.csv --count n --on a:b --calibrate logit --ratio-bounds "
    "10,200 --trim ,1.2": lambda: (
        Survey(DATA)
        .calibrate(population(), on=[("a", "b")], method="logit", ratio_bounds=(10, 200))
        .trim(upper=1.2)
    ),
    "poll.csv --population cells.csv --count n --poststratify a --poststratify c --nonresponse "
    "responded "
    "--nonresponse-by b --strata stratum --cluster psu": lambda: (
        Survey(DATA, strata="stratum", cluster="psu")
        .nonresponse("responded", by="b")
        .poststratify(population(), on=["a", "c"])
    ),
    f"{MODEL}+(1|a:c) --sd 0.3 --no-rake": lambda: (
        Survey(DATA).equivalent("y~a+b+c+(1|a:c)", population(), sd=0.3).positive()
    ),
}


@pytest.mark.parametrize("options", CHAINS)
def test_chains(options):
    result, expected = (
        weight(f"{options} --estimate z --by b --json -o out.parquet --scale sample"),
        CHAINS[options](),
    )
    assert result.exit_code == 0, result.output
    found, means = pd.DataFrame(json.loads(result.stdout)["estimates"]), expected.mean("z", by="b")
    pd.testing.assert_frame_equal(found[means.columns], means, rtol=1e-8, check_dtype=False)
    written = pd.read_parquet("out.parquet")
    assert written.columns.tolist() == [*DATA, "weight"]
    assert_close(written["weight"], expected.weights("sample"), 1e-9)


def test_every_statistic():
    questions = (
        "--estimate y --interval logit --deff without --estimate-total z --ratio z/x "
        "--quantile z=0.25,0.5 "
        "--difference z --reference 2 --glm z~x --model-estimate --by b --confidence 0.9 "
        "--balance a:c"
    )
    survey, common = chain(DATA), {"by": "b", "confidence": 0.9}
    frames = [
        survey.mean("y", interval="logit", **common),
        survey.total("z", **common),
        survey.ratio("z", "x", **common),
        survey.quantile("z", [0.25, 0.5], **common),
        survey.difference("z", reference=2, **common),
        survey.glm("z~x", family="linear", confidence=0.9),
        survey.model.estimate(interval="logit", **common),
    ]
    document = json.loads(weight(f"{MODEL} {questions} --json").stdout)
    for row, expected in zip(document["estimates"], pd.concat(frames)["ci_high"], strict=True):
        assert row["ci_high"] == pytest.approx(expected, rel=1e-8)
    assert len(document["balance"]) == 12
    printed = weight(f"{MODEL} {questions} --report r.html")
    assert f"{frames[2]['estimate'][0]:.6g}" in printed.stdout
    assert "Wrote the report" in printed.stderr


def test_replicate_columns():
    result = weight(
        f"{MODEL} --replicates bootstrap --replicate-count 5 --seed 3 -o out.csv --name w --json"
    )
    assert json.loads(result.stdout)["replicate_scales"] == [0.2] * 5
    columns = pd.read_csv("out.csv")[[f"w_rep{at}" for at in range(1, 6)]]
    assert_close(columns, chain(DATA).replicates("bootstrap", count=5, seed=3), 1e-9)


def test_several_files_of_margins_combine():
    table = pd.read_csv("margins.csv")
    for name in "abc":
        table[table["variable"] == name].to_csv(f"{name}.csv", index=False)
    weight("poll.csv --margins a.csv --margins b.csv --margins c.csv -o out.csv")
    assert_margins(DATA, pd.read_csv("out.csv")["weight"], margins(cells()))


@pytest.mark.parametrize("on", ["a", "a --on b --on c"])
@pytest.mark.parametrize("name", ["size", "Einwohner", "POPEST2014"])
def test_a_table_of_cells_is_never_taken_for_units(name, on):
    cells().rename(columns={"n": name}).to_csv("cells.csv", index=False)
    result = weight(f"poll.csv --population cells.csv --on {on}")
    assert (result.exit_code, f"add --count {name}" in result.stderr) == (2, True)


def test_a_table_of_units_needs_no_option():
    DATA[["a", "b", "c", "x"]].assign(id=range(400)).to_csv("units.csv", index=False)
    result = weight("poll.csv --population units.csv --on a --on c")
    assert (result.exit_code, "400 rows is one unit" in result.stderr) == (0, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("nothing.csv", "no file 'nothing.csv'"),
        ("poll.csv --model y~a", "--model needs --population or --margins"),
        ("poll.csv --population cells.csv --model y~a", "add --count n"),
        ("poll.csv --population cells.csv --count n", "--population needs --model or --on"),
        ("poll.csv --margins margins.csv --raw", "--raw needs --model"),
        ("poll.csv --margins margins.csv --model y~a", "needs the joint population table"),
        (f"{MODEL} --raw --bounds 0.5,2", "--bounds has no effect"),
        (f"{MODEL} --bounds 3", "two limits"),
        (f"{MODEL} --bounds 0.99,1.01", "conflicts with the margin"),
        (f"{MODEL} --by a", "--by needs --estimate"),
        (f"{MODEL} --seed 1", "--seed needs --replicates"),
        (f"{MODEL} -o out.csv --name d", "already has a column 'd'"),
        (f"{MODEL} -o cells.csv", "already an input"),
        (f"{MODEL} -o nowhere/out.csv", "folder does not exist"),
        (f"{MODEL} -o out.xls", "Choose .csv"),
        ("poll.csv --cluster psu --cluster stratum --weights d --weights x", "given 2 times"),
        ("poll.csv --margins margins.csv --margins margins.csv", "More than one file of margins"),
        ("poll.parquet --header-rows 2", "header_rows option does not apply"),
        (f"{MODEL} --memory-limit lots", "not a size"),
    ],
)
def test_user_errors_exit_2(options, message):
    result = weight(options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_notices_go_to_stderr_and_labels_are_not_markup():
    labels = DATA["wave"].map({"spring": "[bold red]x[/]", "autumn": "\x1b[2Jy"})
    DATA.assign(wave=labels, a=DATA["a"].mask(DATA.index < 2)).to_csv("poll.csv", index=False)
    result = weight(f"{MODEL} --missing drop --estimate z --by wave")
    assert "[bold red]x[/]" in result.stdout
    assert r"\x1b[2Jy" in result.stdout
    assert "Weight 0 was given to 2 rows" in result.stderr
    assert "Warning" not in result.stdout


COMMAND = [sys.executable, "-m", "fastew", "weight", *MODEL.split()]


@pytest.mark.slow
def test_a_full_disk_leaves_the_old_output(tmp_path):
    weight(f"{MODEL} -o out.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    done = subprocess.run(
        [*COMMAND, "-o", "out.csv"], preexec_fn=limit_file_size, capture_output=True, text=True
    )
    assert (done.returncode, "Nothing was changed" in done.stderr) == (2, True), done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_progress_shows_on_a_terminal_only():
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        [*COMMAND, "--json"], stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how a terminal reports its end
            while chunk := os.read(reader, 4096):
                shown += chunk
        assert json.load(process.stdout)["n"] == 400
    os.close(reader)
    assert b"Weighting" in shown
    assert weight(MODEL).stderr == ""


def test_help_has_examples():
    assert "fastew weight poll.csv --margins" in weight("--help").stdout


def test_the_demo_covers_the_truth():
    lines = CliRunner().invoke(app, ["demo"]).stdout.splitlines()
    _, low, high = map(float, next(line for line in lines if "floored" in line).split()[-3:])
    assert low < 664.7 < high
    assert "The true value is 664.7." in lines
    assert any(line.startswith("took ") for line in lines)


@pytest.mark.parametrize("design", ["", "--cluster psu"])
def test_a_margin_of_error_says_that_it_leaves_out_the_clusters(design):
    printed = weight(f"poll.csv --weights d {design} --report report.html").stdout
    page = Path("report.html").read_text(encoding="utf-8")
    assert ("leave out the clusters" in printed) == bool(design)
    assert ("margin of error, leaving out the clusters" in page) == bool(design)
    assert ("design effect leave out the clusters" in page) == bool(design)
