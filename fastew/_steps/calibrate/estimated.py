"""How a calibration's targets change with the reference survey that estimated them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import times_table
from fastew._steps.calibrate.solver import CalibrationProblem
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
        entries = [counts.entries_in(margin.counts.variables) for margin in constraints.margins]
        numbers = [n.in_population(counts) for n in constraints.numbers if n.in_population]
        matrix, own = constraints.rows(entries, numbers), weights[problem.cells]
        rows = (
            times_table(matrix, np.eye(matrix.width)).T - (constraints.targets(1.0))[:, np.newaxis]
        )
        here = [
            *(margin.entries >= 0 for margin in constraints.margins),
            *(n.answered for n in constraints.numbers),
        ]
        there = [*(each >= 0 for each in entries), *(~np.isnan(each) for each in numbers)]
        scales = [
            own[a].sum() / counts.sizes[inside & b].sum() for a, b in zip(here, there, strict=True)
        ]
        widths = np.append(np.diff(constraints.starts), np.ones(len(numbers), int))
        return rows * np.repeat(scales, widths)[:, np.newaxis] * inside

    def loading(counts: CountTable) -> ModelMatrix:
        return _side_by_side(list(map(partial(of_group, counts), sets, problems)), sets)

    constraints = problems[0].constraints
    names = [
        *size_term(sets).names,
        *(name for margin in constraints.margins for name in margin.counts.names),
    ]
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
