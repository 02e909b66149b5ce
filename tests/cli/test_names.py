"""A name is only a name, whatever marks it holds, and a path works on any system."""

import json
import ntpath
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.command import fastew, run_recipe
from support.samples import assert_close

from fastew import File, Replicates, Survey
from fastew.__main__ import main

NAMES = ["Q1: Region", "a:b:c", "# of visits", "Q[1]", "x=y", "km/h", "a, b", "~own", "file"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def poll(name):
    frame = pd.DataFrame({name: [1, 2] * 20, "at": ["9:30"] * 20 + ["10:00"] * 20, "y": range(40)})
    frame.to_csv("poll.csv", index=False)
    return frame


def weights_of(done):
    assert done.exit_code == 0, done.stderr
    return pd.read_csv("out.csv")["weight"]


@pytest.mark.parametrize("is_joint", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_in_targets(name, is_joint):
    frame = poll(name)
    sizes = {("9:30", 1): 10, ("9:30", 2): 20, ("10:00", 1): 30, ("10:00", 2): 40}
    margin, levels = f"at:{name}", {f"{at}:{x}": size for (at, x), size in sizes.items()}
    expected = Survey(frame).rake({("at", name): sizes} if is_joint else {name: {1: 40, 2: 60}})
    margin, levels = (margin, levels) if is_joint else (name, {"1": 40, "2": 60})
    table = pd.DataFrame({"variable": margin, "level": list(levels), "target": levels.values()})
    table.to_csv("margins.csv", index=False)
    assert_close(Survey(frame).rake(table).weights(), expected.weights(), 1e-12)
    done = fastew("weight", "poll.csv", "--margins", "margins.csv", "--on", margin, "-o", "out.csv")
    assert_close(weights_of(done), expected.weights(), 1e-12)
    written = "".join(f'targets."{margin}"."{level}" = {n}\n' for level, n in levels.items())
    recipe = 'sample.file = "poll.csv"\noutput.data = "out.csv"\n[[steps]]\nstep = "rake"\n'
    assert_close(weights_of(run_recipe(recipe + written)), expected.weights(), 1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_in_options_and_a_saved_recipe(name):
    frame = poll(name)
    Path("saved").mkdir()
    options = ["--ratio", f"y/{name}", "--quantile", f"{name}=0.9", "--chi-square", f"at,{name}"]
    options += ["--where", f"{name}=>=1", "--subset", f"{name}=1-2", "--json"]
    options += ["--glm", f"y ~ factor(`{name}`)", "--glm-reference", f"{name}=2"]
    done = fastew("weight", "poll.csv", *options, "--save-recipe", "saved/job.toml")
    found = [row["estimate"] for row in json.loads(done.stdout)["estimates"]]
    assert_close(found, [frame["y"].sum() / frame[name].sum(), 2, 20, -1], 1e-9)
    assert fastew("run", "saved/job.toml", "--json").stdout == done.stdout


def test_in_patterns_of_columns():
    ticks = pd.DataFrame({"Q[a]": [1, 0, 1, 1], "Q[b]": [0, 1, 1, 1], "Qa": 1.0, "w": 1.0})
    assert Survey(ticks).tables("Q[*]").frame["question"].unique().tolist() == ["Q[a]", "Q[b]"]
    survey = Survey(ticks, weights="w", replicates=Replicates("Q[?]", "brr"))
    assert survey.replicates().shape == (4, 2)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# of visits,shop\n1,Deli\n2,Cafe\n", ["# of visits", "shop"]),
        ("# of visits\n1\n2\n", ["# of visits"]),
        ("# made today\n# id,shop\na,Deli\nb,Cafe\n", ["# id", "shop"]),
        ("# made today, by hand\nid,shop\na,Deli\nb,Cafe\n", ["id", "shop"]),
        ("# made,today\nvisits,shop\n1,Deli\n2,Cafe\n", ["visits", "shop"]),
        ("# made today\nvisits\n1\n2\n", ["visits"]),
    ],
)
@pytest.mark.parametrize("rows", [None, 1])
def test_a_hash_starts_a_comment_or_a_name(text, names, rows):
    Path("poll.csv").write_text(text)
    found = Survey(File("poll.csv", header_rows=rows)).attach()
    assert (list(found), len(found)) == ([*names, "weight"], 2)


@pytest.mark.parametrize("folder", ["Poll [2024]", "a#b", "~draft", "wave=1"])
@pytest.mark.parametrize("stem", ["wave", "[x] wave"])
def test_in_paths(folder, stem):
    Path(folder).mkdir()
    for name in (f"{stem}1.csv", f"{stem}2.csv", "x wave3.csv"):
        Path(folder, name).write_text("sex,y\n" + "F,1\nM,2\n" * 20)
    Path(folder, "job.toml").write_text(f'version = 1\nsample.file = "{stem}*.csv"')
    assert json.loads(fastew("run", f"{folder}/job.toml", "--json").stdout)["n"] == 80
    assert len(Survey(f"{folder}/{stem}?.csv").weights()) == 80
    assert len(Survey(f"{folder}/x wave[34].csv").weights()) == 40


def test_init_takes_sheets():
    with pd.ExcelWriter("book #1.xlsx") as book:
        pd.DataFrame({"note": ["none"]}).to_excel(book, sheet_name="Notes")
        poll("sex").to_excel(book, sheet_name="Wave #2", index=False)
        margins = {"variable": "sex", "level": [1, 2], "target": [40, 60]}
        pd.DataFrame(margins).to_excel(book, sheet_name="Targets", index=False)
    assert "To do" not in fastew("init", "book #1.xlsx#Wave #2", "book #1.xlsx#Targets").stderr
    assert fastew("run", "job.toml").exit_code == 0
    assert_close(pd.read_csv("book #1-weighted.csv")["weight"][:2], [0.8, 1.2], 1e-12)


@pytest.mark.parametrize("command", ["init poll.csv", "weight poll.csv --save-recipe job.toml"])
def test_a_file_on_another_drive_gets_its_whole_path(command, monkeypatch):
    poll("sex")
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("Z:\\a", "C:\\b"))
        assert fastew(*command.split()).exit_code == 0
    recipe = tomllib.loads(Path("job.toml").read_text())
    assert recipe["sample"]["file"] == str(Path("poll.csv").resolve())


