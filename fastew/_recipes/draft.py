"""Look at a sample and its targets, and draft a recipe for them."""

import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from fastew import FastewError, File, Population
from fastew._base.arguments import user_path
from fastew._base.errors import collected_warnings
from fastew._base.formatting import printable
from fastew._cells.source import Source
from fastew._columns.labels import match
from fastew._questions.questionnaire import MOST_ANSWERS, Questionnaire
from fastew._questions.words import NO_OPINION
from fastew._recipes.job import Job
from fastew._recipes.paths import file_and_sheet, relative_path
from fastew._recipes.values import as_toml
from fastew._sources.opening import open_source
from fastew._targets.margins_file import read_margins

_MOST_BANNER_LEVELS = 12


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, initial_indent="# ", subsequent_indent="#   ")


def _named(name: str, folder: Path) -> tuple[File, dict[str, str]]:
    """A file as the command line names it, and the keys that name it in a recipe in `folder`."""
    path, sheet = file_and_sheet(name)
    keys = {"file": relative_path(user_path(path), folder)}
    return File(path, sheet=sheet), keys if sheet is None else keys | {"sheet": sheet}


def _lines(keys: dict[str, str]) -> list[str]:
    return [f"{key} = {as_toml(value)}" for key, value in keys.items()]


def draft_recipe(name: str, targets: str | None, folder: Path) -> tuple[str, list[str]]:
    """The recipe's text, and what is left for the user to do."""
    file, keys = _named(name, folder)
    source, sample, to_do = open_source(file, "sample"), Path(keys["file"]), []
    # A pattern's marks are no part of a name, and Windows forbids them there.
    stem = re.sub(r"[*?]", "", Path(sample.name.removesuffix(".gz")).stem) or "survey"
    questionnaire = Questionnaire(source)
    population, levels = _targets(targets, source, folder) if targets else ([], {})
    lines = ["version = 1", f"title = {as_toml(stem)}", "", "[sample]"]
    lines += [
        *_lines(keys),
        'missing = "impute"  # a skipped answer counts as its expected value, given the others',
    ]
    lines += [
        '# where = { status = "complete" }',
        '# weights = "base_weight"  # also strata, cluster and fpc',
    ]
    lines += ['# recode.age_band = { from = "age", levels = ["18-44", "45+"] }']
    for column, known in levels.items():
        answers = questionnaire.answers(column)
        strays = [
            x for x, at in zip(answers, match(answers, known, "a level"), strict=True) if at < 0
        ]
        if no_opinion := [x for x in strays if NO_OPINION.search(str(x))]:
            lines.append(f"recode.{as_toml(column)} = {{ missing = {as_toml(no_opinion)} }}")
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
        f"tables = {as_toml(f'{stem}-tables.xlsx')}",
        f"report = {as_toml(f'{stem}-report.html')}",
    ]
    lines.append(
        f"data = {as_toml(stem + '-weighted' + ('.sav' if sample.suffix == '.sav' else '.csv'))}"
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


def _targets(name: str, sample: Source, folder: Path) -> tuple[list[str], dict[str, list[Any]]]:
    """The lines that weight to the file, and its levels of each column that the sample has too."""
    path, keys = _named(name, folder)
    source = open_source(path, "targets")
    step = [
        "[[steps]]",
        'step = "rake"',
        "# bounds = [0.2, 5]  # limits on the weights, in multiples of their mean",
    ]
    if source.has("variable") and source.has("target"):
        levels: dict[str, list[Any]] = {}
        for names, sizes in read_margins(path, (), sample).items():
            for at, column in enumerate(names):
                levels.setdefault(column, []).extend(
                    level[at] if names[1:] else level for level in sizes
                )
        where = f"{{ {', '.join(_lines(keys))} }}" if "sheet" in keys else as_toml(keys["file"])
        return [*step, f"margins = {where}"], {
            n: list(dict.fromkeys(x)) for n, x in levels.items() if sample.has(n)
        }
    theirs = Questionnaire(source)
    shared = [n for n in source.names if sample.has(n) and len(theirs.answers(n)) <= MOST_ANSWERS]
    count = Population(path, count=None)._table.likely_count(shared)
    shared = [each for each in shared if each != count]
    lines = [
        "[population]",
        *_lines(keys),
        f"count = {as_toml(count or False)}  # the column of sizes, or false if a row is one unit",
    ]
    return [*lines, "", *step, f"on = {as_toml(shared)}"], {
        each: theirs.answers(each) for each in shared
    }
