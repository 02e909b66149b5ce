"""What each estimate rests on: the records and PSUs of some domains."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._design.stages import Stage
from fastew._influence.domain_sample import DomainSample, Units, quotient
from fastew._influence.rows import Rows
from fastew._influence.skewness import skewness
from fastew._kernels.partition import sum_by
from fastew._kernels.tiles import Vector


class Support(ABC):
    """What the estimates of a statistic rest on. Each result has an entry for each estimate.

    The domains are those of its `samples`, numbered one sample after another.
    """

    @property
    @abstractmethod
    def samples(self) -> Sequence[DomainSample]: ...

    @abstractmethod
    def of_domains(self, by_domain: Array) -> Array:
        """From a figure for each domain to the least behind each estimate."""

    @abstractmethod
    def units(self, stage: Stage) -> Units: ...

    @abstractmethod
    def sizes(self, by_slot: Floats) -> Floats:
        """The weight of each domain, given that of the statistic's slots."""

    def by_domain(self, figure: Callable[[DomainSample], Array]) -> Array:
        return np.concatenate(list(map(figure, self.samples)))

    def of_base(self, by_domain: Array) -> Array:
        """From a figure for each domain to that of each estimate's whole base."""
        return self.of_domains(by_domain)

    def freedom(self, stage: Stage) -> Floats:
        return self.units(stage).freedom

    def skewness(self, stage: Stage) -> Floats:
        """0 unless there is reason to look for it."""
        return np.zeros(len(self.ess))

    @property
    def may_be_skewed(self) -> bool:
        return False

    @property
    def rows(self) -> Array:
        return self.of_base(self.by_domain(lambda each: each.sums.rows)).round().astype(np.int64)

    @property
    def weights(self) -> Floats:
        return self.of_base(self.by_domain(lambda each: each.sums.weights))

    @property
    def ess(self) -> Floats:
        return self.of_base(self.by_domain(lambda each: each.ess))

    def mean_over_rows(self, rows: Rows, by_row: Vector, power: int = 2) -> Floats:
        """Each estimate's mean of something, with records counted by a power of their weights."""
        by_slot = sum_by(rows.slot_of, by_row * rows.weight_sums[power], rows.slots)
        totals = self.by_domain(lambda each: each.sums[power])
        return self.of_base(quotient(self.sizes(by_slot), totals))


@dataclass(frozen=True, eq=False)
class DomainSupport(Support):
    """Each estimate is of one domain of the `sample`.

    Means are `centred`: their scores are residuals, and totals' are not. An estimate of a number
    brings its scores' coefficients as `errors`, since a few strata may hold most of its variance.
    If the number's range `is_lopsided` about its mean, the estimate may be skewed.
    """

    sample: DomainSample
    domain: Array
    is_centred: bool = True
    errors: Floats | None = None
    is_lopsided: bool = False

    @property
    def samples(self) -> Sequence[DomainSample]:
        return [self.sample]

    @property
    def may_be_skewed(self) -> bool:
        return self.is_lopsided

    def of_domains(self, by_domain: Array) -> Array:
        return by_domain[self.domain]

    def sizes(self, by_slot: Floats) -> Floats:
        return self.sample.totals(by_slot)

    def skewness(self, stage: Stage) -> Floats:
        if self.errors is None or not self.is_lopsided:
            return super().skewness(stage)
        return skewness(self.sample, stage, self.errors)[self.domain]

    def units(self, stage: Stage) -> Units:
        units = self.sample.units(stage).take(self.domain)
        return units if self.is_centred else units._replace(leverage=np.zeros(len(self.domain)))

    def freedom(self, stage: Stage) -> Floats:
        found = self.units(stage).freedom
        if self.errors is None or len(stage.counts) == 1 or stage.response is not None:
            return found
        return np.minimum(found, self.sample.freedom_across_strata(stage, self.errors)[self.domain])
