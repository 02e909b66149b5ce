"""The ratio F(η) of a new weight to the incoming one, for each distance.

Each F is scaled so that it equals its slope at η = 0, where the weights have about the right total.
So η has the same units under every distance, and at any size of the weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fastew._base.arguments import NO_LIMITS, Limits
from fastew._base.typing import Distance, Floats
from fastew._kernels.tiles import Vector
from fastew._steps.calibrate.rows import PersonRows


@dataclass(frozen=True)
class Curve(ABC):
    """`mean` is the ratio that would meet each group's total, and `bounds` the `ratio_bounds`."""

    rows: PersonRows
    mean: Floats
    bounds: Limits

    @property
    @abstractmethod
    def ends(self) -> Limits:
        """The limits of F, before any clipping."""

    @property
    @abstractmethod
    def bend(self) -> Floats:
        """F″ / F′ at 0, which is also how the slope there grows with the mean, in proportion."""

    @abstractmethod
    def at(self, multipliers: Floats) -> Vector:
        """Each row's F(xᵀλ)."""

    @abstractmethod
    def slopes(self, old: Vector, new: Vector) -> Vector:
        """The slope in η of each `new` factor, which is the `old` one times F."""


class _Linear(Curve):
    @property
    def ends(self) -> Limits:
        return NO_LIMITS

    @property
    def bend(self) -> Floats:
        return np.zeros(len(self.mean))

    def at(self, multipliers: Floats) -> Vector:
        return (self.rows.times(multipliers) + 1.0) * self.rows.groups.times(self.mean)

    def slopes(self, old: Vector, new: Vector) -> Vector:
        return old * self.rows.groups.times(self.mean)


class _Exponential(Curve):
    @property
    def ends(self) -> Limits:
        return 0.0, np.inf

    @property
    def bend(self) -> Floats:
        return np.ones(len(self.mean))

    def at(self, multipliers: Floats) -> Vector:
        return self.rows.exp_times(multipliers, self.mean)

    def slopes(self, old: Vector, new: Vector) -> Vector:
        return new


class _Logit(Curve):
    @property
    def ends(self) -> Limits:
        return self.bounds

    @property
    def _span(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def _start(self) -> Floats:
        """The share of the way between the bounds. It keeps off the flat ends of the curve."""
        return np.clip((self.mean - self.bounds[0]) / self._span, 0.01, 0.99)

    @property
    def _steepness(self) -> Floats:
        return self.mean / (self._span * self._start * (1 - self._start))

    @property
    def bend(self) -> Floats:
        is_free = (self._start > 0.01) & (self._start < 0.99)
        return is_free * self._steepness * (1 - 2 * self._start)

    def at(self, multipliers: Floats) -> Vector:
        scaled = -self._steepness[:, np.newaxis] * multipliers
        odds_against = self.rows.exp_times(scaled, (1 - self._start) / self._start)
        return self.bounds[0] + self._span / (1.0 + odds_against)

    def slopes(self, old: Vector, new: Vector) -> Vector:
        low, high = self.bounds
        room = (new - low * old) * (high * old - new) / np.where(old == 0, np.inf, old)
        return room * self.rows.groups.times(self._steepness / self._span)


CURVES: dict[Distance, type[Curve]] = {"linear": _Linear, "raking": _Exponential, "logit": _Logit}
