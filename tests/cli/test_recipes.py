"""`fastew run`, `fastew init` and `--save-recipe`."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support.command import fastew, run_recipe
from support.samples import assert_close, cells, households, population, sample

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


OFFICE = """
[sample]
file = "persons.csv"
weights = "d"
cluster = "home"
[[steps]]
margins = "wide.csv"
within = "home"
soft = { "households(size)" = 50 }
on.b = { 1 = "b1", 2 = "b2" }
on."households(size)" = { 1 = "one", "2+" = "more" }
on."tenure:numeric(x)" = { own = "own", rent = "rent" }
"""


@pytest.mark.parametrize("step", ["rake", "areas"])
def test_an_office_s_job_is_its_python_call(step, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (data := households()).to_csv("persons.csv", index=False)
    Path("wide.csv").write_text(
        "region,b1,b2,one,more,own,rent\nN,900,800,300,550,3500,3300\nS,500,700,200,400,2000,2600"
    )
    on = {"b": {1: "b1", 2: "b2"}, "households(size)": {1: "one", "2+": "more"}}
    on["tenure", "numeric(x)"] = {"own": "own", "rent": "rent"}
    groups = {"by" if step == "rake" else "each": "region"}
    expected = getattr(Survey(data, weights="d", cluster="home", small_sample=True), step)(
        "wide.csv", on=on, within="home", soft={"households(size)": 50}, **groups
    )
    text = f'{OFFICE}step = "{step}"\n{next(iter(groups))} = "region"\n'
    text += '[[estimates]]\nstatistic = "mean"\ncolumn = "z"\n[[estimates]]\nstatistic = "balance"'
    text += '\n[output]\ndata = "out.csv"\nreport = "report.html"'
    found = pd.DataFrame(json.loads(run_recipe(text, "--json").stdout)["estimates"])
    assert_close(found[["estimate", "se"]], expected.mean("z")[["estimate", "se"]], 1e-8)
    assert_close(pd.read_csv("out.csv")["weight"], expected.weights().T, 1e-8)
    assert "households(size)" in run_recipe(text).stdout
    if step == "areas":
        assert "must be the last" in run_recipe(f'{text}\n[[steps]]\nstep = "positive"').stderr
        assert "'deff' is not a key" in run_recipe(text.replace('"z"', '"z"\ndeff = true')).stderr
