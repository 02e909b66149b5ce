"""The problems of all groups, solved as one step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.errors import pluralise
from fastew._base.typing import Mask
from fastew._cells.cells import Cells
from fastew._cells.weights import CellWeights
from fastew._kernels.tiles import as_array, compact, whole
from fastew._steps.base import AppliedStep, Context, SplitCells
from fastew._steps.calibrate.derivative import CalibrationDerivative, Origins
from fastew._steps.calibrate.failures import (
    failure,
    reconciled,
    reconciliation_note,
    require_overlap,
    require_reach,
)
from fastew._steps.calibrate.groups import Group
from fastew._steps.calibrate.problem import CalibrationProblem, Weighting
from fastew._steps.calibrate.replicates import Recalibration

_VANISHING = 1e-7  # a ratio this small is on its way to 0
_OUTLANDISH = 100  # times the mean weight
_ON_THE_BOUND = 1e-11  # a weight this near to a bound may count as on either side


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedCalibration(AppliedStep):
    """A calibration applied, with the `groups` of `by`."""

    problem: CalibrationProblem
    groups: Sequence[Group]
    by: Sequence[str] = ()


def solved(
    title: str,
    problem: CalibrationProblem,
    groups: Sequence[Group],
    context: Context,
    previous: AppliedStep,
    origins: Origins | None = None,
    warnings: Sequence[str] = (),
    **details: Any,
) -> AppliedCalibration:
    """The step that solves each group's problem on its own cells."""
    cells, origins = context.cells, origins or Origins()
    weighting = _solved(problem, groups, context, previous)
    problem, start, pinned = weighting.problem, weighting.multipliers, previous.pinned
    if problem.options.bounds_weights and cells.has_mixed:
        free = previous.has_weight & (True if pinned is None else ~pinned)
        _require_one_side(weighting, cells, free)
        if (newly := free & cells.is_mixed & whole(weighting.is_held_by_weight)).any():
            pinned = newly if pinned is None else pinned | newly
    weighting.settle()
    again = Recalibration(problem, start, origins)
    derivative = CalibrationDerivative(weighting, pinned, origins)
    return AppliedCalibration(
        title,
        previous.has_weight,
        again.forward,
        whole(weighting.factors),
        derivative.differentiate,
        forward_batch=again.forward_batch,
        warnings=[
            *warnings,
            *reconciliation_note(problem.constraints),
            *_vanishing_note(weighting),
            *_unreached_note(weighting),
        ],
        at_bound=None if weighting.is_held is False else whole(weighting.is_held),
        pinned=pinned,
        hat=derivative.hat,
        multipliers=start,
        problem=problem,
        groups=groups,
        **details,
    )


def _solved(
    problem: CalibrationProblem, groups: Sequence[Group], context: Context, previous: AppliedStep
) -> Weighting:
    cells, options = context.cells, problem.options
    weighting = Weighting(problem, cells.sums[0], previous.factors)
    if options.bounds_weights and options.ratio_bounds != NO_LIMITS:
        require_overlap(weighting, list(CellWeights(cells, previous.factors, previous.pinned).ends))
    if options.method != "linear":
        require_reach(problem.constraints)
    weighting, outcome = reconciled(weighting, context.start, [g.stated_totals for g in groups])
    if not weighting.is_met.all():
        raise failure(weighting, outcome)
    return weighting


def _require_one_side(weighting: Weighting, cells: Cells, free: Mask) -> None:
    """The solver took each cell's records to be alike, so no bound may cut through a cell.

    Cells that are not `free` have one weight for all their records already.
    """
    unbounded = whole(weighting.old * weighting.ratios)
    splits, limits = free & (unbounded != 0), np.tile([-np.inf, np.inf], (len(cells), 1))
    # The base weights at which each cell's records would reach the two bounds.
    sides = (as_array(weighting.groups.times(side), len(cells)) for side in weighting.limits)
    limits[splits] = np.sort([side[splits] / unbounded[splits] for side in sides], axis=0).T
    lightest = cells.min_base_weight[:, np.newaxis] * (1 + _ON_THE_BOUND)
    heaviest = cells.max_base_weight[:, np.newaxis] * (1 - _ON_THE_BOUND)
    if ((lightest < limits) & (limits < heaviest)).any():
        raise SplitCells(limits, weighting.multipliers)


def may_have_notes(weighting: Weighting) -> Mask:
    """The groups that `solved` might warn of, if each were solved alone."""
    problem = weighting.problem
    groups = weighting.groups
    found = np.zeros(groups.width, bool)
    if problem.constraints.moves is not None:
        found |= problem.constraints.moves.any(axis=1)
    if _vanishing_note(weighting):
        found |= groups.lowest(weighting.ratios) < _VANISHING * weighting.curve.mean
    if min(problem.records.min(), _OUTLANDISH) <= problem.options.bounds[1] < np.inf:
        found |= groups.highest(weighting.factors * weighting.base) <= 0.999 * weighting.limits[1]
    return found


def _vanishing_note(weighting: Weighting) -> list[str]:
    """Margins can leave some rows no room, and raking then takes their weights towards 0."""
    problem, groups = weighting.problem, weighting.groups
    constraints = problem.constraints
    # No ratio can be that small unless the multipliers are far apart.
    is_spread = np.ptp(weighting.multipliers) * len(constraints.margins) > 10
    is_exact = not (constraints.is_soft.any() or constraints.numbers)
    if not (is_spread and problem.options.method == "raking" and is_exact):
        return []
    least = groups.times(_VANISHING * weighting.curve.mean) * weighting.old
    vanished = (weighting.factors < least) & (weighting.old > 0)
    if not (rows := int(groups.totals(vanished * compact(constraints.records)).sum())):
        return []
    return [
        f"The margins can be met only by giving {pluralise(rows)} almost no weight. Check the "
        "targets, or merge levels."
    ]


def _unreached_note(weighting: Weighting) -> list[str]:
    """An upper bound that large was probably meant in the weights' own units."""
    upper = weighting.problem.options.bounds[1]
    if upper == np.inf or upper < min(weighting.problem.records.sum(), _OUTLANDISH):
        return []
    heaviest = weighting.groups.highest(weighting.factors * weighting.base)
    if (heaviest > 0.999 * weighting.limits[1]).any():
        return []
    return [
        f"No weight reaches the upper limit of {upper:,.10g}, which is in multiples of the mean "
        f"weight. For a limit in the weights' own units, use weight_bounds=(None, {upper:g})."
    ]
