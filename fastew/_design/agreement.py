"""Whether published replicates agree with the main weight, judged from two sums of each."""

from typing import NamedTuple

import numpy as np

from fastew._base.typing import Floats

_FALSE_ALARMS = 1e-4
_LEAST_VARIATION = 1e-4  # of the weights, as a squared coefficient, that can show a slope
_SLOPE_SLACK = 0.2
_HARMLESS = 0.01  # as a relative error that a difference of scale would add to a total
_FAR = 1.5
_ENOUGH = 8  # replicates, for their spread to be trusted


class Sums(NamedTuple):
    """Σw and Σw² of the main weight over so many rows, and Σr and Σrw of each replicate."""

    rows: float
    total: float
    squares: float
    totals: Floats
    products: Floats


def are_unrelated(sums: Sums) -> bool:
    """Whether the replicates fail to rise in proportion to the main weight.

    On any scale, sound ones have a slope near 1 when both are divided by their means. Misaligned
    rows, another survey's weights, and factors have a slope near 0.
    """
    mean = sums.total / sums.rows
    variation = sums.squares / sums.total - mean
    if variation < _LEAST_VARIATION * mean:
        return False
    slopes = (sums.products - mean * sums.totals) / (sums.totals.mean() * variation)
    return bool(abs(slopes.mean() - 1) > max(_SLOPE_SLACK, _noise(slopes)))


def scale_ratio(sums: Sums, scales: Floats) -> float:
    """How many times the main weight the replicates are, or 1 if chance could explain it."""
    ratios = sums.totals / sums.total
    ratio = float(ratios.mean())
    gap = abs(ratio - 1)
    noise = _noise(ratios)
    # Those of a paired jackknife may all lean one way, but by no more than they differ.
    is_apart = len(ratios) >= _ENOUGH and gap > 3 * ratios.std(ddof=1)
    is_far = not 1 / _FAR < ratio < _FAR
    if gap <= noise or gap * scales.sum() ** 0.5 < _HARMLESS or not (is_apart or is_far):
        return 1.0
    # The usual cause is a division by the number of imputations or of pooled years.
    whole = round(ratio) if ratio > 1 else 1 / round(1 / ratio)
    return float(whole) if abs(whole - ratio) <= noise else ratio


def _noise(values: Floats) -> float:
    """How far chance could move their mean."""
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 1 - _FALSE_ALARMS) * values.std(ddof=1) / np.sqrt(count))
