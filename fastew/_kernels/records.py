"""The passes over records: collapse them to cell sums, and spread cell results back.

`values` has one row for each numeric column. With a leading 1 they form the vector v of a
record. `base` holds the base weights d, or is None when all are 1.
"""

from fastew._kernels import Array, Floats, kernel


@kernel
def collapse(
    slots: Array, base: Floats | None, values: Floats, shape: tuple[int, ...], table: Floats
) -> None:
    """Add each record to its slot's row of `table`.

    The row holds the lower triangle of Σ d v vᵀ. With base weights, that of Σ d² v vᵀ follows,
    and then the count, the smallest d and the largest. `shape` has the length of v: a tuple's
    length is a compile-time constant, so the inner loops unroll.
    """
    pairs = len(shape) * (len(shape) + 1) // 2
    for i in range(len(slots)):
        slot = slots[i]
        d = 1.0 if base is None else base[i]
        at = 0
        for a in range(len(shape)):
            left = d if a == 0 else d * values[a - 1, i]
            for b in range(a + 1):
                product = left if b == 0 else left * values[b - 1, i]
                table[slot, at] += product
                if base is not None:
                    table[slot, pairs + at] += d * product
                at += 1
        if base is not None:
            table[slot, 2 * pairs] += 1.0
            table[slot, 2 * pairs + 1] = min(table[slot, 2 * pairs + 1], d)
            table[slot, 2 * pairs + 2] = max(table[slot, 2 * pairs + 2], d)


@kernel
def spread(slots: Array, base: Floats | None, factors: Floats, out: Floats) -> None:
    """Each record's weight: its base weight times its cell's factor."""
    for i in range(len(slots)):
        out[i] = factors[slots[i]] if base is None else base[i] * factors[slots[i]]


@kernel
def contributions(
    slots: Array, base: Floats | None, values: Floats, slopes: Floats, out: Floats
) -> None:
    """Each record's influence contribution, u = d (slopes of its cell) · v."""
    for i in range(len(slots)):
        out[i] = slopes[0, slots[i]]
    for a in range(len(values)):
        for i in range(len(slots)):
            slope = slopes[a + 1, slots[i]]
            out[i] += slope * values[a, i] if slope != 0.0 else 0.0  # a missing value has slope 0
    if base is not None:
        for i in range(len(slots)):
            out[i] *= base[i]


@kernel
def add_by_slot(slots: Array, amounts: Floats, totals: Floats) -> None:
    for i in range(len(slots)):
        totals[slots[i]] += amounts[i]


@kernel
def resampled_sums(
    groups: Array, units: Array, multipliers: Floats, amounts: Floats, sums: Floats
) -> None:
    """Group sums in one replicate, where each record counts `multipliers[its unit]` times."""
    for a in range(len(amounts)):
        for i in range(len(groups)):
            sums[a, groups[i]] += multipliers[units[i]] * amounts[a, i]
