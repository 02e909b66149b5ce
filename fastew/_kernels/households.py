"""Sums over households, where household h has the rows `members[starts[h] : starts[h + 1]]`."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel


@kernel
def sum_rows(
    columns: Array, values: Floats | None, width: int, scales: Floats, starts: Array
) -> tuple[Floats, Array, Array]:
    """Add up runs of the rows of a `ModelMatrix`, each times its scale.

    Returns the sums in SciPy's compressed form: their nonzeros, their columns, and where each ends.
    """
    sums, used = np.zeros(columns.size), np.empty(columns.size, np.uint32)
    ends, place, found = np.zeros(len(starts), np.int64), np.full(width, -1, np.int64), 0
    for h in range(len(starts) - 1):
        for row in range(np.uint64(starts[h]), np.uint64(starts[h + 1])):
            for t in range(len(columns)):
                column = columns[t, row]
                if column == width:
                    continue
                is_new = place[column] < ends[h]
                at = np.uint64(found if is_new else place[column])
                place[column], used[at] = at, column
                sums[at] += scales[row] if values is None else scales[row] * values[t, row]
                found += is_new
        ends[h + 1] = found
    return sums[:found], used[:found], ends


@kernel
def add_half_gram(
    values: Floats, columns: Array, ends: Array, weights: Floats, half: Floats
) -> None:
    """Add w x xᵀ for the rows that `sum_rows` gave, with each product on one side of the diagonal.

    `half` has a row for every column, and a column for each of those of one group.
    """
    size = np.uint64(half.shape[1])
    for h in range(len(weights)):
        first, last = np.uint64(ends[h]), np.uint64(ends[h + 1])
        start = np.uint64(0)
        if first < last and len(half) > size:
            start = np.uint64(columns[first]) // size * size
        for a in range(first, last):
            column, amount = columns[a], weights[h] * values[a]
            for b in range(first, a):
                half[column, np.uint64(columns[b]) - start] += amount * values[b]
            half[column, np.uint64(column) - start] += amount * values[a] / 2
