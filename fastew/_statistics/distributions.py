"""The weighted distribution of a number in each domain, from records at hand or from an engine."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import GroupingKey
from fastew._cells.computed import Computed, Lookup
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.fine_rows import FineRows
from fastew._influence.rows import RecordRows
from fastew._influence.statistic import Scores, Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._kernels.quantiles import MOST_BANDS, RECORDS_PER_BAND, Bands, weight_wanted
from fastew._statistics.ratios import Ratios

_FEWEST_BANDS = 16  # on an engine, where each scan narrows the search so many times


class RecordDistribution:
    """That of records at hand."""

    def __init__(self, cells: WeightedCells, domains: Domains, column: str) -> None:
        assert isinstance(cells.rows, RecordRows)
        self._rows = cells.rows
        self._count = domains.count
        source = self._rows.records.source
        self._weights = self._rows.records.weights
        self._values = source.numbers(column)
        self._sample = cells.sample_of(domains)
        self._domain = gather(domains.of.astype(np.uint32), self._rows.slot)
        ends = source.extent(column)[:2]
        self._bands = Bands(self._values, self._weights, self._domain, self._count, ends)

    def inverse(self, shares: Floats) -> Floats:
        return self._bands.inverse(shares)

    def shares_below(self, points: Floats) -> Statistic:
        """The share of each domain at or below its point, from a table of two slots a domain."""
        count = self._count
        slot = 2 * self._domain + (self._values <= np.append(points, np.nan).take(self._domain))
        rows = RecordRows(self._rows.records, slot.astype(np.uint32), self._rows.value_of)
        rows.slots = 2 * count + 2
        members = ModelMatrix.indicators(np.arange(rows.slots) // 2, count)

        def shares(totals: Floats) -> tuple[Floats, Floats]:
            above, below = totals[: 2 * count].reshape(count, 2).T
            sizes = np.where(above + below > 0, above + below, np.nan)
            return below / sizes, sizes

        reached, sizes = shares(sum_by(rows.slot, self._weights, rows.slots))
        residuals = np.nan_to_num((np.arange(2) - reached[:, np.newaxis]) / sizes[:, np.newaxis])
        scores = Scores(
            np.append(residuals, [0, 0])[np.newaxis], members, ModelMatrix.identity(count)
        )
        # The new sample shares what the first has counted of its PSUs.
        support = DomainSupport(replace(self._sample, rows=rows, members=members), np.arange(count))
        return Statistic(
            rows, reached, lambda again: shares(again.totals[0])[0], scores, support=support
        )


class EngineDistribution:
    """Each scan cuts the range that holds each quantile into bands, until one value is left."""

    def __init__(
        self,
        weighted: WeightedDesign,
        keys: list[str | GroupingKey],
        cells: WeightedCells,
        domains: Domains,
        column: str,
    ) -> None:
        assert isinstance(cells.rows, FineRows)
        self._weighted, self._keys, self._domains, self._column = weighted, keys, domains, column
        self._source: Any = weighted.chain.source
        self._cells = cells.rows.cells
        self._sample, self._domain = cells.sample_of(domains), domains.of[cells.rows.slot]
        weights, cell = weighted.chain.final, cells.rows.cell
        self._multiples = weights.multiples[cell]
        self._constants = (
            0 * self._multiples if weights.constants is None else weights.constants[cell]
        )

    def inverse(self, shares: Floats) -> Floats:
        """As for records. The number of scans grows with the logarithm of the distinct values."""
        rest, extent = (
            weight_wanted(shares, self._sample.sums.weights),
            self._source.extent(self._column),
        )
        low, high = (np.where(np.isnan(rest), np.nan, end) for end in extent[:2])
        bands = int(self._sample.sums.rows.sum()) // (RECORDS_PER_BAND * shares.size)
        bands = min(max(bands, _FEWEST_BANDS), MOST_BANDS)
        while (is_open := low < high).any():
            table = self._scan(low, high, is_open, bands)
            domain, weight, least, most = table[0].astype(int), *table[-3:]
            for target, own in zip(*np.nonzero(is_open), strict=True):
                start, stop = np.searchsorted(domain, [own, own + 1])
                groups = start + np.flatnonzero(~np.isnan(table[1 + target, start:stop]))
                running = weight[groups].cumsum()
                at = min(np.searchsorted(running, rest[target, own]), len(groups) - 1)
                rest[target, own] -= running[at] - weight[groups[at]]
                low[target, own], high[target, own] = least[groups[at]], most[groups[at]]
        return low

    def _scan(self, low: Floats, high: Floats, is_open: Array, bands: int) -> Floats:
        """A column for each group: its domain, each target's band, and its weight and range."""
        ends = np.vstack([np.where(is_open, low, 1.0), np.where(is_open, high, 0.0)])
        by_cell = np.pad(ends, ((0, 0), (0, 1)))[:, self._domain]
        lookup = Lookup(
            self._cells, np.vstack([self._multiples, self._constants, self._domain, by_cell])
        )
        return self._source.histogram(self._column, lookup, self._domains.count, bands)

    def shares_below(self, points: Floats) -> Statistic:
        """As for records, from one scan."""
        by_cell = np.nan_to_num(np.append(points, 0.0))[self._domain]
        below = Computed(
            Lookup(self._cells, by_cell[np.newaxis]),
            lambda read: read.flag(read.number(self._column) <= read.entry(0)),
        )
        cells = self._weighted.cells_by(self._keys, [below])
        unit = np.eye(len(cells.totals))[:, :, np.newaxis]
        top = unit[cells.table.row_of(below)]
        return Ratios(self._column, cells, self._domains, top, unit[0], is_share=True).statistic
