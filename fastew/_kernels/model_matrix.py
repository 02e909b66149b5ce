"""Products with a model matrix X that is stored as one nonzero for each term and cell."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.gather import gather
from fastew._kernels.jit import kernel
from fastew._kernels.threads import in_parallel, parts
from fastew._kernels.tiles import Vector, as_array

_SMALLEST_PIECE = 1 << 15  # rows, below which a thread costs more than it saves
_ROWS_AT_ONCE = 1 << 11  # which stay in the processor's cache between terms
_WIDEST_KEY = 128  # a table of sums by such keys still fits the processor's cache


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A sparse matrix X in which each row has at most one nonzero for each term, as in a model.

    Attributes:
        columns: Terms × rows. It has the column of each nonzero, or `width` where there is none. No
            two terms share a column.
        width: The number of columns.
        values: The nonzeros, in the same shape, or None when all are 1.
    """

    columns: Array
    width: int
    values: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.width

    @property
    def terms(self) -> int:
        return len(self.columns)

    @property
    def unpacked(self) -> "ModelMatrix":
        """What any matrix of a fit can be had as."""
        return self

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
        """X β, with an entry for each row."""
        out = np.empty(self.columns.shape[1])
        self._each(
            lambda cells, piece: _times(piece.columns, piece.values, coefficients, out[cells])
        )
        return out

    def totals(self, vector: Vector) -> Floats:
        """Xᵀ a: for each column, the sum of the vector over its rows."""
        amounts = as_array(vector, self.columns.shape[1])
        found = self._each(
            lambda cells, piece: _totals(piece.columns, piece.values, amounts[cells], piece.width)
        )
        return reduce(np.add, found)[:-1]

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(w) X, as columns × columns. The time grows with rows × terms²."""
        found = self._each(
            lambda cells, piece: _half_gram(
                piece.columns, piece.values, weights[cells], piece.width
            )
        )
        return _mirrored(reduce(iadd, found))[:-1, :-1]

    def quadratic(self, middle: Floats) -> Floats:
        """xᵀ S x for each row x, given a symmetric S."""
        padded = np.zeros((self.width + 1, self.width + 1))
        padded[:-1, :-1] = middle
        return np.concatenate(
            self._each(
                lambda _, piece: quadratic_forms(piece.columns, piece.columns, piece.values, padded)
            )
        )

    def cross(self, other: "ModelMatrix", weights: Floats) -> Floats:
        """Xᵀ diag(w) Y, for a matrix Y of the same rows."""
        shape = (self.width + 1, other.width + 1)

        def of_part(part: slice) -> Floats:
            out = np.zeros(shape)
            _cross(
                self.columns,
                self.values,
                other.columns,
                other.values,
                weights,
                part.start,
                part.stop,
                out,
            )
            return out

        split = parts(len(weights), math.prod(shape) // 4, _SMALLEST_PIECE)
        return reduce(iadd, in_parallel(of_part, split))[:-1, :-1]

    def to_sparse(self) -> Any:
        """The same matrix as one of SciPy's, stored by rows."""
        from scipy import sparse

        terms, rows = self.columns.shape
        stored = self.nonzeros.T.ravel(), self.columns.T.ravel(), np.arange(rows + 1) * terms
        return sparse.csr_array(stored, (rows, self.width + 1))[:, :-1]

    def take(self, rows: Array) -> "ModelMatrix":
        values = None if self.values is None else gather(self.values, rows)
        return ModelMatrix(gather(self.columns, rows), self.width, values)

    @classmethod
    def indicators(cls, index: Array, width: int) -> "ModelMatrix":
        """One term, with a 1 in each row's column of `index`."""
        return cls(index.astype(np.uint32, copy=False)[np.newaxis], width)

    @classmethod
    def identity(cls, width: int) -> "ModelMatrix":
        return cls.indicators(np.arange(width), width)

    @cached_property
    def packed(self) -> tuple["ModelMatrix", "ModelMatrix"]:
        """This matrix of indicators as a product of two, of which the first has fewer terms.

        Neighbouring terms are joined into one with a column for each of their combinations.
        """
        keys: list[Array] = []
        tables: list[Array] = []  # for each key, terms × combinations
        for columns in self.columns:
            occurs = np.bincount(columns, minlength=self.width + 1) > 0
            own, codes = np.flatnonzero(occurs), gather(occurs.cumsum(dtype=np.uint32) - 1, columns)
            if keys and (size := tables[-1].shape[1]) * len(own) <= _WIDEST_KEY:
                keys[-1] = keys[-1] * len(own) + codes
                tables[-1] = np.vstack([tables[-1].repeat(len(own), axis=1), np.tile(own, size)])
            else:
                keys.append(codes)
                tables.append(own[np.newaxis])
        unpacking = reduce(
            ModelMatrix.above, (ModelMatrix(each.astype(np.uint32), self.width) for each in tables)
        )
        starts = np.cumsum([0, *(each.shape[1] for each in tables)], dtype=np.uint32)
        return ModelMatrix(np.array(keys) + starts[:-1, np.newaxis], int(starts[-1])), unpacking

    def _each(self, work: Callable[[slice, "ModelMatrix"], Any]) -> list[Any]:
        if len(self.pieces) == 1:
            return [work(slice(None), self)]
        return in_parallel(lambda piece: work(*piece), self.pieces)

    @property
    def nonzeros(self) -> Floats:
        return np.ones(self.columns.shape) if self.values is None else self.values

    def pattern(self) -> "ModelMatrix":
        """The same matrix with 1 for every nonzero."""
        return self if self.values is None else ModelMatrix(self.columns, self.width)

    def beside(self, other: "ModelMatrix") -> "ModelMatrix":
        """The columns of both matrices, these first."""
        width = self.width + other.width
        left = np.where(self.columns == self.width, width, self.columns)
        columns = np.vstack([left, other.columns + self.width]).astype(np.uint32)
        if self.values is None and other.values is None:
            return ModelMatrix(columns, width)
        return ModelMatrix(columns, width, np.vstack([self.nonzeros, other.nonzeros]))

    def above(self, other: "ModelMatrix") -> "ModelMatrix":
        """The rows of both matrices, these first."""
        terms = max(len(self.columns), len(other.columns))

        def padded(rows: Array, filler: int) -> Array:
            return np.pad(rows, ((0, terms - len(rows)), (0, 0)), constant_values=filler)

        columns = np.hstack([padded(each.columns, self.width) for each in (self, other)])
        return ModelMatrix(
            columns, self.width, np.hstack([padded(each.nonzeros, 0) for each in (self, other)])
        )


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
def quadratic_forms(columns: Array, across: Array, values: Floats | None, middle: Floats) -> Floats:
    """As `ModelMatrix.quadratic`, where `middle` ends in a row and a column of zeros.

    An entry's row of `middle` is in `columns`, and its column there in `across`.
    """
    out = np.zeros(columns.shape[1])
    for t in range(len(columns)):
        for u in range(t + 1):
            left, right, count = columns[t], across[u], 1.0 if t == u else 2.0
            for s in range(len(out)):
                entry = count * middle[left[s], right[s]]
                out[s] += entry if values is None else entry * values[t, s] * values[u, s]
    return out


