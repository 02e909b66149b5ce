"""A labelled code never passes as a number in silence, and a range reads a file's bands."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fastew import FastewWarning, InputError, Survey
from fastew._columns.no_answers import stray_codes

AGES = [20, 30, 40, 45, 45, 50, 60, 70] * 10 + [99] * 20
BANDS = {1: "18-29", 2: "30-44", 3: "45-64", 4: "65+"}


def spss(folder, labels, **columns):
    path = folder / "poll.sav"
    pyreadstat.write_sav(pd.DataFrame(columns), str(path), variable_value_labels=labels)
    return path


@pytest.mark.parametrize(
    ("numbers", "strays"),
    [
        ([1, 2, 3, 4, 5, 9], [9]),
        ([1, 2, 3, 4, 5, 8, 9], [8, 9]),
        ([1, 2, 3, 4, 7, 8, 9], [7, 8, 9]),
        ([1, 2, 3, 4, 5, 6, 7, 9], [9]),
        ([-1, 1, 2, 3, 4, 98, 99], [-1, 98, 99]),
        ([-1, *range(11), 99], [-1, 99]),
        ([*range(1, 10)], []),
        ([1, 2, 3, 4, 5, 7], []),
        ([0, 1, 2, 3, 9], []),
        ([-2, -1, 0, 1, 2], []),
        ([18, 45, 77, 99], []),
        ([18, 45, 77, 999], [999]),
        ([-30, -9, 4], []),
    ],
)
def test_which_codes_stand_apart(numbers, strays):
    numbers = np.array(numbers, float)
    assert numbers[stray_codes(numbers)].tolist() == strays


@pytest.mark.parametrize("label", ["Refused", "No contesta"])
@pytest.mark.parametrize(
    "use",
    [
        lambda path: Survey(path).mean("age"),
        lambda path: Survey(path).ratio("age", "y"),
        lambda path: Survey(path).quantile("age", 0.5),
        lambda path: Survey(path).difference("age", by="y"),
        lambda path: Survey(path).glm("y ~ age", family="linear"),
        lambda path: Survey(path).calibrate({"numeric(age)": {"mean": 55}}),
        lambda path: Survey(path).rake({"age": {"18-44": 1, "45+": 2}}),
        lambda path: Survey(path, recode={"b": {"from": "age", "levels": ["18-44", "45+"]}}),
        lambda path: Survey(path, where={"age": "45+"}),
    ],
)
def test_each_use_as_a_number_names_the_code(use, label, tmp_path):
    path = spss(tmp_path, {"age": {99: label}}, age=AGES, y=[0, 1] * 50)
    with pytest.warns(FastewWarning, match=f'99 "{label}"'):
        use(path)


def test_no_warning_once_it_is_left_out_or_if_it_is_a_number(tmp_path):
    path = spss(tmp_path, {"age": {99: "Refused"}, "top": {99: "99 or older"}}, age=AGES, top=AGES)
    for survey in (
        Survey(path, recode={"age": {"missing": ["Refused"]}}),
        Survey(path, where={"age": "18-90"}),
        Survey(path).subset({"age": "18-90"}),
    ):
        assert survey.mean("age")["estimate"].item() == pytest.approx(45)
    assert Survey(path).mean("top")["estimate"].item() == pytest.approx(np.mean(AGES))


@pytest.mark.parametrize(
    ("selector", "rows"),
    [("under 45", 3), ("45+", 12), ("30-64", 6), ("18+", 15), ("1-2", 3), ("3+", 12), (4, 8)],
)
def test_a_range_takes_the_bands_inside_it_or_else_the_codes(selector, rows, tmp_path):
    path = spss(tmp_path, {"age": BANDS}, age=np.repeat([1, 2, 3, 4], [1, 2, 4, 8]))
    assert np.count_nonzero(Survey(path, where={"age": selector}).weights()) == rows


@pytest.mark.parametrize(
    ("selector", "message"), [("under 40", "only part of '30-44'"), ("under 18", "no value")]
)
def test_a_range_that_fits_no_bands_is_refused(selector, message, tmp_path):
    with pytest.raises(InputError, match=message):
        Survey(spss(tmp_path, {"age": BANDS}, age=[1, 2, 3, 4]), where={"age": selector})
