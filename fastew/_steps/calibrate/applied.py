"""The problems of all groups, solved as one step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.errors import pluralise
from fastew._base.progress import status_line
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells
from fastew._cells.weights import CellWeights
from fastew._kernels.clipping import BY_WEIGHT
from fastew._steps.base import AppliedStep, Context, SplitCells
from fastew._steps.calibrate.derivative import CalibrationDerivative, Origins
from fastew._steps.calibrate.failures import (
    reconciliation_note,
    require_overlap,
    solved_again,
    solved_or_explained,
)
from fastew._steps.calibrate.groups import Groups
from fastew._steps.calibrate.problem import CalibrationProblem, Weighting

_VANISHING = 1e-7  # a ratio this small is on its way to 0
_OUTLANDISH = 100  # times the mean weight
_ON_THE_BOUND = 1e-11  # a weight this near to a bound may count as on either side


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedCalibration(AppliedStep):
    """A calibration applied, with the problem of each group of `by`."""

    problems: Sequence[CalibrationProblem]
    by: Sequence[str] = ()


def solved(
    title: str,
    problems: Sequence[CalibrationProblem],
    context: Context,
    previous: AppliedStep,
    origins: Origins | None = None,
    warnings: Sequence[str] = (),
    **details: Any,
) -> AppliedStep:
    """The step that solves each group's problem on its own cells."""
    cells, origins = context.cells, origins or Origins()
    weightings = _solve_each(Groups(problems, len(cells)), context, previous)
    problems = [each.problem for each in weightings]
    groups, starts = Groups(problems, len(cells)), [each.multipliers for each in weightings]
    held, pinned = groups.gather([each.held for each in weightings]), previous.pinned
    if any(each.options.bounds_weights for each in problems) and cells.is_mixed.any():
        free = previous.has_weight & (True if pinned is None else ~pinned)
        _require_one_side(groups, weightings, cells, free)
        if (newly := free & cells.is_mixed & (held == BY_WEIGHT)).any():
            pinned = newly if pinned is None else pinned | newly

    def forward(sums: Floats, factors: Floats) -> Floats:
        again = origins.refitted(problems[0], sums, factors) if origins.refitted else problems
        sizes, olds = groups.split(sums[0]), groups.split(factors)
        return groups.gather(list(map(solved_again, again, sizes, olds, starts)))

    derivative = CalibrationDerivative(
        groups, weightings, cells.sums[0], previous.factors, pinned, origins
    )
    return AppliedCalibration(
        title,
        previous.has_weight,
        forward,
        derivative.new,
        derivative.differentiate,
        warnings=[
            *warnings,
            *reconciliation_note(problems),
            *_vanishing_note(weightings),
            *_unreached_note(weightings),
        ],
        at_bound=held > 0,
        pinned=pinned,
        hat=derivative.hat,
        multipliers=starts,
        problems=problems,
        **details,
    )


def _solve_each(groups: Groups, context: Context, previous: AppliedStep) -> list[Weighting]:
    problems, cells, found = groups.problems, context.cells, []
    starts: Sequence[Floats | None] = context.starts or [None] * len(problems)
    sizes, olds = groups.split(cells.sums[0]), groups.split(previous.factors)
    with status_line("Weighting: group {:,} of {:,}" if problems[1:] else None) as show:
        for problem, size, old, start in zip(problems, sizes, olds, starts, strict=True):
            if problem.options.bounds_weights and problem.options.ratio_bounds != NO_LIMITS:
                ends = CellWeights(cells, previous.factors, previous.pinned).ends
                require_overlap(Weighting(problem, size, old), ends[:, problem.cells])
            found.append(solved_or_explained(problem, size, old, start))
            show(len(found), len(problems))
    return found


def _require_one_side(
    groups: Groups, weightings: Sequence[Weighting], cells: Cells, free: Mask
) -> None:
    """The solver took each cell's records to be alike, so no bound may cut through a cell.

    Cells that are not `free` have one weight for all their records already.
    """
    unbounded = groups.gather([each.old * each.ratios() for each in weightings])
    splits, limits = free & (unbounded != 0), np.tile([-np.inf, np.inf], (len(cells), 1))
    # The base weights at which each cell's records would reach the two bounds.
    sides = [groups.spread(side) for side in zip(*(w.limits for w in weightings), strict=True)]
    limits[splits] = np.sort([side[splits] / unbounded[splits] for side in sides], axis=0).T
    lightest = cells.min_base_weight[:, np.newaxis] * (1 + _ON_THE_BOUND)
    heaviest = cells.max_base_weight[:, np.newaxis] * (1 - _ON_THE_BOUND)
    if ((lightest < limits) & (limits < heaviest)).any():
        raise SplitCells(limits, [each.multipliers for each in weightings])


def _vanishing_note(weightings: Sequence[Weighting]) -> list[str]:
    """Margins can leave some rows no room, and raking then takes their weights towards 0."""
    rows = 0
    for each in weightings:
        problem, least = each.problem, _VANISHING * each.curve.mean
        # No ratio can be that small unless the multipliers are far apart.
        is_spread = np.ptp(each.multipliers) * len(problem.constraints.margins) > 10
        is_exact = each.softness is None and not problem.constraints.numbers
        if is_spread and problem.options.method == "raking" and is_exact:
            vanished = (each.factors < least * each.old) & (each.old > 0)
            rows += problem.constraints.margins[0].rows[vanished].sum()
    if not rows:
        return []
    return [
        f"The margins can be met only by giving {pluralise(rows)} almost no weight. Check the "
        "targets, or merge levels."
    ]


def _unreached_note(weightings: Sequence[Weighting]) -> list[str]:
    """An upper bound that large was probably meant in the weights' own units."""
    upper = min(each.problem.options.bounds[1] for each in weightings)
    records = sum(each.problem.records for each in weightings)
    if not min(records, _OUTLANDISH) <= upper < np.inf:
        return []
    heaviest = (((w.factors * w.problem.base_weights).max(), w.limits[1]) for w in weightings)
    if any(weight > 0.999 * limit for weight, limit in heaviest):
        return []
    return [
        f"No weight reaches the upper limit of {upper:,.10g}, which is in multiples of the mean "
        f"weight. For a limit in the weights' own units, use weight_bounds=(None, {upper:g})."
    ]
