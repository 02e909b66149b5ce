"""Penalised iteratively reweighted least squares on cell sums."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.threads import in_parallel

# Past this |η| the weights of a separated cell are within about 1e-8 of their limit.
_SATURATED = 18.0
_SETTLED = 1e-6  # the error after a Newton step is about its square
_MOST_ITERATIONS = 100
_SINGULAR = 1e-13


@dataclass(frozen=True, eq=False)
class IrlsResult:
    """The coefficients, and what the last iteration found at them."""

    coefficients: Floats
    mean: Floats  # p, by cell
    variance: Floats  # v = p(1 - p), or 1 for the linear family
    information: Cholesky  # of H + P
    objective: float  # penalised deviance, up to a constant
    separated: Mask
    converged: bool


@kernel
def _logistic(eta: Floats, size: Floats, total: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Means, variances, residuals and the deviance, all accurate in both tails."""
    mean, variance, residual = np.empty(len(eta)), np.empty(len(eta)), np.empty(len(eta))
    deviance = 0.0
    for s in range(len(eta)):
        odds = math.exp(-abs(eta[s]))
        likely = 1.0 / (1.0 + odds)
        p, q = (likely, odds * likely) if eta[s] > 0 else (odds * likely, likely)
        ones, zeros = total[s], size[s] - total[s]
        mean[s], variance[s], residual[s] = p, p * q, ones * q - zeros * p
        if size[s] != 0.0 or total[s] != 0.0:
            against = zeros if eta[s] > 0 else ones
            deviance += 2.0 * (against * abs(eta[s]) - size[s] * math.log(likely))
    return mean, variance, residual, deviance


def _linear(eta: Floats, size: Floats, total: Floats) -> tuple[Floats, Floats, Floats, float]:
    return eta, np.ones(len(eta)), total - size * eta, stable_dot(eta, size * eta - 2 * total)


class _Point(NamedTuple):
    """The fit of some cells at one β."""

    eta: Floats
    mean: Floats
    variance: Floats
    score: Floats
    deviance: float


def predict(matrix: ModelMatrix, coefficients: Floats, logistic: bool) -> tuple[Floats, Floats]:
    """The mean p and variance function v of each row."""
    eta = matrix.times(coefficients)
    nothing = np.zeros(len(eta))
    return (_logistic if logistic else _linear)(eta, nothing, nothing)[:2]


@kernel
def _largest_move(old: Floats, new: Floats, size: Floats) -> float:
    """Among the occupied cells that are not saturated."""
    largest = 0.0
    for s in range(len(old)):
        if size[s] != 0.0 and abs(new[s]) < _SATURATED:
            largest = max(largest, abs(new[s] - old[s]))
    return largest


def irls(
    matrix: ModelMatrix,
    size: Floats,
    total: Floats,
    *,
    logistic: bool,
    order: Array,
    penalty: Floats,
    start: Floats | None = None,
) -> IrlsResult:
    """Fit the columns in `order` to cells of weight `size` whose responses sum to `total`."""
    family = _logistic if logistic else _linear

    def evaluate(beta: Floats) -> tuple[list[_Point], float]:
        def of_piece(piece: tuple[slice, ModelMatrix]) -> _Point:
            cells, rows = piece
            eta = rows.times(beta)
            mean, variance, residual, deviance = family(eta, size[cells], total[cells])
            return _Point(eta, mean, variance, rows.totals(residual), deviance)

        points = in_parallel(of_piece, matrix.pieces)
        return points, sum(point.deviance for point in points) + stable_dot(penalty, beta * beta)

    beta = np.zeros(matrix.width)
    if start is not None:
        beta[order] = start[order]
    points, objective = evaluate(beta)
    previous, converged = points, False
    for iteration in range(_MOST_ITERATIONS + 1):
        if logistic or iteration == 0:
            variance = np.concatenate([point.variance for point in points])
            hessian = matrix.gram(size * variance) + np.diag(penalty)
            information = Cholesky(hessian, order, _SINGULAR)
        if converged or iteration == _MOST_ITERATIONS:
            break
        step = information.solve(sum((point.score for point in points), -penalty * beta))
        previous = points
        for halvings in range(30):  # noqa: B007
            points, trial = evaluate(beta + step)
            if trial <= objective + 1e-9 * (abs(objective) + 1):
                break
            step = step / 2
        beta, objective = beta + step, trial
        if logistic:
            pieces = zip(previous, points, matrix.pieces, strict=True)
            moves = (_largest_move(old.eta, new.eta, size[at]) for old, new, (at, _) in pieces)
            converged = not halvings and max(moves) <= _SETTLED
        else:
            converged = iteration == 1  # the second pass only removes rounding error
    eta, mean = (np.concatenate([point[at] for point in points]) for at in range(2))
    separated = (np.abs(eta) >= _SATURATED) & logistic
    if separated.any():
        moved = eta - np.concatenate([point.eta for point in previous])
        separated &= (np.abs(moved) > 0.01) & (size != 0)
    return IrlsResult(beta, mean, variance, information, objective, separated, converged)
