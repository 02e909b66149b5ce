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

    @abstractmethod
    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        """F and its slope. `eta` is overwritten."""


class _Linear(Curve):
    @property
    def ends(self) -> Limits:
        return NO_LIMITS

    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        eta += 1
        eta *= self.mean
        return eta, np.full(len(eta), self.mean)


class _Exponential(Curve):
    @property
    def ends(self) -> Limits:
        return 0.0, np.inf

    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        np.exp(eta, out=eta)
        eta *= self.mean
        return eta, eta


class _Logit(Curve):
    @property
    def ends(self) -> Limits:
        return self.bounds

    def at(self, eta: Floats) -> tuple[Floats, Floats]:
        low, span = self.bounds[0], self.bounds[1] - self.bounds[0]
        # Start off the flat ends of the curve, even if the mean lies there.
        start = min(max((self.mean - low) / span, 0.01), 0.99)
        steepness = self.mean / (span * start * (1 - start))
        eta *= -steepness
        share = 1 / (1 + (1 - start) / start * np.exp(eta, out=eta))
        return low + span * share, (steepness * span) * share * (1 - share)


CURVES: dict[Distance, type[Curve]] = {"linear": _Linear, "raking": _Exponential, "logit": _Logit}
