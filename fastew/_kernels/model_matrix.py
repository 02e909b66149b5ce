"""Products with a model matrix X that is stored as one nonzero for each term and cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel
from fastew._kernels.threads import in_parallel, parts

_SMALLEST_PIECE = 1 << 15


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """`columns[t, s]` is the column of cell s in term t, or `width` where it has none.

    `values` holds the nonzeros, or is None when all are 1. Terms own disjoint columns.
    """

    columns: Array
    width: int
    values: Floats | None = None

    @cached_property
    def pieces(self) -> list[tuple[slice, "ModelMatrix"]]:
        """Runs of cells for threads to work on, each with its own matrix."""
        split = parts(self.columns.shape[1], self.width**2 // 16, _SMALLEST_PIECE)
        if len(split) == 1:
            return [(split[0], ModelMatrix(self.columns, self.width, self.values))]
        values = [None if self.values is None else self.values[:, at].copy() for at in split]
        return [
            (at, ModelMatrix(self.columns[:, at].copy(), self.width, piece_values))
            for at, piece_values in zip(split, values, strict=True)
        ]

    def times(self, coefficients: Floats) -> Floats:
        """X β."""
        out = np.empty(self.columns.shape[1])
        self._each(
            lambda cells, piece: _times(piece.columns, piece.values, coefficients, out[cells])
        )
        return out

    def totals(self, amounts: Floats) -> Floats:
        """Xᵀ a."""
        found = self._each(
            lambda cells, piece: _totals(piece.columns, piece.values, amounts[cells], piece.width)
        )
        return reduce(np.add, found)[:-1]

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(w) X, in O(S·T²)."""
        found = self._each(
            lambda cells, piece: _half_gram(
                piece.columns, piece.values, weights[cells], piece.width
            )
        )
        return _mirrored(reduce(iadd, found))[:-1, :-1]

    def _each(self, work: Callable[[slice, "ModelMatrix"], Any]) -> list[Any]:
        if len(self.pieces) == 1:
            return [work(slice(None), self)]
        return in_parallel(lambda piece: work(*piece), self.pieces)

    def pattern(self) -> "ModelMatrix":
        """The same matrix with 1 for every nonzero."""
        return self if self.values is None else ModelMatrix(self.columns, self.width)

    def beside(self, other: "ModelMatrix") -> "ModelMatrix":
        """The columns of both matrices, these first."""
        width = self.width + other.width
        left = np.where(self.columns == self.width, width, self.columns)
        columns = np.vstack([left, other.columns + self.width]).astype(np.uint32)
        values = [np.ones(d.columns.shape) if d.values is None else d.values for d in (self, other)]
        return ModelMatrix(columns, width, np.vstack(values))


@kernel
def _times(columns: Array, values: Floats | None, coefficients: Floats, out: Floats) -> None:
    padded = np.zeros(len(coefficients) + 1)
    for j in range(len(coefficients)):
        padded[j] = coefficients[j]
    for s in range(len(out)):
        total = 0.0
        for t in range(len(columns)):
            total += padded[columns[t, s]] * (1.0 if values is None else values[t, s])
        out[s] = total


@kernel
def _totals(columns: Array, values: Floats | None, amounts: Floats, width: int) -> Floats:
    out = np.zeros(width + 1)
    for s in range(len(amounts)):
        for t in range(len(columns)):
            out[columns[t, s]] += amounts[s] if values is None else amounts[s] * values[t, s]
    return out


@kernel
def _half_gram(columns: Array, values: Floats | None, weights: Floats, width: int) -> Floats:
    """Each product on one side of the diagonal or the other.

    Sorted cells share their first terms, whose products are added once for the whole run. Take
    cells (a, x), (a, y) and (b, x) with weights 1, 2 and 4. The first shares a with the next, so
    it adds only x·a and x·x, and leaves its weight waiting. The second adds y·a and y·y with
    weight 2, and then a·a with weight 2 + 1. The third shares nothing, and adds all three.
    """
    out, waiting = np.zeros((width + 1, width + 1)), np.zeros(len(columns) + 1)
    for s in range(len(weights)):
        shared = 0
        while (
            s + 1 < len(weights)
            and shared < len(columns)
            and columns[shared, s] == columns[shared, s + 1]
            and (values is None or values[shared, s] == values[shared, s + 1])
        ):
            shared += 1
        run = weights[s]
        for t in range(len(columns) - 1, shared - 1, -1):
            run += waiting[t + 1]
            waiting[t + 1] = 0.0
            row, left = columns[t, s], run if values is None else run * values[t, s]
            for u in range(t + 1):
                out[row, columns[u, s]] += left if values is None else left * values[u, s]
        waiting[shared] += run
    return out


@kernel
def _mirrored(half: Floats) -> Floats:
    for i in range(len(half)):
        for j in range(i):
            half[i, j] = half[j, i] = half[i, j] + half[j, i]
    return half
