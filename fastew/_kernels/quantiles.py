"""Weighted quantiles and ranks in many domains."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.jit import kernel
from fastew._kernels.partition import sum_by

# A quantile is first placed in a band of values, so that only the records of that band are sorted.
MOST_BANDS = 4096
RECORDS_PER_BAND = 256
_TIE = 1e-12  # keeps rounding from passing over a share that is reached exactly


def weight_wanted(shares: Floats, sizes: Floats) -> Floats:
    """The weight that must lie at or below each quantile, or NaN where there is no quantile."""
    is_known = (np.abs(shares - 0.5) <= 0.5 + _TIE) & (sizes > 0)
    return np.where(is_known, (np.minimum(shares, 1) - _TIE) * sizes, np.nan)


class Bands:
    """The range of some numbers is cut into bands, and only those that hold a quantile are sorted.

    Args:
        values: Each row's number.
        weights: Its weight.
        domain: Its domain, or `count` if it is in none.
        count: The number of domains.
        ends: Two numbers between which all those in any domain lie.
    """

    def __init__(
        self, values: Array, weights: Floats, domain: Array, count: int, ends: tuple[float, float]
    ) -> None:
        self._values = values
        self._weights = weights
        bands = min(max(len(values) // (RECORDS_PER_BAND * count), 1), MOST_BANDS)
        scale = min(bands / max(ends[1] - ends[0], 1e-300), 1e300)
        numbers = readonly(values.astype(float, copy=False))
        self._band = bands_of(domain, numbers, ends[0], scale, bands, count)
        sizes = sum_by(self._band, weights, count * bands + 1)
        self._sizes = sizes[:-1].reshape(count, bands)
        self._is_sorted = np.zeros(len(sizes), bool)

    def _sort(self, bands: Array) -> None:
        self._is_sorted = np.isin(np.arange(len(self._is_sorted)), bands)
        rows = np.flatnonzero(self._is_sorted.take(self._band))
        counts = np.bincount(self._band[rows], minlength=len(self._is_sorted))
        self._starts = np.concatenate([[0], counts.cumsum()])
        order = rows[np.argsort(self._values[rows])]
        self._sorted, self._running = cumulate_by_group(
            order, self._band, self._weights, self._starts
        )

    def inverse(self, shares: Floats) -> Floats:
        """The smallest values with at least these shares at or below them, as shares × domains."""
        running, found = self._sizes.cumsum(axis=1), np.full(shares.shape, np.nan)
        wanted = weight_wanted(shares, running[:, -1])
        known = np.nonzero(~np.isnan(wanted))
        if (domain := known[1]).size:
            reached = (running[domain] >= wanted[known][:, np.newaxis]) & (running[domain] > 0)
            band = reached.argmax(axis=1)
            rest = wanted[known] - (running - self._sizes)[domain, band]
            band += domain * running.shape[1]
            if not self._is_sorted[band].all():
                self._sort(band)
            places = first_reaching(band, rest, self._starts, self._running)
            found[known] = self._values[self._sorted[places]]
        return found


@kernel
def sums_below(order: Array, group: Array, weights: Floats, values: Floats, count: int) -> Floats:
    """For each row, the Σw and Σwx of the rows before it in its group, with half of its own."""
    found, totals = np.empty((len(order), 2)), np.zeros((count, 2))
    for row in order:
        at, weight = group[row], weights[row]
        amount = weight * values[row]
        found[row, 0], found[row, 1] = totals[at, 0] + weight / 2, totals[at, 1] + amount / 2
        totals[at, 0] += weight
        totals[at, 1] += amount
    return found


@kernel
def cumulate_by_group(
    order: Array, group: Array, weights: Floats, starts: Array
) -> tuple[Array, Floats]:
    """The rows in `order`, group by group, and the running total of each group's weights."""
    rows, running = np.empty(starts[-1], np.int64), np.empty(starts[-1])
    places, totals = starts[:-1].copy(), np.zeros(len(starts) - 1)
    for row in order:
        at = group[row]
        totals[at] += weights[row]
        rows[places[at]], running[places[at]] = row, totals[at]
        places[at] += 1
    return rows, running


@kernel
def first_reaching(groups: Array, wanted: Floats, starts: Array, running: Floats) -> Array:
    """In each group, the first place whose running total reaches what is wanted, or its last."""
    places = np.empty(len(groups), np.int64)
    for which in range(len(groups)):
        low, high = starts[groups[which]], starts[groups[which] + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if running[middle] < wanted[which] else (low, middle)
        places[which] = low
    return places


@kernel
def bands_of(
    domain: Array, values: Floats, low: float, scale: float, bands: int, count: int
) -> Array:
    """Each record's band of equal width, numbered on from one domain to the next."""
    out = np.empty(len(domain), np.uint32)
    for i in range(len(domain)):
        inside = domain[i] < count
        band = min(int((values[i] - low) * scale), bands - 1) if inside else 0
        out[i] = int(domain[i]) * bands + band
    return out
