"""Sparse tables of sums, with a row for each total and a column for each sampling unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix

_DENSE_ENTRIES_PER_RECORD = 4  # up to which a dense table beats sorting


@dataclass(frozen=True, eq=False)
class SparseSums:
    """The nonzero entries, sorted by row and then by column."""

    rows: Array
    columns: Array
    values: Floats

    @classmethod
    def of(cls, matrix: ModelMatrix, index: Array, count: int, amounts: Floats) -> "SparseSums":
        """Xᵀ diag(amounts) Z, where Z has a 1 in each row's column of `index`."""
        if matrix.width * count <= _DENSE_ENTRIES_PER_RECORD * matrix.columns.size:
            # This way round, all the sums that a record adds to lie side by side.
            dense = ModelMatrix.indicators(index, count).cross(matrix, amounts).T
            rows, columns = np.divmod(np.flatnonzero(dense != 0), count)
            return cls(rows, columns, dense[rows, columns])
        rows = matrix.columns.ravel()
        columns = np.tile(index.astype(np.uint32), len(matrix.columns))
        values = (amounts * matrix.nonzeros).ravel()
        columns, rows, values = _sorted_by(columns, rows, values, count)
        rows, columns, values = _sorted_by(rows, columns, values, matrix.width + 1)
        return cls(*_merged(rows, columns, values, matrix.width))

    def at(self, rows: Array, columns: Array) -> Floats:
        """The sums in these places, which are 0 where there is no entry."""
        width = max(self.columns.max(initial=0), columns.max(initial=0)) + np.int64(1)
        known = np.append(self.rows * width + self.columns, np.iinfo(np.int64).max)
        wanted = rows.astype(np.int64) * width + columns
        places = np.searchsorted(known, wanted)
        return np.append(self.values, 0.0)[places] * (known[places] == wanted)


def diagonal(entries: Floats) -> Any:
    """As one of SciPy's sparse matrices, which is imported only for large problems."""
    from scipy import sparse

    return sparse.diags_array(entries, format="csr")


def block_diagonal(blocks: Floats) -> Any:
    """Likewise, from a stack of dense blocks."""
    from scipy import sparse

    count, height, width = blocks.shape
    stored = blocks, np.arange(count), np.arange(count + 1)
    found = sparse.bsr_array(stored, (count * height, count * width)).tocsr()
    found.eliminate_zeros()
    return found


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
def _sorted_by(
    keys: Array, others: Array, values: Floats, count: int
) -> tuple[Array, Array, Floats]:
    """The three arrays in the order of `keys`, by a stable counting sort."""
    places = np.zeros(count + 1, np.int64)
    for key in keys:
        places[key + 1] += 1
    for key in range(count):
        places[key + 1] += places[key]
    new_keys, new_others, new_values = (
        np.empty_like(keys),
        np.empty_like(others),
        np.empty_like(values),
    )
    for i in range(len(keys)):
        at = places[keys[i]]
        new_keys[at], new_others[at], new_values[at] = keys[i], others[i], values[i]
        places[keys[i]] += 1
    return new_keys, new_others, new_values


@kernel
def _merged(
    rows: Array, columns: Array, values: Floats, height: int
) -> tuple[Array, Array, Floats]:
    """Add up neighbours in the same place. Zeros, and rows from `height` on, are left out."""
    new_rows, new_columns = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    sums, found, total = np.empty(len(rows)), 0, 0.0
    for i in range(len(rows)):
        total += values[i]
        if i + 1 == len(rows) or rows[i + 1] != rows[i] or columns[i + 1] != columns[i]:
            if total != 0.0 and rows[i] < height:
                new_rows[found], new_columns[found], sums[found] = rows[i], columns[i], total
                found += 1
            total = 0.0
    return new_rows[:found], new_columns[:found], sums[:found]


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
    """For each i, row `left_rows[i]` of one table times row `right_rows[i]` of another."""
    out, width = np.zeros(len(left_rows)), left.shape[1]
    for i in range(len(out)):
        x, y = left[left_rows[i]], right[right_rows[i]]
        a = b = c = d = 0.0  # four sums, so that additions need not wait for each other
        for quarter in range(width // 4):
            k = np.uint64(4 * quarter)
            a += x[k] * y[k]
            b += x[k + np.uint64(1)] * y[k + np.uint64(1)]
            c += x[k + np.uint64(2)] * y[k + np.uint64(2)]
            d += x[k + np.uint64(3)] * y[k + np.uint64(3)]
        for rest in range(width - width % 4, width):
            a += x[rest] * y[rest]
        out[i] = (a + b) + (c + d)
    return out


def sparse_row_products(left_rows: Array, right_rows: Array, left: Any, right: Any) -> Floats:
    """The same, for two of SciPy's sparse matrices."""
    ours, theirs = (
        (each.indptr.astype(np.int64), each.indices.astype(np.uint32), each.data)
        for each in (left.tocsr(), right.tocsr())
    )
    order = np.argsort(left_rows, kind="stable")
    pairs = left_rows.astype(np.int64), right_rows.astype(np.int64)
    return _sparse_row_products(order, *pairs, ours, theirs, left.shape[1])


@kernel
def _sparse_row_products(
    order: Array,
    left_rows: Array,
    right_rows: Array,
    left: tuple[Array, Array, Floats],
    right: tuple[Array, Array, Floats],
    width: int,
) -> Floats:
    """In `order`, pairs with the same left row come together, and that is written out once."""
    out, row, current = np.zeros(len(order)), np.zeros(width), -1
    starts, columns, values = left
    other_starts, other_columns, other_values = right
    for i in order:
        if left_rows[i] != current:
            for at in range(starts[max(current, 0)], starts[max(current, 0) + 1]):
                row[columns[at]] = 0.0
            current = left_rows[i]
            for at in range(starts[current], starts[current + 1]):
                row[columns[at]] += values[at]
        total = 0.0
        for at in range(other_starts[right_rows[i]], other_starts[right_rows[i] + 1]):
            total += row[other_columns[at]] * other_values[at]
        out[i] = total
    return out
