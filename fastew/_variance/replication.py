"""Variances from replicates, each of which redoes the whole chain on other base weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np

from fastew._base.errors import ConvergenceError, FastewError, InputError, warn
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.records import spread
from fastew._kernels.sparse import row_products
from fastew._kernels.threads import in_parallel
from fastew._sources.in_memory import MemorySource, in_memory
from fastew._steps.chain import Chain
from fastew._variance.rows import RecordRows, Rows
from fastew._variance.statistic import Replicate, Statistic

MOST_REPLICATES = 20_000
MOST_WEIGHTS = 500_000_000
_MOST_REMEMBERED = 1 << 25  # numbers of each kind, or 270 MB
_Result = TypeVar("_Result")


class Replication(ABC):
    """The replicates of one chain."""

    chain: Chain
    count: int
    freedom: float  # the most that a variance from them can have
    _solved: dict[int, tuple[Floats, Floats]] | None = None
    _weighted: dict[int, tuple[Floats, Floats]] | None = None
    _bases: dict[int, Floats] | None = None

    @abstractmethod
    def _base_weights(self, replicate: int) -> Floats: ...

    @abstractmethod
    def _scales(self, usable: Mask) -> Floats:
        """What each squared deviation counts for. Usable replicates stand in for the others."""

    @property
    def source(self) -> MemorySource:
        return in_memory(self.chain.source, "An array of replicates", "Ask for standard errors")

    def _replicator(self, rows: Rows) -> Callable[[int], tuple[Floats, Floats]]:
        if isinstance(rows, RecordRows) and rows.are_slots and not rows.values:
            # The totals are then the records' weights, which are the same for every statistic.
            return lambda at: _remembered(
                self._weighted,
                at,
                lambda: rows.replicated(self._base_weights(at), partial(self._solve, at)),
            )

        def replicated(replicate: int) -> tuple[Floats, Floats]:
            base = _remembered(self._bases, replicate, partial(self._base_weights, replicate))
            return rows.replicated(base, partial(self._solve, replicate))

        return replicated

    def _solve(self, replicate: int, sums: Callable[[], Floats]) -> tuple[Floats, Floats]:
        """The chain's sums in a replicate, and the factors that they lead to."""
        return _remembered(
            self._solved, replicate, lambda: ((found := sums()), self.chain.recompute(found))
        )

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """Meanwhile, each replicate is drawn and solved once for all statistics, if that fits."""
        cells = self.chain.cells
        self._solved = {} if self.count * cells.sums.size <= _MOST_REMEMBERED else None
        self._bases = {} if self.count * cells.rows.sum() <= _MOST_REMEMBERED else None
        self._weighted = None if self._bases is None else {}
        try:
            yield
        finally:
            self._solved = self._bases = self._weighted = None

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        """Squares are taken around the full sample's estimates, as with R's `mse=TRUE`."""
        sums_of = self._replicator(statistic.rows)
        results = self._each(lambda at: statistic.recompute(Replicate(*sums_of(at))))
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
        scales = np.tile(self._scales(worked), (len(nothing), 1))
        for estimate in np.flatnonzero((worked != usable.T).any(axis=1)):
            scales[estimate] = self._scales(usable[:, estimate])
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

        def fill(replicate: int) -> bool:
            base = self._base_weights(replicate)
            spread(cell, base, self.chain.recompute(source.sums_under(cells, base)), out[replicate])
            return True

        worked = np.array([bool(done) for done in self._each(fill)], bool)
        return (out if worked.all() else out[worked]).T

    def scales(self) -> Floats:
        chain, source = self.chain, self.source
        results = self._each(
            lambda at: chain.recompute(source.sums_under(chain.cells, self._base_weights(at))).size
        )
        worked = np.array([result is not None for result in results], bool)
        return self._scales(worked)[worked]

    def _each(self, work: Callable[[int], _Result]) -> list[_Result | None]:
        """The work on each replicate, or None where it failed."""
        failures: dict[int, FastewError] = {}

        def attempt(replicate: int) -> _Result | None:
            show(replicate + 1, self.count)
            try:
                return work(replicate)
            except FastewError as error:
                failures[replicate] = error
                return None

        with status_line("Weighting: replicate {:,} of {:,}") as show:
            results = in_parallel(attempt, range(self.count))
        if failures:
            failed = f"{len(failures):,} of {self.count:,} replicates failed"
            first = f"The first: {failures[min(failures)]}"
            if 2 * len(failures) > self.count:
                raise ConvergenceError(f"{failed}, too many for a standard error. {first}")
            warn(f"{failed} and are left out, so standard errors may be too small. {first}")
        return results


def _remembered(known: dict[int, _Result] | None, key: int, work: Callable[[], _Result]) -> _Result:
    if known is None:
        return work()
    if key not in known:
        known[key] = work()
    return known[key]
