"""Evidence that a calibration problem has no solution, and the nearest problem that has one."""

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.typing import Floats, Mask
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._kernels.tiles import Vector, whole
from fastew._steps.calibrate.problem import UNREACHABLE, Weighting

_NO_CHANGE = 1e-9  # in any η, beside the multipliers that moved
# A small ridge lets dependent targets be solved for, and each refinement removes its bias.
_RIDGE, _REFINEMENTS = 1e-9, 4
# Limits on the linear programme that finds the tightest bounds, so that a failure is told quickly.
_MOST_ENTRIES, _MOST_SECONDS = 400_000, 3


def shows_conflict(
    weighting: Weighting, direction: Floats, limits: tuple[Vector, Vector] | None = None
) -> Mask:
    """In which groups the dual rises without end along a direction y, which is Farkas's proof.

    Weights that met the targets would have Σ w xᵀy = Tᵀy. There are none if even the weights that
    make the left side largest, within their limits, fall short by more than `tol` allows.
    """
    direction = direction * ~weighting.problem.constraints.is_soft
    groups, weights = weighting.groups, weighting.weights
    low, high = limits or weighting.weight_range
    with np.errstate(all="ignore"):  # in groups that have been given up
        eta = weighting.rows.times(direction)
        allowance = weighting.problem.options.tol * np.abs(direction) * weighting.scales
        wanted = (weighting.gaps * direction - allowance).sum(axis=1)
        moved = groups.highest(np.abs(eta) * (weighting.incoming != 0))
        # The total is fixed, so a constant may be taken from η. It is chosen to leave no room on a
        # side where the weights have no limit.
        above = groups.highest(np.where(np.isinf(high), eta, -np.inf))
        below = groups.lowest(np.where(np.isinf(low), eta, np.inf))
        shift = np.where(above > -np.inf, above, np.where(below < np.inf, below, 0.0))
        eta = eta - groups.times(shift)
        room = np.where(eta > 0, high, np.where(eta < 0, low, weights)) - weights
        reach = groups.totals(room * eta) + shift * (weighting.total - groups.totals(weights))
    return np.where(moved <= _NO_CHANGE * np.abs(direction).max(axis=1), wanted > 0, reach < wanted)


def consistent_targets(weighting: Weighting) -> Floats:
    """The nearest targets that some weights could meet, if those could be negative or any size.

    They differ from the given ones where margins overlap and disagree. Each moves in proportion to
    its size, and the total stays.
    """
    rows, groups = weighting.rows, weighting.groups
    incoming = whole(np.abs(weighting.incoming) * groups.times(weighting.curve.mean))
    is_soft = weighting.problem.constraints.is_soft
    ridge = np.where(is_soft, UNREACHABLE, _RIDGE) * weighting.scales
    system = rows.system(incoming, weighting.softness, ridge)
    weights = incoming.copy()
    for _ in range(_REFINEMENTS):
        step = system.solve(weighting.targets - rows.totals(weights))
        weights += incoming * whole(rows.times(step))
    reached = rows.totals(weights) * (weighting.total / groups.totals(weights))[:, np.newaxis]
    return np.where(is_soft, weighting.targets, reached)


def narrowest_bounds(weighting: Weighting) -> str:
    """A sentence for the only group's error, from linear programs, unless those would be slow."""
    from scipy import sparse
    from scipy.optimize import linprog

    problem, size = weighting.problem, whole(weighting.size)
    (total,), (targets,) = weighting.total, weighting.targets
    options, matrix, count = problem.options, weighting.rows.matrix, len(size)
    # The unknowns are weights in the units of the bounds: one for each household or distinct row.
    if problem.households:
        owner, unknowns = problem.households.classes, problem.households.width - 1
    elif matrix.numbers or matrix.patches or matrix.plain < len(matrix.packs):
        owner, unknowns = np.arange(count), count
    else:
        entries = np.arange(matrix.firsts[-1])
        owner, firsts = number_combinations(
            [CellVariable("", k.astype(np.int32), entries) for k in matrix.keys], count
        )
        unknowns = len(firsts)
    if unknowns * (len(problem.constraints.margins) + len(matrix.numbers)) > _MOST_ENTRIES:
        return ""
    units = {
        "bounds": size / problem.base_weights / problem.records[0],
        "weight_bounds": size / problem.base_weights / total,
        "ratio_bounds": whole(weighting.incoming) / total,
    }
    kinds = [kind for kind in units if getattr(options, kind) != NO_LIMITS]
    if kinds[1:]:
        return ""
    (low, high), unit = getattr(options, kinds[0]), units[kinds[0]]
    members = sparse.csr_array((unit, (np.arange(count), owner)), (count, unknowns + 1))
    totals = problem.constraints.sharing.T @ (matrix.to_sparse().T @ members)
    totals, exact = totals.tocsr(), np.flatnonzero(~problem.constraints.is_soft[0])
    above_last = sparse.hstack([sparse.eye(unknowns), -np.ones((unknowns, 1))])
    floor = None if options.method == "linear" else 0.0

    def tightest(sign: int, lower: float | None, upper: float | None) -> float | None:
        """The least upper limit for a sign of 1, or the greatest lower limit for -1."""
        found = linprog(
            np.append(np.zeros(unknowns), sign),
            sign * above_last,
            np.zeros(unknowns),
            totals[exact],
            targets[exact] / total,
            [(lower, upper)] * unknowns + [(None, None)],
            options={"time_limit": _MOST_SECONDS},
        )
        return sign * float(np.ceil(found.fun * 1000 + 1e-6)) / 1000 if found.status == 0 else None

    lower, upper = low if np.isfinite(low) else floor, high if np.isfinite(high) else None
    choices = []
    if upper is not None and (least := tightest(1, lower, None)) is not None and least > high:
        choices.append((low, least))
    if np.isfinite(low) and (most := tightest(-1, floor, upper)) is not None and most < low:
        choices.append((most, high))
    if (
        not choices
        and np.isfinite(low)
        and (most := tightest(-1, floor, None)) is not None
        and most < low
    ):
        least = tightest(1, most, None)
        choices.append((most, np.inf if least is None else max(least, high)))
    shown = [
        f"({', '.join(f'{x:g}' if np.isfinite(x) else 'None' for x in pair)})" for pair in choices
    ]
    return f" The narrowest that can hold: {kinds[0]}={' or '.join(shown)}." if shown else ""
