"""Penalised iteratively reweighted least squares on cell sums."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.families import RegressionFamily
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.threads import in_parallel

# Past this |η| the weights of a separated cell are within about 1e-8 of their limit.
_SATURATED = 18.0
_SETTLED = 1e-6  # the error after a Newton step is about its square
# A separated η grows by about 1 an iteration, and 30 halvings leave a billionth of a step.
_MOST_ITERATIONS, _MOST_HALVINGS = 100, 30
SINGULAR = 1e-13  # a pivot so far below its diagonal is only rounding
_NO_WORSE = 1e-9  # near the optimum, rounding alone may raise the objective by this share
_STILL_MOVING = 0.01  # a large η that has settled is an extreme cell, and not a separated one


@dataclass(frozen=True, eq=False)
class IrlsResult:
    """The coefficients, and what the last iteration found at them."""

    coefficients: Floats
    mean: Floats  # p, by cell
    variance: Floats  # v = p(1 - p), or p for Poisson's family, or 1 for the linear
    information: Cholesky  # of H + P
    objective: float  # penalised deviance, up to a constant
    separated: Mask
    converged: bool


class _Point(NamedTuple):
    """The fit of some cells at one β."""

    eta: Floats
    mean: Floats
    variance: Floats
    score: Floats
    deviance: float


@kernel
def _largest_move(old: Floats, new: Floats, size: Floats, low: float, high: float) -> float:
    """The largest change in η among the occupied cells. Past `low` or `high` one is saturated."""
    largest = 0.0
    for s in range(len(old)):
        if size[s] != 0.0 and low < new[s] < high:
            largest = max(largest, abs(new[s] - old[s]))
    return largest


def irls(
    matrix: ModelMatrix,
    size: Floats,
    total: Floats,
    *,
    family: RegressionFamily,
    order: Array,
    penalty: Floats,
    start: Floats | None = None,
    typical: float = 0.0,
) -> IrlsResult:
    """Minimise the deviance plus Σ penalty × β², by Newton's method with halved steps.

    Args:
        matrix: The model matrix, as cells × columns.
        size: The weight of each cell.
        total: The weighted sum of each cell's responses.
        family: It gives the deviance.
        order: The columns to fit, in the order in which they claim a place. Others stay at 0.
        penalty: One for each column.
        start: The coefficients to start from, if not 0.
        typical: The η from which saturation is measured, since counts may be in any unit.
    """
    low = typical - _SATURATED
    high = typical + _SATURATED if family.is_for_shares else np.inf

    def evaluate(beta: Floats) -> tuple[list[_Point], float]:
        def of_piece(piece: tuple[slice, ModelMatrix]) -> _Point:
            cells, rows = piece
            eta = rows.times(beta)
            mean, variance, residual, deviance = family.evaluate(eta, size[cells], total[cells])
            return _Point(eta, mean, variance, rows.totals(residual), deviance)

        points = in_parallel(of_piece, matrix.pieces)
        return points, sum(point.deviance for point in points) + stable_dot(penalty, beta * beta)

    beta = np.zeros(matrix.width)
    if start is not None:
        beta[order] = start[order]
    points, objective = evaluate(beta)
    previous, converged = points, False
    for iteration in range(_MOST_ITERATIONS + 1):
        if iteration == 0 or not family.is_linear:
            variance = np.concatenate([point.variance for point in points])
            hessian = matrix.gram(size * variance) + np.diag(penalty)
            information = Cholesky(hessian, order, SINGULAR)
        if converged or iteration == _MOST_ITERATIONS:
            break
        step = information.solve(sum((point.score for point in points), -penalty * beta))
        previous = points
        for halvings in range(_MOST_HALVINGS):  # noqa: B007
            points, trial = evaluate(beta + step)
            if trial <= objective + _NO_WORSE * (abs(objective) + 1):
                break
            step = step / 2
        beta, objective = beta + step, trial
        if family.is_linear:
            converged = iteration == 1  # the second pass only removes rounding error
        else:
            pieces = zip(previous, points, matrix.pieces, strict=True)
            moves = (
                _largest_move(old.eta, new.eta, size[at], low, high) for old, new, (at, _) in pieces
            )
            converged = not halvings and max(moves) <= _SETTLED
    eta, mean = (np.concatenate([point[at] for point in points]) for at in range(2))
    separated = ((eta <= low) | (eta >= high)) & (not family.is_linear)
    if separated.any():
        moved = eta - np.concatenate([point.eta for point in previous])
        separated &= (np.abs(moved) > _STILL_MOVING) & (size != 0)
    return IrlsResult(beta, mean, variance, information, objective, separated, converged)
