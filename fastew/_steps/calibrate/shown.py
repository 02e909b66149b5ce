"""A calibration's columns as users know them: by name, and in their own units."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fastew._base.errors import pluralise
from fastew._base.typing import Floats, Mask
from fastew._columns.categorical import level_of
from fastew._kernels.partition import sum_by
from fastew._kernels.tiles import whole
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.groups import Group
from fastew._steps.calibrate.stand_ins import StandIn
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber


def name_of(constraints: Constraints, column: int, group: int = 0) -> str:
    if (at := column - constraints.starts[-1]) >= 0:
        number = constraints.numbers[at].matched[group]
        assert number
        kind = "total" if number.target.is_total else "mean"
        return f"the {kind} of {number.name!r}{number.where}"
    at = _margin_of(constraints, column)
    margin, entry = constraints.margins[at].matched[group], column - constraints.starts[at]
    assert margin
    if not margin.counts.variables:
        return f"the total{margin.where}"
    rows = pluralise(margin.rows[margin.entries == entry].sum())
    return f"{level_of(margin.counts.variables, entry)!r} of {margin.name!r}{margin.where} ({rows})"


def _margin_of(constraints: Constraints, column: int) -> int:
    return int(np.searchsorted(constraints.starts, column, side="right")) - 1


def names_among(constraints: Constraints, columns: Mask) -> list[str]:
    """The margins and numbers that have any of these columns."""
    margins = enumerate(constraints.margins)
    names = [each.example.name for at, each in margins if columns[constraints.levels(at)].any()]
    numbers = zip(constraints.numbers, columns[constraints.of_numbers], strict=True)
    return [name or "the total" for name in names] + [n.example.name for n, has in numbers if has]


def in_own_units(constraints: Constraints, column: int, amount: float, total: float) -> float:
    """A column's weighted total in the only group, as the user would state it."""
    if (at := column - constraints.starts[-1]) < 0:
        return float(amount * constraints.margins[_margin_of(constraints, column)].units[0])
    number = constraints.numbers[at]
    mean = constraints.centres[0, at] + number.spreads[0] * amount / total
    return float(mean * total if number.is_total[0] else mean)


def as_imputed(
    constraints: Constraints, groups: Sequence[Group]
) -> tuple[list[MatchedMargin], list[MatchedNumber]]:
    """The margins and numbers of all groups as the targets see them, for the balance."""
    margins = [margin for group in groups for margin in group.margins if margin.name]
    numbers = [number for group in groups for number in group.numbers]
    if not constraints.imputes:
        return margins, numbers
    imputed = [each for each in constraints.stand_ins if each.imputer]
    shown_margins: dict[MatchedMargin, MatchedMargin] = {}
    shown_numbers: dict[MatchedNumber, MatchedNumber] = {}
    for at, columns in enumerate(constraints.margins):
        own = [each for each in imputed if each.columns == constraints.levels(at)]
        for group, margin in enumerate(columns.matched):
            if margin:
                expected = partial(_expected, margin, group, own)
                shown_margins[margin] = replace(margin, expected=expected)
    for at, column in enumerate(constraints.numbers):
        values = _filled(constraints, at) if column.has_blanks else column.values
        shown_numbers |= {n: replace(n, values=values[n.cells]) for n in column.matched if n}
    return [shown_margins[each] for each in margins], [shown_numbers[each] for each in numbers]


def _expected(
    margin: MatchedMargin, group: int, stand_ins: Sequence[StandIn], weights: Floats
) -> Floats:
    amounts = weights if margin.amounts is None else weights * margin.amounts
    found = sum_by(margin.entries + 1, amounts, len(margin.counts.sizes) + 1)[1:]
    for each in stand_ins:
        found += each.expected_totals(group, margin.cells, amounts)[: len(found)]
    return found


def _filled(constraints: Constraints, at: int) -> Floats:
    groups, unit = constraints.groups, np.zeros(constraints.scales.shape)
    unit[:, constraints.of_numbers.start + at] = constraints.numbers[at].spreads
    return whole(groups.times(constraints.centres[:, at]) + constraints.matrix.times(unit.ravel()))
