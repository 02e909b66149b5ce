"""Every key of the schema, at any depth, and the mistakes that people make in an editor."""

import copy
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import get_args, get_origin

import pytest
import tomli_w
from support.command import fastew, run_recipe
from support.samples import cells, sample

from fastew import Survey
from fastew._recipes import schema
from fastew._recipes.values import Keys, choices_of

SAMPLE = '[sample]\nfile = "poll.csv"\n'
TARGETS = {"margins": {"file": "margins.csv"}}
SURVEY = {
    "file": "poll.csv",
    "weights": "d",
    "lookup": {"file": "lookup.csv"},
    "recode": {"band": {"from": "x", "levels": ["< 3"], "else": "high"}},
}
CALLS = {
    "nonresponse": {"responded": "responded"},
    "propensity": {"formula": "~ a"},
    "equivalent": {"formula": "y ~ a"},
    "rake": TARGETS,
    "calibrate": TARGETS,
    "balance": TARGETS,
    "areas": {"each": "c", "on": "b"},
    "poststratify": {"on": "a"},
    "trim": {"upper": 3},
    "with_replicates": {"method": "bootstrap", "count": 3},
    "subset": {"where": {"a": "x"}},
    "ratio": {"numerator": "z", "denominator": "x"},
    "quantile": {"column": "z", "q": 0.5},
    "difference": {"column": "z", "by": "a"},
    "estimate": {"figures": {"m": "mean(z)"}},
    "covariance": {"column": "z"},
    "glm": {"formula": "z ~ a", "family": "linear"},
    "term_tests": {"formula": "z ~ a", "family": "linear"},
    "adjusted_means": {"formula": "z ~ a", "family": "linear", "of": "a"},
    "chi_square": {"a": "a", "b": "b"},
    "mean": {"column": "z"},
    "total": {"column": "z"},
}
ODD_VALUES = ["?", 7, -0.5, True, [], ["?", 1], [["?"]], {}, {"?": 1}, {"a": {"?": [1]}}]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample(120).assign(r1=lambda t: t["d"], r2=lambda t: t["d"]).to_csv("poll.csv", index=False)
    cells().to_csv("cells.csv", index=False)
    Path("margins.csv").write_text("variable,level,target\nb,1,50\nb,2,50\n")
    Path("lookup.csv").write_text("b,name\n1,one\n2,two\n")


def part_of(name):
    """A recipe that runs, and in it one section or call with its keys."""
    recipe = {"version": 1, "sample": {"file": "poll.csv"}}
    recipe["population"] = {"file": "cells.csv", "count": "n"}
    recipe["steps"] = [{"step": "equivalent", "formula": "y ~ a"}, {"step": "positive"}]
    for section, (key, functions) in schema.CALLS.items():
        if name in functions:
            call = {key: name, **copy.deepcopy(CALLS.get(name, {}))}
            recipe[section] = [call]
            return recipe, call, schema.call_keys(key, functions[name])
    if name == "reference":
        del recipe["population"]
    if name in ("sample", "reference"):
        recipe[name] = copy.deepcopy(SURVEY) | {"replicates": {"columns": "r?", "method": "brr"}}
    if name in ("tables", "output"):
        recipe["tables"] = {"questions": [{"column": "a"}], "banner": "b"}
        recipe["output"] = {"tables": "tables.csv", "data": "out.csv"}
    return recipe, recipe[name], schema.SECTIONS[name]


def tables_in(value, kind):
    """Each table with fixed keys, at any depth, and those keys."""
    for choice in choices_of(kind):
        if isinstance(choice, Keys) and isinstance(value, dict):
            yield value, choice
            for key in list(value):
                yield from tables_in(value[key], choice.kinds[key])
        elif isinstance(value, {Mapping: dict, Sequence: list}.get(get_origin(choice), ())):
            for each in value.values() if isinstance(value, dict) else value:
                yield from tables_in(each, get_args(choice)[-1])


def run(recipe):
    Path("job.toml").write_text(tomli_w.dumps(recipe))
    return fastew("run", "job.toml")


@pytest.mark.parametrize("name", [*schema.SECTIONS, *schema.STEPS, *schema.STATISTICS])
@pytest.mark.slow
def test_every_key_is_used_or_refused(name):
    recipe, part, keys = part_of(name)
    assert (done := run(recipe)).exit_code == 0, done.stderr
    for table, own in list(tables_in(part, keys)):
        before = dict(table)
        for key in [*own.kinds, "misspelt"]:
            statuses = set()
            for value in ODD_VALUES:
                table[key] = value
                done = run(recipe)  # which raises any traceback
                statuses.add(done.exit_code)
                assert key != "misspelt" or "'misspelt' is not a key of" in done.stderr
            table.clear()
            table.update(before)
            assert 2 in statuses <= {0, 2}, key


