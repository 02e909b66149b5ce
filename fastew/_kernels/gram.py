"""The Gram matrix Xᵀ diag(w) X of a packed matrix.

Two groups share no rows, so it is a block for each group. Small blocks come as an array of groups ×
columns × columns, and large ones as one of SciPy's sparse matrices of all the columns.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels import households, methods
from fastew._kernels.arrays import readonly
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import PackedMatrix, add_by_keys
from fastew._kernels.sparse import SparseSums, table_totals
from fastew._kernels.threads import in_parallel, parts
from fastew._kernels.tiles import TILE, Vector, add_up, tiled, whole

_NUMBERS_AT_ONCE = 1 << 14
_ENTRIES_PER_ROW = 4  # up to which a dense table of sums by two keys beats sorting the rows


def gram(matrix: PackedMatrix, weights: Vector) -> Any:
    if not matrix.patches:
        return _of_keys_and_numbers(matrix, weights)
    is_patched = np.zeros(matrix.rows, bool)
    for patch in matrix.patches:
        is_patched[patch.rows] = True
    rows, weights = np.flatnonzero(is_patched), whole(weights)
    plain = _of_keys_and_numbers(matrix.patched(()), np.where(is_patched, 0.0, tiled(weights)))
    return plain + gram_of_sums(matrix, rows, np.arange(len(rows) + 1), None, weights[rows])


def _is_dense(matrix: PackedMatrix, *, are_summed: bool = False) -> bool:
    """Two levels of one margin share no row, unless rows are added up."""
    largest = max(len(margin.columns) for pack in matrix.packs for margin in pack.margins)
    tangled = matrix.columns - largest * (not are_summed)
    return methods.has_dense_gram(matrix.columns, tangled, matrix.groups.width)


def gram_of_sums(
    matrix: PackedMatrix, members: Array, starts: Array, shares: Floats | None, weights: Floats
) -> Any:
    """Σ weights[h] x xᵀ, where x adds up the rows `members[starts[h] : starts[h + 1]]`.

    Each row is first multiplied by its entry of `shares`, if there are any.
    """
    is_dense = _is_dense(matrix, are_summed=shares is not None)
    entries = int(matrix.firsts[-1]) + matrix.width
    by_entry = (
        is_dense and matrix.groups.width == 1 and entries**2 <= _ENTRIES_PER_ROW * len(members)
    )
    width, columns = (entries, entries) if by_entry else (matrix.width, matrix.columns)

    def summed(part: slice) -> Iterator[tuple[tuple[Floats, Array, Array], Floats]]:
        # Rows that are written out are long, so a part of a tile is taken at a time.
        marks = np.arange(starts[part.start], starts[part.stop], TILE // 4, dtype=starts.dtype)
        cuts = np.unique([*np.searchsorted(starts, marks), part.stop])
        for first, last in pairwise(cuts):
            rows = members[starts[first] : starts[last]]
            own = matrix.take(rows, by_entry=by_entry)
            scales = np.ones(len(rows)) if shares is None else shares.take(rows)
            ends = (starts[first : last + 1] - starts[first]).astype(np.int64)
            found = households.sum_rows(own.columns, own.values, width, scales, ends)
            yield found, readonly(weights[first:last])

    def dense(part: slice) -> Floats:
        half = np.zeros((width, columns))
        for sums, own in summed(part):
            households.add_half_gram(*sums, own, half)
        return half.reshape(-1, columns, columns)

    def sparse(part: slice) -> Any:
        from scipy.sparse import csr_array, vstack

        pieces = [csr_array(sums, (len(own), width)) for sums, own in summed(part)]
        rows = vstack(pieces, format="csr")
        return (rows.T * weights[part]).tocsr() @ rows

    split = parts(len(weights), width * columns if is_dense else 0, TILE)
    found = reduce(add, in_parallel(dense if is_dense else sparse, split))
    if not is_dense:
        return found
    if by_entry:
        levels = matrix.entry_levels
        found = table_totals(levels, table_totals(levels, found[0]).T.copy())[np.newaxis]
    return found + found.transpose(0, 2, 1)


def as_blocks(found: Any, groups: int) -> Floats:
    """A Gram matrix of either form, as groups × columns × columns."""
    if isinstance(found, np.ndarray):
        return found
    entries, size = found.tocoo(), found.shape[0] // groups
    blocks = np.zeros((groups * size, size))
    blocks[entries.row, entries.col % size] = entries.data
    return blocks.reshape(groups, size, size)


class PairTables:
    """For some pairs of packs (a, b), the sums of the weights by both of their keys.

    The tables lie end to end. That of a pack with itself has one sum for each entry.
    """

    def __init__(self, matrix: PackedMatrix, pairs: list[tuple[int, int]]) -> None:
        self.matrix = matrix
        self.pairs = np.array(pairs, np.int64).reshape(-1, 2)
        self.sizes = np.array([pack.size for pack in matrix.packs])
        count, firsts = matrix.groups.width, matrix.firsts
        lengths = [count * self.sizes[a] * (1 if a == b else self.sizes[b]) for a, b in pairs]
        self.starts = np.cumsum([0, *lengths])
        # A row's sum is at `shifts[b, its key in a]` plus its key in b.
        self._shifts = np.zeros((len(self.sizes), firsts[-1]), np.int64)
        for (a, b), start in zip(pairs, self.starts, strict=False):
            entry = np.arange(count * self.sizes[a])
            along = 0 if a == b else (entry - entry // self.sizes[a]) * self.sizes[b]
            self._shifts[b, firsts[a] : firsts[a + 1]] = start + along - firsts[b]

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def _implied(self) -> dict[int, tuple[int, int]]:
        """Tables of a plain pack alone that another table adds up to: which, and along what."""
        pairs, plain = self.pairs.tolist(), self.matrix.plain
        sources = {
            pack: (at, axis)
            for at, (a, b) in enumerate(pairs)
            if a != b and max(a, b) < plain and self.size < self.matrix.rows
            for pack, axis in ((a, 2), (b, 1))
        }
        return {at: sources[a] for at, (a, b) in enumerate(pairs) if a == b and a in sources}

    @cached_property
    def _added(self) -> tuple[Array, Array]:
        """The other pairs: those of plain packs, and the rest."""
        is_added = np.array([at not in self._implied for at in range(len(self.pairs))], bool)
        is_plain = self.pairs.max(axis=1, initial=0) < self.matrix.plain
        return self.pairs[is_added & is_plain], self.pairs[~is_plain]

    def _table(self, at: int) -> slice:
        return slice(self.starts[at], self.starts[at + 1])

    def add(self, tables: Floats, rows: slice, weights: Floats) -> None:
        """Add some rows. Call `complete` after the last."""
        matrix = self.matrix
        plain, valued = self._added
        _add_pairs(readonly(weights), matrix.keys, rows.start, plain, self._shifts, tables)
        for pair in valued:
            scaled = weights
            for values in (matrix.packs[at].values for at in pair):
                scaled = scaled if values is None else scaled * values[rows]
            own = pair[np.newaxis]
            _add_pairs(readonly(scaled), matrix.keys, rows.start, own, self._shifts, tables)

    def complete(self, tables: Floats) -> None:
        for at, (source, axis) in self._implied.items():
            shape = -1, *self.sizes[self.pairs[source]]
            tables[self._table(at)] = tables[self._table(source)].reshape(shape).sum(axis).ravel()


def _of_keys_and_numbers(matrix: PackedMatrix, weights: Vector) -> Any:
    count, sizes = matrix.groups.width, [pack.size for pack in matrix.packs]
    is_dense = _is_dense(matrix)
    pairs = [(a, b) for a in range(len(sizes)) for b in range(a + 1)]
    room = np.inf if is_dense else _ENTRIES_PER_ROW * matrix.rows / count
    large = [(a, b) for a, b in pairs if a != b and sizes[a] * sizes[b] > room]
    tables = PairTables(matrix, [pair for pair in pairs if pair not in large])
    sums, border = _tables_and_border(tables, weights)
    if not is_dense:
        return _sparse(tables, sums, border, large, weights)
    return _dense(tables, sums, border)


def gram_of_table(matrix: PackedMatrix, table: Floats) -> Floats | None:
    """The same with no pass, from the weights' sums by the keys of a matrix's two plain packs.

    None if the matrix has more than those, or if a pass would be as quick.
    """
    tables = PairTables(matrix, [(0, 1), (0, 0), (1, 1)]) if matrix.plain == 2 else None
    has_more = matrix.terms > 2 or matrix.patches
    if tables is None or has_more or tables.size >= matrix.rows or not _is_dense(matrix):
        return None
    sums = np.append(table, np.zeros(tables.size - len(table)))
    tables.complete(sums)
    return _dense(tables, sums, np.zeros((0, matrix.columns)))


def _dense(tables: PairTables, sums: Floats, border: Floats) -> Floats:
    matrix = tables.matrix
    half = np.zeros((matrix.groups.width, matrix.columns + 1, matrix.columns + 1))
    levels = matrix.levels.columns
    _unpack(sums, tables.pairs, tables.starts, tables.sizes, matrix.firsts, levels, half)
    half = half[:, :-1, :-1]
    half[0, [number.column for number in matrix.numbers]] += border
    return half + half.transpose(0, 2, 1)


def _tables_and_border(tables: PairTables, weights: Vector) -> tuple[Floats, Floats]:
    """One pass. The border has the numbers' rows of the matrix, halved where they meet."""
    matrix = tables.matrix
    count, entries = len(matrix.numbers), int(matrix.firsts[-1])
    cuts = np.cumsum([tables.size, 2 * entries * count])

    def add_tile(sums: Floats, rows: slice, own: Floats) -> None:
        tables.add(sums, rows, own)
        if not count:
            return
        _, by_entry, corner = np.split(sums, cuts)
        # A part of the tile at a time, so that its numbers stay in the cache.
        for start in range(rows.start, rows.stop, _NUMBERS_AT_ONCE):
            some = slice(start, min(start + _NUMBERS_AT_ONCE, rows.stop))
            weights = own[some.start - rows.start : some.stop - rows.start]
            scaled = matrix.add_number_products(corner.reshape(count, count), some, weights)
            for amounts, out in zip(scaled, by_entry.reshape(count, -1), strict=True):
                add_by_keys(amounts, matrix.keys[: matrix.plain], start, out)
                for keys, values in matrix.valued:
                    add_by_keys(readonly(amounts * values[some]), keys[np.newaxis], start, out)

    found = add_up(matrix.rows, cuts[-1] + count**2, add_tile, weights)
    sums, by_entry, corner = np.split(found, cuts)
    tables.complete(sums)
    if not count:
        return sums, np.zeros((0, matrix.columns))
    border = table_totals(matrix.levels, by_entry.reshape(count, 2, -1).sum(axis=1).T.copy()).T
    lower = np.tril(corner.reshape(count, count))
    border[:, [number.column for number in matrix.numbers]] = lower - np.diag(lower.diagonal()) / 2
    return sums, border


