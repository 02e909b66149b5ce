"""The families of regression, each of which knows its link.

They work on cells. For each, `eta` is the linear predictor, `size` the weight of its records and
`total` the weighted sum of their responses.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.arrays import stable_dot
from fastew._kernels.exponential import exp
from fastew._kernels.jit import kernel

_EDGE = 1e-12  # how near a share may come to 0 or 1 before its logit is taken
LARGEST_LOG = 100.0  # of a mean count, so that a step that overshoots stays finite


class Evaluation(NamedTuple):
    """For each cell its mean p, variance function v and `total - size * p`; and the deviance."""

    mean: Floats
    variance: Floats
    residual: Floats
    deviance: float


class RegressionFamily(ABC):
    """A link, with the variance that goes with it.

    Attributes:
        name: As users write it.
        is_linear: The mean is `eta` itself, so one solve fits the model, and the weights that it
            gives do not depend on the response.
        has_dispersion: The residual variance is a parameter of its own.
        is_for_shares: Responses and predictions lie between 0 and 1.
    """

    name: str
    is_linear: bool
    has_dispersion: bool
    is_for_shares: bool

    @abstractmethod
    def evaluate(self, eta: Floats, size: Floats, total: Floats) -> Evaluation:
        """The deviance leaves out any part that does not depend on `eta`."""

    @abstractmethod
    def link(self, mean: Floats) -> tuple[Floats, Floats]:
        """The `eta` of each mean, and the slope of the mean in it."""

    @abstractmethod
    def information(self, size: Floats, total: Floats) -> Floats:
        """What each cell would tell of its `eta`, if it had one of its own."""

    def predict(self, eta: Floats) -> tuple[Floats, Floats]:
        """The mean p and the variance function v."""
        nothing = np.zeros(len(eta))
        return self.evaluate(eta, nothing, nothing)[:2]

    def means(self, eta: Floats) -> Floats:
        """The mean alone, for which a family may have a quicker way."""
        return eta if self.is_linear else self.predict(eta)[0]


class _Linear(RegressionFamily):
    name, is_linear, has_dispersion, is_for_shares = "linear", True, True, False

    def evaluate(self, eta: Floats, size: Floats, total: Floats) -> Evaluation:
        deviance = stable_dot(eta, size * eta - 2 * total)
        return Evaluation(eta, np.ones(len(eta)), total - size * eta, deviance)

    def link(self, mean: Floats) -> tuple[Floats, Floats]:
        return mean, np.ones(len(mean))

    def information(self, size: Floats, total: Floats) -> Floats:
        return size


class _Logistic(RegressionFamily):
    name, is_linear, has_dispersion, is_for_shares = "logistic", False, False, True

    def evaluate(self, eta: Floats, size: Floats, total: Floats) -> Evaluation:
        return Evaluation(*_logistic(eta, size, total))

    def means(self, eta: Floats) -> Floats:
        odds = exp(eta)
        _to_chances(odds)
        return odds

    def link(self, mean: Floats) -> tuple[Floats, Floats]:
        p = mean.clip(_EDGE, 1 - _EDGE)
        return np.log(p / (1 - p)), p * (1 - p)

    def information(self, size: Floats, total: Floats) -> Floats:
        return total * (size - total) / np.where(size > 0, size, np.inf)


class _Poisson(RegressionFamily):
    name = "poisson"
    is_linear = False
    has_dispersion = False
    is_for_shares = False

    def evaluate(self, eta: Floats, size: Floats, total: Floats) -> Evaluation:
        mean = self.means(eta)
        deviance = 2 * (stable_dot(size, mean) - stable_dot(total, eta))
        return Evaluation(mean, mean, total - size * mean, deviance)

    def means(self, eta: Floats) -> Floats:
        return exp(np.minimum(eta, LARGEST_LOG))

    def link(self, mean: Floats) -> tuple[Floats, Floats]:
        positive = np.maximum(mean, _EDGE)
        return np.log(positive), positive

    def information(self, size: Floats, total: Floats) -> Floats:
        return total


LINEAR = _Linear()
LOGISTIC = _Logistic()
POISSON = _Poisson()
FAMILIES = {family.name: family for family in (LINEAR, LOGISTIC, POISSON)}


@kernel
def _logistic(eta: Floats, size: Floats, total: Floats) -> tuple[Floats, Floats, Floats, float]:
    """It works from the odds of the less likely outcome, which keeps the digits of both tails."""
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


@kernel
def _to_chances(odds: Floats) -> None:
    for s in range(len(odds)):
        odds[s] /= 1.0 + odds[s]
