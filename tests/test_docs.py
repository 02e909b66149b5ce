"""The docs' examples run and print what they show, and their links and tables hold."""

import doctest
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import fastew
import fastew.study
import r_bridge
from fastew._cli.app import app
from r_bridge import _page

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, kinds):
    return re.findall(rf"(?s)```({kinds})\n(.*?)```", PAGES[name].read_text(encoding="utf-8"))


def pages_with_examples():
    for name in PAGES:
        if examples := blocks(name, "pycon|console"):
            needs_r = any("import r_bridge" in text for _, text in examples)
            yield pytest.param(name, marks=[pytest.mark.needs("R")] if needs_r else [])


@pytest.mark.parametrize("name", list(pages_with_examples()))
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, text in blocks(name, "pycon|console"):
        if kind == "console":
            command, shown = text.split("\n", 1)
            assert CliRunner().invoke(app, shlex.split(command)[2:]).output.split() == shown.split()
        else:
            example = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
            runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
            assert runner.run(example, clear_globs=False).failed == 0
            names = example.globs


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    page = PAGES[name]
    for target, anchor in re.findall(
        r"\]\((?!https)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_validation_page_lists_the_comparisons():
    page = PAGES["validation.md"].read_text(encoding="utf-8")
    for line in _page.markdown().splitlines():
        assert line.rsplit("|", 2)[0] in page  # rounding moves the last column between machines


def test_the_interface_page_names_every_public_method():
    page = PAGES["interface.md"].read_text(encoding="utf-8")
    for owner in (fastew.Survey, fastew.Model, fastew.Population):
        assert [name for name in vars(owner) if name[0] != "_" and f"`{name}" not in page] == []


def test_the_version_is_the_same_everywhere():
    version = fastew.__version__
    assert CliRunner().invoke(app, ["--version"]).output == f"fastew {version}\n"
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    headings = re.findall(r"(?m)^## (.*)", PAGES["changelog.md"].read_text(encoding="utf-8"))
    assert next(each for each in headings if each != "Unreleased") == version


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^::: (.*)", PAGES["reference.md"].read_text(encoding="utf-8"))
    modules = (fastew, fastew.study, r_bridge)
    assert set(listed) == {f"{each.__name__}.{name}" for each in modules for name in each.__all__}
