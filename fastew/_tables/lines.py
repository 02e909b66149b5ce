"""The lines of one question's table, under one banner variable."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Floats, Mask, Selector
from fastew._columns.categorical import CellVariable
from fastew._columns.selectors import selected
from fastew._statistics.ratios import Ratios, mean_or_total
from fastew._tables.answers import in_reading_order, scale_points
from fastew._tables.questions import MOST_ANSWERS, UNTICKED, Question, ticked_in
from fastew._variance.weighted_cells import WeightedCells
from fastew._variance.weighted_design import WeightedDesign


class Lines(NamedTuple):
    """Estimates for each domain, and within it for each label."""

    kind: str  # "share", "net" or "mean"
    labels: Sequence[Any]
    ratios: Ratios


def tidy(cells: WeightedCells, name: str) -> CellVariable:
    """A column's levels, in the order that a reader expects."""
    variable = cells.variable(name)
    variable = variable.select_levels(
        np.flatnonzero([label != "" for label in variable.labels.tolist()])
    )
    labels = variable.labels.tolist()
    is_unordered = cells.table.is_text(name) or labels == sorted(labels, key=str)
    has_own_order = variable.value_codes is not None or name in cells.chain.source.derived
    return in_reading_order(variable) if is_unordered and not has_own_order else variable


def lines_of(weighted: WeightedDesign, question: Question, by: Sequence[str]) -> Iterator[Lines]:
    if question.kind == "number":
        yield Lines("mean", ["Mean"], mean_or_total(weighted, question.name, by, mean=True))
        return
    cells = weighted.cells_by([*by, *question.columns])
    domains, one = cells.domains(by), np.eye(len(cells.totals), 1)

    def average(kind: str, label: str, scores: Any, answered: Mask) -> Lines:
        top = one * np.where(answered, scores, 0)
        return Lines(
            kind, [label], Ratios(question.name, cells, domains.within(answered), top, one)
        )

    if question.kind != "choice":
        options, answered = _options(cells, question)
        yield from (average("share", label, ticked, answered) for label, ticked in options.items())
        names = CellVariable(
            question.name, np.arange(len(options)), np.array(list(options), object)
        )
        for label, selector in question.nets.items():
            yield average(
                "net",
                label,
                np.array(list(options.values()))[selected(names, selector)].any(axis=0),
                answered,
            )
        return
    variable = tidy(cells, question.name)
    if not 0 < len(variable.labels) <= MOST_ANSWERS:
        raise InputError(
            f"{question.name!r} has {len(variable.labels):,} different answers, and a table takes "
            f"1 to {MOST_ANSWERS}. Recode it, or leave it out."
        )
    answered, points = variable.codes >= 0, scale_points(variable.labels)
    yield Lines(
        "share",
        variable.labels.tolist(),
        Ratios(question.name, cells, domains.within(answered), one, one, levels=variable),
    )
    for label, chosen in _nets(variable, points, question.nets).items():
        yield average("net", label, variable.map_levels(chosen, False), answered)
    if points is not None:
        scores = variable.map_levels(points, np.nan)
        label = (
            f"Mean ({np.nanmin(points):g} to {np.nanmax(points):g})"
            if variable.labels.dtype == object
            else "Mean"
        )
        yield average("mean", label, scores, ~np.isnan(scores))


def _nets(
    variable: CellVariable, points: Floats | None, given: Mapping[str, Selector]
) -> dict[str, Mask]:
    if given or points is None:
        return {label: selected(variable, selector) for label, selector in given.items()}
    order = np.sort(points[~np.isnan(points)])
    top, bottom = "Top 2", "Bottom 2"
    if variable.labels.dtype != object:  # nothing says which end of a rank is the good one
        top = f"{top} ({order[-2]:g} and {order[-1]:g})"
        bottom = f"{bottom} ({order[0]:g} and {order[1]:g})"
    return {top: points >= order[-2], bottom: points <= order[1]}


def _options(cells: WeightedCells, question: Question) -> tuple[dict[str, Mask], Mask]:
    """Which slots ticked each option, and which answered the question at all."""
    variables = [tidy(cells, name) for name in question.columns]
    answered = np.any([variable.codes >= 0 for variable in variables], axis=0)
    if question.kind == "ticks":
        ticks = [
            v.map_levels(
                np.array([str(x).casefold() not in UNTICKED for x in v.labels], bool), False
            )
            for v in variables
        ]
        labels = question.options if len(set(question.options)) == len(ticks) else question.columns
        return dict(zip(labels, ticks, strict=True)), answered
    parts = [ticked_in(label, question.delimiter) for label in variables[0].labels]
    options = dict.fromkeys(
        option for each in sorted(parts, key=len, reverse=True) for option in each
    )
    return {
        option: variables[0].map_levels(np.array([option in each for each in parts]), False)
        for option in options
    }, answered
