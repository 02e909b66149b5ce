"""Find which of a cell's records the bounds hold, where their base weights differ."""

from collections.abc import Sequence

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells, Zones
from fastew._cells.weights import CellWeights
from fastew._steps.base import Context, SplitCells
from fastew._steps.calibrate.groups import Groups
from fastew._steps.calibrate.solver import Solution, no_possible_weight

_MOST_ROUNDS = 30


def find_zones(
    groups: Groups, solutions: Sequence[Solution], context: Context, old: Floats, mixed: Mask
) -> None:
    """Find which records the bounds hold, by turns with the solution that follows from that."""
    cells, counts = context.cells, None
    _require_overlap(groups, solutions, cells, old, mixed)
    for _ in range(_MOST_ROUNDS):
        limits = _base_weight_limits(groups, solutions, mixed)
        if (
            counts is None
            and not (
                (cells.min_base_weight <= limits[:, 0]) | (cells.max_base_weight >= limits[:, 1])
            ).any()
        ):
            return
        zones, eta = Zones(cells, limits), groups.gather(solutions, "eta")
        sums = context.source.zone_sums(zones)
        if counts is not None and np.array_equal(counts, sums[..., 0]):
            raise SplitCells(zones, eta)
        counts, solutions = sums[..., 0], groups.solve(cells.sums[0], old, sums, eta)
    raise SplitCells(None)


def _limits(groups: Groups, solutions: Sequence[Solution]) -> list[Floats]:
    pairs = [
        each.weight_limits(solution.total)
        for each, solution in zip(groups.problems, solutions, strict=True)
    ]
    return [groups.spread(side) for side in np.array(pairs).T]


def _base_weight_limits(groups: Groups, solutions: Sequence[Solution], mixed: Mask) -> Floats:
    """The base weights at which each cell's records would reach the two bounds."""
    factors, limits = groups.gather(solutions, "unbounded"), np.empty((len(mixed), 2))
    with np.errstate(all="ignore"):
        low, high = (side / factors for side in _limits(groups, solutions))
    splits = mixed & (factors != 0)
    limits[:, 0] = np.where(splits, np.minimum(low, high), -np.inf)
    limits[:, 1] = np.where(splits, np.maximum(low, high), np.inf)
    return limits


def _require_overlap(
    groups: Groups, solutions: Sequence[Solution], cells: Cells, old: Floats, mixed: Mask
) -> None:
    if (ratios := groups.problems[0].options.ratio_bounds) != NO_LIMITS:
        low, high = (side[mixed] for side in _limits(groups, solutions))
        lightest, heaviest = CellWeights(cells, old).ends[:, mixed]
        if ((ratios[1] * lightest < low) | (ratios[0] * heaviest > high)).any():
            raise no_possible_weight()