def test_parts_may_be_on_several_drives(monkeypatch):
    poll("sex").to_csv("more.csv", index=False)
    monkeypatch.setattr(os.path, "commonpath", lambda _: ntpath.commonpath(["Z:\\a", "C:\\b"]))
    assert len(Survey(File(("poll.csv", "more.csv"))).weights()) == 80


def test_arguments_are_not_expanded_on_windows(monkeypatch):
    calls = []
    monkeypatch.setattr("fastew.__main__.app", lambda **options: calls.append(options))
    monkeypatch.setattr("fastew.__main__.gc", type("gc", (), {"freeze": int, "set_threshold": int}))
    main()
    assert calls[0]["windows_expand_args"] is False


@pytest.mark.slow
def test_a_console_and_a_locale_that_are_not_utf8():
    pd.DataFrame({"地域": ["東", "西"] * 20}).to_csv("poll.csv", index=False)
    legacy = {"PYTHONIOENCODING": "cp437", "LC_ALL": "POSIX", "PYTHONUTF8": "0"}
    legacy |= {"PYTHONCOERCECLOCALE": "0"}
    Path("job.toml").write_text(
        'version = 1\nsample.file = "poll.csv"\n'
        'output = { tables = "t.html", report = "r.html", data = "out.csv" }\n'
        'estimates = [{ statistic = "mean", column = "地域" }]',
        encoding="utf-8",
    )
    command = [sys.executable, "-m", "fastew", "run", "job.toml"]
    done = subprocess.run(command, env=os.environ | legacy, capture_output=True)
    assert done.returncode == 0 and rb"\u6771" in done.stdout
    assert all("東" in Path(name).read_text("utf-8") for name in ("t.html", "r.html", "out.csv"))


def test_a_seed_draws_the_same_replicates_from_text_as_from_numbers():
    frame = pd.DataFrame({"psu": np.repeat(range(-3, 45), 3), "y": np.arange(144) % 17})
    frame["stratum"] = frame["psu"] % 12 * 1.5
    frame.to_csv("poll.csv", index=False)
    first, second = (
        Survey(each, strata="stratum", cluster="psu").replicates("bootstrap", count=5, seed=1)
        for each in (frame, "poll.csv")
    )
    assert np.array_equal(first, second)
