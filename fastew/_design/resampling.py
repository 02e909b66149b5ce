"""Replicate weights, and those that are drawn from the first stage of the design."""

from dataclasses import dataclass
from typing import Protocol, get_args

import numpy as np

from fastew._base.arguments import check_choice, require_whole
from fastew._base.errors import InputError, warn
from fastew._base.typing import Array, Floats, Mask, Resampling
from fastew._cells.source import Source
from fastew._design.stages import Stage
from fastew._kernels.bootstrap import rao_wu
from fastew._kernels.partition import sum_by
from fastew._kernels.records import spread
from fastew._sources.in_memory import MemorySource, in_memory

MOST_REPLICATES = 20_000
_DEFAULT_COUNT = 200  # which gives a standard error to about 5%


class ReplicateWeights(Protocol):
    """Other base weights for the same records.

    Attributes:
        count: The number of replicates.
        freedom: The most degrees of freedom that a variance from them can have.
    """

    count: int
    freedom: float

    def base_weights(self, replicate: int) -> Array:
        """Each record's, in any type of number."""

    def scales_of(self, usable: Mask) -> Floats:
        """What each squared deviation counts for. Usable replicates stand in for the others."""


def _records(source: Source) -> MemorySource:
    return in_memory(source, "Replication", "Use the default, linearised standard errors")


@dataclass(frozen=True)
class ReplicateScheme:
    """Which replicates to draw."""

    method: Resampling
    count: int | None
    seed: int

    @classmethod
    def of(
        cls, method: Resampling, count: int | None, seed: int | None, source: Source
    ) -> "ReplicateScheme":
        _records(source)
        check_choice("method", method, get_args(Resampling))
        for name, value, least in (("count", count, 2), ("seed", seed, 0)):
            if value is not None:
                require_whole(name, value, least)
        if method == "jackknife" and seed is not None:
            warn("The jackknife is not random, so the seed has no effect.")
        return cls(
            method, count, int(np.random.default_rng().integers(2**63)) if seed is None else seed
        )


class DrawnReplicates:
    """Bootstrap or jackknife replicates, whose base weights are multiplied PSU by PSU.

    Args:
        scheme: Which to draw.
        stage: The first stage of the design.
        source: The records.
        psu: Each record's PSU, numbered stratum by stratum.
        stratum: Each PSU's stratum.
    """

    def __init__(
        self,
        scheme: ReplicateScheme,
        stage: Stage,
        source: MemorySource,
        psu: Array,
        stratum: Array,
    ) -> None:
        self.scheme = scheme
        self.strata = stage
        self.psu = psu
        self.stratum = stratum
        self._base = None if source.weights is None else source.base_weights()
        if stage.borrows_centre.any():
            raise InputError(
                "Replicates have no lonely_psu='adjust'. Use 'average', or merge strata."
            )
        self.left_out = np.flatnonzero(((stage.counts > 1) & (stage.correction > 0))[self.stratum])
        self.count = len(self.left_out)
        if scheme.method == "bootstrap":
            self.count = scheme.count or _DEFAULT_COUNT
        elif scheme.count not in (None, self.count):
            raise InputError(
                f"The jackknife has one replicate for each of the {self.count:,} PSUs, not "
                f"{scheme.count}. Leave count out, or use the bootstrap."
            )
        if self.count > MOST_REPLICATES:
            raise InputError(
                f"{self.count:,} replicates are over the limit of {MOST_REPLICATES:,}. "
                "Use the bootstrap with a few hundred."
            )
        self.freedom = self.count if scheme.method == "bootstrap" else np.inf
        # lonely_psu="average" can push the correction past 1, and a multiplier below 0.
        self.inflation = max(float(stage.correction.max()), 1.0)

    def base_weights(self, replicate: int) -> Floats:
        weights = np.empty(len(self.psu))
        spread(self.psu, self._base, self._multipliers(replicate), weights)
        return weights

    def _multipliers(self, replicate: int) -> Floats:
        sizes = self.strata.counts
        if self.scheme.method == "bootstrap":
            uniforms = np.random.default_rng([self.scheme.seed, replicate]).random(
                len(self.stratum)
            )
            return rao_wu(sizes, np.sqrt(self.strata.correction / self.inflation), uniforms)
        psu = self.left_out[replicate]
        size = sizes[self.stratum[psu]]
        multipliers = np.where(self.stratum == self.stratum[psu], size / (size - 1), 1.0)
        multipliers[psu] = 0.0
        return multipliers

    def scales_of(self, usable: Mask) -> Floats:
        if self.scheme.method == "bootstrap":
            return usable * self.inflation / max(usable.sum(), 1)
        stratum: Array = self.stratum[self.left_out]
        counts = np.maximum(sum_by(stratum, usable, len(self.strata.counts)), 1)
        return usable * (self.strata.correction * (self.strata.counts - 1) / counts)[stratum]
