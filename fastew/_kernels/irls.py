"""Penalised iteratively reweighted least squares on cell sums."""

from dataclasses import dataclass

import numpy as np

from fastew._kernels import Array, Floats, Mask, inner, kernel
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.design import Design

# Past this |η| the weights of a separated cell are within about 1e-8 of their limit.
_SATURATED = 18.0
_SETTLED = 1e-8
_MOST_ITERATIONS = 100
_SINGULAR = 1e-13


@dataclass(frozen=True, eq=False)
class Fit:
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
        odds = np.exp(-abs(eta[s]))
        likely = 1.0 / (1.0 + odds)
        p, q = (likely, odds * likely) if eta[s] > 0 else (odds * likely, likely)
        ones, zeros = total[s], size[s] - total[s]
        mean[s], variance[s], residual[s] = p, p * q, ones * q - zeros * p
        if size[s] != 0.0:
            against = zeros if eta[s] > 0 else ones
            deviance += 2.0 * (against * abs(eta[s]) - size[s] * np.log(likely))
    return mean, variance, residual, deviance


def _linear(eta: Floats, size: Floats, total: Floats) -> tuple[Floats, Floats, Floats, float]:
    return eta, np.ones(len(eta)), total - size * eta, inner(eta, size * eta - 2 * total)


def predict(design: Design, coefficients: Floats, logistic: bool) -> tuple[Floats, Floats]:
    """The mean p and variance function v of each row."""
    eta = design.times(coefficients)
    nothing = np.zeros(len(eta))
    return (_logistic if logistic else _linear)(eta, nothing, nothing)[:2]


def irls(
    design: Design,
    size: Floats,
    total: Floats,
    *,
    logistic: bool,
    order: Array,
    penalty: Floats,
    start: Floats | None = None,
) -> Fit:
    """Fit the columns in `order` to cells of weight `size` whose responses sum to `total`."""
    family = _logistic if logistic else _linear
    beta = np.zeros(design.width)
    if start is not None:
        beta[order] = start[order]
    eta = design.times(beta)
    mean, variance, residual, objective = family(eta, size, total)
    objective += inner(penalty, beta**2)
    occupied = size != 0
    moved = np.zeros(len(size))
    converged = False
    for iteration in range(_MOST_ITERATIONS + 1):
        if logistic or iteration == 0:
            hessian = design.gram(size * variance) + np.diag(penalty)
            information = Cholesky(hessian, order, _SINGULAR)
        if converged or iteration == _MOST_ITERATIONS:
            break
        step = information.solve(design.totals(residual) - penalty * beta)
        moved = design.times(step)
        for _ in range(30):
            mean, variance, residual, trial = family(eta + moved, size, total)
            trial += inner(penalty, (beta + step) ** 2)
            if trial <= objective + 1e-9 * (abs(objective) + 1):
                break
            step, moved = step / 2, moved / 2
        beta, eta, objective = beta + step, eta + moved, trial
        if logistic:
            moving = (np.abs(moved) > _SETTLED) & (np.abs(eta) < _SATURATED)
            converged = not (moving & occupied).any()
        else:
            converged = iteration == 1  # the second pass only removes rounding error
    separated = occupied & (np.abs(moved) > 0.01) & (np.abs(eta) >= _SATURATED) & logistic
    return Fit(beta, mean, variance, information, objective, separated, converged)
