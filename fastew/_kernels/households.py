"""Sums over households, where household h has the rows `members[starts[h] : starts[h + 1]]`."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel


@kernel
def members_in_order(household: Array, count: int) -> tuple[Array, Array]:
    """Sort the rows by household, with a counting sort.

    Returns the rows in that order, and where each household starts among them.
    """
    starts = np.zeros(count + 1, np.int64)
    for own in household:
        starts[own + 1] += 1
    for h in range(count):
        starts[h + 1] += starts[h]
    members, places = np.empty(len(household), np.uint32), starts.copy()
    for row in range(len(household)):
        members[places[household[row]]] = row
        places[household[row]] += 1
    return members, starts


@kernel
def share(values: Floats, shares: Floats, household: Array, count: int) -> None:
    """Replace each member's value by the household's mean, under shares that sum to 1."""
    means = np.zeros(count)
    for row in range(len(values)):
        means[household[row]] += shares[row] * values[row]
    for row in range(len(values)):
        values[row] = means[household[row]]


@kernel
def mean_rows(
    columns: Array, values: Floats | None, width: int, shares: Floats, members: Array, starts: Array
) -> tuple[Floats, Array, Array]:
    """Each household's mean row of a `ModelMatrix`: the nonzeros, their columns, and row ends."""
    most = (starts[-1] - starts[0]) * len(columns)
    means, used = np.zeros(most), np.empty(most, np.uint32)
    ends, place, found = np.zeros(len(starts), np.int64), np.full(width, -1, np.int64), 0
    for h in range(len(starts) - 1):
        for row in members[starts[h] : starts[h + 1]]:
            for t in range(len(columns)):
                column = columns[t, row]
                if column == width:
                    continue
                is_new = place[column] < ends[h]
                at = found if is_new else place[column]
                place[column], used[at] = at, column
                means[at] += shares[row] if values is None else shares[row] * values[t, row]
                found += is_new
        ends[h + 1] = found
    return means[:found], used[:found], ends


@kernel
def gram(values: Floats, columns: Array, ends: Array, weights: Floats, width: int) -> Floats:
    """Σ w x xᵀ over the rows that `mean_rows` gave."""
    half = np.zeros((width, width))
    for h in range(len(weights)):
        first = np.uint64(ends[h])
        for a in range(first, np.uint64(ends[h + 1])):
            column, amount = columns[a], weights[h] * values[a]
            for b in range(first, a):
                half[column, columns[b]] += amount * values[b]
            half[column, column] += amount * values[a] / 2
    return half + half.T
