"""Agreement with R: against its recorded results always, and live where R is installed."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close, cells, chain, sample
from typer.testing import CliRunner

import r_bridge
from fastew import FastewWarning, Survey
from fastew.study import FORMULA
from r_bridge import _replay, _table
from r_bridge.__main__ import app
from r_bridge._session import call, require

needs_r = pytest.mark.needs("R")
every_comparison = pytest.mark.parametrize(
    "comparison",
    [
        pytest.param(
            each, id=each.quantity, marks=pytest.mark.xdist_group(each.quantity.partition(":")[0])
        )
        for each in _table.comparisons()
    ],
)
RECORDED = _table.recording()["values"]
CODE = 'a b"); stop("'


@every_comparison
def test_against_the_recording(comparison):
    row = comparison.run(RECORDED)
    assert row["verdict"] != "MISMATCH", row
    assert np.isfinite(row["difference"])


@needs_r
@every_comparison
@pytest.mark.slow
def test_against_r_itself(comparison):
    row = comparison.run()
    assert row["verdict"] != "MISMATCH", row


def test_the_recording_has_exactly_the_tables_rows():
    exact = [name for name in RECORDED if not name.endswith("(usual)")]
    assert exact == [each.quantity for each in _table.comparisons()]


def test_the_command_fails_on_a_mismatch(monkeypatch):
    first = _table.comparisons()[0]
    monkeypatch.setattr(_table, "comparisons", lambda: [first])
    assert CliRunner().invoke(app, ["check", "--recorded"]).exit_code == 0
    wrong = {first.quantity: [value * (1 + 1e-7) for value in RECORDED[first.quantity]]}
    monkeypatch.setattr(_table, "recording", lambda: {"versions": "R", "values": wrong})
    result = CliRunner().invoke(app, ["check", "--recorded"])
    assert (result.exit_code, "MISMATCH" in result.stdout) == (1, True)


@needs_r
@pytest.mark.parametrize(
    "options",
    [
        "--population cells.csv --count n --model y~a*b+c --weights d --estimate z --by wave",
        "--population cells.csv --count n --model z~a+c --family linear --raw",
        "--population cells.csv --count n --on a:b --on c --cluster psu --strata stratum "
        "--estimate opinion",
    ],
)
def test_the_command_checks_a_users_files(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample().assign(a=lambda t: t["a"].str.upper().mask(t.index < 3)).to_csv(
        "poll.csv", sep=";", index=False
    )
    cells().to_csv("cells.csv", index=False)
    result = CliRunner().invoke(app, ["check", "poll.csv", "--missing", "drop", *options.split()])
    assert result.exit_code == 0, result.output
    assert "the job's own weights" in result.stdout


@needs_r
def test_data_survive_the_trip():
    frame = pd.DataFrame(
        {
            CODE: pd.Categorical(
                ["zürich", None, "東京", "NA"], ["東京", "zürich", "NA", "unused"]
            ),
            "número": [1.5, np.nan, -np.inf, 2.0],
            "flag": pd.array([True, None, False, True], "boolean"),
        }
    )
    pd.testing.assert_frame_equal(call("identity", frame), frame)
    assert call("is.nan", frame["número"]).tolist() == [False] * 4


@needs_r
def test_a_name_that_looks_like_code_is_only_a_name():
    data = sample()
    odd = data.rename(columns={"a": CODE, "z": f"{CODE}z", "d": f"{CODE}d"})
    targets = {"x": 10, "y": 20, "z": 30}
    assert_close(r_bridge.glm(f"y ~ `{CODE}`", odd).coef, r_bridge.glm("y ~ a", data).coef, 1e-14)
    expected = Survey(data, weights="d", strata="a").rake({"a": targets}).mean("z", by="a")
    design = r_bridge.svydesign(odd, weights=f"{CODE}d", strata=CODE)
    for adjust in (r_bridge.rake, r_bridge.calibrate):
        found = r_bridge.svymean(adjust(design, {CODE: targets}), f"{CODE}z", by=CODE)
        assert_close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-9)


@needs_r
def test_handing_a_survey_to_r():
    design = {"strata": "stratum", "cluster": "psu"}
    survey = chain(sample(), **design)
    with pytest.warns(FastewWarning, match="will not include: logistic equivalent, positive, rake"):
        found = r_bridge.svymean(r_bridge.to_svydesign(survey), "z")
    fixed = Survey(survey.attach(), weights="weight", **design).mean("z")
    assert_close(found[["estimate", "se"]], fixed[["estimate", "se"]], 1e-10)
    replicated = survey.with_replicates("bootstrap", count=30, seed=1)
    assert_close(
        r_bridge.svymean(r_bridge.to_svydesign(replicated), "z")["se"],
        replicated.mean("z")["se"],
        1e-9,
    )


@needs_r
@pytest.mark.slow
def test_the_first_published_draws():
    study, of_r = _replay.replay(3, lambda done: None)
    assert round(study.truth, 6) == 0.372691
    assert len(study.cells) == 4451
    results = study.results
    assert (results["n"] == 3000).all()
    first = results.query("method == 'logistic'").iloc[0]
    (estimate,) = RECORDED["paper's design: logistic model estimate"]
    assert_close(results.query("method == 'model estimate'")["estimate"].iloc[0], estimate, 1e-8)
    raw = np.array(RECORDED["paper's design: logistic raw weights"])
    ours = study.weights["logistic"][0][::25]
    assert_close(ours / ours.sum(), raw / raw.sum(), 1e-8)
    rows = _table.fixture("", "births", "births")
    in_r = r_bridge.paper_weights(FORMULA, rows.sample, rows.cells, count="n")
    assert_close([first["estimate"], first["se"] ** 2 * 2999], [in_r.estimate, in_r.variance], 1e-8)
    early, final = (
        _replay.beside_the_paper(study, of_r, complete=complete).set_index("quantity")
        for complete in (False, True)
    )
    mean = results.query("method == 'logistic'")["estimate"].mean()
    assert early.loc["logistic: mean"].tolist() == [
        f"{mean:.4f}",
        "0.369",
        "0.3690",
        "too few draws",
    ]
    assert early.query("paper == ''")["verdict"].tolist() == ["ok"] * 17
    assert final.loc["logistic: sd", "verdict"] == "MISMATCH"  # three draws are not the 300


@needs_r
@pytest.mark.slow
def test_starting_r_leaves_the_library_path_of_child_processes_alone():
    show = "os.system('echo [$LD_LIBRARY_PATH]')"
    code = f"import os, r_bridge; {show}; r_bridge._session.require('survey'); {show}"
    before, after = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert after == before


@needs_r
def test_a_missing_r_package_is_named():
    with pytest.raises(r_bridge.RUnavailableError, match=r'install.packages\("nosuchpackage"\)'):
        require("nosuchpackage")


@pytest.mark.parametrize(
    ("fault", "fix"),
    [
        (None, "apt-get install r-base-core"),
        ("ModuleNotFoundError(name='rpy2')", "fastew[r]"),
        ("ImportError('undefined symbol: R_getVar')", "rpy2==3.5.17"),
    ],
)
@pytest.mark.slow
def test_a_missing_r_or_an_unsuitable_rpy2_gets_its_fix(fault, fix, tmp_path):
    (tmp_path / "rpy2.py").write_text(f"raise {fault}")
    environment = os.environ | {
        "PATH": "",
        "R_HOME": str(tmp_path) if fault else "",
        "PYTHONPATH": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, "-m", "r_bridge", "check"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert fix in done.stderr
    assert "Traceback" not in done.stderr
