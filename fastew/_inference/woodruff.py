"""Woodruff's interval for a quantile: that of the share below it, mapped back to the scale."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from fastew._base.typing import Floats
from fastew._inference.estimates import Estimates
from fastew._inference.freedom import design_freedom
from fastew._inference.intervals import critical_value
from fastew._inference.readings import Findings, Reading
from fastew._inference.results import Inference, Labels, Results
from fastew._influence.statistic import Statistic


class Distribution(Protocol):
    """The weighted distribution of a number in each domain."""

    def inverse(self, shares: Floats) -> Floats:
        """The smallest values with at least these shares at or below them, as shares × domains."""

    def shares_below(self, points: Floats) -> Statistic:
        """The share of each domain at or below its point."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantiles(Results):
    """Each of the `shares` in the first of so many `domains`, then in the next."""

    name: str
    distribution: Distribution
    shares: Floats
    domains: int

    @property
    def takes_many_passes(self) -> bool:
        return len(self.shares) > 1

    def findings(self, inference: Inference) -> Findings:
        inverse = self.distribution.inverse
        estimates = inverse(np.tile(self.shares[:, np.newaxis], self.domains))
        each = [below.findings(inference) for below in map(self._below, self.shares, estimates)]
        found = Findings(*map(np.array, zip(*each, strict=True)))
        low, high = np.split(inverse(np.vstack([found.low, found.high])), 2)
        reach = critical_value(inference.confidence, found.freedom.ravel()).reshape(low.shape)
        found = found._replace(
            estimate=estimates, se=(high - low) / (2 * reach), low=low, high=high
        )
        return Findings(*(figures.T.ravel() for figures in found))

    def _below(self, share: float, points: Floats) -> Estimates:
        statistic = self.distribution.shares_below(points)
        assert statistic.support
        usual = statistic.support.by_domain(partial(design_freedom, self.weighted))
        # R centres on the share at or below the estimate, which ties can push far above `share`.
        reading = Reading(self.name, usual_freedom=usual, centre=share)
        domains = {name: x[:: len(self.shares)] for name, x in self.labels.domains.items()}
        return Estimates(
            weighted=self.weighted, statistic=statistic, reading=reading, labels=Labels(domains)
        )
