"""The names in docstring examples, each test's own draws, and the rule for R, Spark and Dask.

This is a plugin, since a conftest here would not reach the docstrings in the packages.
"""

import contextlib
import copy
import importlib.util
import os
from functools import cache

import pytest

import fastew
import fastew.study
import r_bridge
from fastew._kernels.methods import forcing
from r_bridge._session import require


@cache
def absence(tool):
    """Why an optional tool cannot be used, or None."""
    if tool != "R":
        return None if importlib.util.find_spec(tool) else f"{tool} is not installed"
    try:
        for package in ("survey", "mgcv", "lme4", "haven", "laeken", "mitools"):
            require(package)
    except r_bridge.RUnavailableError as error:
        return str(error)
    return None


def pytest_runtest_setup(item):
    tools = [mark.args[0] for mark in item.iter_markers("needs")]
    for tool in [*tools, "R"] if item.nodeid.startswith("r_bridge/") else tools:
        if reason := absence(tool):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def pytest_terminal_summary(terminalreporter):
    if reason := absence("R"):
        terminalreporter.write_line(f"Checked against R's recorded results only. {reason}")


@pytest.fixture(autouse=True)
def _own_draws(request, monkeypatch):
    """Each test gets a copy of its module's `RNG`, so its data do not depend on what ran before."""
    if generator := getattr(request.module, "RNG", None):
        monkeypatch.setattr(request.module, "RNG", copy.deepcopy(generator))


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        sample, census = fastew.schools()
        population, survey = fastew.Population(census, count=None), fastew.Survey(sample)
        weighted = survey.equivalent("awards ~ stype + meals", population).positive()
        doctest_namespace.update(
            fastew=fastew,
            r_bridge=r_bridge,
            sample=sample,
            census=census,
            population=population,
            survey=survey,
            weighted=weighted.rake(population),
            areas=survey.areas(population, each="sch.wide", on=["stype", "meals"]),
            folder=request.getfixturevalue("tmp_path"),
        )


@pytest.fixture
def force():
    """Force some ways of computing, as in `force(rows="cells")`, for the rest of a test."""
    with contextlib.ExitStack() as stack:
        yield lambda **ways: stack.enter_context(forcing(**ways))
