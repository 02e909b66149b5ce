"""Variances from replicates, each of which redoes the whole chain on other base weights."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fastew._base.errors import ConvergenceError, FastewError, InputError, warn
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats, Mask
from fastew._design.replicate_columns import ReplicateColumns
from fastew._design.resampling import ReplicateWeights
from fastew._design.stages import Stage
from fastew._influence.fine_rows import FineRows
from fastew._influence.replicate_passes import Passes, fine_passes, passes_over
from fastew._influence.rows import RecordRows, Records, Rows
from fastew._influence.statistic import Replicate, Statistic
from fastew._kernels import methods
from fastew._kernels.arrays import readonly
from fastew._kernels.records import spread
from fastew._kernels.sparse import row_products
from fastew._kernels.threads import in_parallel
from fastew._sources.in_memory import MemorySource, in_memory
from fastew._steps.chain import Chain

MOST_WEIGHTS = 500_000_000
_MOST_REMEMBERED = 1 << 25  # numbers of each kind, or 270 MB
_MOST_SLOTS = 1 << 18  # in all the replicates that a statistic gets at once
_Key = TypeVar("_Key")
_Result = TypeVar("_Result")
# For each replicate of a chunk: the chain's sums, and its factors or why there are none.
_Solved = tuple[list[Floats], list[Floats | FastewError]]
_Batch = dict[int, Replicate | FastewError]  # by their places in a chunk


class Replication:
    """The replicates of one chain, which go through it in chunks."""

    def __init__(self, chain: Chain, replicates: ReplicateWeights) -> None:
        self.chain = chain
        self.count = replicates.count
        self.freedom = replicates.freedom
        self._replicates = replicates
        self._base_weights = replicates.base_weights
        self._scales = replicates.scales_of
        self._solved: dict[range, _Solved] | None = None
        self._weighted: dict[range, list[_Batch]] | None = None
        self._bases: dict[int, Array] | None = None
        self._worked: Mask | None = None  # which replicates the chain can be redone on

    @property
    def source(self) -> MemorySource:
        return in_memory(self.chain.source, "An array of replicates", "Ask for standard errors")

    def _passes(self, rows: Rows) -> Passes:
        engine: Any = self.chain.source
        if not isinstance(engine, MemorySource):
            assert isinstance(rows, FineRows) and isinstance(self._replicates, ReplicateColumns)
            sums = engine.sums_under_each(rows.cells, self._replicates.calculations)
            return fine_passes(rows, lambda replicate: sums[replicate])
        return passes_over(
            rows,
            self.source,
            lambda at: _remembered(self._bases, at, partial(self._base_weights, at)),
        )

    def _solve(self, passes: Passes, held: Sequence[Floats]) -> _Solved:
        sums = passes.chain_sums(held)
        return sums, self.chain.recompute_batch(sums)

    def _batches(self, passes: Passes, slots: int, chunk: range) -> Iterator[_Batch]:
        """The replicates of a chunk, in runs whose totals over so many slots fit in the cache."""
        held = list(map(passes.read, chunk))
        sums, solved = _remembered(self._solved, chunk, partial(self._solve, passes, held))
        size = max(_MOST_SLOTS // slots, 1)
        for first in range(0, len(chunk), size):
            run = dict(enumerate(solved[first : first + size], first))
            batch: _Batch = {at: e for at, e in run.items() if isinstance(e, FastewError)}
            if factors := {at: f for at, f in run.items() if not isinstance(f, FastewError)}:
                own = [sums[at] for at in factors]
                totals = passes.totals([held[at] for at in factors], own, list(factors.values()))
                batch.update(zip(factors, map(Replicate, own, totals), strict=True))
            yield batch

    def _estimates(
        self, statistic: Statistic, passes: Passes, chunk: range
    ) -> list[Floats | FastewError]:
        """Those of each replicate in a chunk."""
        rows = statistic.rows
        batches = self._batches(passes, rows.slots, chunk)
        is_weights = isinstance(rows, RecordRows) and rows.are_slots and not rows.values
        if is_weights and self._weighted is not None:  # they are the same for every statistic
            batches = iter(_remembered(self._weighted, chunk, partial(list, batches)))
        found: dict[int, Floats | FastewError] = {}
        for batch in batches:
            found |= {at: e for at, e in batch.items() if isinstance(e, FastewError)}
            if sound := {at: r for at, r in batch.items() if isinstance(r, Replicate)}:
                found.update(zip(sound, statistic.recomputed(list(sound.values())), strict=True))
        return [found[at] for at in range(len(chunk))]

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
        results = self._each(partial(self._estimates, statistic, self._passes(statistic.rows)))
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

        def fill(chunk: range) -> list[bool | FastewError]:
            bases = [readonly(self._base_weights(at).astype(float, copy=False)) for at in chunk]
            solved = self.chain.recompute_batch([source.sums_under(cells, b) for b in bases])
            for at, base, factors in zip(chunk, bases, solved, strict=True):
                if not isinstance(factors, FastewError):
                    spread(cell, base, factors, out[at])
            return _errors_among(solved)

        self._worked = worked = np.array([bool(done) for done in self._each(fill)], bool)
        return (out if worked.all() else out[worked]).T

    def scales(self) -> Floats:
        def solve(chunk: range) -> list[bool | FastewError]:
            sums = [
                self.source.sums_under(self.chain.cells, self._base_weights(at)) for at in chunk
            ]
            return _errors_among(self.chain.recompute_batch(sums))

        if self._worked is None:
            self._worked = np.array([bool(done) for done in self._each(solve)], bool)
        return self._scales(self._worked)[self._worked]

    @property
    def planned_scales(self) -> Floats:
        """The scales if no replicate fails."""
        return self._scales(np.ones(self.count, bool))

    def _chunks(self) -> list[range]:
        """They depend on the chain alone, so every statistic and thread count gets the same."""
        source = self.chain.source
        records = len(source) if isinstance(source, MemorySource) else 0
        size = methods.replicates_at_once(self.count, self.chain.cells.sums.size, records)
        return [range(self.count)[first : first + size] for first in range(0, self.count, size)]

    def _each(
        self, work: Callable[[range], Sequence[_Result | FastewError]]
    ) -> list[_Result | None]:
        """What the work on its chunk gives for each replicate, or None where it failed."""

        def of_chunk(chunk: range) -> Sequence[_Result | FastewError]:
            show(chunk.start + 1, self.count)
            return work(chunk)

        with status_line("Weighting: replicate {:,} of {:,}") as show:
            results = [each for found in in_parallel(of_chunk, self._chunks()) for each in found]
        failures = [each for each in results if isinstance(each, FastewError)]
        if failures:
            failed = f"{len(failures):,} of {self.count:,} replicates failed"
            first = f"The first: {failures[0]}"
            if 2 * len(failures) > self.count:
                raise ConvergenceError(f"{failed}, too many for a standard error. {first}")
            warn(f"{failed} and are left out, so standard errors may be too small. {first}")
        return [None if isinstance(each, FastewError) else each for each in results]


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


def _errors_among(solved: Sequence[Floats | FastewError]) -> list[bool | FastewError]:
    """True in place of any factors, so that those are not kept."""
    return [each if isinstance(each, FastewError) else True for each in solved]


def _remembered(
    known: dict[_Key, _Result] | None, key: _Key, work: Callable[[], _Result]
) -> _Result:
    if known is None:
        return work()
    if key not in known:
        known[key] = work()
    return known[key]
