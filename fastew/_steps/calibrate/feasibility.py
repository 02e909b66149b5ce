"""When bounds cannot hold, find the narrowest that can, by linear programming."""

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.typing import Floats
from fastew._kernels.arrays import stable_dot
from fastew._steps.calibrate.solver import CalibrationProblem

_MOST_ENTRIES = 400_000


def narrowest_bounds(problem: CalibrationProblem, size: Floats, old: Floats) -> str:
    """A sentence for the error, or nothing if no bounds would do or the problem is too large."""
    from scipy import sparse
    from scipy.optimize import linprog

    matrix, options, count = problem.levels, problem.options, len(size)
    if matrix.columns.size > _MOST_ENTRIES:
        return ""
    total = problem.total or stable_dot(size, old)
    # The unknowns are weights in the units of the bounds: one for each cell or household.
    on_weights = options.bounds != NO_LIMITS
    low, high = options.bounds if on_weights else options.ratio_bounds
    unit = size / problem.base_weights / problem.rows if on_weights else size * old / total
    owner = np.arange(count) if problem.households is None else problem.households
    places = matrix.columns.ravel(), np.tile(owner, len(matrix.columns))
    unknowns = int(owner.max()) + 1
    totals = sparse.csr_matrix(
        ((matrix.nonzeros * unit).ravel(), places), (matrix.width, unknowns + 1)
    )
    above_last = sparse.hstack([sparse.eye(unknowns), -np.ones((unknowns, 1))])
    floor = None if options.method == "linear" else 0.0

    def tightest(sign: int, lower: float | None, upper: float | None) -> float | None:
        """The least upper limit for a sign of 1, or the greatest lower limit for -1."""
        found = linprog(
            np.append(np.zeros(unknowns), sign),
            sign * above_last,
            np.zeros(unknowns),
            totals,
            problem.constraints.targets(total) / total,
            [(lower, upper)] * unknowns + [(None, None)],
            options={"time_limit": 10},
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
    return (
        " The narrowest that can hold: "
        f"{'' if on_weights else 'ratio_'}bounds={' or '.join(shown)}."
        if shown
        else ""
    )
