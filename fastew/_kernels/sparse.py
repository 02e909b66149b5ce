"""Sparse tables of sums, with a row for each total and a column for each sampling unit."""

from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix

_DENSE_ENTRIES_PER_RECORD = 4


@dataclass(frozen=True, eq=False)
class SparseSums:
    """The nonzero entries, sorted by row and then by column."""

    rows: Array
    columns: Array
    values: Floats

    @classmethod
    def of(cls, matrix: ModelMatrix, index: Array, count: int, amounts: Floats) -> "SparseSums":
        """Xᵀ diag(amounts) Z, where Z has a 1 in each row's column of `index`."""
        if matrix.width * count <= _DENSE_ENTRIES_PER_RECORD * len(amounts):
            dense = matrix.cross(ModelMatrix.indicators(index, count), amounts)
            rows, columns = np.divmod(np.flatnonzero(dense != 0), count)
            return cls(rows, columns, dense[rows, columns])
        keys = matrix.columns.astype(np.int64) * count + index
        values = np.broadcast_to(
            amounts if matrix.values is None else amounts * matrix.values, keys.shape
        ).ravel()
        keys, position = np.unique(keys, return_inverse=True)
        sums = np.bincount(position.ravel(), values)
        kept = (keys < matrix.width * count) & (sums != 0)
        rows, columns = np.divmod(keys[kept], count)
        return cls(rows, columns, sums[kept])

    def combined(self, matrix: ModelMatrix) -> "SparseSums":
        """The rows added up as the columns of `matrix` say."""
        count = int(self.columns.max(initial=0)) + 1
        return SparseSums.of(matrix.take(self.rows), self.columns, count, self.values)

    def times(self, table: Floats, rows: int) -> Floats:
        out = np.zeros((rows, table.shape[1]))
        add_rows(self.rows, self.columns, self.values, table, out)
        return out

    def products(self, multipliers: Floats, left: Array, right: Array, rows: int) -> Floats:
        """For some pairs of rows, the sum over the columns of their product times a multiplier."""
        starts = np.searchsorted(self.rows, np.arange(rows + 1))
        return _products(left, right, starts, self.columns, self.values, multipliers)


def times_table(matrix: ModelMatrix, table: Floats) -> Floats:
    """X T, for a dense T with a row for each column of X."""
    out = np.zeros((matrix.columns.shape[1], table.shape[1]))
    everyone = np.arange(matrix.columns.shape[1])
    for columns, values in zip(matrix.columns, matrix.nonzeros, strict=True):
        add_rows(everyone, columns.astype(np.int64), values * (columns < matrix.width), table, out)
    return out


def table_totals(matrix: ModelMatrix, table: Floats) -> Floats:
    """Xᵀ T, for a dense T with a row for each row of X."""
    out, everyone = np.zeros((matrix.width + 1, table.shape[1])), np.arange(len(table))
    for columns, values in zip(matrix.columns, matrix.nonzeros, strict=True):
        add_rows(columns.astype(np.int64), everyone, values, table, out)
    return out[:-1]


@kernel
def add_rows(to: Array, source: Array, amounts: Floats, table: Floats, out: Floats) -> None:
    """Add multiples of some rows of `table` to some rows of `out`."""
    for i in range(len(to)):
        if amounts[i] != 0.0:
            row, other, amount = to[i], source[i], amounts[i]
            for k in range(table.shape[1]):
                out[row, k] += amount * table[other, k]


@kernel
def row_products(left_rows: Array, right_rows: Array, left: Floats, right: Floats) -> Floats:
    out = np.zeros(len(left_rows))
    for i in range(len(out)):
        for k in range(left.shape[1]):
            out[i] += left[left_rows[i], k] * right[right_rows[i], k]
    return out


@kernel
def _products(
    left: Array, right: Array, starts: Array, columns: Array, values: Floats, multipliers: Floats
) -> Floats:
    """Each entry of the shorter row is sought in the longer, in steps that double."""
    out = np.zeros(len(left))
    for pair in range(len(left)):
        short, long = left[pair], right[pair]
        if starts[short + 1] - starts[short] > starts[long + 1] - starts[long]:
            short, long = long, short
        at, stop = starts[long], starts[long + 1]
        for entry in range(starts[short], starts[short + 1]):
            column = columns[entry]
            while at < stop and columns[at] < column:
                step = 1
                while at + 2 * step < stop and columns[at + 2 * step] < column:
                    step *= 2
                at += step
            if at < stop and columns[at] == column:
                out[pair] += multipliers[column] * values[entry] * values[at]
    return out
