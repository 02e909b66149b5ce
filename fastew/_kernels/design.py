"""Products with a design matrix X that is stored as one nonzero for each term and cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fastew._kernels import Array, Floats, kernel
from fastew._kernels.threads import in_parallel, parts

_SMALLEST_PIECE = 1 << 15


@dataclass(frozen=True, eq=False)
class Design:
    """`columns[t, s]` is the column of cell s in term t, or `width` where it has none.

    `values` holds the nonzeros, or is None when all are 1. Terms own disjoint columns.
    """

    columns: Array
    width: int
    values: Floats | None = None

    @cached_property
    def pieces(self) -> list[tuple[slice, "Design"]]:
        """Runs of cells for threads to work on, each with its own design."""
        split = parts(self.columns.shape[1], self.width**2 // 16, _SMALLEST_PIECE)
        if len(split) == 1:
            return [(split[0], Design(self.columns, self.width, self.values))]
        values = [None if self.values is None else self.values[:, at].copy() for at in split]
        return [
            (at, Design(self.columns[:, at].copy(), self.width, own))
            for at, own in zip(split, values, strict=True)
        ]

    def times(self, coefficients: Floats) -> Floats:
        """X β."""
        out = np.empty(self.columns.shape[1])
        self._each(lambda cells, own: _times(own.columns, own.values, coefficients, out[cells]))
        return out

    def totals(self, amounts: Floats) -> Floats:
        """Xᵀ a."""
        found = self._each(
            lambda cells, own: _totals(own.columns, own.values, amounts[cells], own.width)
        )
        return reduce(np.add, found)[:-1]

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(w) X, in O(S·T²)."""
        found = self._each(
            lambda cells, own: _gram(own.columns, own.values, weights[cells], own.width)
        )
        return reduce(np.add, found)[:-1, :-1]

    def _each(self, work: Callable[[slice, "Design"], Any]) -> list[Any]:
        if len(self.pieces) == 1:
            return [work(slice(None), self)]
        return in_parallel(lambda piece: work(*piece), self.pieces)

    def pattern(self) -> "Design":
        """The same design with 1 for every nonzero."""
        return self if self.values is None else Design(self.columns, self.width)

    def beside(self, other: "Design") -> "Design":
        """The columns of both designs, these first."""
        width = self.width + other.width
        own = np.where(self.columns == self.width, width, self.columns)
        columns = np.vstack([own, other.columns + self.width]).astype(np.uint32)
        values = [np.ones(d.columns.shape) if d.values is None else d.values for d in (self, other)]
        return Design(columns, width, np.vstack(values))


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
def _gram(columns: Array, values: Floats | None, weights: Floats, width: int) -> Floats:
    out = np.zeros((width + 1, width + 1))
    for s in range(len(weights)):
        for t in range(len(columns)):
            row = columns[t, s]
            left = weights[s] if values is None else weights[s] * values[t, s]
            for u in range(t + 1):
                out[row, columns[u, s]] += left if values is None else left * values[u, s]
    for i in range(width):
        for j in range(i):
            out[i, j] = out[j, i] = out[i, j] + out[j, i]
    return out
