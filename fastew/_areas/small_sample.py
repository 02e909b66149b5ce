"""Variances under `small_sample`, for which each area has leverages and freedom of its own.

The batch gives the slopes, the fits and the replicates. The usual code draws each area's
conclusions from them, so that those mean just what they do for a single survey.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from fastew._areas.batch import Batch, Chunk
from fastew._areas.slopes import Slopes, never
from fastew._areas.table import AreaTable
from fastew._base.typing import Floats
from fastew._design.sample_design import SampleDesign
from fastew._inference.freedom import freedom_in_file, rough_freedom
from fastew._inference.parts import KnownPart, Part, parts_of
from fastew._inference.variances import Variances, variances_of
from fastew._influence.domain_sample import DomainSample
from fastew._influence.leverage import LeverageCorrection
from fastew._influence.rows import Rows, WeightSums
from fastew._influence.statistic import Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.system import SplitInverse
from fastew._kernels.tiles import Vector, as_array, whole
from fastew._steps.base import Hat


class Corrector:
    """For one statistic. What does not depend on the area is worked out once."""

    def __init__(self, batch: Batch, table: AreaTable) -> None:
        self._table = table
        self._shared = shared = batch.cells.weighted
        # Its rows come inflated, so its steps have no leverage to add.
        applied = [replace(step, hat=None) for step in shared.chain.applied]
        self._weighted = replace(shared, chain=replace(batch.template.chain, applied=applied))
        self._by_unit = table.ratios.cells.rows.with_units(shared.design)

    @cached_property
    def _rows(self) -> Rows:
        """Each lies in one unit, and is inflated for the leverage of the earlier steps."""
        shared = self._shared
        needs_records = shared.records and shared.chain.cells.has_mixed
        return shared.inflated(self._by_unit.as_records() if needs_records else self._by_unit)

    def variances(
        self, chunk: Chunk, slopes: Sequence[Slopes], sums: WeightSums, replicated: Floats | None
    ) -> Iterator[Variances]:
        """Those of each area.

        Args:
            chunk: The areas.
            slopes: Of each estimate, unless replicates give all of the variance.
            sums: Of the weights in each domain, with a row for each area.
            replicated: The variances from any replicates, likewise.
        """
        table = self._table
        ratios = table.ratios
        estimates = table.estimates(ratios.cells.totals, chunk.factors)
        hats = _hats(chunk, table) if self._weighted.linearisations else None
        are_lopsided = table.are_lopsided(chunk.factors).tolist()
        for area, factors in enumerate(chunk.factors):
            in_old = [each.in_old[area] for each in slopes if each.in_old is not None]
            own_sums = WeightSums(sums.rows, sums.weights[area], sums.squares[area])
            statistic = Statistic(
                self._inflated(next(hats)) if hats else self._by_unit,
                estimates[area],
                never,
                model=(table.cells, np.array(in_old)) if in_old else None,
                direct=partial(_direct, slopes, area),
                support=self._support(factors, own_sums, estimates[area], are_lopsided[area]),
            )
            parts = parts_of(self._weighted)
            if replicated is not None:
                parts[0] = self._known(parts[0], statistic, replicated[area])
            yield variances_of(self._weighted, statistic, parts=parts)

    def _known(self, part: Part, statistic: Statistic, replicated: Floats) -> KnownPart:
        """The replicates' `part`, from the variances that `replicates.replicated` gave one area."""
        weighted = self._weighted
        support = statistic.support
        assert support
        (sample,) = support.samples
        variances, of_sizes = np.split(replicated, [len(statistic.estimates)])
        freedom = part.freedom(statistic, support.of_domains(rough_freedom(weighted, sample)))
        if of_sizes.size:
            in_file = freedom_in_file(weighted, sample.sums.weights, of_sizes, sample.ess)
            freedom = np.minimum(freedom, support.of_domains(in_file))
        return KnownPart(variances, freedom)

    def _inflated(self, hat: Hat) -> Rows:
        """A record's leverage is its highest in any step."""
        shared = self._shared
        # An engine's rows hold several base weights, so its leverage depends on how they are split.
        own = copy.copy(
            self._rows if shared.records else shared.plain_rows.with_units(shared.design)
        )
        own.chain = replace(shared.chain, applied=[replace(shared.chain.last, hat=lambda: hat)])
        rows = LeverageCorrection(own, shared.stages[0], shared.records).applied_to(self._rows)
        if self._rows.leverage and rows.leverage:
            rows.leverage = rows.leverage.highest(self._rows.leverage)
        return rows

    def _support(
        self, by_cell: Floats, sums: WeightSums, estimates: Floats, is_lopsided: bool
    ) -> DomainSupport:
        """That of the area whose shared cells have the factors `by_cell`."""
        factors = by_cell.take(self._table.cell)
        ratios = self._table.ratios
        rows = cast(Rows, _Reweighted(self._by_unit, factors))
        sample = DomainSample(self._shared.design, rows, ratios.sample.members, sums)
        errors = None
        if not (ratios.levels or ratios.is_share):
            centres = np.append(np.nan_to_num(estimates - ratios.offset), 0)[ratios.domains.of]
            errors = ratios.top - centres * (0.0 if ratios.bottom is None else ratios.bottom)
        is_centred = ratios.bottom is not None
        return _Support(sample, ratios.domain, is_centred, errors, is_lopsided, factors=factors)


