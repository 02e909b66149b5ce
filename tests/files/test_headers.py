"""A respondent is never taken for the header, nor a header for a respondent."""

import csv
import io
import json
from pathlib import Path

import openpyxl
import pyarrow.parquet as pq
import pytest

from fastew import File, InputError, Survey

RECORDS = "f,1\nm,3\n" * 3
IDS = '"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"\n'


@pytest.fixture(params=["csv", "xlsx"])
def saved(request):
    def save(content, **options):
        path = Path(f"t.{request.param}")
        if request.param == "csv":
            path.write_text(content)
        else:
            book = openpyxl.Workbook()
            for row in csv.reader(io.StringIO(content)):
                book.active.append([int(x) if x.isdecimal() else x or None for x in row])
            book.save(path)
        return Survey(File(path, **options))

    return save


def labels_of(survey):
    survey.write("out.parquet")
    return json.loads(pq.read_schema("out.parquet").metadata[b"codebook"])["column_labels"]


@pytest.mark.parametrize(
    ("header", "options"),
    [(f"Q1,Q2\nSex,Score\n{IDS}", {}), ("Q1,Q2\nSex,Score\n", {"header_rows": 2})],
)
def test_question_texts_become_labels(header, options, saved):
    survey = saved(header + RECORDS, **options)
    assert survey.mean("Q2")[["estimate", "n"]].to_numpy().tolist() == [[2, 6]]
    assert labels_of(survey) == {"Q1": "Sex", "Q2": "Score"}


def test_a_weighted_qualtrics_export_is_still_one():
    Path("t.csv").write_text(f"Q1,Q2\nSex,Score\n{IDS}{RECORDS}")
    Survey("t.csv").rake({"Q1": {"f": 9, "m": 3}}).write("t.csv")
    assert Survey("t.csv", weights="weight").mean("Q2")["estimate"].item() == 1.5
    assert Path("t.csv").read_text().splitlines()[2].endswith('"{""ImportId"": ""weight""}"')


def test_qualtrics_without_its_ids(saved):
    survey = saved("StartDate,Q2\nStart Date,Your town?\nMay,Bern\nJune,Chur\n")
    assert survey.total("Q2")["level"].tolist() == ["Bern", "Chur"]


def test_surveymonkey(saved):
    survey = saved(
        "Respondent "
        "ID,Sex?,Media?,,,,\n,Response,TV,Radio,Web,Print,Post\n1,M,TV,,Web,,\n2,F,,,Web,,\n"
    )
    names = [
        "Respondent ID",
        "Sex?",
        *(f"Media? - {x}" for x in ("TV", "Radio", "Web", "Print", "Post")),
    ]
    assert survey.attach().columns.tolist() == [*names, "weight"]
    assert survey.total("Media? - Web")["estimate"].tolist() == [2]
    assert labels_of(survey)["Media? - TV"] == "Media? - TV"


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ("id,Which?,,,\n1,a,b,c,d\n2,e,f,g,h\n3,i,j,k,l\n", ["id", "Which?", "column3"], 3),
        ("id,Which?,,,\n1,a,,,\n2,e,f,g,h\n3,i,j,k,l\n", ["id", "Which?", "column3"], 3),
        ("Poll,,\nid,g,y\n1,a,2\n2,b,3\n", ["id", "g", "y"], 2),
        ("state,2019,2020\nAK,5,6\nAL,7,8\n", ["state", "2019", "2020"], 2),
        ("id,TV,Radio\n1,TV,Radio\n2,TV,\n3,,Radio\n", ["id", "TV", "Radio"], 3),
        ("g,x,y\nc,refused,refused\na,1,2\nb,3,4\na,5,6\n", ["g", "x", "y"], 4),
    ],
)
def test_headers_that_need_no_help(content, names, rows, saved):
    found = saved(content).attach()
    assert (found.columns[:3].tolist(), len(found)) == (names, rows)


@pytest.mark.parametrize(
    ("content", "message", "count", "rows"),
    [
        (RECORDS, "seems to have no header", 0, 6),
        (RECORDS, "seems to have no header", 1, 5),
        (f"Q1,Q2\nSex,Score\n{RECORDS}", "Row 2 .* second header row", 2, 6),
        (f"Q1,Q2\nSex,Score\n{RECORDS}", "Row 2 .* second header row", 1, 7),
        ("Which?,,\n1,a,x\n7,a,y\n3,a,x\n4,b,y\n", "unclear whether row 2", 1, 4),
    ],
)
def test_doubt_is_an_error_that_header_rows_settles(content, message, count, rows, saved):
    with pytest.raises(InputError, match=f"{message}.*header_rows"):
        saved(content)
    assert len(saved(content, header_rows=count).weights()) == rows


def test_a_header_among_the_records_is_refused():
    Path("t.csv").write_text(f"g,y\n{RECORDS * 200}g,y\n{RECORDS}")
    with pytest.raises(InputError, match=r"Line 1202 .* repeats the header"):
        Survey("t.csv")
