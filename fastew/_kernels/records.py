"""The passes over records: collapse them to cell sums, and spread cell results back.

`values` has one row for each numeric column. Less their `centres`, and with a leading 1, they
form the vector v of a record. `base` holds the base weights d, or is None when all are 1.
"""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel

_RUN = 256


@kernel
def collapse(
    slots: Array, base: Floats | None, values: Array, centres: tuple[float, ...], table: Floats
) -> None:
    """Add each record to its slot's row of `table`.

    `SumLayout` describes the row. `centres` is as long as v: a tuple's length is a compile-time
    constant, so the inner loops unroll.
    """
    pairs = len(centres) * (len(centres) + 1) // 2
    width = np.uint64(pairs if base is None else 2 * pairs + 3)
    flat = table.reshape(-1)
    for i in range(len(slots)):
        d = 1.0 if base is None else base[i]
        at = slots[i] * width
        for a in range(len(centres)):
            value = 1.0 if a == 0 else values[a - 1, i] - centres[a]
            for b in range(a + 1):
                other = 1.0 if b == 0 else value if b == a else values[b - 1, i] - centres[b]
                product = d * value * other
                flat[at] += product
                if base is not None:
                    flat[at + np.uint64(pairs)] += d * product
                at += np.uint64(1)
        if base is not None:
            slot = slots[i]
            table[slot, 2 * pairs] += 1.0
            table[slot, 2 * pairs + 1] = min(table[slot, 2 * pairs + 1], d)
            table[slot, 2 * pairs + 2] = max(table[slot, 2 * pairs + 2], d)


@kernel
def collapse_to_one(base: Floats, values: Array, centres: tuple[float, ...], row: Floats) -> None:
    """As `collapse` where all records share a slot. Each row of a run has sums of its own, so that
    the compiler can add them side by side.
    """
    pairs = len(centres) * (len(centres) + 1) // 2
    width = min(_RUN, len(base))
    sums, v = np.zeros((2 * pairs, width)), np.ones((len(centres), width))
    lows, highs = np.full(width, np.inf), np.full(width, -np.inf)
    for first in range(0, len(base), _RUN):
        d = base[first : first + _RUN]
        for i in range(len(d)):
            lows[i] = np.minimum(lows[i], d[i])
            highs[i] = np.maximum(highs[i], d[i])
        at = 0
        for a in range(len(centres)):
            value = v[a]
            if a:
                given, centre = values[a - 1, first:], centres[a]
                for i in range(len(d)):
                    value[i] = given[i] - centre
            for b in range(a + 1):
                other, once, twice = v[b], sums[at], sums[at + pairs]
                for i in range(len(d)):
                    product = d[i] * value[i] * other[i]
                    once[i] += product
                    twice[i] += d[i] * product
                at += 1
    for at in range(2 * pairs):
        for i in range(width):
            row[at] += sums[at, i]
    row[2 * pairs] += len(base)
    row[2 * pairs + 1] = min(row[2 * pairs + 1], lows.min())
    row[2 * pairs + 2] = max(row[2 * pairs + 2], highs.max())


@kernel
def by_cell(table: Floats, occupied: Array) -> Floats:
    """The occupied slots' rows of a collapsed table, turned into columns."""
    out = np.empty((table.shape[1], len(occupied)))
    for cell, slot in enumerate(occupied):
        for at in range(len(out)):
            total = table[slot, at]
            out[at, cell] = total if total == total else 0.0  # a missing value sums to NaN
    return out


@kernel
def spread(slots: Array, base: Floats | None, factors: Floats, out: Floats) -> None:
    """Each record's weight: its base weight times its cell's factor."""
    for i in range(len(slots)):
        out[i] = factors[slots[i]] if base is None else base[i] * factors[slots[i]]


@kernel
def add_looked_up(index: Array, table: Floats, amounts: Floats, out: Floats) -> None:
    for i in range(len(index)):
        out[i] += table[index[i]] * amounts[i]


@kernel
def add_sums(
    slots: Array, base: Floats, values: Array, centres: tuple[float, ...], lanes: Floats
) -> None:
    """Add each record's d v to its slot's row, in each of the tables of `lanes` by turns.

    With few slots, additions to one table would queue. The number of tables is a power of two.
    """
    flat, last = lanes.reshape(-1), np.uint64(len(lanes) - 1)
    size, width = np.uint64(lanes.shape[1]), np.uint64(len(centres))
    for i in range(np.uint64(len(slots))):
        at, d = ((np.uint64(i) & last) * size + slots[i]) * width, base[i]
        flat[at] += d
        for a in range(1, len(centres)):
            flat[at + np.uint64(a)] += d * (values[a - 1, i] - centres[a])


@kernel
def find_zones(slots: Array, base: Floats, limits: Floats, zones: Array) -> None:
    """0, 1 or 2, for a base weight below, between or above the two `limits` of its slot."""
    for i in range(len(slots)):
        zones[i] = np.int8(base[i] > limits[slots[i], 0]) + np.int8(base[i] >= limits[slots[i], 1])


@kernel
def add_contributions(
    slots: Array,
    base: Floats | None,
    values: Array,
    centres: tuple[float, ...],
    slopes: Floats,
    units: Array | None,
    totals: Floats,
) -> None:
    """Add each record's u = d (slopes of its slot) · v to its unit's total, or else to its own."""
    for i in range(len(slots)):
        u = slopes[0, slots[i]]
        for a in range(1, len(centres)):
            term = slopes[a, slots[i]] * (values[a - 1, i] - centres[a])
            u += term if term == term else 0.0  # a missing value has no say
        if base is not None:
            u *= base[i]
        if units is None:
            totals[i] += u
        else:
            totals[units[i]] += u


@kernel
def add_by(index: Array, amounts: Floats, totals: Floats) -> None:
    """Add each amount to the total of its index."""
    # Neighbours often share an index, so a run is added up before it is stored.
    current, run = 0, 0.0
    for i in range(len(index)):
        if index[i] != current:
            if not 0 <= index[i] < len(totals):
                raise IndexError("index out of range")
            totals[current] += run
            current, run = index[i], 0.0
        run += amounts[i]
    if len(totals):
        totals[current] += run
