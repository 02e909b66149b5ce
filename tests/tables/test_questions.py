"""What a question is taken to be. The expected figures are counted by hand."""

import datetime
import json
import struct

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from fastew import FastewWarning, InputError, Survey

AGREE = ["Strongly agree", "Agree", "Neither agree nor disagree", "Disagree", "Strongly disagree"]


def of(**columns):
    return Survey(pd.DataFrame(columns))


def csv(folder, **columns):
    pd.DataFrame(columns).to_csv(folder / "poll.csv", index=False)
    return Survey(folder / "poll.csv")


def spss(folder, columns, record=b"", **about):
    path = folder / "poll.sav"
    pyreadstat.write_sav(pd.DataFrame(columns), str(path), **about)
    if record:  # of multiple-response sets, which pyreadstat does not write
        head, end = struct.pack("<4i", 7, 7, 1, len(record)), struct.pack("<2i", 999, 0)
        path.write_bytes(path.read_bytes().replace(end, head + record + end, 1))
    return Survey(path)


def figures(survey, *questions, **options):
    """The total's lines. They must be the same from what `questions` returns, even as JSON."""
    given = list(questions) or None
    frame = survey.tables(given, **options).frame
    described = survey.questions(given, missing=options.get("missing"))
    for each in (described, json.loads(json.dumps(described))):
        pd.testing.assert_frame_equal(survey.tables(each, **options).frame, frame)
    return list(zip(frame["level"], frame["estimate"].round(6), strict=True))


def levels(survey, *questions, **options):
    return [level for level, _ in figures(survey, *questions, **options)]


@pytest.mark.parametrize(
    "scale",
    [
        AGREE,
        ["Agree strongly", "Agree somewhat", "Disagree somewhat", "Disagree strongly"],
        ["Very safe", "Somewhat safe", "Somewhat unsafe", "Very unsafe"],
        ["Strongly support", "Tend to support", "Tend to oppose", "Strongly oppose"],
        ["Much better", "Somewhat better", "No change", "Somewhat worse", "Much worse"],
        ["Very worried", "Somewhat worried", "Not too worried", "Not at all worried"],
        [
            "Extremely likely",
            "Very likely",
            "Somewhat likely",
            "Not so likely",
            "Not at all likely",
        ],
        ["Excellent", "Very good", "Good", "Fair", "Poor"],
    ],
)
@pytest.mark.parametrize("other", ["Do not know", "Have not heard of it"])
def test_a_whole_scale_is_scored_without_its_no_opinion(scale, other):
    counts = np.arange(1, len(scale) + 2) * 20
    survey, top = of(q=np.repeat([*scale, other], counts)), len(scale)
    shares = counts / counts.sum()
    expected = [
        *zip([*scale, other], shares, strict=True),
        ("Top 2", shares[:2].sum()),
        ("Bottom 2", shares[-3:-1].sum()),
        (f"Mean (1 to {top})", np.average(np.arange(top, 0, -1), weights=counts[:-1])),
    ]
    assert figures(survey, "q") == [(label, round(value, 6)) for label, value in expected]
    assert f"{scale[0]} = {top}" in survey.tables("q").notes["q"][0]


@pytest.mark.parametrize(
    "order",
    [
        AGREE[:4],
        ["Always", "Often", "Sometimes", "Rarely", "Never"],
        ["Daily", "Weekly", "Monthly", "Less often", "Never"],
        ["A lot", "Some", "Only a little", "Nothing at all"],
    ],
)
def test_a_scale_that_is_not_sure_is_only_put_in_order(order):
    survey = of(q=sorted(order) * 30)
    assert levels(survey, "q") == order
    assert "scores" in survey.tables("q").notes["q"][0]
    assert figures(survey, {"column": "q", "kind": "scale"})[-1][1] == (len(order) + 1) / 2


