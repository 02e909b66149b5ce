"""Bootstrap and jackknife replicates, each of which redoes the whole chain on cell sums."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, get_args

import numpy as np

from fastew._base.arguments import check_choice, require_whole
from fastew._base.errors import ConvergenceError, FastewError, InputError, warn
from fastew._base.typing import Array, Floats, Mask, Resampling
from fastew._cells.cells import sum_by
from fastew._cells.source import Source
from fastew._kernels.bootstrap import rao_wu
from fastew._kernels.records import spread
from fastew._kernels.sparse import row_products
from fastew._kernels.threads import in_parallel
from fastew._sources.in_memory import MemorySource, in_memory
from fastew._variance.rows import Records
from fastew._variance.stages import Stage
from fastew._variance.statistic import Replicate, Statistic

MOST_REPLICATES = 20_000
MOST_WEIGHTS = 500_000_000
_DEFAULT_COUNT = 200
_Result = TypeVar("_Result")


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


class Replication:
    """The replicates of one chain under one design."""

    def __init__(self, records: Records, stage: Stage, scheme: ReplicateScheme) -> None:
        self.chain, self.source, self.scheme, self.strata = (
            records.chain,
            records.source,
            scheme,
            stage,
        )
        if stage.borrows_centre.any():
            raise InputError(
                "Replicates have no lonely_psu='adjust'. Use 'average', or merge strata."
            )
        self.psu, self.stratum = psus_of_records(records, stage)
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
        # lonely_psu="average" can push the correction past 1, and a multiplier below 0.
        self.inflation = max(float(stage.correction.max()), 1.0)

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        """Squares are taken around the full sample's estimates, as with R's `mse=TRUE`."""
        results = self._each(
            lambda _, base: statistic.recompute(Replicate(*statistic.rows.replicated(base)))
        )
        nothing = np.full(len(statistic.estimates), np.nan)
        deviations = np.array([nothing if r is None else r - statistic.estimates for r in results])
        deviations = deviations.reshape(self.count, len(nothing))
        usable = np.isfinite(deviations)
        worked = np.array([result is not None for result in results], bool)
        if gaps := int((worked & (~usable & np.isfinite(statistic.estimates)).any(axis=1)).sum()):
            warn(
                f"{gaps:,} of {self.count:,} replicates have no rows in some domain, and are "
                "left out of its variance."
            )
        scales = np.array([self._scales(column) for column in usable.T]).reshape(usable.T.shape)
        scaled = np.where(usable, deviations, 0.0).T * np.sqrt(scales)
        scaled[~usable.any(axis=0) & (self.count > 0)] = np.nan
        return row_products(left, right, scaled, scaled)

    def weights(self) -> Floats:
        """The n × R weights of the replicates that worked."""
        source, cells = self.source, self.chain.cells
        if len(source) * self.count > MOST_WEIGHTS:
            raise InputError(
                f"{len(source):,} rows × {self.count:,} replicates is over the limit of "
                f"{MOST_WEIGHTS:,} weights. Ask for fewer, or get standard errors from "
                "with_replicates(), which never builds the array."
            )
        out = np.empty((self.count, len(source)))

        cell = source.cell_of_records(cells)

        def fill(replicate: int, base: Floats) -> bool:
            spread(cell, base, self.chain.recompute(source.sums_under(cells, base)), out[replicate])
            return True

        worked = np.array([bool(done) for done in self._each(fill)], bool)
        return (out if worked.all() else out[worked]).T

    def scales(self) -> Floats:
        results = self._each(
            lambda _, base: (
                self.chain.recompute(self.source.sums_under(self.chain.cells, base)).size
            )
        )
        worked = np.array([result is not None for result in results], bool)
        return self._scales(worked)[worked]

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

    def _scales(self, usable: Mask) -> Floats:
        """What each squared deviation counts for. Usable replicates stand in for the others."""
        if self.scheme.method == "bootstrap":
            return usable * self.inflation / max(usable.sum(), 1)
        stratum: Array = self.stratum[self.left_out]
        counts = np.maximum(sum_by(stratum, usable, len(self.strata.counts)), 1)
        return usable * (self.strata.correction * (self.strata.counts - 1) / counts)[stratum]

    def _each(self, work: Callable[[int, Floats], _Result]) -> list[_Result | None]:
        """The work on each replicate's base weights, or None where it failed."""
        base = None if self.source.weights is None else self.source.base_weights()
        failures: dict[int, FastewError] = {}

        def attempt(replicate: int) -> _Result | None:
            weights = np.empty(len(self.psu))
            spread(self.psu, base, self._multipliers(replicate), weights)
            try:
                return work(replicate, weights)
            except FastewError as error:
                failures[replicate] = error
                return None

        results = in_parallel(attempt, range(self.count))
        if failures:
            failed = f"{len(failures):,} of {self.count:,} replicates failed"
            first = f"The first: {failures[min(failures)]}"
            if 2 * len(failures) > self.count:
                raise ConvergenceError(f"{failed}, too many for a standard error. {first}")
            warn(f"{failed} and are left out, so standard errors may be too small. {first}")
        return results


def psus_of_records(records: Records, stage: Stage) -> tuple[Array, Array]:
    """Each record's PSU, numbered stratum by stratum, and the stratum of each PSU."""
    if stage.member is not None:
        return stage.member.astype(np.uint32).take(records.unit), stage.stratum
    sampled = np.flatnonzero(~records.chain.dropped.take(records.cell))
    strata = stage.stratum[records.unit[sampled]]
    order = np.argsort(strata, kind="stable")
    psu = np.zeros(len(records.unit), np.uint32)
    psu[sampled[order]] = np.arange(len(sampled))
    return psu, strata[order]
