"""Which columns of a survey are questions, and which of them form one question together."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from fastew._base.errors import InputError, warn
from fastew._columns.codebook import ResponseSet
from fastew._questions import headings
from fastew._questions.choices import LONGEST_SCALE
from fastew._questions.column import SurveyColumns
from fastew._questions.ticks import guess_ticks, is_self_labelled, pooled

_WEIGHT = re.compile(r"(?i).*(weight|wgt|wght|wt)_?\d*|(weight|wgt|wt)_\w+|peso|gewicht|poids")
_ID = re.compile(r"(?i)(.*[\s_]|resp\w*|case|psra)?id|(?-i:\w+ID)|unnamed: 0|column1")
# What Qualtrics and SurveyMonkey record about each interview.
_ABOUT_THE_INTERVIEW = re.compile(
    r"(?i)(start|end|recorded) ?date|status|ip ?address|progress|duration \(in seconds\)|finished"
    r"|recipient\w+|external\w*reference|location(latitude|longitude|accuracy)|distributionchannel"
    r"|userlanguage|collector ?id|email address|(first|last) name|custom data ?\d*"
)
_FEWEST_SUCH_COLUMNS = 3  # which show that a file is such an export
_MOST_IN_A_BOX = 4  # values: ticked, not ticked, and codes for no answer
_LONGEST_GRID_SCALE = LONGEST_SCALE + 3  # with room for "Don't know" and the like

Keys = dict[str, Any]


def is_weight(columns: SurveyColumns, name: str) -> bool:
    """Its name says so, and its values are not those of an answer such as 0 and 1."""
    if not _WEIGHT.fullmatch(str(name)) or not columns.is_numeric(name):
        return False
    low, high, _ = columns.source.extent(name)
    return low == high or bool(low % 1 or high % 1) or high - low >= LONGEST_SCALE


def non_questions(columns: SurveyColumns, names: Sequence[str]) -> dict[str, str]:
    """The reason why each of some columns gets no table, unless it is asked for."""
    records = [name for name in names if _ABOUT_THE_INTERVIEW.fullmatch(str(name))]
    is_export = len(records) >= _FEWEST_SUCH_COLUMNS
    found = dict.fromkeys(records if is_export else (), "records of the interview")
    columns.source.load(name for name in names if name not in found)
    for name in (name for name in names if name not in found):
        try:
            if is_weight(columns, name):
                found[name] = "weights"
            elif _ID.fullmatch(str(name)) and len(columns[name].answers.labels) > LONGEST_SCALE:
                found[name] = "ids"
            elif columns.is_numeric(name):
                columns.source.require_finite(name)
            else:
                columns[name]
        except InputError as error:
            warn(f"There is no table for {name!r}. {error}")
            found[name] = "unreadable"
    return found


def typed_text(columns: SurveyColumns, names: Sequence[str]) -> list[str]:
    """Those of some fellow columns that hold what people typed beside "Other (please specify)"."""
    found = []
    for name in names:
        if not headings.is_for_typing(name, columns.wording(name)) or columns.is_numeric(name):
            continue
        counts, own = columns[name].counts, set(columns[name].labels)
        others = [columns[other].labels for other in names if other != name]
        is_varied = 2 * (counts == 1).sum() > len(counts)
        is_apart = bool(others) and all(map(own.isdisjoint, others)) and not _is_box(columns, name)
        if str(name).upper().endswith("_TEXT") or (len(own) > 1 and (is_varied or is_apart)):
            found.append(name)
    return found


def _is_box(columns: SurveyColumns, name: str) -> bool:
    return len(columns[name].labels) <= _MOST_IN_A_BOX and bool(
        guess_ticks([columns.answers(name)])
    )


def without_typed_twins(columns: SurveyColumns, names: Sequence[str]) -> list[str]:
    """Typed text stands for the option "Other", unless that has a box of its own."""
    typed = typed_text(columns, names)
    rest = [name for name in names if name not in typed]
    has_box = any(headings.is_for_typing(name, columns.wording(name)) for name in rest)
    return rest if has_box else list(names)


def response_set(columns: SurveyColumns, names: Sequence[str]) -> ResponseSet | None:
    """The set of the file that all these columns belong to."""
    source = columns.source
    wanted = {source.find(name) for name in names if not columns.period(name)}
    for each in source.codebook.response_sets:
        members = [source.find(name) for name in each.columns if source.has(name)]
        if wanted and wanted <= set(members):
            return each._replace(columns=members)
    return None


def grouped(columns: SurveyColumns, names: Sequence[str], *, freely: bool) -> Iterator[Keys]:
    """The `column` or `columns` of each question.

    Columns that would mislead alone are always joined. Grids, and ticks that are coded 0 and 1, are
    joined only `freely`, when the user has not named the columns.
    """
    sets = {name: response_set(columns, [name]) for name in names}
    runs = {run[0]: run for run in _runs(columns, [name for name in names if not sets[name]])}
    for name in names:
        if declared := sets[name]:
            members = [each for each in names if sets[each] == declared]
            if name == members[0]:
                yield {"columns": members} if members[1:] else {"column": name}
        elif name in runs:
            yield from _questions_of(columns, runs[name], freely=freely)


def _runs(columns: SurveyColumns, names: Sequence[str]) -> list[list[str]]:
    """Neighbours that share the stem of their names or of their wordings."""
    runs: list[list[str]] = []
    before: set[tuple[int, str]] = set()
    for name in names:
        found = headings.name_stem(name), headings.wording_stem(columns.wording(name))
        stems = {(at, stem) for at, stem in enumerate(found) if stem}
        if stems & before:
            runs[-1].append(name)
        else:
            runs.append([name])
        before = stems
    return runs


def _questions_of(columns: SurveyColumns, run: Sequence[str], *, freely: bool) -> Iterator[Keys]:
    if len(run) == 1:
        yield {"column": run[0]}
        return
    typed = typed_text(columns, run)
    rest = [name for name in run if name not in typed]
    if _are_ticks(columns, rest, freely=freely):
        yield {"columns": (options := without_typed_twins(columns, run))}
        yield from ({"column": name} for name in run if name not in options)
        return
    if freely and _is_grid(columns, rest):
        yield {"columns": rest, "kind": "grid"}
        run = typed
    for is_box, part in groupby(run, lambda name: len(columns[name].answers.labels) <= 1):
        names = list(part)
        yield from [{"columns": names}] if is_box and names[1:] else ({"column": n} for n in names)


def _are_ticks(columns: SurveyColumns, names: Sequence[str], *, freely: bool) -> bool:
    sizes = [len(columns[name].answers.labels) for name in names]
    if len(names) < 2 or max(sizes) > _MOST_IN_A_BOX:
        return False
    if max(sizes) <= 1:
        return True
    boxes = list(map(columns.answers, names))
    if (ticks := guess_ticks(boxes)) is None:
        return False
    ticked = [each for box, on in zip(boxes, ticks, strict=True) for each in box.only(on)]
    if is_self_labelled([answer.stored for answer in ticked]):
        return True
    # Where all columns have one base, joining them changes no figure.
    has_one_base = len({columns[name].counts.sum() for name in names}) == 1
    is_coded = all(answer.code == 1 for answer in ticked) and max(sizes) == 2
    return freely and is_coded and has_one_base and _are_items(columns, names)


def _is_grid(columns: SurveyColumns, names: Sequence[str]) -> bool:
    """Whether they are items that share their answers."""
    sizes = [len(columns[name].answers.labels) for name in names]
    if len(names) < 2 or not 1 < max(sizes) <= _LONGEST_GRID_SCALE or not min(sizes):
        return False
    items = [columns.answers(name) for name in names]
    answers = pooled("", items)
    views = answers.only(~answers.is_no_opinion & ~answers.is_stray)
    is_wide = not np.isnan(views.numbers).any() and np.ptp([*views.numbers, 0]) > LONGEST_SCALE
    is_amount = any(columns.measure(name) == "scale" and columns.is_numeric(name) for name in names)
    is_shared = any({x.stored for x in views} <= {x.stored for x in item} for item in items)
    return is_shared and not is_wide and not is_amount and _are_items(columns, names)


def _are_items(columns: SurveyColumns, names: Sequence[str]) -> bool:
    wordings = list(map(columns.wording, names))
    return all(map(headings.is_numbered, names)) or headings.title_and_items(wordings) is not None