@pytest.mark.parametrize(
    "order",
    [
        ["Less than $40k", "$40-75k", "$75-125k", "$125k or more", "Refused"],
        ["Menos de 9", "9 a 17", "18 a 100", "Más de 100"],
        ["None", "1-2", "3-10", "11+"],
        ["Yes", "No", "Other", "Don't know"],
        ["Yes, definitely", "Yes, probably"],
        ["Approve; somewhat", "Approve; strongly", "No; somewhat", "No; strongly"],
    ],
)
def test_plain_answers_stay_whole_and_in_reading_order(order, tmp_path):
    assert levels(csv(tmp_path, q=order[::-1] * 30, other="x"), "q") == order


def test_a_survey_in_spanish_loses_only_the_guesses():
    scale = ["Muy de acuerdo", "De acuerdo", "En desacuerdo", "Muy en desacuerdo"]
    survey = of(q=np.repeat([*scale[:3], "No sabe"], [40, 30, 20, 10]))
    assert len(figures(survey, "q")) == 4
    with pytest.raises(InputError, match="no known order"):
        survey.tables([{"column": "q", "kind": "scale"}])
    question = {"column": "q", "order": [*scale, "No sabe"], "missing": "No sabe"}
    found = figures(survey, question | {"scores": dict(zip(scale, (4, 3, 2, 1), strict=True))})
    expected = np.array([40, 30, 20, 0, 70, 20, 290]) / 90
    assert [value for _, value in found] == expected.round(6).tolist()


def test_a_file_declares_unchosen_answers_their_order_and_its_missing_codes(tmp_path):
    labels = {"q": {**dict(enumerate(AGREE[::-1], 1)), 8: "Refused", 9: "Lost"}}
    survey = spss(
        tmp_path,
        {"q": [2, 3, 4, 5, 9] * 25},
        variable_value_labels=labels,
        missing_ranges={"q": [9]},
    )
    assert figures(survey, "q") == [
        *zip(AGREE[::-1], [0, 0.25, 0.25, 0.25, 0.25], strict=True),
        *[("Top 2", 0.5), ("Bottom 2", 0.25), ("Mean (1 to 5)", 3.5)],
    ]
    nets = {"Against": ["Strongly disagree", 2, "Refused"]}
    assert ("Against", 0.25) in figures(survey, {"column": "q", "nets": nets, "missing": 9})


@pytest.mark.parametrize(
    ("measure", "labels", "kind"),
    [
        ("nominal", {}, "single"),
        ("scale", {}, "number"),
        ("ordinal", dict(enumerate("abcd", 1)), "scale"),
        ("scale", dict(enumerate("abcd", 1)), "single"),
        ("unknown", {1: "Nada", 4: "Mucho"}, "scale"),
    ],
)
def test_a_files_measure_decides_the_kind(measure, labels, kind, tmp_path):
    about = {"variable_measure": {"q": measure}, "variable_value_labels": {"q": labels}}
    survey = spss(tmp_path, {"q": [1, 2, 3, 4] * 25}, **about)
    assert survey.questions()[0]["kind"] == kind
    assert (2.5 in dict(figures(survey)).values()) == (kind != "single")


@pytest.mark.parametrize("as_data", [lambda frame: frame, pa.table])
def test_an_ordered_category_keeps_its_order_and_its_unchosen_levels(as_data):
    order = ["No", "Perhaps", "Yes"]
    survey = Survey(as_data(pd.DataFrame({"q": pd.Categorical(["Yes", "No"] * 50, order, True)})))
    assert figures(survey) == [("No", 0.5), ("Perhaps", 0), ("Yes", 0.5)]


@pytest.mark.parametrize(("points", "code"), [(range(1, 6), 9), (range(1, 6), -1), (range(11), 99)])
def test_a_stray_code_stays_out_of_the_mean_and_is_named(points, code):
    survey, mean = of(q=[*points] * 20 + [code] * 20), sum(points) / len(points)
    with pytest.warns(FastewWarning, match=f"'q', {code} was taken for no answer"):
        assert figures(survey, "q")[-1] == ("Mean", mean)
    assert figures(survey, "q", missing=code)[0][1] == round(1 / len(points), 6)


