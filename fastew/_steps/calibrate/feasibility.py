"""Evidence that a calibration problem has no solution, and the nearest problem that has one."""

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.typing import Floats
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._kernels.arrays import stable_dot
from fastew._steps.calibrate.problem import UNREACHABLE, Weighting

_NO_CHANGE = 1e-9  # in any η, beside the multipliers that moved
# A small ridge lets dependent targets be solved for, and each refinement removes its bias.
_RIDGE, _REFINEMENTS = 1e-9, 4
# Limits on the linear programme that finds the tightest bounds, so that a failure is told quickly.
_MOST_ENTRIES, _MOST_SECONDS = 400_000, 3


def shows_conflict(
    weighting: Weighting, direction: Floats, limits: tuple[Floats, Floats] | None = None
) -> bool:
    """Whether the dual rises without end along a direction y, which is Farkas's proof.

    Weights that met the targets would have Σ w xᵀy = Tᵀy. There are none if even the weights that
    make the left side largest, within their limits, fall short by more than `tol` allows.
    """
    direction = direction * ~weighting.problem.constraints.is_soft
    eta, weights = weighting.rows.times(direction), weighting.weights
    allowance = weighting.problem.options.tol * stable_dot(np.abs(direction), weighting.scales)
    wanted = stable_dot(weighting.gaps, direction) - allowance
    if np.abs(eta[weighting.size != 0]).max() <= _NO_CHANGE * np.abs(direction).max():
        return wanted > 0
    # The total is fixed, so a constant may be taken from η. It is chosen to leave no room on a side
    # where the weights have no limit.
    low, high = limits or weighting.weight_range
    open_above, open_below, shift = np.isinf(high), np.isinf(low), 0.0
    if open_above.any() or open_below.any():
        shift = eta[open_above].max() if open_above.any() else eta[open_below].min()
    eta -= shift
    room = np.where(eta > 0, high, np.where(eta < 0, low, weights)) - weights
    return bool(stable_dot(room, eta) + shift * (weighting.total - weights.sum()) < wanted)


def consistent_targets(weighting: Weighting) -> Floats:
    """The nearest targets that some weights could meet, if those could be negative or any size.

    They differ from the given ones where margins overlap and disagree. Each moves in proportion to
    its size, and the total stays.
    """
    rows, scales, incoming = weighting.rows, weighting.scales, weighting.size * weighting.old
    incoming = np.abs(incoming) * weighting.curve.mean
    is_soft = weighting.problem.constraints.is_soft
    system = rows.system(incoming, np.where(is_soft, UNREACHABLE, _RIDGE) * scales)
    weights = incoming.copy()
    for _ in range(_REFINEMENTS):
        weights += incoming * rows.times(system.solve(weighting.targets - rows.totals(weights)))
    reached = rows.totals(weights) * (weighting.total / weights.sum())
    return np.where(is_soft, weighting.targets, reached)


def narrowest_bounds(weighting: Weighting) -> str:
    """A sentence for the error, from linear programs. It is empty if they would take too long."""
    from scipy import sparse
    from scipy.optimize import linprog

    problem, size = weighting.problem, weighting.size
    options, matrix, count = problem.options, weighting.rows.matrix, len(size)
    # The unknowns are weights in the units of the bounds: one for each household or distinct row.
    if problem.households:
        owner, unknowns = problem.households.of_cell, problem.households.size
    elif len(matrix.numbers):
        owner, unknowns = np.arange(count), count
    else:
        entries = np.arange(matrix.firsts[-1])
        owner, firsts = number_combinations(
            [CellVariable("", k, entries) for k in matrix.keys], count
        )
        unknowns = len(firsts)
    if unknowns * len(matrix.unpacked.columns) > _MOST_ENTRIES:
        return ""
    units = {
        "bounds": size / problem.base_weights / problem.records,
        "weight_bounds": size / problem.base_weights / weighting.total,
        "ratio_bounds": size * weighting.old / weighting.total,
    }
    kinds = [kind for kind in units if getattr(options, kind) != NO_LIMITS]
    if kinds[1:]:
        return ""
    (low, high), unit = getattr(options, kinds[0]), units[kinds[0]]
    members = sparse.csr_array((unit, (np.arange(count), owner)), (count, unknowns + 1))
    totals = problem.constraints.sharing.T @ (matrix.unpacked.to_sparse().T @ members)
    totals, exact = totals.tocsr(), np.flatnonzero(~problem.constraints.is_soft)
    above_last = sparse.hstack([sparse.eye(unknowns), -np.ones((unknowns, 1))])
    floor = None if options.method == "linear" else 0.0

    def tightest(sign: int, lower: float | None, upper: float | None) -> float | None:
        """The least upper limit for a sign of 1, or the greatest lower limit for -1."""
        found = linprog(
            np.append(np.zeros(unknowns), sign),
            sign * above_last,
            np.zeros(unknowns),
            totals[exact],
            weighting.targets[exact] / weighting.total,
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
