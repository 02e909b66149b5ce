"""A model matrix of margins and numbers, stored so that a pass over many rows is quick.

Neighbouring margins form a pack, and a row has one key for each pack: its entry in the pack's joint
table. So X = K E, where K picks each row's entries, and the small matrix E gives each entry's
levels. Eight margins then cost a row three look-ups, in tables that stay in the cache.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.gather import gather
from fastew._kernels.jit import kernel
from fastew._kernels.keys import append_digit
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import SparseSums, diagonal, table_totals
from fastew._kernels.threads import in_parallel, parts

# A table of the sums by every pair of entries is 3 MB at this size, and much slower past it.
DENSE_ENTRIES = 640
_LARGEST_PACK = 256  # entries, so that a key fits one byte
_ROWS_PER_ENTRY = 64  # so that the tables cost less than the rows do
_SMALLEST_PART = 1 << 16
_RUN = 1024  # rows that stay in the first cache while a kernel goes over them several times


class Margin(NamedTuple):
    """A row with the code c has a 1, or else its entry of `values`, in `columns[c - lowest]`.

    A column equal to the matrix's width stands for none.
    """

    codes: Array
    columns: Array
    lowest: int = 0
    values: Floats | None = None


class _Factor(NamedTuple):
    """Some margins of X as `own @ places`, where `own` has only their columns."""

    own: ModelMatrix
    places: Any


class PackedMatrix:
    """`numbers[j]` has every row's value in the column `first_number + j`.

    Attributes:
        keys: K, as each row's entry in each pack, of the shape (packs, rows).
        levels: E, with a row for each entry.
        firsts: The first entry of each pack, and then the number of entries.
    """

    def __init__(
        self, margins: Sequence[Margin], numbers: Floats, first_number: int, width: int
    ) -> None:
        self.width, self.rows = width, len(margins[0].codes)
        self.numbers = readonly(numbers)
        self._number_columns = slice(first_number, first_number + len(numbers))
        self._packs = _packs(margins, self.rows)
        tables = [_levels_of_entries(pack) for pack in self._packs]
        self.firsts = np.cumsum([0, *(table.shape[1] for table in tables)])
        levels = np.full((max(map(len, tables)), self.firsts[-1]), width, np.uint32)
        for table, first in zip(tables, self.firsts, strict=False):
            levels[: len(table), first : first + table.shape[1]] = table
        self.levels = ModelMatrix(levels, width)
        # The margins of a pack share their values. A pack that has none has the row -1.
        values = [pack[0].values for pack in self._packs]
        has_values = np.array([each is not None for each in values])
        self._row_of_values = np.where(has_values, has_values.cumsum() - 1, -1)
        self._values = np.array([x for x in values if x is not None]).reshape(-1, self.rows)
        self.parts = parts(self.rows, int(self.firsts[-1]), _SMALLEST_PART)
        self.keys = np.empty((len(tables), self.rows), np.uint32)
        in_parallel(self._fill_keys, self.parts)

    def _fill_keys(self, part: slice) -> None:
        for pack, keys, first in zip(self._packs, self.keys[:, part], self.firsts, strict=False):
            for at, margin in enumerate(pack):
                radix = len(margin.columns) if at else 0
                shift = int(first) * (at == len(pack) - 1) - margin.lowest
                append_digit(keys, readonly(margin.codes[part]), np.uint32(radix), np.uint32(shift))

    @property
    def _arrays(self) -> tuple[Array, Array, Floats]:
        return self.keys, self._row_of_values, self._values

    def times(self, coefficients: Floats, out: Floats | None = None) -> Floats:
        """X β."""
        found = np.empty(self.rows) if out is None else out
        table, slopes = self.levels.times(coefficients), coefficients[self._number_columns].copy()
        in_parallel(
            lambda at: _times(*self._arrays, self.numbers, table, slopes, at.start, at.stop, found),
            self.parts,
        )
        return found

    def totals(self, amounts: Floats) -> Floats:
        """Xᵀ a."""
        amounts, entries = readonly(amounts), int(self.firsts[-1])
        sums = reduce(
            iadd,
            in_parallel(
                lambda at: _totals(
                    *self._arrays, self.numbers, amounts, entries, at.start, at.stop
                ),
                self.parts,
            ),
        )
        totals = self.levels.totals(sums[:entries])
        totals[self._number_columns] = sums[entries:]
        return totals

    def gram(self, weights: Floats) -> Any:
        """Xᵀ diag(w) X: an array if the levels are few, and else one of SciPy's sparse arrays."""
        border = np.array([self.totals(weights * number) for number in self.numbers])
        if self.firsts[-1] > DENSE_ENTRIES:
            return self._sparse_gram(weights, border.reshape(-1, self.width))
        half = table_totals(self.levels, self._pair_table(np.arange(len(self.keys)), weights)[1])
        gram = table_totals(self.levels, np.ascontiguousarray(half.T))
        if border.size:
            gram[self._number_columns], gram[:, self._number_columns] = border, border.T
        return gram

    def _pair_table(self, packs: Array, weights: Floats) -> tuple[Array, Floats]:
        """The entries of some packs, and the sums of the weights by each two of them."""
        entries = np.concatenate([np.arange(*self.firsts[at : at + 2]) for at in packs])
        sizes = np.diff(self.firsts)[packs]
        shifts = (self.firsts[packs] - (sizes.cumsum() - sizes)).astype(np.uint32)
        weights, count = readonly(weights), len(entries)

        def of_part(at: slice) -> Floats:
            return _pair_sums(*self._arrays, packs, shifts, weights, count, at.start, at.stop)

        lower = reduce(iadd, in_parallel(of_part, parts(self.rows, count**2, _SMALLEST_PART)))
        return entries, lower + np.tril(lower, -1).T

    def _sparse_gram(self, weights: Floats, border: Floats) -> Any:
        """The small packs share a dense table. Each large one is crossed with those below it."""
        from scipy import sparse

        small, large = self._by_size
        levels = self.levels.to_sparse()
        # Each piece is added to its transpose at the end, so a symmetric one is halved.
        border[:, self._number_columns] /= 2
        numbers = np.arange(self.width)[self._number_columns]
        half = ModelMatrix.indicators(numbers, self.width).to_sparse().T @ sparse.csr_array(border)
        if len(small):
            entries, table = self._pair_table(small, weights)
            half += levels[entries].T @ sparse.csr_array(table / 2) @ levels[entries]

        def crossed(pair: tuple[_Factor, _Factor]) -> Any:
            (own, left), (other, right) = pair
            scaled = weights if other.values is None else weights * other.values[0]
            if own is other:
                return left.T @ diagonal(own.totals(scaled) / 2) @ right
            sums = SparseSums.of(own, other.columns[0], other.width, scaled)
            shape = own.width, other.width
            return (
                left.T @ sparse.csr_array((sums.values, (sums.rows, sums.columns)), shape) @ right
            )

        factors = self._factors
        pairs = [(below, each) for at, each in enumerate(factors) for below in factors[: at + 1]]
        half = sum(in_parallel(crossed, pairs[len(factors) - len(large) :]), half)
        return (half + half.T).tocsr()

    @cached_property
    def _by_size(self) -> tuple[Array, Array]:
        """The packs that fit a dense table between them, and the others, of one margin each."""
        sizes = np.diff(self.firsts)
        order = np.argsort(sizes, kind="stable")
        few = int(np.searchsorted(sizes[order].cumsum(), DENSE_ENTRIES, side="right"))
        return np.sort(order[:few]), order[few:]

    @cached_property
    def _factors(self) -> list[_Factor]:
        """One for all the margins of the small packs, and then one for each large pack."""
        small, large = self._by_size
        found = []
        for packs in [small] * bool(len(small)) + [[at] for at in large]:
            margins = [margin for at in packs for margin in self._packs[at]]
            columns = np.concatenate([margin.columns for margin in margins])
            own, start = np.empty((len(margins), self.rows), np.uint32), 0
            for row, margin in zip(own, margins, strict=True):
                np.add(margin.codes, np.int64(start - margin.lowest), out=row, casting="unsafe")
                start += len(margin.columns)
            places = ModelMatrix.indicators(columns, self.width).to_sparse()
            found.append(_Factor(ModelMatrix(own, len(columns), _values_of(margins)), places))
        return found

    @cached_property
    def unpacked(self) -> ModelMatrix:
        """The same matrix, with a term for each margin and each number."""
        count = sum(map(len, self._packs))
        columns = np.empty((count + len(self.numbers), self.rows), np.uint32)
        terms = iter(columns)
        for pack, keys in zip(self._packs, self.keys, strict=True):
            for levels in self.levels.columns[: len(pack)]:
                next(terms)[:] = gather(levels, keys)
        values = _values_of([margin for pack in self._packs for margin in pack])
        if len(self.numbers):
            columns[count:] = np.arange(self.width)[self._number_columns, np.newaxis]
            of_margins = np.broadcast_to(1.0, (count, self.rows)) if values is None else values
            values = np.vstack([of_margins, self.numbers])
        return ModelMatrix(columns, self.width, values)


