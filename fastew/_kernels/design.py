"""Products with a design matrix X that is stored as one nonzero for each term and cell."""

from dataclasses import dataclass

import numpy as np

from fastew._kernels import Array, Floats, kernel


@dataclass(frozen=True, eq=False)
class Design:
    """`columns[t, s]` is the column of cell s in term t, or `width` where it has none.

    `values` holds the nonzeros, or is None when all are 1. Terms own disjoint columns.
    """

    columns: Array
    width: int
    values: Floats | None = None

    def times(self, coefficients: Floats) -> Floats:
        """X β."""
        return _times(self.columns, self.values, np.append(coefficients, 0.0))

    def totals(self, amounts: Floats) -> Floats:
        """Xᵀ a."""
        return _totals(self.columns, self.values, amounts, self.width)[:-1]

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(w) X, in O(S·T²)."""
        return _gram(self.columns, self.values, weights, self.width)[:-1, :-1]

    def pattern(self) -> "Design":
        """The same design with 1 for every nonzero."""
        return Design(self.columns, self.width)

    def beside(self, other: "Design") -> "Design":
        """The columns of both designs, these first."""
        width = self.width + other.width
        own = np.where(self.columns == self.width, width, self.columns)
        columns = np.vstack([own, other.columns + self.width]).astype(np.uint32)
        values = [np.ones(d.columns.shape) if d.values is None else d.values for d in (self, other)]
        return Design(columns, width, np.vstack(values))


@kernel
def _times(columns: Array, values: Floats | None, coefficients: Floats) -> Floats:
    out = np.zeros(columns.shape[1])
    for t in range(len(columns)):
        for s in range(len(out)):
            coefficient = coefficients[columns[t, s]]
            out[s] += coefficient if values is None else coefficient * values[t, s]
    return out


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
