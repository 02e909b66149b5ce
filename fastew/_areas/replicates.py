"""Variances from replicates, each of which weights all the areas of a chunk again."""

import numpy as np

from fastew._areas.batch import Chunk, weighting_of
from fastew._areas.table import AreaTable
from fastew._base.typing import Floats, Mask
from fastew._influence.statistic import Replicate, Statistic
from fastew._kernels.batch_system import BatchSystem
from fastew._steps.calibrate.failures import solved_again
from fastew._steps.calibrate.problem import Weighting

_MOST_STEPS = 20
_LEAST_GAIN = 2  # of a step by the full sample's curvature, below which the solver takes over


def replicated(table: AreaTable, chunk: Chunk, with_sizes: bool) -> tuple[Floats, Mask]:
    """The variances, and the areas that some replicate could not be weighted to.

    Each area's row has those of its estimates, and then if asked those of its domains' weights.
    """
    cells = table.cells
    replication = cells.weighted.replication
    assert replication
    solution = chunk.weighting
    system = None
    if not solution.problem.is_plain:  # for which sweeps cost less
        system = solution.rows.system(solution.weight_slopes, solution.softness)
    has_failed = np.zeros(len(chunk.areas), bool)

    def figures(totals: Floats, factors: Floats) -> Floats:
        found = table.estimates(totals, factors)
        return np.hstack([found, table.by_domain(totals[0], factors)]) if with_sizes else found

    def recompute(again: Replicate) -> Floats:
        size = table.by_cell(again.totals[0])
        weighting = weighting_of(solution.problem, size, cells.old_under(again.sums))
        is_met = _solved_near(weighting, solution, system)
        has_failed[~is_met] = True
        factors = np.where(is_met[:, np.newaxis], Chunk(chunk.areas, weighting).factors, 0.0)
        return np.where(is_met[:, np.newaxis], figures(again.totals, factors), own).ravel()

    own = figures(table.ratios.cells.totals, chunk.factors)
    statistic = Statistic(table.ratios.cells.rows, own.ravel(), recompute)
    everyone = np.arange(own.size)
    return replication.covariances(statistic, everyone, everyone).reshape(own.shape), has_failed


def _solved_near(weighting: Weighting, solution: Weighting, system: BatchSystem | None) -> Mask:
    """Solve a replicate, and say which areas were met.

    It has nearly the full sample's curvature, so its first steps are by that `system`.
    """
    best = solution.multipliers
    if system is None:
        return solved_again(weighting, best)
    weighting.move_to(best)
    gaps = weighting.largest_gaps
    for _ in range(_MOST_STEPS):
        is_open = np.isfinite(gaps) & (gaps > weighting.problem.options.tol)
        weighting.move_to(best + system.solve(np.where(is_open[:, np.newaxis], weighting.gaps, 0)))
        last_gaps = gaps
        gaps = weighting.largest_gaps
        best = np.where((gaps < last_gaps)[:, np.newaxis], weighting.multipliers, best)
        if (gaps * _LEAST_GAIN > last_gaps)[is_open].any() or weighting.is_met.all():
            break
    if weighting.is_met.all() and not weighting.problem.options.is_bounded:
        return weighting.is_met
    return solved_again(weighting, best)