def _values_of(margins: Sequence[Margin]) -> Floats | None:
    """A row for each margin, or None if all are 1."""
    if all(each.values is None for each in margins):
        return None
    ones = np.ones(len(margins[0].codes))
    return np.array([ones if each.values is None else each.values for each in margins])


def _packs(margins: Sequence[Margin], rows: int) -> list[list[Margin]]:
    """The largest packs whose entries, leaving aside any large margins, fit a dense table."""
    room = min(rows // _ROWS_PER_ENTRY, _LARGEST_PACK, DENSE_ENTRIES)
    while True:
        packs: list[list[Margin]] = []
        sizes: list[int] = []
        for margin in margins:
            is_alike = bool(packs) and packs[-1][0].values is margin.values
            if is_alike and sizes[-1] * len(margin.columns) <= room:
                packs[-1].append(margin)
                sizes[-1] *= len(margin.columns)
            else:
                packs.append([margin])
                sizes.append(len(margin.columns))
        if not room or sum(size for size in sizes if size <= DENSE_ENTRIES) <= DENSE_ENTRIES:
            return packs
        room //= 2


def _levels_of_entries(pack: Sequence[Margin]) -> Array:
    """Each margin's column for each entry of the pack. The last margin changes fastest."""
    digits = np.indices([len(margin.columns) for margin in pack]).reshape(len(pack), -1)
    return np.array([margin.columns[own] for margin, own in zip(pack, digits, strict=True)])


@kernel
def _times(
    keys: Array,
    row_of_values: Array,
    pack_values: Floats,
    numbers: Floats,
    table: Floats,
    slopes: Floats,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    for first in range(start, stop, _RUN):
        last = min(first + _RUN, stop)
        run = out[first:last]
        run[:] = 0.0
        for pack in range(len(keys)):
            own = keys[pack, first:last]
            if row_of_values[pack] < 0:
                for i in range(len(run)):
                    run[i] += table[own[i]]
            else:
                values = pack_values[row_of_values[pack], first:last]
                for i in range(len(run)):
                    run[i] += table[own[i]] * values[i]
        for j in range(len(slopes)):
            number, slope = numbers[j, first:last], slopes[j]
            for i in range(len(run)):
                run[i] += slope * number[i]


@kernel
def _totals(
    keys: Array,
    row_of_values: Array,
    pack_values: Floats,
    numbers: Floats,
    amounts: Floats,
    entries: int,
    start: int,
    stop: int,
) -> Floats:
    """The sum of the amounts in each entry, and then of the amounts times each number."""
    # Neighbouring rows often share an entry; four lanes keep their additions from queueing.
    lanes = np.zeros((entries, 4))
    products = np.zeros((len(numbers), min(_RUN, stop - start)))  # likewise, a lane for each row
    for first in range(start, stop, _RUN):
        last = min(first + _RUN, stop)
        run = amounts[first:last]
        for pack in range(len(keys)):
            own = keys[pack, first:last]
            if row_of_values[pack] < 0:
                for i in range(len(run)):
                    lanes[own[i], i & 3] += run[i]
            else:
                values = pack_values[row_of_values[pack], first:last]
                for i in range(len(run)):
                    lanes[own[i], i & 3] += run[i] * values[i]
        for j in range(len(numbers)):
            number, own_products = numbers[j, first:last], products[j]
            for i in range(len(run)):
                own_products[i] += run[i] * number[i]
    sums = np.zeros(entries + len(numbers))
    for j in range(len(numbers)):
        for product in products[j]:
            sums[entries + j] += product
    for entry in range(entries):
        sums[entry] = lanes[entry, 0] + lanes[entry, 1] + lanes[entry, 2] + lanes[entry, 3]
    return sums


@kernel
def _pair_sums(
    keys: Array,
    row_of_values: Array,
    pack_values: Floats,
    packs: Array,
    shifts: Array,
    weights: Floats,
    count: int,
    start: int,
    stop: int,
) -> Floats:
    """The lower triangle of Kᵀ diag(w) K for some packs, whose keys less `shifts` are its rows."""
    out, run = np.zeros((count, count)), np.empty(_RUN)
    for first in range(start, stop, _RUN):
        last = min(first + _RUN, stop)
        for a in range(len(packs)):
            for b in range(a + 1):
                given = weights[first:last]
                for i in range(len(given)):
                    run[i] = given[i]
                for row in (row_of_values[packs[a]], row_of_values[packs[b]]):
                    if row >= 0:
                        run[: len(given)] *= pack_values[row, first:last]
                rows, columns = keys[packs[a], first:last], keys[packs[b], first:last]
                up, left = shifts[a], shifts[b]
                for i in range(len(rows)):
                    out[rows[i] - up, columns[i] - left] += run[i]
    return out
