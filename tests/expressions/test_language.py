"""Expressions against plain evaluation row by row, and what each kind of mistake is told."""

import datetime
import math
import operator

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from fastew import FastewWarning, InputError, Population, Survey
from fastew._base.errors import collected_warnings

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "id": np.arange(40),
        "x": RNG.choice([-2.5, -1, 0, 0.5, 2, 3, np.nan], 40),
        "odd name": RNG.integers(-2, 4, 40),
        "größe": RNG.choice([0.25, 1, 4, np.nan], 40),
        "town": RNG.choice(["Bath", "O'Neil", 'a "b"; --', None], 40),
        "day": RNG.choice(["2023-12-31", "2024-02-29", "2024-03-01", None], 40),
    }
)
SOURCES = {
    "frame": lambda rows: rows,
    "polars": lambda rows: pl.from_pandas(rows).lazy(),
    "duckdb": lambda rows: duckdb.connect().from_df(rows),
}
BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": lambda a, b: math.floor(a / b),
    "%": lambda a, b: a - b * math.floor(a / b),
}
COMPARING = {"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne}
FUNCTIONS = {"log": math.log, "sqrt": math.sqrt, "abs": abs, "-": operator.neg}


def plainly(value):
    return value.item() if isinstance(value, np.generic) else value


def strictly(function, *parts):
    """As in SQL: missing if any part is, or if Python has no answer."""

    def of_row(row):
        given = [part(row) for part in parts]
        try:
            return None if None in given else function(*map(plainly, given))
        except (ValueError, ZeroDivisionError):
            return None

    return of_row


def column(name):
    return lambda row: None if pd.isna(row[name]) else row[name]


def a_number(rng, depth):
    """The text of a random expression, and a function that works it out for one row."""
    kind = rng.integers(2) if not depth else rng.integers(2, 9)
    if kind == 0:
        value = [0, 1, -2, 0.5][rng.integers(4)]
        return f"({value})", lambda row: value
    if kind == 1:
        name = ["x", "odd name", "größe"][rng.integers(3)]
        return f"`{name}`" if " " in name else name, column(name)
    (a, f), (b, g) = a_number(rng, depth - 1), a_number(rng, rng.integers(depth))
    if kind in (2, 3):
        sign = rng.choice(list(BINARY))
        return f"({a} {sign} {b})", strictly(BINARY[sign], f, g)
    if kind == 4:
        name = rng.choice(["sqrt", "abs", "-"])
        return f"({name}({a}))", strictly(FUNCTIONS[name], f)
    if kind == 5:
        name = rng.choice(["min", "max"])
        return f"{name}({a}, {b})", strictly({"min": min, "max": max}[name], f, g)
    if kind == 6:
        power = [-1, 0, 0.5, 2][rng.integers(4)]
        return f"({a} ** ({power}))", strictly(lambda x: math.pow(x, power), f)
    test, h = a_condition(rng, depth - 1)
    if kind == 7:
        return test, h
    return f"({a} if {test} else {b})", lambda row: {True: f, False: g, None: h}[h(row)](row)


def a_condition(rng, depth):
    kind = rng.integers(5) if not depth else rng.integers(8)
    (a, f), (b, g) = a_number(rng, depth), a_number(rng, 0)
    if kind == 0:
        sign = rng.choice(list(COMPARING))
        return f"({a} {sign} {b})", strictly(COMPARING[sign], f, g)
    if kind == 1:
        return f"missing({a})", lambda row: f(row) is None
    if kind == 2:
        return f"({a} not in [0, 2])", strictly(lambda x: x not in (0, 2), f)
    if kind == 3:
        towns = ["O'Neil", 'a "b"; --']
        return f"(town in {towns!r})", strictly(towns.__contains__, column("town"))
    if kind == 4:
        return "(day > '2024-02-28')", strictly("2024-02-28".__lt__, column("day"))
    (a, f), (b, g) = a_condition(rng, depth - 1), a_condition(rng, depth - 1)
    if kind == 5:
        return f"(not {a})", strictly(operator.not_, f)
    settled = kind == 6
    plain = strictly(lambda *_: not settled, f, g)
    word = "or" if settled else "and"
    return f"({a} {word} {b})", lambda row: settled if settled in (f(row), g(row)) else plain(row)


def values_of(survey, names):
    """Each row's value of each column, as a total over the domain of that row alone."""
    with collected_warnings():
        found = survey.total(list(names), by="id")
    values = found["estimate"].where(found["n"] > 0)
    return values.to_numpy().reshape(len(names), -1)


@pytest.mark.parametrize(("source", "count"), [("frame", 150), ("polars", 12), ("duckdb", 3)])
def test_random_expressions_agree_with_plain_evaluation(source, count):
    rng = np.random.default_rng(count)
    records = ROWS.astype(object).to_dict("records")
    for _ in range(count):
        text, of_row = a_number(rng, 4)
        expected = np.array([of_row(row) for row in records], float)
        with collected_warnings():
            survey = Survey(SOURCES[source](ROWS), derive={"new": text})
        if np.isnan(expected).all():
            with pytest.raises(InputError, match="missing in every"):
                survey.mean("new")
        else:
            np.testing.assert_allclose(
                values_of(survey, ["new"])[0], expected, 1e-9, 1e-9, True, text
            )


@pytest.mark.parametrize("source", SOURCES)
def test_derived_columns_serve_the_design_the_targets_and_each_other(source):
    rows = pd.DataFrame({"age": np.arange(10, 90), "size": np.tile([1, 2, 4, 5], 20), "pay": 100.0})
    derive = {
        "pay": "pay / size",
        "w": "2 * size",
        "decade": "age // 10 * 10",
        "stage": "'young' if age < 30 else 'old' if age >= 60 else 'middle'",
        "poor": "pay < 30",
    }
    by_hand = rows.assign(pay=100 / rows["size"], w=2 * rows["size"], decade=rows["age"] // 10 * 10)
    by_hand["stage"] = pd.cut(rows["age"], [0, 29, 59, 99], labels=["young", "middle", "old"])
    by_hand["poor"] = by_hand["pay"] < 30
    people = pd.DataFrame({"age": [20, 40, 70, 5], "n": [300, 400, 200, 999]})
    population = Population(people, count="n", derive={"stage": derive["stage"]}, where="age > 9")
    targets = {"stage": {"young": 300, "middle": 400, "old": 200}}
    found = Survey(SOURCES[source](rows), weights="w", strata="decade", derive=derive).rake(
        population, on="stage"
    )
    expected = Survey(by_hand, weights="w", strata="decade").rake(targets)
    for job in (
        lambda s: s.mean(["pay", "poor"], by="decade"),
        lambda s: s.total("pay", by="poor"),
        lambda s: s.glm("pay ~ age + poor", family="linear"),
    ):
        pd.testing.assert_frame_equal(job(found), job(expected))
    attached = found.attach()
    names = attached.collect_schema() if source == "polars" else attached.columns
    assert list(names) == ["age", "size", "pay", "weight"]


@pytest.mark.parametrize("source", SOURCES)
def test_where_and_subset_take_expressions(source):
    text = "x >= 0 and not missing(day)"
    inside = ROWS[(ROWS["x"] >= 0) & ROWS["day"].notna()]
    given = SOURCES[source](ROWS)
    for survey in (Survey(given, where=text), Survey(given).subset(text)):
        found = survey.total("id").iloc[0]
        assert (found.estimate, found.n) == (inside["id"].sum(), len(inside))
    assert text in str(Survey(given).subset(text).summary())


@pytest.mark.parametrize("kind", [str, pd.Timestamp, datetime.date.fromisoformat])
def test_dates(kind):
    days = {"start": ["2023-12-31", "2024-02-28"], "end": ["2024-01-02", "2024-03-01"]}
    rows = pd.DataFrame({name: list(map(kind, own)) for name, own in days.items()}).assign(
        id=[0, 1]
    )
    derive = {
        "long": "end - start",
        "year": "year(start) * 100 + month(end) + day(end) / 10",
        "due": "max(start + 60, date(2024, 3, 1))",
        "late": "due - date('2024-03-01')",
        "leap": "start < '2024-02-29' <= end",
    }
    found = values_of(Survey(rows, derive=derive), ["long", "year", "late", "leap"])
    np.testing.assert_allclose(found, [[2, 2], [202301.2, 202403.1], [0, 58], [0, 1]])


def test_a_labelled_column_compares_with_its_label_or_its_code(tmp_path):
    rows = pd.DataFrame({"school": [1.0, 2, 3, 3, 2], "id": range(5)})
    labels = {"school": {1: "None", 2: "Some", 3: "Degree"}}
    pyreadstat.write_sav(rows, tmp_path / "in.sav", variable_value_labels=labels)
    rows.replace(labels).to_csv(tmp_path / "in.csv", index=False)
    derive = {
        "a": "school == 'degree'",
        "b": "school == 3",
        "c": "school >= 'Some'",
        "d": "school > 1",
    }
    found = values_of(Survey(tmp_path / "in.sav", derive=derive), "abcd")
    assert found.tolist() == [[0, 0, 1, 1, 0]] * 2 + [[0, 1, 1, 1, 1]] * 2
    in_text = Survey(tmp_path / "in.csv", derive={"none": "school == 'None'"})
    assert values_of(in_text, ["none"]).tolist() == [[1, 0, 0, 0, 0]]


@pytest.mark.parametrize("source", SOURCES)
def test_a_result_that_has_no_value_is_warned_of_only_where_it_is_used(source):
    given = SOURCES[source](ROWS)
    Survey(given, derive={"fine": "log(x) if x > 0 else 0"})
    with pytest.warns(FastewWarning, match=f"1 / x has no value in {(ROWS['x'] == 0).sum()} rows"):
        Survey(given, derive={"each": "2 + 1 / x"})


@pytest.mark.parametrize(
    ("text", "pointed", "message"),
    [
        ("x + größer", "größer", "no column 'größer'; nearest: 'größe'"),
        ("town == 'Bathe'", "'Bathe'", "no value 'Bathe'; nearest: 'Bath'"),
        ("town > 'Bath'", "'Bath'", "have no order"),
        ("town + 1", "town", "holds no numbers. Compare it with a label"),
        ("town == Bath", "Bath", "put quotes round it"),
        ("x > '1'", "'1'", "Leave out the quotes"),
        ("x > 1,5", "x > 1,5", "with a point and no commas"),
        ("x < 20240000000000001", "20240000000000001", "exact only to 15 digits"),
        ("x = 1", "=", "Write == to compare"),
        ("x > 1 & x < 3", "1 & x", "Write and, not &"),
        ("x > 1 and x", "x", "must be true or false"),
        ("x is None", "None", "Write missing"),
        ("1 + mean(x)", "mean(x)", "belongs in estimate"),
        ("day * 2", "day", "This is a date"),
        ("day > '31/12/2023'", "'31/12/2023'", "Write it as '2024-03-31'"),
        ("x in 3", "3", "A list is needed"),
        ("log(x, 2)", "log(x, 2)", "takes one argument"),
        ("x # + 1", "#", "cannot stand here"),
        ("open('secret')", "open('secret')", "no function 'open'"),
        ("__import__('os').getcwd()", "__import__('os').getcwd()", "not allowed"),
        ("x.__class__", "x.__class__", "not allowed"),
        ("[y for y in x]", "[y for y in x]", "not allowed"),
        ("(lambda: 1)()", "(lambda: 1)()", "not allowed"),
        ("x + 1e999", "1e999", "no finite number"),
    ],
)
def test_a_mistake_is_pointed_at(text, pointed, message):
    with pytest.raises(InputError, match=message) as raised:
        Survey(ROWS, derive={"new": text})
    first, *_, shown, pointer = str(raised.value).splitlines()
    assert first.startswith("In the derived column 'new'")
    assert shown[pointer.index("^") : len(pointer)] == pointed


@pytest.mark.parametrize(
    "text",
    ["(" * 300 + "x" + ")" * 300, "-" * 9000 + "x", "x+" * 4000 + "x", "x+" * 10**6 + "x"],
    ids=len,
)
def test_an_expression_past_the_limits_is_refused(text):
    with pytest.raises(InputError, match="the limit of"):
        Survey(ROWS, derive={"new": text})


@pytest.mark.parametrize("source", SOURCES)
def test_an_expression_within_the_limits_does_not_grow_in_an_engine(source):
    nested = "abs(" * 30 + "id" + " % 50)" * 30
    any_of = " or ".join(f"id > {at}" for at in range(30, 60))
    survey = Survey(SOURCES[source](ROWS), derive={"same": nested, "high": any_of})
    assert survey.total(["same", "high"])["estimate"].tolist() == [780, 9]


@pytest.mark.parametrize("source", SOURCES)
def test_single_precision_and_long_ids_compare_as_they_are_written(source):
    rows = pd.DataFrame({"f": np.float32([0.1, 0.2, 0.7, 0.9]), "id": range(4)})
    rows["long"] = 20240000000000001 + np.arange(4)
    tests = ["f <= 0.2", "f < 0.7", "f >= 0.7", "f > 0.2", "f == 0.7", "long == 20240000000000001"]
    survey = Survey(SOURCES[source](rows), derive={text: text for text in tests})
    assert survey.total(tests)["estimate"].tolist() == [2, 2, 2, 2, 1, 1]
    with pytest.raises(InputError, match="exact only to 15 digits"):
        survey.subset("long % 2 == 0")


def test_where_refuses_a_name_that_could_be_two_columns():
    with pytest.raises(InputError, match="'id' could be the stored one or the new one"):
        Survey(ROWS, derive={"id": "id + 100", "new": "1"}, where="id > 5 and new == 1")
