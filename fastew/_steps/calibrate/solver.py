"""Find the multipliers of a calibration problem, by maximising its dual.

The dual is concave. Its gradient is the gaps T − Σ w x, and its curvature is Σ (dw/dη) x xᵀ. Sweeps
start a rake, because they cost least, and usually finish a plain one. Newton's method does the
rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastew._base.progress import status_line
from fastew._base.typing import Floats
from fastew._kernels.arrays import stable_dot
from fastew._kernels.raking import sweep
from fastew._kernels.system import System
from fastew._steps.calibrate.feasibility import shows_conflict
from fastew._steps.calibrate.problem import Weighting, cannot_be_scaled

# Sweeps crawl when two margins are nearly the same. They go on while each batch gains enough.
_SWEEPS_AT_ONCE, _LEAST_GAIN = 10, 30
_ROUNDING = 3e-13  # a gap that sums over many cells cannot get much below
_PATIENCE = 50  # steps that bring no smaller gap
# The factored curvature serves again once the gaps are this small, while each step gains enough.
_NEAR, _GAIN_TO_REUSE = 3e-3, 30
# A level's ridge is the damping times its gap, so its step is at most about 1 / damping even where
# bounds hold all its rows. A little of the largest gap keeps the whole matrix definite.
_DAMPING, _LEAST_DAMPING, _OF_LARGEST_GAP, _LEAST_RIDGE = 0.25, 1e-6, 1e-3, 1e-12
_MOST_TRIALS = 40


class Outcome(NamedTuple):
    """How a solve ended. A `conflict` is a direction that shows that there is no solution."""

    iterations: int
    conflict: Floats | None = None


def solve(weighting: Weighting, start: Floats | None = None) -> Outcome:
    """Move the weighting as near to its targets as it will go. Then ask whether it `is_met`."""
    constraints, options = weighting.problem.constraints, weighting.problem.options
    with status_line("Weighting: iteration {:,}, largest gap {:.0e}") as show:
        weighting.move_to(np.zeros(len(weighting.targets)) if start is None else start)
        levels = (weighting.targets - weighting.gaps)[: constraints.starts[-1]]
        if (start is None or options.method == "raking") and (levels <= 0).any():
            raise cannot_be_scaled(constraints, int(levels.argmin()))
        sweeps = 0 if weighting.is_met else _rake(weighting, start is None, show)
        if weighting.is_met and not options.is_bounded:
            return Outcome(sweeps)
        return _newton(weighting, sweeps, show)


def _rake(weighting: Weighting, is_cold: bool, show: Callable[[int, float], None]) -> int:
    """Sweep for as long as that pays, and return the number of sweeps."""
    problem, matrix = weighting.problem, weighting.rows.matrix
    options, constraints = problem.options, problem.constraints
    if options.method != "raking" or problem.households or constraints.skipped:
        return 0
    # Sweeps know nothing of bounds and numbers, so with those one sweep is only a good start.
    most = int(is_cold) if options.is_bounded or constraints.numbers else options.max_iter
    # Each margin can be moved by all the later ones, so each must be well inside.
    tolerance = np.inf if len(constraints.margins) == 1 else options.tol / len(constraints.margins)
    multipliers, sweeps, last_change = weighting.multipliers, 0, np.inf
    while sweeps < most:
        batch = min(_SWEEPS_AT_ONCE, most - sweeps)
        moves, used, change = sweep(matrix, weighting.weights, weighting.targets, tolerance, batch)
        multipliers, sweeps = multipliers + moves, sweeps + used
        show(sweeps, change)
        if change <= tolerance or change * _LEAST_GAIN > min(last_change, 1.0):
            break
        last_change = change
    if sweeps:
        weighting.move_to(multipliers if np.isfinite(multipliers).all() else weighting.multipliers)
    return sweeps


def _newton(weighting: Weighting, iterations: int, show: Callable[[int, float], None]) -> Outcome:
    options = weighting.problem.options
    # Go past tol while that helps, since bounds are multiples of the resulting mean weight.
    goal = min(options.tol, max(options.tol * 1e-3, _ROUNDING))
    is_quadratic = options.method == "linear" and not options.is_bounded
    damping = _LEAST_DAMPING if is_quadratic else _DAMPING
    system: System | None = None
    gap = least = weighting.largest_gap
    best, stalled = weighting.multipliers, 0
    while gap > goal and iterations < options.max_iter and stalled < _PATIENCE:
        if system is None:
            everywhere = max(damping * _OF_LARGEST_GAP * gap, _LEAST_RIDGE)
            ridge = damping * np.abs(weighting.gaps) + everywhere * weighting.scales
            system = weighting.rows.system(weighting.size * weighting.slopes, ridge)
        step, last_gap = system.solve(weighting.gaps), gap
        length = _line_search(weighting, step, least)
        gap, iterations = weighting.largest_gap, iterations + 1
        show(iterations, gap)
        stalled = 0 if gap < 0.999 * least else stalled + 1
        if gap < least:
            least, best = gap, weighting.multipliers
        if gap > _NEAR or gap * _GAIN_TO_REUSE > last_gap:
            system = None
        if 2 * gap > last_gap:
            if least <= options.tol:
                break
            for direction in (step, weighting.multipliers):
                if shows_conflict(weighting, direction):
                    return Outcome(iterations, direction)
            # A whole step that gained little was too timid, and one that was cut too bold.
            damping = max(damping / 4, _LEAST_DAMPING) if length == 1 else min(2 * damping, 1.0)
    if best is not weighting.multipliers:
        weighting.move_to(best)
    return Outcome(iterations)


def _line_search(weighting: Weighting, step: Floats, least_gap: float) -> float:
    """Move along `step` to near the top of the dual, and return the share of it that was taken.

    The dual's slope along the step falls as it goes. So any point where that is still positive is
    a gain, and so is one that halves the least gap so far.
    """
    origin, first_slope = weighting.multipliers, stable_dot(weighting.gaps, step)
    short, short_slope, long, long_slope, length = 0.0, first_slope, 1.0, -np.inf, 1.0
    for _ in range(_MOST_TRIALS):
        weighting.move_to(origin + length * step)
        gap = weighting.largest_gap
        slope = stable_dot(weighting.gaps, step) if np.isfinite(gap) else -np.inf
        is_near_top = slope >= 0 and (length == 1 or slope <= first_slope / 2)
        if is_near_top or gap <= least_gap / 2 or least_gap <= weighting.problem.options.tol:
            return length
        if slope >= 0:
            short, short_slope = length, slope
        else:
            long, long_slope = length, slope
        # The secant's guess, kept away from the ends so that the bracket always shrinks.
        guess = short_slope / (short_slope - long_slope) if short_slope > 0 else 0.0
        length = short + (long - short) * min(max(0.95 * guess, 0.2), 0.9)
    weighting.move_to(origin + short * step)
    return short
