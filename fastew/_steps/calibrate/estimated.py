"""How a calibration's targets change with the reference survey that estimated them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._columns.number_parsing import numbers_of
from fastew._kernels.model_matrix import ModelMatrix
from fastew._steps.calibrate.problem import CalibrationProblem
from fastew._steps.tangent import Estimated
from fastew._targets.counts import CountTable
from fastew._targets.targets import TargetSet


def size_term(sets: Sequence[TargetSet]) -> Estimated:
    """For each group, the relative change in its size."""

    def loading(counts: CountTable) -> ModelMatrix:
        members = (counts.entries_in(each.group) >= 0 for each in sets)
        return _side_by_side(
            [(inside / counts.sizes[inside].sum())[np.newaxis] for inside in members], sets
        )

    assert sets[0].reference is not None
    return Estimated(sets[0].reference, [variable.name for variable in sets[0].group], loading)


def target_term(
    sets: Sequence[TargetSet], problems: Sequence[CalibrationProblem], weights: Floats
) -> Estimated:
    """The changes in the shares and means, times the weight of the rows that answered."""

    def of_group(counts: CountTable, targets: TargetSet, problem: CalibrationProblem) -> Floats:
        constraints, inside = problem.constraints, counts.entries_in(targets.group) >= 0
        imputes = constraints.answers is not None
        own, rows = weights[problem.cells], np.zeros((constraints.matrix.width, len(counts.sizes)))

        def scale(here: Mask, there: Mask) -> Floats:
            return (inside & there) * own[here].sum() / counts.sizes[inside & there].sum()

        for at, margin in enumerate(constraints.margins):
            entries, wanted = counts.entries_in(margin.counts.variables), constraints.wanted[at]
            summed = margin.table.number if margin.table else None
            amounts = numbers_of(counts[summed]) if summed else 1.0
            own_level = entries == np.flatnonzero(wanted)[:, np.newaxis]
            deviations = own_level * amounts - margin.counts.sizes[wanted, np.newaxis]
            answered = scale((margin.entries >= 0) | bool(summed) | imputes, entries >= 0)
            rows[constraints.levels(at)] = deviations * answered / constraints.units[at]
        of_numbers = rows[constraints.starts[-1] :]
        for row, number, centre in zip(
            of_numbers, constraints.numbers, constraints.centres, strict=False
        ):
            assert number.in_population
            values = number.in_population(counts)
            deviations = np.nan_to_num((values - centre) / number.spread)
            row[:] = deviations * scale(number.answered | imputes, ~np.isnan(values))
        return rows

    def loading(counts: CountTable) -> ModelMatrix:
        return _side_by_side(list(map(partial(of_group, counts), sets, problems)), sets)

    constraints = problems[0].constraints
    names = [
        *size_term(sets).names,
        *(name for margin in constraints.margins for name in margin.counts.names),
    ]
    names += [m.table.number for m in constraints.margins if m.table and m.table.number]
    names += [name for number in constraints.numbers for name in number.needs]
    return Estimated(size_term(sets).reference, names, loading)


def _side_by_side(columns: Sequence[Floats], sets: Sequence[TargetSet]) -> ModelMatrix:
    """Each group's dense columns, which are 0 outside it. Disjoint groups share their terms."""
    starts = np.cumsum([0, *map(len, columns)])
    terms = max(map(len, columns)) if sets[0].group else starts[-1]
    places = np.full((terms, columns[0].shape[1]), starts[-1], np.uint32)
    values = np.zeros(places.shape)
    for own, start in zip(columns, starts, strict=False):
        column, cell = own.nonzero()
        term = column if sets[0].group else column + start
        places[term, cell], values[term, cell] = column + start, own[column, cell]
    return ModelMatrix(places, int(starts[-1]), values)
