"""Questions that are worked out together, against each one in a book of its own."""

import warnings

import numpy as np
import pandas as pd
import pytest

from fastew import Survey

SIZE = 500
RNG = np.random.default_rng(5)
SCALE = ["Strongly agree", "Somewhat agree", "Somewhat disagree", "Strongly disagree", "Don't know"]
TARGETS = {"sex": {"F": 520, "M": 480}, "age": {"old": 300, "mid": 350, "young": 350}}
BANNER = ["sex", "age", "region"]
DATA = pd.DataFrame(
    {
        "sex": RNG.choice(["F", "M"], SIZE),
        "age": RNG.choice(["old", "mid", "young"], SIZE),
        "region": RNG.choice(list("ENSW"), SIZE, p=[0.4, 0.3, 0.2, 0.1]),
        "agrees": RNG.choice(SCALE, SIZE),
        "psu": np.arange(SIZE) // 5,
        "stratum": np.arange(SIZE) // 100,
        "d": RNG.lognormal(0, 0.4, SIZE),
    }
)
# More than one batch holds. They differ in their answers, and in which columns are large enough.
ITEMS = [f"item{at}x" for at in range(36)]
for at, item in enumerate(ITEMS):
    leaning = RNG.random(SIZE) ** (1 + (DATA["region"] == "E").to_numpy())
    answers = np.array(list("abcde"), object)[(leaning * (2 + at % 4)).astype(int)]
    DATA[item] = np.where(RNG.random(SIZE) < 0.25 * (at % 3), None, answers)
DATA["lone"] = DATA["item0x"].where((DATA["region"] != "W") | ~DATA["region"].duplicated())


def book(survey, questions, **options):
    """Its frame and its warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        frame = survey.tables(questions, banner=BANNER, **options).frame
    return frame, [str(each.message) for each in said]


@pytest.mark.parametrize(
    ("design", "adjust"),
    [
        ({}, None),
        ({"strata": "stratum", "small_sample": True}, "holm"),
        ({"cluster": "psu"}, "bonferroni"),
    ],
)
def test_a_table_does_not_depend_on_its_neighbours(design, adjust):
    survey = Survey(DATA, weights="d", **design).rake(TARGETS)
    questions = ["agrees", "sex", *ITEMS[:3], "d", "lone", *ITEMS[3 : 9 if design else None]]
    options = {"adjust": adjust, "show": ["counts", "sd", "weighted_base"]}
    together = book(survey, questions, **options)[0]
    alone = pd.concat([book(survey, [each], **options)[0] for each in questions], ignore_index=True)
    assert (together["letters"] != "").any()
    pd.testing.assert_frame_equal(together, alone, rtol=1e-9, atol=1e-12)


def test_a_warning_names_only_the_question_that_it_concerns():
    survey = Survey(DATA, weights="d", small_sample=True).rake(TARGETS)
    said = book(survey, ["item0x", "lone", "item3x"])[1]
    assert said == book(survey, ["lone"])[1]
    assert any("no interval for 2 estimates of 'lone'" in each for each in said)


def test_an_empty_table_is_named_among_others():
    empty = {"column": "lone", "where": {"item0x": "a"}, "missing": ["a"]}
    frame, said = book(Survey(DATA), ["item0x", empty, "item1x"])
    assert said[0] == "No weighted row is in the base of 'lone', so its table is empty."
    assert frame["estimate"].isna().tolist() == (frame["question"] == "lone").tolist()
