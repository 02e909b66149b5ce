"""Significance letters: which columns of a line are lower than each of its figures."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from fastew._base.typing import Adjustment, Array, Floats, Mask
from fastew._inference.parts import Pairs


class Comparisons:
    """Every pair of the columns within each of some groups, such as a banner variable's levels."""

    def __init__(self, groups: Iterable[Array]) -> None:
        pairs = [
            (number, *pair)
            for number, columns in enumerate(groups)
            for pair in combinations(columns.tolist(), 2)
        ]
        self._group, self._left, self._right = np.array(pairs, np.intp).reshape(-1, 3).T

    def of_lines(self, lines: int, columns: int) -> Pairs:
        """Those pairs for each line, where estimate `line * columns + column` is one figure."""
        starts = np.arange(lines)[:, np.newaxis] * columns
        return Pairs((starts + self._left).ravel(), (starts + self._right).ravel())

    def significant(
        self, p_values: Floats, is_testable: Mask, alpha: float, adjust: Adjustment | None
    ) -> Mask:
        """`p_values` is lines × pairs, and `is_testable` is lines × columns.

        One line's tests within one group form a family.
        """
        tested = is_testable[:, self._left] & is_testable[:, self._right]
        if not adjust:
            return tested & (p_values < alpha)
        found = np.zeros(p_values.shape, bool)
        for family in np.unique(self._group):
            pairs = self._group == family
            found[:, pairs] = _adjusted(p_values[:, pairs], tested[:, pairs], alpha, adjust)
        return found

    def letters(self, estimates: Floats, is_significant: Mask, names: Sequence[str]) -> Array:
        """For each figure of lines × columns, the letters of the columns that it beats."""
        line, pair = np.nonzero(is_significant)
        left, right = self._left[pair], self._right[pair]
        left_wins = estimates[line, left] > estimates[line, right]
        higher, lower = np.where(left_wins, left, right), np.where(left_wins, right, left)
        found = np.full(estimates.size, "", object)
        joiner = " " if max(map(len, names)) > 1 else ""  # past Z, a column has two letters
        order = np.argsort(lower, kind="stable")
        figures = line * estimates.shape[1] + higher
        for figure, beaten in zip(figures[order].tolist(), lower[order].tolist(), strict=True):
            so_far = found[figure]
            found[figure] = f"{so_far}{joiner}{names[beaten]}" if so_far else names[beaten]
        return found.reshape(estimates.shape)


def _adjusted(p_values: Floats, tested: Mask, alpha: float, adjust: Adjustment) -> Mask:
    """The `tested` entries of each row of `p_values` are one family of tests."""
    tests = tested.sum(axis=1, keepdims=True)
    p_values = np.where(tested, p_values, np.nan)  # which sorts last, and never passes
    if adjust != "holm":
        return p_values < alpha / np.maximum(tests, 1)
    order = np.argsort(p_values, axis=1)
    limits = alpha / np.maximum(tests - np.arange(p_values.shape[1]), 1)
    passes = np.take_along_axis(p_values, order, 1) < limits
    return np.take_along_axis(np.logical_and.accumulate(passes, 1), np.argsort(order, axis=1), 1)