def test_a_point_that_nobody_chose_keeps_its_place_in_the_nets():
    assert ("Top 2 (4 and 5)", 0.25) in figures(of(q=[1, 2, 3, 5] * 25))


def test_numbers_with_words_on_their_ends():
    points = ["0 - Not at all likely", *map(str, range(1, 10)), "10 - Extremely likely"]
    found = figures(of(q=points * 10))
    assert [level for level, _ in found[:11]] == points and found[-1] == ("Mean (0 to 10)", 5)


def test_nps_and_its_standard_error():
    values = np.repeat([10, 9, 8, 6, 0, 99], [30, 20, 30, 15, 5, 10])
    tables = of(q=values).tables([{"column": "q", "kind": "nps", "missing": 99}])
    frame, worth = tables.frame.set_index("level"), np.repeat([100, 0, -100], [50, 30, 20])
    assert frame["estimate"][-4:].tolist() == pytest.approx([0.5, 0.3, 0.2, 30])
    assert frame["se"]["NPS"] == pytest.approx(worth.std(ddof=1) / 10, rel=1e-3)
    with pytest.raises(InputError, match=r"from 0 to 10.* 12"):
        of(q=[0, 5, 10, 12]).tables([{"column": "q", "kind": "nps"}])


AGES = [20, 30, 40, 45, 45, 50, 60, 70] * 10


@pytest.mark.parametrize("label", ["Refused", "No contesta"])
def test_a_labelled_code_leaves_a_number(label, tmp_path):
    survey = spss(tmp_path, {"age": AGES + [99] * 20}, variable_value_labels={"age": {99: label}})
    with pytest.warns(FastewWarning, match=f'99 "{label}" was taken for no answer'):
        assert figures(survey) == [("Mean", 45), ("Median", 45)]
    assert figures(survey, {"column": "age", "missing": label})[0] == ("Mean", 45)


def test_an_unlabelled_code_in_a_number_only_warns():
    survey = of(age=AGES + [999] * 20)
    with pytest.warns(FastewWarning, match="999 counts as a number"):
        assert survey.tables("age").frame["estimate"][0] == pytest.approx(235.8)
    assert figures(survey, "age", missing="900+")[0] == ("Mean", 45)


@pytest.mark.parametrize("size", [100, 20_000])
def test_a_missing_value_among_few_numbers_and_many(size):
    survey = of(z=[*np.linspace(1, 2, size), *[1.75] * size])
    assert survey.tables("z", missing=1.75).frame["estimate"][0] == pytest.approx(1.5)


def test_a_number_with_a_word_among_its_values(tmp_path):
    survey = csv(tmp_path, age=[*range(20, 71), "Refused"] * 2)
    assert figures(survey, {"column": "age", "missing": "Refused"}) == [("Mean", 45)]
    with pytest.raises(InputError, match=r"'Refused'\. List those under missing"):
        survey.tables([{"column": "age", "kind": "number", "missing": []}])


def test_numbers_in_any_notation_stay_in_the_mean(tmp_path):
    survey = csv(tmp_path, pay=["1,200.5", "2,799.5", "-9"] * 50)
    assert figures(survey, "pay", missing=-9)[0] == ("Mean", 2000)


def test_none_is_an_answer_and_a_programs_mark_is_not(tmp_path):
    survey = csv(tmp_path, q=["Canned", "None", "", "Canned"] * 25, r=["a", "NA", "b", "a"] * 25)
    assert dict(figures(survey)) == {
        "Canned": 0.666667,
        "None": 0.333333,
        "a": 0.666667,
        "b": 0.333333,
    }


def boxes(on, off):
    """Of the 100 who answered, a half tick the first and three quarters the second."""
    ticks = [[1, 0, 1, 0, None] * 25, [0, 1, 1, 1, None] * 25]
    return [
        [{1: own, 0: off, None: None}[x] for x in xs] for own, xs in zip(on, ticks, strict=True)
    ]