def _sparse(
    tables: PairTables, sums: Floats, border: Floats, large: list[tuple[int, int]], weights: Vector
) -> Any:
    from scipy import sparse

    matrix, sizes = tables.matrix, tables.sizes
    firsts, levels = matrix.firsts, matrix.levels.to_sparse()

    def of_table(at: int) -> tuple[Floats, Array, Array]:
        (a, b), table = tables.pairs[at], sums[tables.starts[at] : tables.starts[at + 1]]
        filled = np.flatnonzero(table)
        if a == b:
            return table[filled] / 2, firsts[a] + filled, firsts[a] + filled
        left, right = np.divmod(filled, sizes[b])
        return table[filled], firsts[a] + left, firsts[b] + left // sizes[a] * sizes[b] + right

    def by_sorting(pair: tuple[int, int]) -> tuple[Floats, Array, Array]:
        scaled = weights
        for values in (matrix.packs[at].values for at in pair):
            scaled = scaled if values is None else scaled * values
        left = ModelMatrix.indicators(matrix.keys[pair[0]], int(firsts[-1]))
        found = SparseSums.of(left, matrix.keys[pair[1]], left.width, whole(scaled))
        return found.values, found.rows, found.columns

    pieces = [*map(of_table, range(len(tables.pairs))), *in_parallel(by_sorting, large)]
    values, *places = map(np.concatenate, zip(*pieces, strict=True))
    by_entry = sparse.csr_array((values, tuple(places)), (firsts[-1], firsts[-1]))
    half = levels.T.tocsr() @ by_entry @ levels
    if matrix.numbers:
        columns = np.array([number.column for number in matrix.numbers])
        half += ModelMatrix.indicators(columns, matrix.width).to_sparse().T @ sparse.csr_array(
            border
        )
    return (half + half.T).tocsr()


