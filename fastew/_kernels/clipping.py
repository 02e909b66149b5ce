"""Hold factors within bounds on the ratio to the incoming weight, and on the weight itself."""

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel

BY_RATIO, BY_WEIGHT = 1, 2


@kernel
def clip_factors(
    ratios: Floats,
    rates: Floats,
    cells: tuple[Floats, Floats, Floats],
    limits: tuple[float, ...],
    out: tuple[Floats, Floats, Floats],
    held: Array,
) -> None:
    """Multiply each cell's factor by its ratio, as far as the limits allow.

    Args:
        ratios: Of the new factor to the old.
        rates: The slope of each ratio.
        cells: Each cell's old factor, total base weight and mean base weight.
        limits: The least and most for a ratio, and then for a record's weight.
        out: Filled with each cell's factor, total weight, and the slope of its factor.
        held: Filled with `BY_WEIGHT` or `BY_RATIO` where such a limit holds, and else with 0.
    """
    old, size, base = cells
    factors, weights, slopes = out
    least_ratio, most_ratio, least, most = limits
    for s in range(len(ratios)):
        ratio, rate = ratios[s], rates[s]
        by_ratio = (ratio <= least_ratio) | (ratio >= most_ratio)
        factor = old[s] * min(max(ratio, least_ratio), most_ratio)
        weight = factor * base[s]
        by_weight = (weight <= least) | (weight >= most)
        bounded = min(max(weight, least), most) / base[s]
        factor = bounded if by_weight else factor
        factors[s], weights[s] = factor, factor * size[s]
        slopes[s] = 0.0 if by_ratio | by_weight else old[s] * rate
        held[s] = max(BY_WEIGHT * by_weight, BY_RATIO * by_ratio)