@pytest.mark.parametrize(
    ("on", "off"),
    [
        (("Cat", "Dog"), None),
        (("Cat", "No"), None),
        (("Cat", "Dog"), "Not selected"),
        (("Gato", "Perro"), "No seleccionado"),
        (("Y", "Y"), None),
        ((1, 1), 0),
        ((1, 1), -1),
        ((True, True), False),
    ],
)
@pytest.mark.parametrize(
    "names", [("q5_1", "q5_2"), ("Q5 [Cat]", "Q5 [Dog]"), ("Q5a", "Q5b"), ("Q? - Cat", "Q? - Dog")]
)
def test_ticks_however_they_are_headed_and_coded(names, on, off):
    survey = of(**dict(zip(names, boxes(on, off), strict=True)))
    assert [value for _, value in figures(survey)] == [0.5, 0.75]
    assert set(survey.tables().frame["n"]) == {100}


def test_ticked_and_labels_say_what_no_guess_can():
    survey = of(**dict(zip("ab", boxes((2, 2), 1), strict=True)))
    question = {"columns": ["a", "b"], "ticked": 2, "labels": {"a": "Cat", "b": "Dog"}}
    extras = {"nets": {"Any": ["Cat", "b"]}, "sort": True}
    assert figures(survey, question | extras) == [("Dog", 0.75), ("Cat", 0.5), ("Any", 1)]
    with pytest.raises(InputError, match=r"no box to tick.* with ticked"):
        survey.tables([{"columns": ["a", "b"], "kind": "ticks"}])


def test_a_code_that_is_missing_elsewhere_may_mean_unticked():
    first, second = boxes((1, 1), -1)
    survey = of(q5_1=first, q5_2=second, q6=[1, 2, 2, 2, -1] * 25)
    assert figures(survey, missing=-1) == [("q5_1", 0.5), ("q5_2", 0.75), (1, 0.25), (2, 0.75)]


def test_typed_text_is_the_option_other_unless_that_has_a_box():
    ticks = {"Pets? - Cat": ["Cat", None, None, None] * 25, "Pets? - Dog": [None, "Dog"] * 50}
    typed, other = [None, None, "eel", None, None, None, "rat", None] * 12 + [None] * 4, "Other"
    shares = [("Cat", 25 / 99), ("Dog", 50 / 99), (other, 24 / 99)]
    expected = [(label, round(share, 6)) for label, share in shares]
    assert figures(of(**ticks, **{"Pets? - Other": typed})) == expected
    twins = {"Pets? - Other": [x and other for x in typed], "Pets? - Other - Text": typed}
    assert figures(of(**ticks, **twins), {"columns": "Pets*"}) == expected


@pytest.mark.parametrize(
    ("wordings", "options", "title", "expected"),
    [
        (["Car - petrol", "Bike - fast"], {}, "q5", ["Car - petrol", "Bike - fast"]),
        (["Own?", "Own?"], {"q5_1": {1: "Car"}, "q5_2": {1: "Bike"}}, "Own?", ["Car", "Bike"]),
        ([f"Own? - Selected Choice - {x}" for x in ("Car", "Bike")], {}, "Own?", ["Car", "Bike"]),
        (["[Car] Own?", "[Bike] Own?"], {}, "Own?", ["Car", "Bike"]),
    ],
)
def test_options_keep_the_files_words(wordings, options, title, expected, tmp_path):
    columns = dict(zip(("q5_1", "q5_2"), boxes((1, 1), None), strict=True))
    survey = spss(tmp_path, columns, column_labels=wordings, variable_value_labels=options)
    assert levels(survey) == expected and survey.questions()[0]["title"] == title