@kernel
def _add_pairs(
    weights: Floats, keys: Array, start: int, pairs: Array, shifts: Array, tables: Floats
) -> None:
    stop = start + len(weights)
    for a, b in pairs:
        left, right, shift = keys[a, start:stop], keys[b, start:stop], shifts[b]
        for i in range(len(weights)):
            tables[np.uint64(shift[left[i]] + np.int64(right[i]))] += weights[i]


@kernel
def _unpack(
    tables: Floats,
    pairs: Array,
    starts: Array,
    sizes: Array,
    firsts: Array,
    levels: Array,
    half: Floats,
) -> None:
    """Add Eᵀ T E to `half` for each table T, or half of that for a pack with itself.

    The first group's levels serve for all. The last row and column of `half` take what has none.
    """
    none = half.shape[1] - 1
    for at in range(len(pairs)):
        a, b = pairs[at]
        left = np.minimum(levels[:, firsts[a] : firsts[a] + sizes[a]], none)
        right = np.minimum(levels[:, firsts[b] : firsts[b] + sizes[b]], none)
        length = 1 if a == b else sizes[b]
        by_level = np.zeros((none + 1, length))
        is_used = np.zeros(none + 1, np.bool_)
        for level in left.ravel():
            is_used[level] = level < none
        for group in range(len(half)):
            out = half[group]
            for entry in range(sizes[a]):
                first = starts[at] + (group * sizes[a] + entry) * length
                sums = tables[first : first + length]
                for level in left[:, entry]:
                    if a == b:
                        for other in left[:, entry]:
                            out[level, other] += sums[0] / 2
                    elif level < none:
                        for j in range(length):
                            by_level[level, j] += sums[j]
            for level in range(0 if a == b else none):
                if is_used[level]:
                    for term in range(len(right)):
                        for j in range(length):
                            out[level, right[term, j]] += by_level[level, j]
                    by_level[level] = 0.0
