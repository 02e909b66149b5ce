"""The HTML report, its figures and the notebook view."""

import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from support.samples import assert_close, cells, chain, sample

from fastew import FastewWarning, Population, Survey

LABELS = {"x": "<b>bold</b>", "y": "$5 to $10", "z": r"東京 $\bad{$ </svg><script>"}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def survey():
    data, table = (frame.assign(a=frame["a"].map(LABELS)) for frame in (sample(), cells()))
    data.loc[0, "a"] = "<i>stray</i>"
    with pytest.warns(FastewWarning):
        return chain(
            data, Population(table, count="n"), "y ~ a + b + (1 | c)", missing="drop", weights="d"
        )


def test_the_report_is_one_file_in_which_labels_stay_text(survey, tmp_path):
    survey.report(tmp_path / "r.html", estimate="z", by="a")
    page = Page((tmp_path / "r.html").read_text())
    assert not {"b", "i", "script", "img", "link"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert page.tags.count("svg") == 5
    for label in LABELS.values():
        assert page.texts.count(label) == 4  # in the margins and the estimates, drawn and listed
    assert "Model estimate of y by c" in page.texts
    assert f"{survey.mean('z', by='a')['estimate'][0]:.6g}" in page.texts
    assert any(re.search("Weight 0 was given to 1 row.*<i>stray</i>", text) for text in page.texts)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_figures_show_the_surveys_numbers(survey):
    figures = survey.figures()
    for figure in figures.values():
        figure.savefig(io.BytesIO(), format="png")
    assert_close(
        [bar.get_width() for bar in figures["ess"].axes[0].patches],
        survey.summary().steps["ess"],
        1e-12,
    )
    bars, weights = figures["weights"].axes[0].patches, survey.weights("sample")
    heights = np.array([bar.get_height() for bar in bars])
    assert heights.sum() == 399
    middles = [bar.get_center()[0] for bar in bars]
    assert_close(np.average(np.square(middles), weights=heights), np.mean(weights[1:] ** 2), 0.01)
    assert_close(
        figures["small_areas"].axes[0].lines[0].get_xdata(),
        survey.model.estimate("c")["estimate"],
        1e-12,
    )


def test_a_notebook_shows_the_table_of_steps(survey):
    page = Page(survey._repr_html_())
    assert "table" in page.tags
    assert "i" not in page.tags
    assert f"{survey.ess:,.1f}" in page.texts


def test_the_topline_has_the_estimates_that_fit_a_table(tmp_path):
    survey = Survey(sample().assign(code=[f"c{at % 150}" for at in range(400)]))
    for column, has_topline in (("opinion", True), ("code", False)):
        survey.report(tmp_path / "report.html", estimate=column)
        assert ("Topline" in (tmp_path / "report.html").read_text(encoding="utf-8")) == has_topline


def test_a_subset_of_a_pooled_model_has_a_report_without_the_areas():
    survey = chain(sample(), formula="y ~ a + (1 | c)")
    assert "small_areas" in survey.figures()
    assert list(survey.subset({"wave": "spring"}).figures()) == [
        "margins",
        "weights",
        "ess",
        "estimates",
    ]
