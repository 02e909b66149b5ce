"""How a calibration's targets change with the reference survey that estimated them."""

from collections.abc import Callable, Sequence

import numpy as np

from fastew._base.typing import Mask
from fastew._kernels.model_matrix import ModelMatrix
from fastew._steps.calibrate.solver import CalibrationProblem
from fastew._steps.tangent import Estimated
from fastew._targets.counts import CountTable
from fastew._targets.targets import TargetSet


def estimated_terms(
    sets: Sequence[TargetSet], problems: Sequence[CalibrationProblem]
) -> tuple[Estimated, Estimated]:
    """For each group, the relative change in its size, and the changes in its levels' sizes."""
    reference = sets[0].reference
    assert reference is not None
    names = [v.name for v in sets[0].group]
    names += [name for margin in problems[0].margins for name in margin.counts.names]

    def loading(of_group: Callable[[CountTable, int, Mask], ModelMatrix]) -> Estimated:
        def of_all(counts: CountTable) -> ModelMatrix:
            inside = [counts.entries_in(each.group) >= 0 for each in sets]
            return _side_by_side(
                [of_group(counts, at, each) for at, each in enumerate(inside)], bool(sets[0].group)
            )

        return Estimated(reference, names, of_all)

    def size(counts: CountTable, group: int, inside: Mask) -> ModelMatrix:
        values = inside[np.newaxis] / counts.sizes[inside].sum()
        return ModelMatrix((~inside).astype(np.uint32)[np.newaxis], 1, values)

    def levels(counts: CountTable, group: int, inside: Mask) -> ModelMatrix:
        problem, columns, start = problems[group], [], 0
        for margin in problem.margins:  # a survey's levels all have a size above 0
            entries = start + counts.entries_in(margin.counts.variables)
            columns.append(np.where(inside, entries, problem.levels.width))
            start += len(margin.counts.sizes)
        values = np.tile(
            inside * (problem.total or 1) / counts.sizes[inside].sum(), (len(columns), 1)
        )
        return ModelMatrix(np.array(columns, np.uint32), problem.levels.width, values)

    return loading(size), loading(levels)


def _side_by_side(matrices: Sequence[ModelMatrix], are_disjoint: bool) -> ModelMatrix:
    """Groups that have no row in common can share their terms."""
    starts = np.cumsum([0, *(matrix.width for matrix in matrices)])
    columns = [
        np.where(matrix.columns < matrix.width, matrix.columns + start, starts[-1]).astype(
            np.uint32
        )
        for matrix, start in zip(matrices, starts, strict=False)
    ]
    values = [matrix.nonzeros for matrix in matrices]
    if are_disjoint:
        return ModelMatrix(np.min(columns, axis=0), int(starts[-1]), np.sum(values, axis=0))
    return ModelMatrix(np.vstack(columns), int(starts[-1]), np.vstack(values))
