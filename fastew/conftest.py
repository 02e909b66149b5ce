"""The names that docstring examples use."""

from pathlib import Path
from typing import Any

import pytest

import fastew
import fastew.study


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict[str, Any], tmp_path: Path) -> None:
    sample, census = fastew.schools()
    population = fastew.Population(census, count=None)
    survey = fastew.Survey(sample)
    weighted = survey.equivalent("awards ~ stype + meals", population).positive().rake(population)
    doctest_namespace.update(
        fastew=fastew,
        sample=sample,
        population=population,
        survey=survey,
        weighted=weighted,
        folder=tmp_path,
    )
