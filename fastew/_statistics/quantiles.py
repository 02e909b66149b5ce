"""Quantiles, with Woodruff's interval: that of the share below, mapped back to the scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats
from fastew._cells.cells import GroupingKey, sum_by
from fastew._cells.source import Extent
from fastew._kernels.arrays import readonly
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.quantiles import bands_of, cumulate_by_group, first_reaching
from fastew._sources.in_memory import in_memory
from fastew._statistics.intervals import critical_value, wald_ends
from fastew._statistics.ratios import require_numeric
from fastew._statistics.results import result_frame
from fastew._statistics.uncertainty import IntervalRule, Uncertainty, uncertainty
from fastew._steps.base import refuse_negative
from fastew._variance.freedom import freedom_of, rough_freedom
from fastew._variance.rows import RecordRows
from fastew._variance.statistic import Membership, Scores, Statistic
from fastew._variance.weighted_cells import Domains
from fastew._variance.weighted_design import WeightedDesign

_MOST_BANDS, _RECORDS_PER_BAND = 4096, 256


def quantiles(
    weighted: WeightedDesign,
    column: str,
    q: float | Sequence[float],
    by: Sequence[str],
    confidence: float,
) -> pd.DataFrame:
    """One row for each domain and share in `q`."""
    chain = weighted.chain
    source = in_memory(chain.source, "quantile()", "Take mean() of an indicator column")
    shares = _as_shares(q)
    require_numeric(source, column, "A quantile")
    refuse_negative("quantile", chain.cells, chain.last)
    values = source.numbers(column)
    gaps = [GroupingKey(column, "missing")] if source.extent(column).has_missing else []
    cells = weighted.cells_by([*by, *gaps], by_record=True)
    domains = cells.domains(by).within(~cells.table.lacks(column))
    rows, ess = cells.sizes(domains)
    assert isinstance(cells.rows, RecordRows)
    distribution = _Distribution(cells.rows, domains, values, source.extent(column))
    membership, frames = Membership(cells, domains, np.arange(domains.count)), []
    for share in shares:
        estimate = distribution.inverse(np.full(domains.count, share))
        below = replace(
            distribution.shares_below(estimate), membership=membership, hat=membership.shares
        )
        found = _woodruff(weighted, distribution, below, share, column, confidence)
        frames.append(np.array([estimate, found.se, found.low, found.high]))
    estimate, se, low, high = np.stack(frames, axis=2).reshape(4, -1)
    domain = np.repeat(np.arange(domains.count), len(shares))
    return result_frame(
        domains.columns(domain),
        variable=[column] * len(domain),
        level=np.tile(shares, domains.count),
        estimate=estimate,
        se=se,
        ci_low=low,
        ci_high=high,
        n=rows[domain],
        ess=ess[domain],
    )


def _woodruff(
    weighted: WeightedDesign,
    distribution: "_Distribution",
    below: Statistic,
    share: float,
    name: str,
    confidence: float,
) -> Uncertainty:
    """R centres on the share at or below the estimate, which ties can push far above `share`."""

    def ends(se: Floats, freedom: Floats | None, is_corrected: bool) -> tuple[Floats, Floats]:
        return wald_ends(share if is_corrected else below.estimates, se, confidence, freedom)

    assert below.membership is not None
    rough = rough_freedom(weighted, below.membership)
    rule = IntervalRule(ends, lambda design: freedom_of(design, below), rough)
    found = uncertainty(weighted, below, name, rule)
    low, high = distribution.inverse(found.low), distribution.inverse(found.high)
    return Uncertainty((high - low) / (2 * critical_value(confidence, found.freedom)), low, high)


class _Distribution:
    """The weighted distribution of a number in each domain.

    Its range is cut into bands, and only those that hold a quantile are ever sorted.
    """

    def __init__(self, rows: RecordRows, domains: Domains, values: Array, extent: Extent) -> None:
        self._rows, self._values, self._count = rows, values, domains.count
        self._domain = gather(domains.of.astype(np.uint32), rows.slot)
        bands = min(max(len(rows) // (_RECORDS_PER_BAND * self._count), 1), _MOST_BANDS)
        scale = min(bands / max(extent.high - extent.low, 1e-300), 1e300)
        numbers = readonly(values.astype(float, copy=False))
        self._band = bands_of(self._domain, numbers, extent.low, scale, bands, self._count)
        sizes = sum_by(self._band, rows.records.weights, self._count * bands + 1)
        self._sizes = sizes[:-1].reshape(self._count, bands)
        self._is_sorted = np.zeros(len(sizes), bool)

    def _sort(self, bands: Array) -> None:
        self._is_sorted = np.isin(np.arange(len(self._is_sorted)), bands)
        rows = np.flatnonzero(self._is_sorted.take(self._band))
        counts = np.bincount(self._band[rows], minlength=len(self._is_sorted))
        self._starts = np.concatenate([[0], counts.cumsum()])
        order = rows[np.argsort(self._values[rows])]
        self._sorted, self._running = cumulate_by_group(
            order, self._band, self._rows.records.weights, self._starts
        )

    def inverse(self, shares: Floats) -> Floats:
        """In each domain, the smallest value with at least that share at or below it."""
        running, found = self._sizes.cumsum(axis=1), np.full(self._count, np.nan)
        # The allowance keeps rounding from passing over an exact tie.
        wanted = (np.minimum(shares, 1) - 1e-12) * running[:, -1]
        known = np.flatnonzero((np.abs(shares - 0.5) <= 0.5 + 1e-12) & (running[:, -1] > 0))
        if known.size:
            band = ((running >= wanted[:, np.newaxis]) & (running > 0)).argmax(axis=1)[known]
            rest = wanted[known] - (running - self._sizes)[known, band]
            band += known * running.shape[1]
            if not self._is_sorted[band].all():
                self._sort(band)
            places = first_reaching(band, rest, self._starts, self._running)
            found[known] = self._values[self._sorted[places]]
        return found

    def shares_below(self, points: Floats) -> Statistic:
        """The share of each domain at or below its point, from a table of two slots a domain."""
        count = self._count
        slot = 2 * self._domain + (self._values <= np.append(points, np.nan).take(self._domain))
        rows = replace(self._rows, slot=slot.astype(np.uint32))
        rows.slots = 2 * count + 2

        def shares(totals: Floats) -> tuple[Floats, Floats]:
            above, below = totals[: 2 * count].reshape(count, 2).T
            sizes = np.where(above + below > 0, above + below, np.nan)
            return below / sizes, sizes

        reached, sizes = shares(sum_by(rows.slot, rows.records.weights, rows.slots))
        residuals = np.nan_to_num((np.arange(2) - reached[:, np.newaxis]) / sizes[:, np.newaxis])
        scores = Scores(
            np.append(residuals, [0, 0])[np.newaxis],
            ModelMatrix.indicators(np.arange(rows.slots) // 2, count),
            ModelMatrix.indicators(np.arange(count), count),
        )
        return Statistic(rows, reached, lambda again: shares(again.totals[0])[0], scores)


def _as_shares(q: float | Sequence[float]) -> Floats:
    try:
        shares = np.atleast_1d(np.asarray(q, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"q must be a share or a list of shares between 0 and 1, not {q!r}.")
    return shares
