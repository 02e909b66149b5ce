"""Find the multipliers of a batch of calibration problems, by maximising each one's dual.

The dual is concave. Its gradient is the gaps T − Σ w x, and its curvature is Σ (dw/dη) x xᵀ. Sweeps
start a rake, because they cost least, and usually finish a plain one. Newton's method does the
rest. One pass over the rows serves all groups, and each takes steps of its own length.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fastew._base.progress import status_line
from fastew._base.typing import Floats, Mask
from fastew._kernels import methods
from fastew._kernels.batch_system import BatchSystem
from fastew._kernels.raking import Sweeper
from fastew._steps.calibrate.feasibility import shows_conflict
from fastew._steps.calibrate.problem import Weighting

# Sweeps crawl when two margins are nearly the same. They go on while each run of them gains enough.
_SWEEPS_AT_ONCE, _LEAST_GAIN = 10, 30
_ROUNDING = 3e-13  # a gap that sums over many cells cannot get much below
_HOPEFUL = 4  # iterations, before which a slow step is no reason to look for a conflict
_PATIENCE = 50  # steps that bring no smaller gap
# The factored curvature serves again once the gaps are this small, while each step gains enough.
_NEAR, _GAIN_TO_REUSE = 3e-3, 20
_LENIENCE = 8  # in both, where a new curvature costs as much as many passes
# A level's ridge is the damping times its gap, so its step is at most about 1 / damping even where
# bounds hold all its rows. A little of the largest gap keeps the whole matrix definite.
_DAMPING, _LEAST_DAMPING, _OF_LARGEST_GAP, _LEAST_RIDGE = 0.15, 1e-6, 1e-3, 1e-12
_TINY_STEP = 1e-9
_MOST_ROUGH_STEPS = 12
_MOST_TRIALS = 40  # lengths of one step, after which the line search gives up
# After so many steps, this share of the groups or less go on as a batch of their own.
_USUAL_STEPS, _FEW_GROUPS = 6, 0.25

_Show = Callable[[int, float], None]


class Outcome(NamedTuple):
    """How each group's solve ended.

    Attributes:
        iterations: The most that any group took.
        conflicts: A direction that shows that the group has no solution, or zeros.
    """

    iterations: int
    conflicts: Floats


def solve(weighting: Weighting, start: Floats | None = None) -> Outcome:
    """Move the weighting as near to its targets as it will go. Then ask where it `is_met`."""
    problem = weighting.problem
    with status_line("Weighting: iteration {:,}, largest gap {:.0e}") as show:
        if start is None:
            sweeps = _rake(weighting, np.zeros(weighting.targets.shape), show)
        else:
            weighting.move_to(start)
            is_raked = problem.is_plain and not weighting.is_met.all()
            sweeps = _rake(weighting, start, show) if is_raked else 0
        is_open = ~weighting.is_met | problem.options.is_bounded
        if not is_open.any():
            return Outcome(sweeps, np.zeros(weighting.targets.shape))
        is_open &= ~(weighting.is_empty | (weighting.limits[0] > weighting.limits[1]))
        if not (weighting.gaps < weighting.targets)[problem.constraints.counts_persons].all():
            is_open &= ~empty_levels(weighting).any(axis=1)
        return _newton(weighting, is_open, sweeps, show)


def empty_levels(weighting: Weighting) -> Mask:
    """The levels that must count some persons, and come with no weight."""
    totals = weighting.rows.totals(weighting.incoming)
    return (totals <= 0) & weighting.problem.constraints.counts_persons


def _rake(weighting: Weighting, start: Floats, show: _Show) -> int:
    """Sweep while that pays, and count the sweeps. They begin at 0, or where the weighting is."""
    problem = weighting.problem
    options, constraints = problem.options, problem.constraints
    # Every distance is near raking at first, so one sweep is a good start for the other problems.
    most = options.max_iter
    if not problem.is_plain:
        most = int(options.max_iter > 1 and constraints.has_only_classes)
    if not most:
        weighting.move_to(start)
        return 0
    # Each margin can be moved by all the later ones, so each must be well inside.
    tolerance = np.inf if len(constraints.margins) == 1 else options.tol / len(constraints.margins)
    # Dividing the targets by the mean ratio spares every row a product with it.
    mean = np.ones((len(start), 1)) if start.any() else weighting.curve.mean[:, np.newaxis]
    weights = weighting.weights if start.any() else weighting.incoming
    sweeper = Sweeper(weighting.rows.matrix, weights, (_reachable(weighting) / mean).ravel())
    sweeps, last_changes = 0, np.ones(weighting.groups.width)
    while sweeps < most:
        used, changes = sweeper.sweep(tolerance, min(_SWEEPS_AT_ONCE, most - sweeps))
        sweeps += used
        show(sweeps, changes.max())
        if not ((changes > tolerance) & (changes * _LEAST_GAIN <= last_changes)).any():
            break
        last_changes = np.minimum(changes, 1.0)
    with np.errstate(all="ignore"):
        moves = np.log(sweeper.factors).reshape(start.shape)
    is_sound = np.isfinite(moves).all(axis=1, keepdims=True)
    reached = start + np.where(is_sound, moves, 0.0)
    if problem.is_plain and is_sound.all() and sweeper.is_table:
        weighting.move_to(reached, mean * sweeper.totals().reshape(start.shape))
        weighting.known_gram = partial(sweeper.gram, mean[:, 0])
    else:
        del sweeper  # and with it any weights that it holds
        weighting.move_to(reached)
    return sweeps


def _reachable(weighting: Weighting) -> Floats:
    """The targets for sweeps. A soft one of 0 becomes about what raking will miss it by."""
    weakness = weighting.problem.constraints.weakness
    if weighting.problem.options.method != "raking" or not weakness.any():
        return weighting.targets
    # Alone, its level would keep the ratio e^λ = −λ × weakness.
    misses = weighting.softness * 0.75 * np.log1p(1 / np.where(weakness > 0, weakness, np.inf))
    return np.where(weighting.targets == 0, misses, weighting.targets)


def _newton(weighting: Weighting, is_open: Mask, iterations: int, show: _Show) -> Outcome:
    """Newton's method in the groups that are open. Each ends at the best point that it reached."""
    options = weighting.problem.options
    # Go past tol while that helps, since bounds are multiples of the resulting mean weight.
    goal = min(options.tol, max(options.tol * 1e-3, _ROUNDING))
    is_quadratic = options.method == "linear" and not options.is_bounded
    damping = np.full(len(is_open), _LEAST_DAMPING if is_quadratic else _DAMPING)
    curvature: _Curvature | None = None
    gap = least = weighting.largest_gaps
    best = weighting.multipliers.copy()
    conflicts = np.zeros(best.shape)
    stalled = np.zeros(len(is_open), int)
    first = iterations
    matrix = weighting.rows.matrix
    sizes = matrix.rows, matrix.terms, len(matrix.numbers), matrix.columns, matrix.groups.width
    lenience = _LENIENCE if methods.spares_curvature(*sizes) else 1
    near, gain = _NEAR * lenience, _GAIN_TO_REUSE / lenience
    is_rough = True  # a curvature from some of the rows serves, until a step falls short
    while (is_open := is_open & (gap > goal)).any() and iterations < options.max_iter:
        if iterations - first >= _USUAL_STEPS and is_open.mean() <= _FEW_GROUPS:
            rest = weighting.picked(weighting.groups.select(np.flatnonzero(is_open)))
            rest.move_to(weighting.multipliers[is_open])
            iterations, conflicts[is_open] = _newton(rest, is_open[is_open], iterations, show)
            best[is_open] = rest.multipliers
            break
        last_gaps, last_gap = _within(is_open, weighting.gaps), gap
        curvature = curvature or _Curvature.at(weighting, last_gaps, damping, is_rough)
        step = _within(is_open, curvature.step(last_gaps))
        if (gap[is_open] <= options.tol).all() and np.abs(step).max() <= _TINY_STEP:
            # The targets are met, and a step this short can only help. So no pass checks it.
            reached = weighting.targets - weighting.misses - weighting.gaps
            weighting.move_to(weighting.multipliers + step, reached)
            best[is_open] = weighting.multipliers[is_open]
            break
        length = _line_search(weighting, step, least, is_open)
        curvature.learn(length[:, np.newaxis] * step, last_gaps - _within(is_open, weighting.gaps))
        gap, iterations = weighting.largest_gaps, iterations + 1
        show(iterations, gap[is_open].max())
        stalled = np.where(gap < 0.999 * least, 0, stalled + 1)
        best[gap < least] = weighting.multipliers[gap < least]
        least = np.minimum(gap, least)
        is_slow = is_open & (2 * gap > last_gap)
        is_open = is_open & (stalled < _PATIENCE) & ~(is_slow & (least <= options.tol))
        if (is_open & (gap > goal) & ((gap > near) | (gap * gain > last_gap))).any():
            curvature = None
        is_rough &= iterations - first < _MOST_ROUGH_STEPS and not (is_slow & (gap < _NEAR)).any()
        for direction in (step, weighting.multipliers) * (iterations > _HOPEFUL):
            if (is_slow & is_open).any():
                is_shown = is_slow & is_open & shows_conflict(weighting, direction)
                conflicts[is_shown] = direction[is_shown]
                best[is_shown] = weighting.multipliers[is_shown]
                is_open = is_open & ~is_shown
        # A whole step that gained little was too timid, and one that was cut too bold.
        changed = np.clip(np.where(length == 1, damping / 4, 2 * damping), _LEAST_DAMPING, 1.0)
        damping = np.where(is_slow, changed, damping)
    if not np.array_equal(best, weighting.multipliers):
        weighting.move_to(best)
    return Outcome(iterations, conflicts)


