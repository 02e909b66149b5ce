"""Significance letters: which columns of a line are lower than each of its figures."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from fastew._base.typing import Adjustment, Array, Floats, Mask
from fastew._variance.variances import Pairs


class Comparisons:
    """Every pair of the columns within each of some groups, such as a banner variable's levels."""

    def __init__(self, groups: Iterable[Array]) -> None:
        pairs = [
            (number, *pair)
            for number, columns in enumerate(groups)
            for pair in combinations(columns.tolist(), 2)
        ]
        self._group, self._left, self._right = np.array(pairs, np.intp).reshape(-1, 3).T

    def of_lines(self, lines: int) -> Pairs:
        """Those pairs for each line, where estimate `column * lines + line` is one figure."""
        sides = (
            side[:, np.newaxis] * lines + np.arange(lines) for side in (self._left, self._right)
        )
        return Pairs(*(side.ravel() for side in sides))

    def significant(
        self, p_values: Floats, is_testable: Mask, alpha: float, adjust: Adjustment | None
    ) -> Mask:
        """`p_values` is pairs × lines. One line's tests within one group form a family."""
        found, tested = (
            np.zeros(p_values.shape, bool),
            is_testable[self._left] & is_testable[self._right],
        )
        families = self._group if adjust else np.zeros(len(tested))
        for family in np.unique(families[tested]):
            pairs = tested & (families == family)
            found[pairs] = _significant(p_values[pairs], alpha, adjust)
        return found

    def letters(self, estimates: Floats, is_significant: Mask, names: Sequence[str]) -> Array:
        """For each figure of columns × lines, the letters of the columns that it beats."""
        pair, line = np.nonzero(is_significant)
        left, right = self._left[pair], self._right[pair]
        left_wins = estimates[left, line] > estimates[right, line]
        higher, lower = np.where(left_wins, left, right), np.where(left_wins, right, left)
        found = np.full(estimates.shape, "", object)
        joiner = " " if max(map(len, names)) > 1 else ""  # past Z, a column has two letters
        order = np.argsort(lower, kind="stable")
        for *figure, beaten in zip(
            *(each[order].tolist() for each in (higher, line, lower)), strict=True
        ):
            so_far = found[tuple(figure)]
            found[tuple(figure)] = f"{so_far}{joiner}{names[beaten]}" if so_far else names[beaten]
        return found


def _significant(p_values: Floats, alpha: float, adjust: Adjustment | None) -> Mask:
    """Each column of `p_values` is one family of tests."""
    tests = len(p_values)
    if adjust != "holm":
        return p_values < alpha / (tests if adjust else 1)
    order = np.argsort(p_values, axis=0)
    limits = alpha / (tests - np.arange(tests))
    passes = np.take_along_axis(p_values, order, 0) < limits[:, np.newaxis]
    return np.take_along_axis(np.logical_and.accumulate(passes, 0), np.argsort(order, axis=0), 0)
