"""One stage of sampling, and the variance that it adds to a total."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import Partition, sum_by
from fastew._kernels.tiles import whole


class Squares(NamedTuple):
    """Σ multiplier × (a group's sum over design units)².

    `members` has one term, whose row u says to which group unit u is added, and how many times.
    """

    members: ModelMatrix
    multipliers: Floats


@dataclass(frozen=True, eq=False)
class Stage:
    """The variance is Σ_h `multipliers`_h Σ_j (the total of sampled unit j − its centre)².

    Design units are the distinct rows of the design's columns. `member` gives the sampled unit of
    each, and `stratum` the stratum of each sampled unit. Where records are sampled, there is no
    `member`, and `stratum` is that of each design unit.
    """

    member: Array | None
    stratum: Array
    counts: Array  # of sampled units in each stratum
    correction: Floats  # 1 - the sampling fraction, times the fractions of the stages above
    borrows_centre: Mask
    is_lonely: Mask
    reached: Floats  # each design unit's chance of being sampled so far, or 0 without an fpc
    # In a phase of response, each record counts on its own, times this entry for its cell.
    response: Floats | None = None

    def phase_of_response(self, by_cell: Floats) -> "Stage":
        """The part of the response variance that the fpc of the stages so far has removed."""
        units, never = np.arange(len(self.reached)), np.zeros(len(self.reached), bool)
        return Stage(
            None, units, np.ones(len(units), int), self.reached, never, never, self.reached, by_cell
        )

    @cached_property
    def multipliers(self) -> Floats:
        return self.correction * np.where(
            self.counts > 1, self.counts / np.maximum(self.counts - 1, 1), 1
        )

    @property
    def stratum_of_unit(self) -> Array:
        return self.stratum if self.member is None else self.stratum[self.member]

    def centres(self, totals: Floats) -> Floats:
        stratum_means = totals / np.maximum(self.counts, 1)
        return np.where(self.borrows_centre, totals.sum() / self.counts.sum(), stratum_means)

    def deviations(self, by_unit: Floats) -> Floats:
        """Each cluster's total less its stratum's centre, given a total for each design unit.

        They are scaled so that their products add up to the covariance.
        """
        assert self.member is not None
        totals = sum_by(self.member, by_unit, len(self.stratum))
        strata = Partition(len(totals), len(self.counts), self.stratum)
        totals -= whole(strata.times(self.centres(strata.totals(totals))))
        totals *= whole(strata.times(np.sqrt(self.multipliers)))
        return totals

    def as_squares(self) -> list[Squares]:
        """The same variance with no centring, except for the squares of any sampled records."""
        if self.response is not None:
            return []
        stratum, multipliers = self.stratum_of_unit, self.multipliers
        of_strata = -multipliers * ~self.borrows_centre / np.maximum(self.counts, 1)
        found = [Squares(ModelMatrix.indicators(stratum, len(self.counts)), of_strata)]
        if self.member is not None:
            found.append(
                Squares(
                    ModelMatrix.indicators(self.member, len(self.stratum)),
                    multipliers[self.stratum],
                )
            )
        if weight := multipliers[self.borrows_centre].sum():
            # Σ m (t - c)² = Σ m t² + M (c - mean)² - M mean², with the mean of t under m.
            mean = (multipliers * self.borrows_centre / weight)[stratum]
            everyone = np.zeros((1, len(mean)), np.uint32)
            for times, multiplier in ((1 / self.counts.sum() - mean, weight), (mean, -weight)):
                members = ModelMatrix(everyone, 1, times[np.newaxis])
                found.append(Squares(members, np.array([multiplier])))
        return found