def test_a_files_response_sets(tmp_path):
    cat, dog = boxes((2, 2), 1)
    columns = {"cat": cat, "first": [1, 2, 1, 3, None] * 25, "dog": dog, "next": [2] + [None] * 124}
    record = b"$pets=D1 2 4 Pets cat dog\n$named=C 5 Named first next\n"
    labels = {name: dict(enumerate("xyz", 1)) for name in ("first", "next")}
    survey = spss(tmp_path, columns, record, variable_value_labels=labels)
    assert figures(survey) == [("cat", 0.5), ("dog", 0.75), ("x", 0.5), ("y", 0.26), ("z", 0.25)]
    assert levels(survey, "$pets") == ["cat", "dog"]


def test_options_with_the_delimiter_in_them():
    options = ["Radio", "Web (blogs, video)", "Books, magazines"]
    answers = [*options, ", ".join(options), ", ".join(options[1:]), ", ".join(options[:2])]
    assert figures(of(q=answers * 20)) == list(zip(options, (0.5, 0.666667, 0.5), strict=True))
    assert levels(of(q=["a", "b", "a,b", "a,c", "b,d,c"] * 20)) == ["b", "d", "c", "a"]
    question = {"column": "q", "delimiter": "/", "order": ["b/c", "a", "unchosen"]}
    assert figures(of(q=["a/b/c", "a"] * 50), question) == [("b/c", 0.5), ("a", 1), ("unchosen", 0)]


def test_a_grid_scores_its_items_alike_and_sums_them_up():
    survey = of(**{"Rate - Bus": AGREE[1:] * 25, "Rate - Tram": AGREE * 19 + [None] * 5})
    frame = survey.tables([{"columns": "Rate*", "sort": True}]).frame
    assert frame["wording"].unique().tolist() == ["Rate - Tram", "Rate - Bus", "Rate - Summary"]
    assert figures(survey)[-4:] == [
        *[("Bus: Top 2", 0.25), ("Tram: Top 2", 0.4)],
        *[("Bus: Mean (1 to 5)", 2.5), ("Tram: Mean (1 to 5)", 3)],
    ]


def test_a_coded_grid_in_the_users_words():
    survey = of(q_1=[1, 2, 3, -1] * 25, q_2=[1, 1, 2, 2] * 25)
    labels = {"q_1": "Bus", "q_2": "Tram", "1": "Good", "2": "Fair", "3": "Bad"}
    question = {"columns": "q_*", "labels": labels, "scores": {"Good": 10, 2: 5, 3: 0}}
    assert figures(survey, question, missing=[-1])[-4:] == [
        *[("Bus: Good", 0.333333), ("Tram: Good", 0.5)],
        *[("Bus: Mean (0 to 10)", 5), ("Tram: Mean (0 to 10)", 7.5)],
    ]


@pytest.mark.parametrize("engine", [lambda frame: frame, duckdb.connect().from_df])
def test_a_base_is_a_subset_of_one_question(engine):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({name: rng.integers(1, 4, 900) for name in "abq"}).assign(
        z=rng.normal(size=900), w=rng.random(900) + 0.5
    )
    survey = Survey(engine(frame), weights="w").rake({"a": {1: 2, 2: 3, 3: 4}})
    where = {"a": "2+", "b": [1, 3]}
    asked = [{"column": name, "where": where} for name in "qz"]
    tables, expected = survey.tables(asked, banner="b"), survey.subset(where).tables(["q", "z"])
    found = tables.frame.query("banner == 'Total'").reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected.frame, rtol=1e-9, check_dtype=False)
    assert "a is 2+ and b is 1 or 3" in tables._repr_html_()


