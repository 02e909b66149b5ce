"""CSV and TSV: their rows, their bytes, their encodings and their numbers."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from fastew import FastewWarning, File, InputError, Survey
from fastew._base.errors import collected_warnings
from fastew._files.text import rows as text_rows

PIECES = ["a", "b c", " ", ",", ";", '"', "\n", "\r\n", "\r", "é", "東", "123456789", "\t", "'"]


def survey_of(content, name="t.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Survey(File(name, **options))


@pytest.mark.parametrize("seed", range(12))
def test_random_fields_are_those_of_pythons_reader_and_every_byte_is_kept(seed):
    rng = np.random.default_rng(seed)
    delimiter, ending = ",;\t"[seed % 3], ["\n", "\r\n", "\r"][seed // 3 % 3]
    table = [["id", "u", "v", "last"]]
    table += [
        [f"r{at}", *("".join(rng.choice(PIECES, rng.integers(6))) for _ in range(3))]
        for at in range(80)
    ]
    lines = []
    for row in table:
        line = io.StringIO()
        csv.writer(
            line, delimiter=delimiter, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]).item()
        ).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n"))
    suffix = "tsv" if delimiter == "\t" else "csv"
    survey = survey_of(ending.join(lines) + ending * (seed % 2), f"t.{suffix}")
    assert survey.attach().fillna("")[table[0]].to_numpy().tolist() == table[1:]
    survey.write(f"out.{suffix}")
    expected = [f"{line}{delimiter}{'1.0' if at else 'weight'}" for at, line in enumerate(lines)]
    assert Path(f"out.{suffix}").read_bytes().decode() == ending.join(expected) + ending * (
        seed % 2
    )


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ('g,"Any\nother\nnotes?"\na,\nb,x\n', 'g,"Any\nother\nnotes?",weight\na,,1.0\nb,x,1.0\n'),
        ("s,t\n1,a\r\n   \n\n2,b\r,\n", "s,t,weight\n1,a,1.0\r\n   \n\n2,b,1.0\r,\n"),
        ("Poll\n\ns,t,u\n1,a,b\n", "Poll\n\ns,t,u,weight\n1,a,b,1.0\n"),
        ("s,t\n1,a,\n2,b,,\n3,c\n", "s,t,,,weight\n1,a,,,1.0\n2,b,,,1.0\n3,c,,,1.0\n"),
        ('s,t\n1,"Great" one\n2, "a,b" \n', 's,t,weight\n1,"Great" one,1.0\n2, "a,b" ,1.0\n'),
        ("sep=;\ns;t\n=1+1;0,50\n", "sep=;\ns;t;weight\n=1+1;0,50;1,0\n"),
        ('"s","y"\n"1","M",2\n"2","F",3\n', '"s","y",weight\n"1","M",2,1.0\n"2","F",3,1.0\n'),
    ],
)
def test_the_weight_is_appended_and_nothing_else_changes(before, after):
    survey_of(before).write("t.csv")
    assert Path("t.csv").read_bytes().decode() == after


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1251", "shift_jis"]
)
def test_the_encoding_is_kept(encoding):
    rows = "s,t\n" + "1,plain\n" * 300 + "2,Привет\n"
    named = None if encoding.startswith("utf") else encoding
    survey = survey_of(rows.encode(encoding), encoding=named)
    assert survey.total("t")["level"].tolist() == ["plain", "Привет"]
    survey.write("t.csv")
    assert Path("t.csv").read_bytes() == rows.replace("\n", ",1.0\n").replace(
        "t,1.0", "t,weight"
    ).encode(encoding)


def test_a_guessed_encoding_is_reported_however_late_it_shows():
    with pytest.warns(FastewWarning, match="read as Windows-1252, in which it has 'café'"):
        survey = survey_of(b"s,t\n" + b"1,plain\n" * 20_000 + b"2,caf\xe9\n")
    assert survey.total("t")["level"].tolist() == ["café", "plain"]


def test_a_long_field_is_read_and_an_endless_one_is_refused():
    content = 's,t\n1,a\n2,"' + "word,\n" * 35_000 + '"\n3,b\n'
    assert survey_of(content).attach()["t"].str.len().tolist() == [1, 210_000, 1]
    with pytest.raises(InputError, match=r"Line 3 .* over the limit"):
        survey_of(content.replace('"\n3', "\n3"))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["loaded"], indirect=True)  # tiny pieces would take hours
def test_a_field_over_the_limit_is_refused_though_it_is_closed(way):
    with pytest.raises(InputError, match=r"Line 3 .* over the limit of 64 MB"):
        survey_of(b's,t\n1,a\n2,"' + b"a" * (72 << 20) + b'"\n3,b\n')


def test_an_error_gives_the_line_and_not_the_row():
    with pytest.raises(InputError, match=r"Line 404 .* has 3 fields"):
        survey_of('s,t\n1,"a\nb"\n' + "2,c\n" * 400 + "3,d,e\n")


@pytest.mark.parametrize(
    ("delimiter", "texts", "expected"),
    [
        (",", ["1", "2", "2,1", "2,10"], None),
        (";", ["1", "2", "2,1", "2,10"], None),
        ("\t", ["1", "1,2", "2,3"], None),
        (",", ["1,2", "0,3"], None),
        (";", ["1.234", "2.500", "950"], None),
        (",", ["1.1", "1.10", "1.2"], None),
        (",", ["007", "12"], None),
        (",", ["12E3", "5"], None),
        (",", ["0.12345678901234567890123", "1"], None),
        (",", ["1e+999", "1"], None),
        (",", ["50%", "25%"], None),
        (",", ["None", "1"], None),
        (",", ["0.30000000000000004", "1e-05", "NA", ""], [0.1 + 0.2, 1e-5, None, None]),
        (";", ["0,5", "1,25", "."], [0.5, 1.25, None]),
        (",", ["-3", "123456789012345", ""], [-3, 123456789012345, None]),
    ],
)
def test_text_becomes_numbers_only_if_they_convert_back(delimiter, texts, expected):
    texts = [texts[0]] * 200 + texts  # so that the rest come in a later piece
    survey_of(f"g{delimiter}x\n" + "".join(f'a{delimiter}"{x}"\n' for x in texts)).write(
        "out.parquet"
    )
    assert pq.read_table("out.parquet")["x"].to_pylist()[200:] == (expected or texts[200:])


def test_tick_all_answers_are_labels_and_distinct_codes_stay_apart():
    survey = survey_of('k,race,y\n1.1,1,1\n1.10,"2,1",2\n01,"2,10",3\n1,1,4\n')
    with pytest.warns(FastewWarning, match="'race' was read as labels"):
        assert survey.total("race")["level"].tolist() == ["1", "2,1", "2,10"]
    found = survey.mean("y", by="k")
    assert dict(zip(found["k"], found["estimate"], strict=True)) == {
        "1.1": 1,
        "1.10": 2,
        "01": 3,
        "1": 4,
    }
    with pytest.raises(InputError, match=r"levels that the targets lack, in 2 rows: '01'.*'1\.10'"):
        survey.rake({"k": {1.1: 5, 1: 5}})
    assert survey_of('x\n"2,5"\n"1,5"\n', decimal=",").mean("x")["estimate"].item() == 2


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet", "t.sav", "t.dta"])
def test_marks_for_no_value_mean_the_same_in_every_format(name):
    marks = [".", ".a", ".Z", "._", "#NULL!", "#DIV/0!", "#REF!", "#N/A", ""]
    frame = pd.DataFrame({"id": range(49), "x": [*map(str, range(1, 41)), *marks]})
    with collected_warnings():
        Survey(frame).write(name, name="w")
    with pytest.warns(FastewWarning, match="'x' has 4 error cells"):
        found = Survey(name).total("x")
    assert set(found["n"]) == {40}
    assert found["estimate"].sum() == (820 if name in ("t.csv", "t.xlsx") else 40)


def test_composed_text_warns_of_formulas_and_marks_accents():
    frame = pd.DataFrame({"x": -1.5, "t": ["plain"] * 70_000 + ["=1+1", "é"]})
    with pytest.warns(FastewWarning, match="Text in 't' starts as a formula does"):
        Survey(frame).write("out.csv")
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbfx,t,weight\n-1.5,plain,1.0\n")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv")[["x", "t"]], frame)


def test_only_the_columns_in_use_are_interpreted():
    survey = survey_of("g,junk\n" + "".join(f"{at % 2},#REF!\n" for at in range(50)))
    survey.rake({"g": {0: 10, 1: 30}}).write("out.csv")
    assert list(survey._state.source.table._coded) == ["g"]


def test_small_and_large_texts_are_split_alike(force):
    rng = np.random.default_rng(0)
    regular = ["", "a", " ", "\t", '""', '"a,b"', '"x""y"', '"\r\n"', '" "', "é", "a b", '""""']

    def split(text, size, method):
        force(text=method)
        blocks, found = [text[at : at + size] for at in range(0, len(text), size)], []
        try:
            for run in text_rows.split([*blocks, b""], ",", [0, 2, 3]):
                columns = (run.column(at, np.arange(len(run))).to_pylist() for at in range(3))
                found += zip(
                    map(run.text, range(len(run))), run.fields, run.filled, *columns, strict=True
                )
        except text_rows.OpenQuote as error:
            return error.row
        return found

    for case in range(400):
        fields = regular + ['"', 'a"b', '"a"b', ' "a" ', "\r"] * (case % 2)
        lines = [",".join(rng.choice(fields, rng.integers(1, 6))) for _ in range(5)]
        text = (rng.choice(["\n", "\r\n"]).join(lines) + rng.choice(["", "\n"])).encode()
        assert split(text, 7, "numpy") == split(text, 999, "numpy"), text
        assert split(text, 999, "numpy") == split(text, 999, "kernels"), text
