"""Expressions and published replicates, in recipes and on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.command import fastew, run_recipe

from fastew import Survey

SAMPLE = '[sample]\nfile = "rows.csv"\nweights = "w"\nsmall_sample = false\n'
AT = np.arange(240)
ROWS = pd.DataFrame({"w": 1.0 + AT % 3, "x": AT % 17 + 1, "g": AT % 2, "zone": AT // 24})
FIGURES = """derive.twice = "2 * x"
where = "x > 1"
[[steps]]
step = "subset"
where = "twice < 30"
[[estimates]]
statistic = "estimate"
figures = { m = "mean(twice)" }
by = "g"
versus = 0
"""
MODEL = 'formula = "x ~ factor(g) + zone"\nfamily = "poisson"\n'
REGRESSIONS = f"""[[estimates]]
statistic = "glm"
{MODEL}[[estimates]]
statistic = "term_tests"
{MODEL}[[estimates]]
statistic = "adjusted_means"
{MODEL}of = "g"
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)


def document(done):
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def mean(query):
    rows = ROWS.query(query)
    return np.average(rows["x"], weights=rows["w"])


def test_figures_reach_the_json_and_the_file():
    more = '[[estimates]]\nstatistic = "mean"\ncolumn = "x"\n[output]\nestimates = "out.csv"'
    found = document(run_recipe(SAMPLE + FIGURES + more, "--json"))["estimates"][0]
    expected = 2 * (mean("1 < x < 15 and g == 1") - mean("1 < x < 15 and g == 0"))
    written = pd.read_csv("out.csv")
    assert written["statistic"].tolist() == ["estimate", "mean"]
    for row in (found, written.iloc[0]):
        assert row["estimate"] == pytest.approx(expected)
        assert (row["variable"], row["reference"]) == ("m", 0)
        assert 0 < row["p_value"] < 1


@pytest.mark.slow
def test_the_report_has_figures_and_says_how_to_read_replicates():
    steps = '[[steps]]\nstep = "with_replicates"\nmethod = "jackknife"\n'
    output = '[output]\nreport = "r.html"\ndata = "out.csv"'
    assert run_recipe(f'{SAMPLE}cluster = "zone"\n{FIGURES}{steps}{output}').exit_code == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Estimate of m by g, less that for 0" in page
    assert "replicates.scale = 0.9" in page


def test_regressions_are_printed_and_reach_the_json():
    survey = Survey(ROWS, weights="w")
    model = ("x ~ factor(g) + zone", "poisson")
    found = document(run_recipe(SAMPLE + REGRESSIONS, "--json"))
    tests = pd.DataFrame(found["tests"])
    assert tests[["term", "variable"]].to_numpy().tolist() == [["g", "x"], ["zone", "x"]]
    assert list(tests["statistic"]) == pytest.approx(list(survey.term_tests(*model)["statistic"]))
    means = [row["se"] for row in found["estimates"] if row["statistic"] == "adjusted means"]
    assert means == pytest.approx(list(survey.adjusted_means(*model, "g")["se"]))
    printed = run_recipe(SAMPLE + REGRESSIONS).stdout
    for start in ("Poisson", "Term tests from a poisson", "Adjusted means from a poisson"):
        assert f"\n{start} regression: x ~ factor(g) + zone\n" in printed


@pytest.mark.slow
def test_the_report_has_regressions_and_their_tests():
    assert run_recipe(f'{SAMPLE}{REGRESSIONS}[output]\nreport = "r.html"').exit_code == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Poisson regression of x" in page
    assert "Adjusted means of x by g" in page
    assert "<td>zone</td><td>x</td>" in page.split("<h2>Tests</h2>")[1]


def test_figures_follow_areas():
    population = '[population]\nfile = "rows.csv"\ncount = "w"\nrecode.area.from = "zone"\n'
    areas = '[[steps]]\nstep = "areas"\neach = "area"\non = "g"\n'
    figure = '[[estimates]]\nstatistic = "estimate"\nfigures.m = "total(x * g) / total(1)"\n'
    found = document(run_recipe(SAMPLE + population + areas + figure, "--json"))["estimates"]
    assert sorted(int(row["area"]) for row in found) == list(range(10))
    assert [row["estimate"] for row in found] == pytest.approx([mean("g == 1") / 2] * 10)


def test_a_population_takes_expressions():
    population = '[population]\nfile = "rows.csv"\ncount = false\nwhere = "zone < 5"\n'
    derive = 'derive.big = "x > 8"\n'
    rest = '[[steps]]\nstep = "rake"\non = "big"\n[[estimates]]\nstatistic = "estimate"\n'
    text = f'{SAMPLE}{derive}{population}{derive}{rest}figures = "total(big)"'
    (found,) = document(run_recipe(text, "--json"))["estimates"]
    assert found["estimate"] == pytest.approx(len(ROWS.query("zone < 5 and x > 8")))


def test_covariances_are_listed():
    text = '[[estimates]]\nstatistic = "covariance"\ncolumn = { a = "mean(x)", b = "-mean(x)" }'
    found = document(run_recipe(SAMPLE + text, "--json"))["covariances"]
    assert [row["row"] + row["column"] for row in found] == ["aa", "ab", "ba", "bb"]
    assert found[1]["covariance"] == pytest.approx(-found[0]["covariance"])


def test_options_derive_and_estimate():
    options = ["--derive", "y=x + 1", "--figure", "m=mean(y)", "--figure", "mean(x, where=g == 1)"]
    found = document(fastew("weight", "rows.csv", "--weights", "w", *options, "--json"))
    assert {row["variable"]: row["estimate"] for row in found["estimates"]} == pytest.approx(
        {"m": mean("x > 0") + 1, "mean(x, where=g == 1)": mean("g == 1")}
    )
    assert "is written like" in fastew("weight", "rows.csv", "--derive", "x == 1").stderr


def test_the_printed_lines_read_the_replicates_back():
    zones = 'replicates = { zone = "zone", half = "g" }\n[[steps]]\nstep = "trim"\nupper = 1.4\n'
    estimate = '\n[[estimates]]\nstatistic = "mean"\ncolumn = "x"\n'
    before = document(run_recipe(SAMPLE + zones + estimate, "--json"))["estimates"][0]
    printed = run_recipe(f'{SAMPLE}{zones}[output]\ndata = "out.csv"').stdout
    lines = printed[printed.index('weights = "weight"') :]
    assert "replicates.scale = 0.5\nreplicates.df = 10" in lines
    again = run_recipe(
        f'[sample]\nfile = "out.csv"\nsmall_sample = false\n{lines}{estimate}', "--json"
    )
    assert document(again)["estimates"][0]["se"] == pytest.approx(before["se"], 1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [('zone = "zone"', "needs 'half'"), ('zone = "zone", half = "g", rho = 0.5', "'rho' is not")],
)
def test_zones_and_columns_do_not_mix(keys, message):
    assert message in run_recipe(f"{SAMPLE}replicates = {{ {keys} }}").stderr


@pytest.mark.parametrize(("numbers", "expected"), [("true", [0.5]), ("false", [0.5, 0.5])])
def test_a_recode_gives_numbers_only_if_asked(numbers, expected):
    recode = f'recode.y = {{ from = "g", levels = {{ 1 = 0 }}, else = 0, numbers = {numbers} }}\n'
    found = document(
        run_recipe(f'{SAMPLE}{recode}[[estimates]]\nstatistic = "mean"\ncolumn = "y"', "--json")
    )
    assert [row["estimate"] for row in found["estimates"]] == pytest.approx(expected)
