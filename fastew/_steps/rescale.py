"""Rescaling, which has a derivative like any other step."""

from collections.abc import Callable

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import sum_by
from fastew._kernels.jit import stable_dot


def to_total(
    size: Floats, factors: Floats, total: float
) -> tuple[Floats, Callable[[Floats, Floats], Floats]]:
    """Scale factors so that the weights have a fixed total."""
    ratio = total / stable_dot(size, factors)
    scaled = factors * ratio

    def backward(scaled_bar: Floats, size_bar: Floats) -> Floats:
        level = stable_dot(scaled_bar, scaled) / total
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
    kept = stable_dot(size, old) if total is None else total
    scaled, unscale = to_total(size, new, kept)

    def backward(scaled_bar: Floats, size_bar: Floats) -> tuple[Floats | float, Floats]:
        """Returns the bars of the old and the new factors."""
        if total is not None:
            return 0.0, unscale(scaled_bar, size_bar)
        total_bar = stable_dot(scaled_bar, scaled) / kept
        size_bar += total_bar * old
        return total_bar * size, unscale(scaled_bar, size_bar)

    return scaled, backward
