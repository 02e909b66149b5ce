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
_HOPEFUL = 4  # iterations, before which a slow step is no reason to look for a conflict
_PATIENCE = 50  # steps that bring no smaller gap
# The factored curvature serves again once the gaps are this small, while each step gains enough.
_NEAR, _GAIN_TO_REUSE = 3e-3, 20
# A level's ridge is the damping times its gap, so its step is at most about 1 / damping even where
# bounds hold all its rows. A little of the largest gap keeps the whole matrix definite.
_DAMPING, _LEAST_DAMPING, _OF_LARGEST_GAP, _LEAST_RIDGE = 0.15, 1e-6, 1e-3, 1e-12
_MOST_TRIALS = 40  # lengths of one step, after which the line search gives up

_Show = Callable[[int, float], None]


class Outcome(NamedTuple):
    """How a solve ended. A `conflict` is a direction that shows that there is no solution."""

    iterations: int
    conflict: Floats | None = None


def solve(weighting: Weighting, start: Floats | None = None) -> Outcome:
    """Move the weighting as near to its targets as it will go. Then ask whether it `is_met`."""
    problem = weighting.problem
    incoming = weighting.size * weighting.old
    is_empty = (weighting.rows.totals(incoming) <= 0) & problem.constraints.counts_persons
    if is_empty.any():
        raise cannot_be_scaled(problem.constraints, int(is_empty.argmax()))
    with status_line("Weighting: iteration {:,}, largest gap {:.0e}") as show:
        if start is None:
            incoming *= weighting.curve.mean
            start, sweeps = _raked(weighting, incoming, show)
            weighting.move_to(start)
        else:
            weighting.move_to(start)
            sweeps = 0
            if problem.is_plain and not weighting.is_met:
                moves, sweeps = _raked(weighting, weighting.weights, show)
                weighting.move_to(start + moves)
        if weighting.is_met and not problem.options.is_bounded:
            return Outcome(sweeps)
        return _newton(weighting, sweeps, show)


def _raked(weighting: Weighting, weights: Floats, show: _Show) -> tuple[Floats, int]:
    """Sweep some weights for as long as that pays. Returns the multipliers, and the sweeps."""
    problem, matrix = weighting.problem, weighting.rows.matrix
    options, constraints = problem.options, problem.constraints
    # Every distance is near raking at first, so one sweep is a good start for the other problems.
    most = (
        options.max_iter
        if problem.is_plain
        else int(options.max_iter > 1 and constraints.has_only_classes)
    )
    # Each margin can be moved by all the later ones, so each must be well inside.
    tolerance = np.inf if len(constraints.margins) == 1 else options.tol / len(constraints.margins)
    multipliers, sweeps, last_change = np.zeros(matrix.width), 0, np.inf
    while sweeps < most:
        batch = min(_SWEEPS_AT_ONCE, most - sweeps)
        moves, used, change = sweep(matrix, weights, weighting.targets, tolerance, batch)
        multipliers, sweeps = multipliers + moves, sweeps + used
        show(sweeps, change)
        if change <= tolerance or change * _LEAST_GAIN > min(last_change, 1.0):
            break
        last_change = change
    return multipliers if np.isfinite(multipliers).all() else np.zeros(matrix.width), sweeps


def _newton(weighting: Weighting, iterations: int, show: _Show) -> Outcome:
    options = weighting.problem.options
    # Go past tol while that helps, since bounds are multiples of the resulting mean weight.
    goal = min(options.tol, max(options.tol * 1e-3, _ROUNDING))
    is_quadratic = options.method == "linear" and not options.is_bounded
    damping = _LEAST_DAMPING if is_quadratic else _DAMPING
    curvature: _Curvature | None = None
    gap = least = weighting.largest_gap
    best, stalled = weighting.multipliers, 0
    while gap > goal and iterations < options.max_iter and stalled < _PATIENCE:
        if curvature is None:
            everywhere = max(damping * _OF_LARGEST_GAP * gap, _LEAST_RIDGE)
            ridge = damping * np.abs(weighting.gaps) + everywhere * weighting.scales
            curvature = _Curvature(weighting.rows.system(weighting.size * weighting.slopes, ridge))
        step, last_gaps, last_gap = curvature.step(weighting.gaps), weighting.gaps, gap
        length = _line_search(weighting, step, least)
        curvature.learn(length * step, last_gaps - weighting.gaps)
        gap, iterations = weighting.largest_gap, iterations + 1
        show(iterations, gap)
        stalled = 0 if gap < 0.999 * least else stalled + 1
        if gap < least:
            least, best = gap, weighting.multipliers
        if gap > _NEAR or gap * _GAIN_TO_REUSE > last_gap:
            curvature = None
        if 2 * gap > last_gap:
            if least <= options.tol:
                break
            for direction in (step, weighting.multipliers) * (iterations > _HOPEFUL):
                if shows_conflict(weighting, direction):
                    return Outcome(iterations, direction)
            # A whole step that gained little was too timid, and one that was cut too bold.
            damping = max(damping / 4, _LEAST_DAMPING) if length == 1 else min(2 * damping, 1.0)
    if best is not weighting.multipliers:
        weighting.move_to(best)
    return Outcome(iterations)


class _Curvature:
    """A factored system, with the BFGS corrections that the steps since then have shown."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._pairs: list[tuple[Floats, Floats, float]] = []

    def learn(self, step: Floats, fall: Floats) -> None:
        """`fall` is how far the step brought the gaps down."""
        if (bend := stable_dot(step, fall)) > 0:
            self._pairs.append((step, fall, bend))

    def step(self, gaps: Floats) -> Floats:
        """The gaps divided by the curvature, by Nocedal's two loops."""
        shares = []
        for step, fall, bend in reversed(self._pairs):
            shares.append(stable_dot(step, gaps) / bend)
            gaps = gaps - shares[-1] * fall
        found = self._system.solve(gaps)
        for step, fall, bend in self._pairs:
            found += (shares.pop() - stable_dot(fall, found) / bend) * step
        return found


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
