"""`fastew init` writes out the questions and finds the file's own weight."""

import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.command import fastew

from fastew import Survey

RNG = np.random.default_rng(3)
AGREE = ["Strongly agree", "Agree", "Disagree", "Strongly disagree", "Don't know"]
POLL = pd.DataFrame(
    {
        "id": np.arange(300),
        'A "view"\n= yours?': RNG.choice(AGREE, 300),
        **{f"Pets?   - {pet}": RNG.choice([pet, None], 300) for pet in ("Cat", "Dog", "Other")},
        "Pets?   - Other - Text": [f"pet {at}" if at < 20 else None for at in range(300)],
        **{f"q2_{at}": RNG.integers(1, 6, 300) for at in (1, 2)},
        **{f"q3_{at}": RNG.choice([1, -1], 300) for at in (1, 2)},
        "modes": RNG.choice(["Bus", "Car", "Bus;Car"], 300),
        "age": RNG.integers(18, 90, 300),
    }
)
WEIGHTS = RNG.random(300) + 0.5


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draft(**columns):
    POLL.assign(**columns).to_csv("poll.csv", index=False)
    said = fastew("init", "poll.csv").stderr
    return tomllib.loads(Path("job.toml").read_text(encoding="utf-8")), said


def test_the_draft_gives_the_tables_that_the_guesses_give():
    recipe, _ = draft(weight=WEIGHTS)
    questions = recipe["tables"]["questions"]
    assert " ".join(each["kind"] for each in questions) == "scale ticks grid ticks ticks number"
    assert [each.get("columns") for each in questions[1:4]] == ["Pets?   - *", "q2_*", "q3_*"]
    survey = Survey("poll.csv", weights=recipe["sample"]["weights"], small_sample=True)
    pd.testing.assert_frame_equal(survey.tables(questions).frame, survey.tables().frame)
    assert fastew("run", "job.toml").exit_code == 0
    assert openpyxl.load_workbook("poll-tables.xlsx")["Contents"]["A1"].value == "poll"


@pytest.mark.parametrize(
    ("columns", "chosen", "is_asked"),
    [
        ({"finalwt": WEIGHTS}, "finalwt", False),
        ({"NWEIGHT": WEIGHTS, "BRRWT1": WEIGHTS, "BRRWT2": WEIGHTS}, "NWEIGHT", False),
        ({"weight": WEIGHTS, "cellweight": WEIGHTS}, "weight", False),
        ({"hh_weight": WEIGHTS, "person_weight": WEIGHTS}, None, True),
        ({"weight": 60 * WEIGHTS + 20}, None, True),
        ({"overweight": WEIGHTS > 1}, None, False),
    ],
)
def test_a_weight_column_is_used_only_if_it_surely_is_one(columns, chosen, is_asked):
    recipe, said = draft(**columns)
    assert (recipe["sample"].get("weights"), "Give weights" in said) == (chosen, is_asked)