@pytest.mark.parametrize(
    "write",
    [
        pd.Timestamp,
        lambda day: day.date(),
        lambda day: f"{day:%Y-%m-%dT%H:%M}",
        lambda day: f"{day.month}/{day.day}/{day:%y} 7:19",
        lambda day: f"{day:%d.%m.%Y}",
    ],
)
def test_dates_by_month_quarter_and_year(write):
    days = [datetime.datetime(2023, 12, 1) + datetime.timedelta(at) for at in range(124)]
    survey = of(day=list(map(write, days)), q=["a", "b"] * 62)
    months = [("2023-12", 31), ("2024-01", 31), ("2024-02", 29), ("2024-03", 31), ("2024-04", 2)]
    banner = ["month(day)", "quarter(day)", "year(day)"]
    frame = survey.tables("q", banner=banner, min_base=0).frame.query("level == 'a'")
    assert list(zip(frame["column"], frame["n"], strict=True))[1:] == [
        *months,
        *[("2023 Q4", 31), ("2024 Q1", 91), ("2024 Q2", 2), (2023, 31), (2024, 93)],
    ]
    assert figures(survey, "day") == [(month, round(days / 124, 6)) for month, days in months]


@pytest.mark.parametrize(
    ("days", "message"),
    [(["1/2/2024", "3/4/2024"], "day or the month first"), (["2024-01-31", "soon"], "'soon'")],
)
def test_dates_that_cannot_be_read_are_refused(days, message):
    with pytest.raises(InputError, match=message):
        of(day=days, q=["a", "b"]).tables("q", banner="month(day)")


def test_only_what_is_surely_no_question_is_left_out_and_the_method_says_so(tmp_path):
    yes_no, count = ["Yes", "No"] * 60, np.arange(120)
    kept = {"party_id": yes_no, "Voter ID": yes_no, "overweight": count % 2}
    survey = of(respondent_id=count, weight=count / 7, **kept, why=[f"{x}!" for x in count])
    assert [question["column"] for question in survey.questions()] == list(kept)
    survey.tables().write(tmp_path / "t.html")
    method = (tmp_path / "t.html").read_text(encoding="utf-8").partition("<h2>Method")[2]
    assert all(name in method for name in ("respondent_id", "weights: &#39;weight", "why"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"order": ["Yes", "Noo"]}, "order, 'q' has no value 'Noo'; nearest: 'No'.*'No', 'Yes'"),
        ({"order": ["Yes", "No", "yes"]}, "'Yes' twice"),
        ({"order": "Yes"}, "order must be a list"),
        ({"scores": {"Yes": 1, "No": 0, "Maybe": 0.5}}, "scores, 'q' has no value 'Maybe'"),
        ({"scores": {"Yes": "high"}}, "no number"),
        ({"scores": {"Yes": 1, "yes": 2}}, "two scores"),
        ({"scores": {"Yes": 1}, "missing": "Yes"}, "Every scored answer"),
        ({"scores": {"Yes": 1}, "kind": "single"}, "takes no scores"),
        ({"labels": {"Maybe": "x"}}, "labels, 'q' has no value"),
        ({"labels": {"Yes": "No"}}, "are called 'No'"),
        ({"missing": "Refused"}, "missing, 'q' has no value"),
        ({"nets": {"Any": ["Maybe"]}}, "nets, 'q' has no value"),
        ({"where": {"q": "Maybe"}}, "no value 'Maybe'"),
        ({"kind": "likert"}, "kind must be one of"),
        ({"kind": "grid"}, "under columns"),
        ({"kind": "ticks"}, "give the delimiter"),
        ({"kind": "date"}, "not all dates"),
        ({"columns": "q"}, "column or columns"),
        ({"score": {}}, "nearest: 'scores'"),
    ],
)
def test_what_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        of(q=["Yes", "No"] * 50).tables([{"column": "q", **keys}])


def test_a_missing_value_that_no_question_has():
    survey = of(q=["Yes", "No", "Refused", "No"] * 50)
    with pytest.raises(InputError, match="No question has the missing value 'Refusd'"):
        survey.tables(missing="Refusd")
    with pytest.warns(FastewWarning, match="No question has the missing value 99"):
        assert set(survey.tables(missing=["Refused", 99]).frame["n"]) == {150}
    both = ["q", {"column": "q", "missing": []}]
    assert survey.tables(both, missing="Refused").frame["n"].tolist() == [150] * 2 + [200] * 3
