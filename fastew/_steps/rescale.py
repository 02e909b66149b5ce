"""Rescaling, which has a derivative like any other step."""

from collections.abc import Callable

import numpy as np

from fastew._cells.groups import sum_by
from fastew._kernels import Array, Floats, inner


def to_total(
    size: Floats, factors: Floats, total: float
) -> tuple[Floats, Callable[[Floats, Floats], Floats]]:
    """Scale factors so that the weights have a fixed total."""
    ratio = total / inner(size, factors)
    scaled = factors * ratio

    def backward(scaled_bar: Floats, size_bar: Floats) -> Floats:
        level = inner(scaled_bar, scaled) / total
        size_bar -= level * scaled
        return ratio * (scaled_bar - level * size)

    return scaled, backward


def keeping_totals(
    size: Floats, old: Floats, new: Floats, classes: Array, count: int
) -> tuple[Floats, Callable[[Floats, Floats], tuple[Floats, Floats]]]:
    """Scale the `new` factors so that each class keeps the total that it had under the `old`."""
    before, after = sum_by(classes, size * old, count), sum_by(classes, size * new, count)
    after[after == 0] = np.inf
    ratio = (before / after)[classes]

    def backward(scaled_bar: Floats, size_bar: Floats) -> tuple[Floats, Floats]:
        """Returns the bars of the old and the new factors."""
        level = (sum_by(classes, scaled_bar * new, count) / after)[classes]
        size_bar += level * (old - ratio * new)
        return level * size, ratio * (scaled_bar - level * size)

    return new * ratio, backward


def rescaled(
    size: Floats, old: Floats, new: Floats, total: float | None = None
) -> tuple[Floats, Callable[[Floats, Floats], tuple[Floats | float, Floats]]]:
    """Scale the `new` factors to a total, or by default to the one that the `old` had."""
    if total is None:
        return keeping_totals(size, old, new, np.zeros(len(size), np.intp), 1)
    scaled, backward = to_total(size, new, total)
    return scaled, lambda scaled_bar, size_bar: (0.0, backward(scaled_bar, size_bar))
