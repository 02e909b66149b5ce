"""What the solver says when it cannot meet the targets, and when it mends them."""

import io
import itertools
import re
import signal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close, assert_margins, population, sample

from fastew import ConvergenceError, FastewWarning, Survey
from fastew._base import progress
from fastew._steps.calibrate import solver

DATA = sample(600)
DISTANCES = [
    {"method": "raking"},
    {"method": "linear"},
    {"method": "raking", "bounds": (0.2, 5)},
    {"method": "logit", "ratio_bounds": (1e-3, 1e3)},
]


def overlapping(first, second):
    """Tables of b by wave and b by opinion, with these four and six sizes."""
    waves = [(b, wave) for b in (1, 2) for wave in ("spring", "autumn")]
    opinions = [(b, opinion) for b in (1, 2) for opinion in ("against", "for", "unsure")]
    return {
        ("b", "wave"): dict(zip(waves, first, strict=True)),
        ("b", "opinion"): dict(zip(opinions, second, strict=True)),
    }


@pytest.mark.parametrize("options", DISTANCES)
@pytest.mark.parametrize(
    ("first", "second", "unit"),
    [
        ((30_400, 29_601, 21_000, 18_999), (20_000, 25_000, 15_000, 12_000, 20_000, 8_000), 1),
        ((30, 29, 21, 20), (20, 25, 15, 12, 20, 8), 0.01 * 600),
        ((3000, 3000, 2100, 2000), (2000, 2500, 1600, 1200, 2000, 800), 100),
    ],
)
def test_rounded_tables_are_reconciled(first, second, unit, options):
    targets = overlapping(first, second)
    with pytest.warns(FastewWarning, match="'b:wave', 'b:opinion' disagree a little.*reconciled"):
        survey = Survey(DATA).calibrate(targets, **options)
    gaps = survey.balance()["difference"].abs() * survey.weights().sum()
    assert 0 < gaps.max() < unit / 2
    replicated = survey.with_replicates("bootstrap", count=100, seed=1)
    assert_close(replicated.mean("z")["se"], survey.mean("z")["se"], 0.2)


@pytest.mark.parametrize("options", DISTANCES)
def test_margins_that_contradict_each_other_are_blamed_and_the_bounds_are_not(options):
    with pytest.raises(ConvergenceError, match="margins contradict each other") as error:
        Survey(DATA).calibrate(overlapping((30, 25, 25, 20), (20, 25, 15, 12, 20, 8)), **options)
    assert "bound" not in str(error.value)


def test_bounds_are_not_blamed_for_a_combination_that_has_no_respondents():
    data, targets = DATA.query("b == 1 or wave == 'spring'"), {"b": {1: 30, 2: 70}}
    with pytest.raises(ConvergenceError, match="margins contradict each other"):
        Survey(data).rake(targets | {"wave": {"spring": 50, "autumn": 50}}, bounds=(0.1, 9))
    with pytest.warns(FastewWarning, match=r"only by giving \d+ rows almost no weight"):
        Survey(data).rake(targets | {"wave": {"spring": 70, "autumn": 30}})


@pytest.mark.parametrize("options", DISTANCES)
def test_a_solver_that_stops_early_blames_nobody(options):
    with pytest.raises(ConvergenceError, match="raise max_iter") as error:
        Survey(DATA).calibrate(population(), on=["a", "b", "c"], max_iter=1, tol=1e-13, **options)
    assert not re.search("conflict|contradict", str(error.value))


def test_margins_that_are_nearly_the_same_are_met():
    data = DATA.assign(again=DATA["c"].mask(DATA.index < 3, "p"))
    targets = {name: data.groupby(name)["d"].sum().to_dict() for name in ("c", "again")}
    assert_margins(data, Survey(data).rake(targets).weights(), targets)


@pytest.mark.parametrize("target", [{"total": 1000}, {"mean": 0.05}])
def test_a_number_s_gap_is_that_between_the_figures_shown(target):
    data = DATA.assign(rare=DATA.index < 6, d=20.0)
    with pytest.raises(ConvergenceError, match="ratio bound 2 conflicts") as error:
        Survey(data, weights="d").calibrate({"numeric(rare)": target}, ratio_bounds=(0.5, 2))
    shown = re.search(r"at (\S+) against (\S+): a gap of (\S+)%", str(error.value).replace(",", ""))
    found, wanted, gap = map(float, shown.groups())
    assert_close(gap, 100 * abs(found / wanted - 1), 0.01)


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_a_blank_adds_nothing_to_a_total(method):
    data = DATA.assign(x=DATA["x"].where(DATA.index % 5 > 0))
    targets = {"b": {1: 500, 2: 500}, "numeric(x)": {"total": 3300}}
    survey = Survey(data, missing="keep").calibrate(targets, method=method)
    assert_close(np.nansum(survey.weights() * data["x"]), 3300, 1e-10)
    tables = pd.concat([survey.balance(), survey.balance(targets)])
    assert tables["difference"].abs().max() < 1e-9


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_long_solve_shows_progress_on_a_terminal_and_stops_on_ctrl_c(stream, monkeypatch):
    search, steps, screen = solver._line_search, [], stream()

    def interrupted(*given):
        steps.append(1)
        if len(steps) == 2:
            signal.raise_signal(signal.SIGINT)
        return search(*given)

    seconds = itertools.count()  # one passes whenever the clock is read
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(seconds)))
    monkeypatch.setattr(solver, "_line_search", interrupted)
    monkeypatch.setattr("sys.stderr", screen)
    with pytest.raises(KeyboardInterrupt):
        Survey(DATA, weights="d").rake(population(), on=["a", "c"], bounds=(0.4, 2))
    shown_and_wiped = r"(\rWeighting: iteration \d+, largest gap \S+ *)+\r +\r"
    assert re.fullmatch(shown_and_wiped if stream is Terminal else "", screen.getvalue())


def test_the_note_on_reconciling_gives_the_groups_and_the_largest_change():
    targets = overlapping((30, 29, 21, 20), (20, 25, 15, 12, 20, 8))
    with pytest.warns(FastewWarning, match="overlap in 2 groups") as said:
        survey = Survey(sample(1200)).rake({True: targets, False: targets}, by="responded")
    table = survey.balance()
    largest = (table["difference"] / table["target"]).abs().max()
    assert f"largest change is {100 * largest:.2g}%" in str(said[0].message)


def test_where_both_bounds_are_too_tight_both_are_widened():
    rows = pd.DataFrame({"g": list("abbb") * 25})  # which need the weights 2 and 2/3
    with pytest.raises(ConvergenceError, match=r"can hold: bounds=\(0.666, 2.001\)"):
        Survey(rows).rake({"g": {"a": 1, "b": 1}}, bounds=(0.9, 1.5))