def _within(is_open: Mask, by_column: Floats) -> Floats:
    """0 in the other groups, whose entries may not even be numbers."""
    return by_column if is_open.all() else np.where(is_open[:, np.newaxis], by_column, 0.0)


def _dots(left: Floats, right: Floats) -> Floats:
    """Each group's dot product."""
    return np.einsum("gk,gk->g", left, right)


class _Curvature:
    """A factored system, with the BFGS corrections that the steps since then have shown."""

    def __init__(self, system: BatchSystem) -> None:
        self._system = system
        self._pairs: list[tuple[Floats, Floats, Floats]] = []

    @classmethod
    def at(
        cls, weighting: Weighting, gaps: Floats, damping: Floats, is_rough: bool
    ) -> "_Curvature":
        largest = np.abs(gaps / weighting.scales).max(axis=1)
        everywhere = np.maximum(damping * _OF_LARGEST_GAP * largest, _LEAST_RIDGE)
        ridge = damping[:, np.newaxis] * np.abs(gaps) + everywhere[:, np.newaxis] * weighting.scales
        with np.errstate(all="ignore"):  # in groups that have been given up
            slopes, softness = weighting.weight_slopes, weighting.softness
            return cls(weighting.rows.system(slopes, softness, ridge, is_rough=is_rough))

    def learn(self, step: Floats, fall: Floats) -> None:
        """`fall` is how far the step brought the gaps down."""
        bend = _dots(step, fall)
        self._pairs.append((step, fall, np.where(bend > 0, bend, np.inf)))

    def step(self, gaps: Floats) -> Floats:
        """The gaps divided by the curvature, by Nocedal's two loops."""
        shares = []
        for step, fall, bend in reversed(self._pairs):
            shares.append(_dots(step, gaps) / bend)
            gaps = gaps - shares[-1][:, np.newaxis] * fall
        found = self._system.solve(gaps)
        for step, fall, bend in self._pairs:
            found += (shares.pop() - _dots(fall, found) / bend)[:, np.newaxis] * step
        return found


