"""Weighted quantiles of many domains."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel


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
