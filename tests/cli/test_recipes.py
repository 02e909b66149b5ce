"""`fastew run`, `fastew init` and `--save-recipe`."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support.command import fastew
from support.samples import assert_close, cells, population, sample

from fastew import Survey
from fastew._cli.example import write_example


@pytest.fixture
def files(tmp_path):
    sample().to_csv(tmp_path / "poll.csv", index=False)
    cells().to_csv(tmp_path / "cells.csv", index=False)
    return tmp_path


def test_a_recipe_of_version_1_still_runs(files):
    """The fixture is a stored format. Never edit it: add another."""
    recipe = shutil.copy(Path(__file__).parents[1] / "release" / "recipe-1.toml", files)
    done = fastew("run", recipe, "--json")
    rows = sample().assign(
        d=lambda rows: rows["d"] * (rows["x"] >= 1),
        keen=lambda rows: (rows["opinion"] == "for").map({True: "yes", False: "no"}),
    )
    survey = Survey(rows, weights="d", cluster="psu", small_sample=True).rake(
        population(), on=["a", ("b", "c")], bounds=(None, 4)
    )
    survey = survey.calibrate({"keen": {"yes": 0.3, "no": 0.7}, "numeric(z)": {"mean": 10}})
    found = pd.DataFrame(json.loads(done.stdout)["estimates"])
    assert_close(
        found[["estimate", "ci_low"]], survey.mean("x", by="wave")[["estimate", "ci_low"]], 1e-9
    )
    assert_close(pd.read_csv(files / "out.csv")["w"], survey.weights("sample"), 1e-9)
    assert pd.read_csv(files / "tables.csv")["banner"].unique().tolist() == ["Total", "wave"]
    assert "<h1>A poll</h1>" in (files / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bounds", "bound", "'bound' is not a key of [[steps]] number 1 (rake); nearest: 'bounds'"),
        ('"rake"', '"__class__"', "is not a key of step"),
        ("version = 1", "version = 2", "upgrade fastew"),
        ("banner = [", 'banner = ["Nope", ', "no column 'Nope'"),
        ('"weighted.csv"', '"weighted.csv"\nname = "Age"', "already has a column"),
        ('"weighted.csv"', '"census.csv"', "already an input"),
        ("[0.3, 4]", "[0.3, 4", "not valid TOML"),
    ],
)
def test_a_recipe_that_fails_writes_nothing(old, new, message, tmp_path):
    recipe = write_example(tmp_path, 300)
    recipe.write_text(recipe.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = fastew("run", recipe)
    assert done.exit_code == 2 and message in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_saved_command_gives_the_same_results(files, monkeypatch):
    monkeypatch.chdir(files)
    (files / "saved").mkdir()
    options = "--population cells.csv --count n --model y~a+b --trim ,3 --where x=1+"
    options += " --estimate z --replicates bootstrap --replicate-count 5"
    first = fastew(
        "weight", "poll.csv", *options.split(), "--json", "--save-recipe", "saved/job.toml"
    )
    again = fastew("run", "saved/job.toml", "--json")
    assert json.loads(first.stdout) == json.loads(again.stdout)


def test_a_draft_runs_or_says_what_is_left(files):
    assert (
        fastew("init", files / "poll.csv", files / "cells.csv", "-o", files / "job.toml").exit_code
        == 0
    )
    assert fastew("run", files / "job.toml").exit_code == 0
    assert_close(
        pd.read_csv(files / "poll-weighted.csv")["weight"],
        Survey(sample()).rake(population(), on=["a", "b", "c"]).weights(),
        1e-9,
    )
    assert "already exists" in fastew("init", files / "poll.csv", "-o", files / "job.toml").stderr
    assert (
        "To do: Add targets"
        in fastew("init", files / "poll.csv", "-o", files / "other.toml").stderr
    )
