"""Files as people really have them give the result of a clean one, or a message."""

import errno
import gzip
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from support.samples import assert_close, cells, chain, margins, sample

from fastew import FastewError, FastewWarning, File, InputError, Population, Survey
from fastew._files import drafts


def accented(frame):
    return frame.assign(a=frame["a"].replace("x", "Genève"))


DATA = accented(sample(200))[["a", "b", "c", "y", "z", "d"]].astype({"y": int})
CELLS = accented(cells()).assign(n=lambda t: t["n"] * 3)
MARGINS = pd.DataFrame(
    [
        (name, level, size)
        for name, levels in margins(CELLS).items()
        for level, size in levels.items()
    ],
    columns=["variable", "level", "target"],
)


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def each_label(change):
    return lambda t: text(t.map(lambda value: change(value) if isinstance(value, str) else value))


def codes(spell):
    def convert(table):
        column = "level" if "level" in table else "b"
        return text(
            table.assign(**{column: [spell(x) if x in (1, 2) else x for x in table[column]]})
        )

    return convert


def grouped(mark):
    def convert(table):
        sizes = [name for name in ("n", "target") if name in table]
        return table.assign(
            **{name: table[name].map(lambda n: f"{n:,}".replace(",", mark)) for name in sizes}
        )

    return convert


FORMS = {
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 with no mark": lambda t: text(t).encode("utf-16-be"),
    "windows-1252": lambda t: text(t).encode("cp1252"),
    "semicolons and decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "declared separator": lambda t: "sep=;\n" + text(t, sep=";"),
    "thousands": lambda t: text(grouped(",")(t)),
    "spaced thousands": lambda t: text(grouped("\u202f")(t), sep=";"),
    "crlf": lambda t: text(t, lineterminator="\r\n"),
    "cr": lambda t: text(t, lineterminator="\r"),
    "blank rows": lambda t: "\n" + text(t).replace("\n", "\n\n,,\n  \n", 3) + ",,\n\n",
    "title": lambda t: "Poll of 2026\n\n" + text(t),
    "padded title": lambda t: "Poll" + "," * (t.shape[1] - 1) + "\n" + text(t),
    "trailing delimiters": lambda t: text(t).replace("\n", ",,\n"),
    "index column": lambda t: t.to_csv(),
    "spaces": lambda t: text(t).replace(",", " , "),
    "upper-case header": lambda t: text(t.rename(columns=str.upper)),
    "upper-case labels": each_label(str.upper),
    "decomposed accents": each_label(lambda label: unicodedata.normalize("NFD", label)),
    "codes as floats": codes(lambda code: f"{code}.0"),
    "codes with exponents": codes(lambda code: f"{code:.2E}"),
    "padded codes": codes(lambda code: f"0{code}"),
    "yes and no": lambda t: text(t.replace({"y": {0: "No", 1: "yes"}})),
    "true and false": lambda t: text(t.replace({"y": {0: "FALSE", 1: "TRUE"}})),
}


def results(data=DATA, table=CELLS, targets=MARGINS):
    survey = Survey(data, weights="d").equivalent("y ~ a + b + c", Population(table, count="n"))
    survey = survey.positive().rake(targets)
    return np.concatenate(
        [survey.weights("sample"), survey.mean("z")["se"], survey.model.estimate()["estimate"]]
    )


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.slow
def test_text_files(form, tmp_path):
    for role, table in {"data": DATA, "table": CELLS, "targets": MARGINS}.items():
        assert_close(
            results(**{role: saved(tmp_path / "t.csv", FORMS[form](table))}), results(), 1e-9
        )


def to_workbook(table, path):
    book = openpyxl.Workbook()
    for row in [["A title"], [], list(table), *table.to_numpy(object).tolist(), []]:
        book.active.append(row)
    book.save(path)