def _direct(slopes: Sequence[Slopes], area: int, which: int) -> Floats:
    return slopes[which].direct(area)


def _hats(chunk: Chunk, table: AreaTable) -> Iterator[Hat]:
    """Each area's block of the chunk's fit, on the chain's cells."""
    hat = chunk.derivative.hat()
    count, cells = chunk.factors.shape
    stacked = hat.matrix.unpacked
    width = stacked.width // count
    all_slopes = as_array(hat.weights, count * cells).reshape(count, cells)
    solved = [hat.solve(np.tile(unit, count)) for unit in np.eye(width)] if hat.solve else []
    inverses = np.reshape(solved, (len(solved), count, width))
    levels = np.broadcast_to(hat.levels, stacked.width)[:width]
    for area in range(count):
        own = stacked.take(area * cells + table.cells.cell_of.astype(np.int64))
        columns = np.minimum(own.columns - np.uint32(area * width), width)
        matrix = ModelMatrix(columns, width, own.values)
        slopes = table.cells.chain_factors(all_slopes[area])
        if hat.solve is None:
            yield Hat(matrix, slopes, levels=levels)
        else:
            inverse = inverses[:, area]
            solve = partial(np.einsum, "ji,j->i", inverse)
            yield Hat(matrix, slopes, solve, partial(SplitInverse.of_dense, inverse), levels)


class _Reweighted:
    """Rows that lie in one unit each, as a `Support` sees them, with a factor for each slot."""

    def __init__(self, rows: Rows, factors: Floats) -> None:
        self._rows = rows
        self._factors = factors

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rows, name)

    def __len__(self) -> int:
        return len(self._rows)

    def with_units(self, design: SampleDesign) -> "_Reweighted":
        return self

    @cached_property
    def weight_sums(self) -> WeightSums:
        rows, weights, squares = self._rows.weight_sums
        factors = self._factors.take(whole(self._rows.slot))
        return WeightSums(rows, weights * factors, squares * factors**2)

    def form(self, direct: Floats) -> Vector:
        return self._rows.form(direct * self._factors)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Support(DomainSupport):
    """That of an area, whose statistic is on rows that lack its `factors`."""

    factors: Floats

    def mean_over_rows(self, rows: Rows, by_row: Vector, power: int = 2) -> Floats:
        return super().mean_over_rows(cast(Rows, _Reweighted(rows, self.factors)), by_row, power)
