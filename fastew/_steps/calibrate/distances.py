"""The ratio F(η) of a new weight to the incoming one, for each distance.

Each F is scaled so that it equals its slope at η = 0, where the weights have about the right total.
So η has the same units under every distance, and at any size of the weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fastew._base.arguments import NO_LIMITS, Limits
from fastew._base.typing import Distance, Floats


@dataclass(frozen=True)
class Curve(ABC):
    """`mean` is the ratio that would meet the total, and `bounds` are the `ratio_bounds`."""

    mean: float
    bounds: Limits

    @property
    @abstractmethod
    def ends(self) -> Limits:
        """The limits of F, before any clipping."""

    @property
    @abstractmethod
    def bend(self) -> float:
        """F″ / F′ at 0, which is also how the slope there grows with the mean, in proportion."""

    @abstractmethod
    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        """F and its slope. `eta` is overwritten."""


class _Linear(Curve):
    @property
    def ends(self) -> Limits:
        return NO_LIMITS

    @property
    def bend(self) -> float:
        return 0.0

    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        eta += 1
        eta *= self.mean
        return eta, np.full(len(eta), self.mean)


class _Exponential(Curve):
    @property
    def ends(self) -> Limits:
        return 0.0, np.inf

    @property
    def bend(self) -> float:
        return 1.0

    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        np.exp(eta, out=eta)
        eta *= self.mean
        return eta, eta


class _Logit(Curve):
    @property
    def ends(self) -> Limits:
        return self.bounds

    @property
    def _start(self) -> float:
        """The share of the way between the bounds. It keeps off the flat ends of the curve."""
        return min(
            max((self.mean - self.bounds[0]) / (self.bounds[1] - self.bounds[0]), 0.01), 0.99
        )

    @property
    def bend(self) -> float:
        start, span = self._start, self.bounds[1] - self.bounds[0]
        if start in (0.01, 0.99):
            return 0.0
        return self.mean * (1 - 2 * start) / (span * start * (1 - start))

    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        low, span, start = self.bounds[0], self.bounds[1] - self.bounds[0], self._start
        steepness = self.mean / (span * start * (1 - start))
        eta *= -steepness
        share = 1 / (1 + (1 - start) / start * np.exp(eta, out=eta))
        return low + span * share, (steepness * span) * share * (1 - share)


CURVES: dict[Distance, type[Curve]] = {"linear": _Linear, "raking": _Exponential, "logit": _Logit}
