"""Look at a sample and its targets, and draft a recipe for them."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from fastew import FastewError, File, Population
from fastew._base.arguments import user_path
from fastew._base.errors import collected_warnings, quoted
from fastew._cells.source import Source
from fastew._columns.labels import match
from fastew._columns.no_answers import is_no_opinion
from fastew._questions.column import MOST_ANSWERS, SurveyColumns
from fastew._questions.grouping import is_weight
from fastew._questions.questionnaire import Questionnaire
from fastew._recipes.draft_questions import question_lines
from fastew._recipes.job import Job
from fastew._recipes.paths import file_and_sheet, relative_path
from fastew._recipes.values import as_comment, as_toml
from fastew._sources.opening import open_source
from fastew._targets.margins_file import read_margins

_MOST_BANNER_LEVELS = 12
_LIGHTEST_BODY, _HEAVIEST_BODY = 25, 700  # in kilograms or pounds, for a column called weight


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
    source, sample = open_source(file, "sample"), Path(keys["file"])
    # A pattern's marks are no part of a name, and Windows forbids them there.
    stem = re.sub(r"[*?]", "", Path(sample.name.removesuffix(".gz")).stem) or "survey"
    columns = SurveyColumns(source, {})
    weighting, levels = _targets(targets, source, folder) if targets else ([], {})
    weights, to_do = _weight_column(columns, has_targets=bool(targets))
    if not levels:
        weighting = ["# [[steps]]", '# step = "rake"', "# targets.sex = { Female = 51, Male = 49 }"]
        if targets:
            to_do.append("Add targets: no column of the sample is named in them.")
        elif weights.startswith("#") and not to_do:
            to_do.append("Add targets, or the results stay unweighted.")
    banner = [name for name in levels if len(columns[name].labels) <= _MOST_BANNER_LEVELS]
    lines = [
        *("version = 1", f"title = {as_toml(stem)}", "", "[sample]", *_lines(keys), weights),
        'missing = "impute"  # a skipped answer counts as its expected value, given the others',
        '# where = { status = "complete" }',
        '# recode.age_band = { from = "age", levels = ["18-44", "45+"] }',
        *_recodes(columns, levels),
        *("", *weighting, "", "[output]", *_outputs(stem, sample, source), "", "[tables]"),
        f"banner = {as_toml(banner)}",
        '# missing = [-1, "Refused"]  # values that leave the base of every question',
        '# show = ["counts", "weighted_base", "sd", "row_shares", "no_answer"]',
    ]
    with collected_warnings(), suppress(FastewError):  # a file may be only for weighting
        lines += question_lines(Questionnaire.of(columns, None, None, banner), columns)
    try:
        with collected_warnings():
            _ = Job(tomllib.loads("\n".join(lines)), folder).survey
    except FastewError as error:
        to_do.append(str(error))
    notes = [line for each in to_do for line in as_comment(f"TO DO: {each}")]
    return "\n".join([*notes, *lines, ""]), to_do


def _weight_column(columns: SurveyColumns, *, has_targets: bool) -> tuple[str, list[str]]:
    """The line for `weights`, which is a comment unless the file surely has its own weight.

    Also returns anything that is left to do.
    """
    with collected_warnings():
        found = [name for name in columns.source.names if is_weight(columns, name)]
    # Numbered ones are replicates, unless there is no other.
    found = [name for name in found if not re.search(r"\d$", name)] or found
    plain = [name for name in found if name.casefold() in ("weight", "wt", "wgt")]
    if not found:
        return '# weights = "base_weight"  # also strata, cluster and fpc', []
    name = (plain or found)[0]
    line, (low, high, has_gaps) = f"weights = {as_toml(name)}", columns.source.extent(name)
    if has_targets:
        return f"# {line}  # the file's own weight, if the steps are to start from it", []
    may_be_body = low >= _LIGHTEST_BODY and high <= _HEAVIEST_BODY
    if len(plain or found) > 1 or may_be_body or has_gaps or low < 0:
        return f"# {line}", [f"Give weights, if one of {quoted(found)} is the survey's weight."]
    return f"{line}  # the file's own weight; also strata, cluster and fpc", []


def _recodes(columns: SurveyColumns, levels: dict[str, list[Any]]) -> Iterator[str]:
    """The likes of "Refused" count as skipped, where the targets have no such level."""
    for name, known in levels.items():
        answers = columns[name].labels
        found = zip(answers, match(answers, known, "a level"), strict=True)
        if no_opinion := [answer for answer, at in found if at < 0 and is_no_opinion(answer)]:
            yield f"recode.{as_toml(name)} = {{ missing = {as_toml(no_opinion)} }}"


def _outputs(stem: str, sample: Path, source: Source) -> Iterator[str]:
    data = f"{stem}-weighted{'.sav' if sample.suffix == '.sav' else '.csv'}"
    yield from _lines(
        {"tables": f"{stem}-tables.xlsx", "report": f"{stem}-report.html", "data": data}
    )
    if source.has("weight"):
        yield 'name = "new_weight"  # the sample already has a column called weight'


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
    theirs = SurveyColumns(source, {})
    shared = [n for n in source.names if sample.has(n) and len(theirs[n].labels) <= MOST_ANSWERS]
    count = Population(path, count=None)._table.likely_count(shared)
    shared = [each for each in shared if each != count]
    lines = [
        "[population]",
        *_lines(keys),
        f"count = {as_toml(count or False)}  # the column of sizes, or false if a row is one unit",
    ]
    return [*lines, "", *step, f"on = {as_toml(shared)}"], {
        each: theirs[each].labels for each in shared
    }