WRITERS = {
    "t.tsv.gz": lambda table, path: path.write_bytes(gzip.compress(text(table, sep="\t").encode())),
    "t.parquet": lambda table, path: table.to_parquet(path),
    "t.xlsx": to_workbook,
    "t.feather": lambda table, path: table.to_feather(path),
    "t.zip": lambda table, path: (
        table.to_csv(path.with_suffix(".csv.zip"), index=False)
        or path.with_suffix(".csv.zip").rename(path)
    ),
    "t.xpt": lambda table, path: pyreadstat.write_xport(table, path),
    "t.sav": lambda table, path: pyreadstat.write_sav(table, path),
    "t.dta": lambda table, path: pyreadstat.write_dta(table, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats(name, tmp_path):
    for role, table in {
        "data": DATA,
        "table": CELLS,
        "targets": MARGINS.astype({"level": str}),
    }.items():
        WRITERS[name](table, tmp_path / name)
        assert_close(results(**{role: tmp_path / name}), results(), 1e-9)


@pytest.mark.parametrize("name", [*WRITERS, "t.csv"])
def test_empty_and_damaged_files(name, tmp_path):
    for content in (b"", b"PK\x03\x04 and then nothing"):
        with pytest.raises(InputError, match=name):
            Survey(saved(tmp_path / name, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,d\n", "has no rows"),
        ("d,a,d\n1,x,2\n", r"duplicate header: 'd'.*columns 1, 3"),
        ("a,d\nx,1\ny,2\nx,1,234\n", "Line 4 .* has 3 fields, but the header has 2"),
        ("a,d\nx,1\ny,2\nSource: us\n", "Line 4 .* has 1 fields"),
        ('d,a\n1,"x\n2,y\n3,y\n', "Line 2 .* quote that is not closed"),
        ('d,a\n1,"x\n2,y\n3,"y\n4,x\n', "Line 2 .* quote that is not closed"),
        ("a;d\nx;1.234\ny;987\n", "'d' is ambiguous: in '1.234'.*--decimal"),
        ("a;d\nx;1,5\ny;2.5\n", "'d' should hold numbers, all written one way"),
        ("a,d\nx,1\ny,\nx,-2\n", r"2 rows \(first: row 2 has nan, row 3 has -2\)"),
    ],
)
def test_what_cannot_be_read_is_located(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        Survey(saved(tmp_path / "t.csv", content), weights="d")


def test_ambiguous_numbers_follow_the_option_or_the_rest_of_the_file(tmp_path):
    path = saved(tmp_path / "t.csv", "a;d\nx;1.234\ny;987\n")
    assert Survey(File(path, decimal=","), weights="d").weights().tolist() == [1234, 987]
    assert Survey(File(path, decimal="."), weights="d").weights().tolist() == [1.234, 987]
    assert Survey(saved(path, "z;d\n0,5;1.234\n2;987\n"), weights="d").weights().tolist() == [
        1234,
        987,
    ]
    with pytest.raises(InputError, match="sheet option does not apply"):
        Survey(File(path, sheet="one"))


def test_numbers_typed_as_text_in_a_workbook(tmp_path):
    def weights(**columns):
        pd.DataFrame(columns).to_excel(tmp_path / "t.xlsx", index=False)
        return Survey(tmp_path / "t.xlsx", weights="d").weights().tolist()

    assert weights(d=[1.234, 987]) == [1.234, 987]
    assert weights(d=["1,234", 987]) == [1234, 987]
    assert weights(d=["1.234", 2.5], z=["0,5", "1"]) == [1234, 2.5]
    with pytest.raises(InputError, match="'d' is ambiguous"):
        weights(d=["1.234", 987])


def test_one_stray_byte_does_not_garble_a_utf8_file(tmp_path):
    path = saved(tmp_path / "t.csv", "a\nGenève\nZürich\n".encode() + b"caf\xe9\n")
    with pytest.raises(InputError, match="is UTF-8, but line 4"):
        Survey(path)


def test_a_stray_word_does_not_turn_numbers_into_labels(tmp_path):
    path = saved(tmp_path / "t.csv", text(DATA.assign(z=["refused", *DATA["z"][1:]])))
    with pytest.raises(InputError, match=r"'z' should hold numbers.*'refused'"):
        Survey(path).mean("z")


def test_a_sheet_of_margins_with_percentages_totals_and_a_joint_margin(tmp_path):
    rows = "Variable,Level,Target\nb,1,48.5%\n,2,51.5%\n,Total,100%\n"
    rows += "".join(f"a:c,{a}:{c},{100 / 12}\n" for a in ("Genève", "y", "z") for c in "pqrs")
    weights = Survey(DATA).rake(saved(tmp_path / "t.csv", rows)).weights()
    assert_close(weights[DATA["b"] == 1].sum(), 97, 1e-9)
    assert_close(
        pd.Series(weights).groupby([DATA["a"], DATA["c"]]).sum(), np.full(12, 200 / 12), 1e-9
    )


def test_margins_by_group(tmp_path):
    path = saved(
        tmp_path / "t.csv", "b,variable,level,target\n1,y,0,10\n1,y,1,20\n2,y,0,30\n2,y,1,40\n"
    )
    weights = Survey(DATA).rake(path, by="b").weights()
    assert_close(pd.Series(weights).groupby([DATA["b"], DATA["y"]]).sum(), [10, 20, 30, 40], 1e-12)
    with pytest.raises(InputError, match="Row 3 of the margins repeats the level '0' of 'y'"):
        Survey(DATA).rake(path)


@pytest.mark.parametrize("word", ["NA", "None", "N/A"])
@pytest.mark.filterwarnings("ignore:One respondent stands for")
def test_a_missing_word_is_a_level_only_if_the_targets_have_it(word, tmp_path):
    path = saved(tmp_path / "t.csv", f"g,z\n{word},1\nZA,2\nZA,NA\n")
    targets = Population(saved(tmp_path / "p.csv", f"g,n\n{word},30\nZA,50\n"), count="n")
    found = Survey(path).rake(targets, on="g").total("z", by="g")
    assert found["g"].tolist() == [word, "ZA"]
    assert_close(found["estimate"], [30, 50], 1e-12)
    with pytest.raises(InputError, match="'g' is missing in 1 row"):
        Survey(path).rake({"g": {"ZA": 50}})


def test_spellings_of_one_domain_are_reported_together(tmp_path):
    path = saved(tmp_path / "t.csv", "g,k,z\nNorth,10,1\nNorth,9,3\nnorth ,9.0,5\nSouth,10,7\n")
    with pytest.warns(FastewWarning, match="'north ' as 'North'"):
        assert Survey(path).mean("z", by="g")[["g", "estimate"]].to_numpy().tolist() == [
            ["North", 3],
            ["South", 7],
        ]
    with pytest.warns(FastewWarning, match="as '9"):
        assert Survey(path).mean("z", by="k")["k"].tolist() == [9, 10]


def test_a_workbook_with_several_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        DATA.to_excel(book, sheet_name="poll", index=False)
        MARGINS.to_excel(book, sheet_name="targets", index=False)
    with pytest.warns(FastewWarning, match="'poll', 'targets', and the first was read"):
        found = results(tmp_path / "t.xlsx", targets=File(tmp_path / "t.xlsx", sheet="targets"))
    assert_close(found, results(), 1e-9)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_labelled_columns_match_by_code_or_label_and_keep_their_labels(suffix, tmp_path):
    write, read = (getattr(pyreadstat, f"{verb}_{suffix}") for verb in ("write", "read"))
    labels = {"b": {1: "Man", 2: "Woman"}, "y": {1: "Yes", 2: "No"}}
    frame = DATA.assign(y=2 - DATA["y"], id=[f"{at:05}" for at in range(200)])
    write(
        frame, tmp_path / f"in.{suffix}", variable_value_labels=labels, column_labels={"b": "Sex"}
    )
    expected = Survey(DATA).rake({"b": {1: 45, 2: 55}}).weights()
    for targets in ({1: 45, 2: 55}, {"Woman": 55, "man": 45}):
        survey = Survey(tmp_path / f"in.{suffix}").rake({"b": targets})
        assert_close(survey.weights(), expected, 1e-12)
    assert survey.mean("z", by="b")["b"].tolist() == ["Man", "Woman"]
    assert_close(results(tmp_path / f"in.{suffix}"), results(), 1e-9)
    for other in ("sav", "dta"):
        survey.write(tmp_path / f"out.{other}")
        found, about = getattr(pyreadstat, f"read_{other}")(tmp_path / f"out.{other}")
        assert about.variable_value_labels == labels
        assert about.column_names_to_labels["b"] == "Sex"
        pd.testing.assert_frame_equal(
            found[frame.columns], read(tmp_path / f"in.{suffix}")[0], check_dtype=False
        )
        assert_close(found["weight"], expected, 1e-15)


def test_declared_missing_codes_are_missing_and_are_kept(tmp_path):
    frame = pd.DataFrame({"age": [20.0, 40.0, 99.0]})
    options = {"missing_ranges": {"age": [99]}, "variable_value_labels": {"age": {99: "Refused"}}}
    pyreadstat.write_sav(frame, tmp_path / "in.sav", **options)
    survey = Survey(tmp_path / "in.sav")
    assert survey.mean("age")["estimate"].item() == 30
    survey.write(tmp_path / "out.sav")
    found, about = pyreadstat.read_sav(tmp_path / "out.sav", user_missing=True)
    assert (found["age"].tolist(), about.missing_ranges) == (
        [20, 40, 99],
        {"age": [{"lo": 99, "hi": 99}]},
    )


IDS = """id,zip,note,score,g
9223372036854775807,00501,"a, ""b""
c",1.50,NA
1234567890123456789,10001, x ,2,F
"""


def test_a_carriage_return_in_a_value_stays_in_its_row(tmp_path):
    Survey(pd.DataFrame({"note": ["a\rb", "c"]})).write(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["note"].tolist() == ["a\rb", "c"]


@pytest.mark.parametrize("suffix", ["parquet", "sav", "dta"])
@pytest.mark.filterwarnings("ignore:SPSS does not keep the spaces")
def test_ids_survive_every_format(suffix, tmp_path):
    read = (
        pd.read_parquet
        if suffix == "parquet"
        else lambda path: getattr(pyreadstat, f"read_{suffix}")(path)[0]
    )
    Survey(saved(tmp_path / "in.csv", IDS)).write(tmp_path / f"out.{suffix}")
    found = read(tmp_path / f"out.{suffix}")
    assert found["id"].tolist() == ["9223372036854775807", "1234567890123456789"]
    assert (found["zip"].tolist(), found["score"].tolist()) == (["00501", "10001"], [1.5, 2])
    pq.write_table(pa.table({"id": [2**63 - 1, None]}), tmp_path / "in.parquet")
    for name in (f"out.{suffix}", "out.csv"):
        Survey(tmp_path / "in.parquet").write(tmp_path / name)
        assert str(Survey(tmp_path / name).attach("other")["id"][0]) == str(2**63 - 1)


@pytest.mark.parametrize(
    "failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")]
)
@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.sav"])
def test_a_failed_write_leaves_the_old_file(name, failure, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    path = saved(tmp_path / name, "old")
    monkeypatch.setattr(drafts.os, "fsync", fail)
    with pytest.raises((KeyboardInterrupt, FastewError)):
        chain(sample()).write(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_name_that_a_format_cannot_hold_is_pointed_out(tmp_path):
    with pytest.raises(InputError, match=r"Stata format.*'sch.wide'"):
        Survey(pd.DataFrame({"a": [1], "sch.wide": [2]})).write(tmp_path / "out.dta")
    assert not list(tmp_path.iterdir())


def test_an_existing_weight_column_is_never_replaced(tmp_path):
    survey = Survey(saved(tmp_path / "in.csv", "g,Weight\na,3\n"))
    with pytest.raises(InputError, match="already has a column 'Weight'"):
        survey.write(tmp_path / "out.csv")
    assert survey.attach("w").to_dict("list") == {"g": ["a"], "Weight": [3], "w": [1]}