@kernel
def _mirrored(half: Floats) -> Floats:
    for i in range(len(half)):
        for j in range(i):
            half[i, j] = half[j, i] = half[i, j] + half[j, i]
    return half


@kernel
def _cross(
    left: Array,
    left_values: Floats | None,
    right: Array,
    right_values: Floats | None,
    weights: Floats,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    # A term on the left meets two on the right at a time, so that the part of `out` in use stays in
    # the processor's cache, the innermost loop is long and plain, and a row is found once for both.
    scaled = np.empty(min(_ROWS_AT_ONCE, stop - start))
    for first in range(start, stop, _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, stop)
        for t in range(len(left)):
            rows, given = left[t, first:last], weights[first:last]
            for s in range(len(rows)):
                scaled[s] = (
                    given[s] if left_values is None else given[s] * left_values[t, first + s]
                )
            paired = len(right) - len(right) % 2 if right_values is None else 0
            for u in range(0, paired, 2):
                one, other = right[u, first:last], right[u + 1, first:last]
                for s in range(len(rows)):
                    row, amount = rows[s], scaled[s]
                    out[row, one[s]] += amount
                    out[row, other[s]] += amount
            for u in range(paired, len(right)):
                columns = right[u, first:last]
                for s in range(len(rows)):
                    amount = scaled[s]
                    if right_values is not None:
                        amount *= right_values[u, first + s]
                    out[rows[s], columns[s]] += amount
