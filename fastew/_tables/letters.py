"""Significance letters: which columns of a line are lower than each of its figures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Adjustment, Array, Floats, Mask


def letter_of(number: int) -> str:
    return (letter_of(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)


@dataclass(frozen=True)
class Comparisons:
    """Pairs of estimates, with a row for each pair of columns and a column for each line."""

    left: Array
    right: Array

    @classmethod
    def among(cls, columns: Array, lines: int) -> "Comparisons":
        """Estimates are numbered column by column."""
        left, right = (
            columns[side, np.newaxis] * lines + np.arange(lines)
            for side in np.triu_indices(len(columns), 1)
        )
        return cls(left, right)

    def sides(self, values: Floats) -> tuple[Floats, Floats]:
        return values[self.left], values[self.right]

    def letters(
        self, estimates: Floats, is_significant: Mask, own_letters: Sequence[str], joiner: str
    ) -> Array:
        """For each estimate, the letters of those that it beats."""
        left_wins = np.greater(*self.sides(estimates))
        higher = np.where(left_wins, self.left, self.right)[is_significant]
        lower = np.where(left_wins, self.right, self.left)[is_significant]
        found = np.full(len(estimates), "", object)
        for at in np.unique(higher):
            beaten = (own_letters[other] for other in lower[higher == at])
            found[at] = joiner.join(sorted(beaten, key=lambda letter: (len(letter), letter)))
        return found


def significant(p_values: Floats, alpha: float, adjust: Adjustment | None) -> Mask:
    """Each column of `p_values` is one family of tests."""
    tests = max(len(p_values), 1)
    if adjust != "holm":
        return p_values < alpha / (tests if adjust else 1)
    order = np.argsort(p_values, axis=0)
    limits = alpha / (tests - np.arange(len(p_values)))
    passes = np.take_along_axis(p_values, order, 0) < limits[:, np.newaxis]
    return np.take_along_axis(np.logical_and.accumulate(passes, 0), np.argsort(order, axis=0), 0)
