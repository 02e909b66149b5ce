"""Toplines and banners, against pandas and against `difference`."""

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats
from support.samples import assert_close, chain, sample

from fastew import Survey

SCALE = ["Strongly agree", "Somewhat agree", "Somewhat disagree", "Strongly disagree", "Don't know"]
RNG = np.random.default_rng(2)
TICKS = RNG.random((3, 600)) < 0.4
DATA = sample(600).assign(
    agrees=RNG.choice(SCALE, 600),
    **{
        f"Pets? - {pet}": np.where(ticks, pet, None)
        for pet, ticks in zip(("cat", "dog", "eel"), TICKS, strict=True)
    },
    pets=[";".join(np.array(["cat", "dog", "eel"])[each]) for each in TICKS.T],
)
SURVEY = chain(DATA, weights="d", strata="stratum")
WEIGHTS = SURVEY.weights()


@pytest.mark.parametrize(
    "question", ["Pets?", "pets", {"columns": "Pets? - *", "title": "Animals"}]
)
def test_a_tick_all_question_is_on_the_base_of_those_who_answered(question):
    frame, answered = SURVEY.tables([question]).frame, TICKS.any(axis=0)
    assert frame["level"].tolist() == ["cat", "dog", "eel"] and set(frame["n"]) == {answered.sum()}
    assert_close(frame["estimate"], TICKS @ WEIGHTS / WEIGHTS[answered].sum(), 1e-12)


def test_a_scale_is_in_order_with_nets_and_a_mean():
    frame = SURVEY.tables("agrees").frame.set_index("level")
    assert frame.index.tolist() == [*SCALE, "Top 2", "Bottom 2", "Mean (1 to 4)"]
    scored = DATA.assign(
        top=DATA["agrees"].isin(SCALE[:2]),
        points=DATA["agrees"].map(dict(zip(SCALE, (4, 3, 2, 1), strict=False))),
    )
    expected = chain(scored, weights="d", strata="stratum").mean(["top", "points"])
    assert_close(
        frame.loc[["Top 2", "Mean (1 to 4)"], ["estimate", "se"]],
        expected[["estimate", "se"]],
        1e-10,
    )


@pytest.mark.parametrize("adjust", [None, "bonferroni", "holm"])
def test_letters_are_the_tests_of_difference(adjust):
    tables = SURVEY.tables("z", banner=["wave", "c"], adjust=adjust)
    means = tables.frame.query("kind == 'mean'")
    assert means["banner"].tolist() == ["Total", "wave", "wave", "c", "c", "c", "c"]
    gaps = SURVEY.difference("z", by="c")
    gaps = gaps.assign(p=2 * stats.norm.sf(abs(gaps["estimate"] / gaps["se"]))).sort_values("p")
    limits = 0.05 / {None: 1, "bonferroni": 6, "holm": np.arange(6, 0, -1)}[adjust]
    expected = {
        (g.c, g.reference) if g.estimate > 0 else (g.reference, g.c)
        for g in gaps[(gaps["p"] < limits).cummin()].itertuples()
    }
    found = {
        (row.column, other)
        for row in means[3:].itertuples()
        for other in "pqrs"
        if tables.letters["c", other] in row.letters
    }
    assert found == expected != set()


def test_small_bases_are_flagged_and_shares_stay_in_range():
    frame = (
        Survey(DATA[:50].assign(rare=np.arange(50) == 0), small_sample=True)
        .tables("rare", banner="b")
        .frame
    )
    assert frame["small_base"].tolist() == (frame["n"] < 30).tolist()
    assert frame["ci_low"].min() == 0 and frame["ci_high"].max() == 1


def test_an_engine_gives_the_same_tables():
    lazy = chain(duckdb.connect().from_df(DATA), weights="d", strata="stratum")
    found, expected = (
        each.tables(["agrees", "Pets?"], banner="c").frame for each in (lazy, SURVEY)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_labels_stay_text_in_every_file(tmp_path):
    odd = "=1+1 <b>&"
    tables = Survey(DATA.assign(**{odd: np.where(DATA["y"] > 0, odd, "http://no")})).tables(
        [odd, "z"], banner=[odd]
    )
    for kind in ("xlsx", "html", "csv"):
        tables.write(tmp_path / f"tables.{kind}")
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if odd in str(cell.value)} == {"s"}
    assert_close(
        next(cell.value for cell in cells if cell.number_format == "0%"), DATA["y"].mean(), 1e-12
    )
    assert (
        book["Tables"].freeze_panes == "B4"
        and book["Contents"]["A3"].hyperlink.location == "Tables!A4"
    )
    assert "<b>" not in (tmp_path / "tables.html").read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "tables.csv")["question"][0] == f"'{odd}"


def test_a_label_is_never_taken_for_a_workbooks_own_markup(tmp_path):
    odd = "<r><t>A & B</t></r>"
    data = DATA.assign(**{odd: np.where(DATA["y"] > 0, odd, "plain")})
    Survey(data).tables([odd], banner=[odd]).write(tmp_path / "tables.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    texts = [cell.value for row in book["Tables"].iter_rows() for cell in row]
    assert texts.count(odd) == 3  # the banner's heading, its column, and the answer
    assert book["Contents"]["B3"].value == odd


def test_a_banner_column_whose_name_has_a_colon_is_not_nested():
    data = pd.DataFrame({"a": list("xy") * 40, "b": list("uuvv") * 20, "a:b": list("pppq") * 20})
    frame = Survey(data).tables(["a"], banner="a:b").frame.query("level == 'x'")
    assert frame["column"].tolist() == ["Total", "p", "q"]
    assert frame["estimate"].tolist() == pytest.approx([1 / 2, 2 / 3, 0])
