"""Sums of influence contributions u = d (slopes of the record's cell) · v, from cell sums."""

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel


@kernel
def centred_products(
    left: Floats,
    left_centres: Floats,
    right: Floats,
    right_centres: Floats,
    sums: Floats,
    second: Floats,
    rows: Array,
    common_weight: Floats,
    stratum: Array,
    multipliers: Floats,
) -> float:
    """Σ multiplier × (u − centre)(u′ − centre′) over the records, from the sums of their cells.

    Args:
        left: The slopes that give u, as values × cells.
        left_centres: The centre of u in each stratum.
        right: As `left`, for u′.
        right_centres: As `left_centres`, for u′.
        sums: Σ d v, as values × cells.
        second: Σ d² v vᵀ, as values × values × cells.
        rows: The records of each cell.
        common_weight: The base weight of a cell in which all are equal, and else 0. There the
            centre joins the first slope before anything is squared, which keeps the digits of a
            shifted total.
        stratum: Of each cell.
        multipliers: Of each stratum.
    """
    result = 0.0
    for g in range(len(rows)):
        if rows[g] == 0:
            continue
        m, n = left_centres[stratum[g]], right_centres[stratum[g]]
        left_shift = right_shift = 0.0
        if common_weight[g] > 0:
            left_shift, right_shift, m, n = m / common_weight[g], n / common_weight[g], 0.0, 0.0
        total = rows[g] * m * n
        for a in range(len(left)):
            left_slope = left[a, g] - left_shift * (a == 0)
            total -= (n * left_slope + m * (right[a, g] - right_shift * (a == 0))) * sums[a, g]
            for b in range(len(left)):
                total += left_slope * second[a, b, g] * (right[b, g] - right_shift * (b == 0))
        result += multipliers[stratum[g]] * total
    return result
