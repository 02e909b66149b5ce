"""Look at a sample and its targets, and draft a recipe for them."""

import os
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from fastew import FastewError, Population
from fastew._base.errors import collected_warnings
from fastew._base.formatting import printable
from fastew._cells.source import Source
from fastew._columns.labels import match
from fastew._recipes.job import Job
from fastew._recipes.values import as_toml
from fastew._sources.opening import open_source
from fastew._tables.answers import NO_OPINION
from fastew._tables.questions import MOST_ANSWERS, Questionnaire
from fastew._targets.margins_file import read_margins

_MOST_BANNER_LEVELS = 12


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, initial_indent="# ", subsequent_indent="#   ")


def draft_recipe(sample: Path, targets: Path | None, folder: Path) -> tuple[str, list[str]]:
    """The recipe's text, and what is left for the user to do."""
    source, to_do = open_source(sample, "sample"), []
    questionnaire = Questionnaire(source)
    population, levels = _targets(targets, source, folder) if targets else ([], {})
    lines = ["version = 1", f"title = {as_toml(sample.stem)}", "", "[sample]"]
    lines += [
        f"file = {as_toml(os.path.relpath(sample, folder))}",
        'missing = "keep"  # someone who skipped a question is weighted by their other answers',
    ]
    lines += [
        '# where = { status = "complete" }',
        '# weights = "base_weight"  # also strata, cluster and fpc',
    ]
    lines += ['# recode.age_band = { from = "age", levels = ["18-44", "45+"] }']
    for name, known in levels.items():
        answers = questionnaire.answers(name)
        strays = [
            x for x, at in zip(answers, match(answers, known, "a level"), strict=True) if at < 0
        ]
        if no_opinion := [x for x in strays if NO_OPINION.search(str(x))]:
            lines.append(f"recode.{as_toml(name)} = {{ missing = {as_toml(no_opinion)} }}")
    if levels:
        lines += ["", *population]
    else:
        to_do.append(
            "Add targets: no column of the sample is named in them."
            if targets
            else "Add targets, or the results stay unweighted."
        )
        lines += [
            "",
            "# [[steps]]",
            '# step = "rake"',
            "# targets.sex = { Female = 51, Male = 49 }",
        ]
    banner = [name for name in levels if len(questionnaire.answers(name)) <= _MOST_BANNER_LEVELS]
    lines += [
        "",
        "[tables]",
        '# questions = ["q1", "q2"]  # by default, every question',
        f"banner = {as_toml(banner)}",
    ]
    lines += [
        "",
        "[output]",
        f"tables = {as_toml(f'{sample.stem}-tables.xlsx')}",
        f"report = {as_toml(f'{sample.stem}-report.html')}",
    ]
    lines.append(
        "data = "
        f"{as_toml(sample.stem + '-weighted' + ('.sav' if sample.suffix == '.sav' else '.csv'))}"
    )
    if source.has("weight"):
        lines.append('name = "new_weight"  # the sample already has a column called weight')
    try:
        with collected_warnings():
            _ = Job(tomllib.loads("\n".join(lines)), folder).survey
    except FastewError as error:
        to_do.append(str(error))
    notes = [line for each in to_do for line in _comment(f"TO DO: {each}")]
    return "\n".join([*notes, *lines, ""]), to_do


def _targets(path: Path, sample: Source, folder: Path) -> tuple[list[str], dict[str, list[Any]]]:
    """The lines that weight to the file, and its levels of each column that the sample has too."""
    source, name = open_source(path, "targets"), as_toml(os.path.relpath(path, folder))
    step = [
        "[[steps]]",
        'step = "rake"',
        "# bounds = [0.2, 5]  # limits on the weights, in multiples of their mean",
    ]
    if source.has("variable") and source.has("target"):
        levels: dict[str, list[Any]] = {}
        for names, sizes in read_margins(path, ()).items():
            for at, column in enumerate(names):
                levels.setdefault(column, []).extend(
                    level[at] if names[1:] else level for level in sizes
                )
        return [*step, f"margins = {name}"], {
            n: list(dict.fromkeys(x)) for n, x in levels.items() if sample.has(n)
        }
    theirs = Questionnaire(source)
    shared = [n for n in source.names if sample.has(n) and len(theirs.answers(n)) <= MOST_ANSWERS]
    count = Population(path, count=None)._table.likely_count(shared)
    shared = [each for each in shared if each != count]
    lines = [
        "[population]",
        f"file = {name}",
        f"count = {as_toml(count or False)}  # the column of sizes, or false if a row is one unit",
    ]
    return [*lines, "", *step, f"on = {as_toml(shared)}"], {
        each: theirs.answers(each) for each in shared
    }