def test_every_argument_reaches_its_call(monkeypatch):
    given = {"tol": 1e-6, "max_iter": 50, "total": 9.0, "by": "wave", "bounds": [0.1, 8]}
    calls = []

    @functools.wraps(Survey.rake)
    def rake(survey, **arguments):
        calls.append(arguments)
        return survey

    monkeypatch.setitem(schema.STEPS, "rake", rake)
    recipe, call, _ = part_of("rake")
    call |= given | {"tol": "1e-6", "max_iter": 50.0}
    run(recipe)
    assert calls == [given | {"targets": {("b",): {"1": 50, "2": 50}}}]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (SAMPLE + '[population]\nfile = "cells.csv"\ncount = "n"', "No step uses the [population]"),
        (SAMPLE + '[reference]\nfile = "poll.csv"', "No step uses the [reference]"),
        ("title = 2024\n" + SAMPLE, "The title is for the report"),
        (SAMPLE + '[tables]\nbanner = "a"\n[output]\nreport = "r.html"', "does not use 'banner'"),
        (SAMPLE + '[tables]\nadjust = "holm"\n[output]\ntables = "t.csv"', "adjust has no effect"),
    ],
)
def test_a_key_with_no_effect_gets_a_warning(text, warning):
    done = run_recipe(text)
    assert done.exit_code == 0 and warning in done.stderr


def test_a_fault_of_ours_is_not_blamed_on_the_recipe(monkeypatch):
    monkeypatch.setattr(Survey, "_then", lambda *_: len(None))
    with pytest.raises(TypeError, match="has no len"):
        run_recipe(SAMPLE + '[[steps]]\nstep = "trim"\nupper = 3')


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        (r'lookup = "C:\Users\me\lookup.csv"', "forward slashes"),
        (r'lookup = "data\raw\new.csv"', "forward slashes"),
        (r'lookup = "data\lookup.csv"', "forward slashes"),
        ('lookup = "data\\"', "forward slashes"),
        ("weights = “d”", "smart quotes"),
        ('weights\xa0= "d"', "invisible character"),
        ("weights = d", "Put text in quotes"),
        ("strata = [a, b]", "Put text in quotes"),
        ("where = { x = 18-29 }", "Put text in quotes"),
        ('weights = "d', "Close the quote"),
        ("small_sample = True", "lower case"),
        ("weights = None", "Leave the key out"),
        ('weights: "d"', "Put = between"),
        ('where = {"a": "x"}', "Put = between"),
        ("where.x = 0,5", "decimal point"),
        ("where = { x = 51% }", "percent sign"),
        ("where.x = [.3, 3]", "zero before"),
        ("where.x = [−1, 3]", "plain minus"),
        ('strata = ("a", "b")', "square brackets"),
        ('strata = "a", "b"', "square brackets"),
        ('strata = ["a" "b"]', "a comma between"),
        ('strata = ["a", "b"\nweights = "d"', "Close the list"),
        ('where = { a = "x",\n b = 1 }', "on one line"),
        ('where.age group = "x"', "quotes around a key"),
        ("where = { 65+ = 1 }", "quotes around a key"),
        ("weights =", "Give the key a value"),
        ("// weights", "with #"),
        ('file = "poll.csv"', "repeats an earlier key"),
        ('[steps]\nstep = "trim"\n[steps]', "two brackets"),
        ('[steps]\nstep = "trim"', "two brackets"),
        ("[[output]]", "single brackets"),
        ('title = "Poll"', "above all sections"),
        ('banner = "a"', "such a key under [tables]"),
        ('small_sample = "yes"', 'small_sample in [sample] takes true or false, and not "yes"'),
    ],
)
def test_a_mistake_in_the_editor_gets_its_cure(line, cure):
    done = run_recipe(f"{SAMPLE}{line}\n")
    assert done.exit_code == 2 and cure in done.stderr


@pytest.mark.parametrize(
    ("name", "start", "encoding", "message"),
    [
        ("job.toml", "", "utf-16", None),
        ("job.toml", "", "utf-8-sig", None),
        ("job.toml", "", "cp1252", "Line 2 of job.toml is not UTF-8"),
        ("job.toml", "{\\rtf1", "utf-8", "save it as plain text"),
        ("job.toml.txt", "", "utf-8", "Rename it"),
    ],
)
def test_how_an_editor_saves_it(name, start, encoding, message):
    Path(name).write_text(f"{start}version = 1\n# é\n{SAMPLE}", encoding=encoding, newline="\r\n")
    done = fastew("run", "job.toml")
    assert message in done.stderr if message else done.exit_code == 0