def _line_search(weighting: Weighting, step: Floats, least_gap: Floats, is_open: Mask) -> Floats:
    """Move along `step` to near the top of each dual, and return the share of it that was taken.

    The dual's slope along the step falls as it goes. So any point where that is still positive is
    a gain, and so is one that halves the least gap so far.
    """
    origin = weighting.multipliers
    first_slope = _dots(_within(is_open, weighting.gaps), step)
    short, short_slope = np.zeros(len(step)), first_slope
    long, long_slope = np.ones(len(step)), np.full(len(step), -np.inf)
    length = np.ones(len(step))
    is_searching = is_open
    for _ in range(_MOST_TRIALS):
        weighting.move_to(origin + length[:, np.newaxis] * step)
        gap = weighting.largest_gaps
        is_finite = np.isfinite(gap)
        slope = np.where(is_finite, _dots(_within(is_finite, weighting.gaps), step), -np.inf)
        is_near_top = (slope >= 0) & ((length == 1) | (slope <= first_slope / 2))
        is_enough = (gap <= least_gap / 2) | (least_gap <= weighting.problem.options.tol)
        if not (is_searching := is_searching & ~is_near_top & ~is_enough).any():
            return length
        is_short = slope >= 0
        short, short_slope = np.where(is_short, [length, slope], [short, short_slope])
        long, long_slope = np.where(is_short, [long, long_slope], [length, slope])
        # The secant's guess, kept away from the ends so that the bracket always shrinks.
        with np.errstate(all="ignore"):
            guess = np.where(short_slope > 0, short_slope / (short_slope - long_slope), 0.0)
        trial = short + (long - short) * np.clip(0.95 * guess, 0.2, 0.9)
        length = np.where(is_searching, trial, length)
    length = np.where(is_searching, short, length)
    weighting.move_to(origin + length[:, np.newaxis] * step)
    return length
