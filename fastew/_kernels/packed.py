"""A model matrix of margins and numbers, stored so that a pass over many rows is quick.

Margins form packs, and a row has one key for each pack: its entry in the pack's joint table. So
X = K E, where K picks each row's entries, and the small matrix E gives each entry's levels. Eight
margins then cost a row two look-ups, in tables that stay in the cache. Numbers are read where they
lie, and the few rows that have more entries than that get them from patches.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import add_products, readonly
from fastew._kernels.exponential import exp
from fastew._kernels.gather import gather
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix, quadratic_forms
from fastew._kernels.packs import LARGEST_PACK, Margin, keys_of, packs_of
from fastew._kernels.partition import Partition
from fastew._kernels.records import add_looked_up
from fastew._kernels.sparse import times_table
from fastew._kernels.tiles import Vector, add_up, by_tile, tiled, whole

_LARGEST_EXPONENT = 300  # past which the factors of a product may overflow where it would not
_FEW_NUMBERS = 12  # too few to fill vectors across, so each pair of them is a dot product
_LONG_RUN = 1024  # rows that stay in the first cache while a kernel goes over them several times
_RUN = 256  # rows, each with a sum of its own, so that the compiler can add them side by side


class Number(NamedTuple):
    """A row has (its value − centre) / spread in this column. Those two are by group."""

    values: Floats
    column: int
    centre: Floats
    spread: Floats

    def standard(self, groups: Partition) -> Vector:
        return (tiled(self.values) - groups.times(self.centre)) / groups.times(self.spread)


class Patch(NamedTuple):
    """More entries for some `rows`, which rise. The `matrix` has a row for each of them."""

    rows: Array
    matrix: ModelMatrix

    def within(self, rows: slice) -> tuple[Array, ModelMatrix]:
        """Its rows among these, counted from their start, and the matrix of those."""
        first, last = np.searchsorted(self.rows, np.array([rows.start, rows.stop], self.rows.dtype))
        if last - first == len(self.rows):
            return self.rows - rows.start, self.matrix
        return self.rows[first:last] - rows.start, self.matrix.take(np.arange(first, last))


class PackedMatrix:
    """Each of the `groups` has so many `columns` of its own, one group after another.

    Attributes:
        width: The number of columns in all groups.
        keys: K, as each row's entry in each pack, of the shape (packs, rows).
        firsts: The first entry of each pack, and then the number of entries.
        levels: E, with a row for each entry.
        plain: The number of packs that have no values, which come first.
    """

    def __init__(
        self,
        margins: Sequence[Margin],
        columns: int,
        groups: Partition,
        numbers: Sequence[Number] = (),
        largest_pack: int = LARGEST_PACK,
    ) -> None:
        if groups.width > 1:  # each group has its own slope, which a key can look up
            margins = [*margins, *(_as_margin(number, groups) for number in numbers)]
            numbers = ()
        self.groups = groups
        self.rows = groups.rows
        self.columns = columns
        self.width = columns * groups.width
        self.numbers = [number._replace(values=readonly(number.values)) for number in numbers]
        self.patches: Sequence[Patch] = ()
        self.packs = packs_of(margins, groups.rows // groups.width, largest_pack)
        self.plain = sum(pack.values is None for pack in self.packs)
        self.firsts = groups.width * np.cumsum([0, *(pack.size for pack in self.packs)])
        self.keys = keys_of(self.packs, self.firsts, groups)
        self.levels = self._levels()

    def _levels(self) -> ModelMatrix:
        terms = max(len(pack.margins) for pack in self.packs)
        levels = np.full((terms, self.firsts[-1]), self.width, np.uint32)
        starts = self.columns * np.arange(self.groups.width)[:, np.newaxis]
        for pack, first, last in zip(self.packs, self.firsts, self.firsts[1:], strict=False):
            own = pack.levels()[:, np.newaxis]
            placed = np.where(own == self.columns, self.width, own + starts)
            levels[: len(own), first:last] = placed.reshape(len(own), -1)
        return ModelMatrix(levels, self.width)

    def patched(self, patches: Sequence[Patch]) -> "PackedMatrix":
        """The same matrix with these patches, in place of any others."""
        found = copy.copy(self)
        for name in ("unpacked", "by_entry"):
            vars(found).pop(name, None)
        found.patches = patches
        return found

    @property
    def terms(self) -> int:
        """About how many look-ups a row costs."""
        return len(self.packs) + len(self.numbers)

    @property
    def valued(self) -> Iterator[tuple[Array, Floats]]:
        """The keys and values of each pack that has values."""
        pairs = zip(self.keys, self.packs, strict=True)
        return ((keys, pack.values) for keys, pack in pairs if pack.values is not None)

    def times(self, coefficients: Floats) -> Vector:
        """X β."""
        table = self.levels.times(coefficients)

        def of_tile(rows: slice) -> Floats:
            out = np.empty(rows.stop - rows.start)
            _look_up(out, self.keys[: self.plain], rows.start, table, False, True)
            return self._with_rest(out, rows, table, coefficients)

        return by_tile(self.rows, of_tile)

    def exp_times(self, coefficients: Floats, scales: Floats) -> Vector:
        """exp(X β), times each group's scale. Plain margins only multiply their tables' entries."""
        table = self.levels.times(coefficients)
        if not self.plain or np.abs(table).max() * len(self.packs) > _LARGEST_EXPONENT:
            return self.groups.times(scales) * by_tile(self.rows, _exp, self.times(coefficients))
        with np.errstate(all="ignore"):
            factors = np.exp(table)
            factors[: self.firsts[1]] *= scales.repeat(self.packs[0].size)
        has_slopes = any(coefficients[number.column] for number in self.numbers)
        has_rest = has_slopes or self.patches or self.plain < len(self.packs)

        def of_tile(rows: slice) -> Floats:
            out = np.zeros(rows.stop - rows.start) if has_rest else np.empty(rows.stop - rows.start)
            if has_rest:
                out = exp(self._with_rest(out, rows, table, coefficients))
            keys = self.keys[: self.plain]
            _look_up(out, keys, rows.start, factors, True, not has_rest)
            return out

        return by_tile(self.rows, of_tile)

    def _with_rest(self, out: Floats, rows: slice, table: Floats, coefficients: Floats) -> Floats:
        """Add the part of X β that is not from plain margins."""
        for keys, values in self.valued:
            add_looked_up(keys[rows], readonly(table), readonly(values[rows]), out)
        for values, column, centre, spread in self.numbers:
            _add_scaled(out, values[rows], centre[0], coefficients[column] / spread[0])
        for patch in self.patches:
            at, matrix = patch.within(rows)
            out[at] += matrix.times(coefficients)
        return out

    def totals(self, amounts: Vector) -> Floats:
        """Xᵀ a."""
        entries = int(self.firsts[-1])
        others = self.width if self.numbers or self.patches else 0
        sums = add_up(self.rows, 2 * entries + others, partial(self._add, entries), amounts)
        totals = self.levels.totals(sums[:entries] + sums[entries : 2 * entries])
        return totals + sums[2 * entries :] if others else totals

    def _add(self, entries: int, sums: Floats, rows: slice, amounts: Array) -> None:
        """The `sums` are by entry, twice over, and then by column."""
        amounts = readonly(np.asarray(amounts, float))
        add_by_keys(amounts, self.keys[: self.plain], rows.start, sums[: 2 * entries])
        for keys, values in self.valued:
            scaled = readonly(amounts * values[rows])
            add_by_keys(scaled, keys[np.newaxis], rows.start, sums[: 2 * entries])
        by_column = sums[2 * entries :]
        for values, column, centre, spread in self.numbers:
            by_column[column] += _centred_dot(amounts, values[rows], centre[0]) / spread[0]
        for patch in self.patches:
            at, matrix = patch.within(rows)
            by_column += matrix.totals(amounts[at])

    def standardised(self, rows: Array | slice) -> Floats:
        """The numbers' columns in some rows, as numbers × rows."""
        found = np.empty((len(self.numbers), len(self.numbers[0].values[rows])))
        for row, (values, _, centre, spread) in zip(found, self.numbers, strict=True):
            np.subtract(values[rows], centre[0], out=row)
            row *= 1 / spread[0]
        return found

    def add_number_products(self, out: Floats, rows: slice, weights: Floats) -> Floats:
        """Add the lower triangle of Σ w z zᵀ for some rows' numbers z, and return each w z."""
        scaled, weights = np.empty((len(self.numbers), len(weights))), readonly(weights)
        for row, (values, _, centre, spread) in zip(scaled, self.numbers, strict=True):
            _set_scaled(row, values[rows], centre[0], 1 / spread[0], weights)
        scaled = readonly(scaled)
        if len(scaled) > _FEW_NUMBERS:
            add_products(out, scaled, self.standardised(rows))
            return scaled
        for a, row in enumerate(scaled):
            for b, (values, _, centre, spread) in enumerate(self.numbers[: a + 1]):
                out[a, b] += _centred_dot(row, values[rows], centre[0]) / spread[0]
        return scaled

    def take(self, rows: Array, *, by_entry: bool = False) -> ModelMatrix:
        """Some rows, with a term for each margin and each number.

        With `by_entry` there is a term for each pack instead, and `entry_levels` completes it.
        """
        start = int(self.firsts[-1]) if by_entry else 0
        columns: list[Array] = []
        values: list[Floats | None] = []
        for pack, keys in zip(self.packs, self.keys, strict=True):
            own = keys.take(rows).astype(np.uint32)
            terms = self.levels.columns[: len(pack.margins)]
            columns += [own] if by_entry else [gather(levels, own) for levels in terms]
            scale = None if pack.values is None else pack.values[rows]
            values += [scale] * (len(columns) - len(values))
        if self.numbers:
            columns += [np.full(len(rows), start + each.column, np.uint32) for each in self.numbers]
            values += list(self.standardised(rows))
        for patch in self.patches:
            at = np.minimum(np.searchsorted(patch.rows, rows), len(patch.rows) - 1)
            part = patch.matrix.take(at)
            placed = np.where(patch.rows[at] == rows, part.columns, np.uint32(self.width))
            columns += list(placed + np.uint32(start))
            values += list(part.nonzeros)
        if all(each is None for each in values):
            return ModelMatrix(np.array(columns), start + self.width)
        ones = np.ones(len(rows))
        filled = np.array([ones if each is None else each for each in values])
        return ModelMatrix(np.array(columns), start + self.width, filled)

    def quadratic(self, middles: Floats) -> Vector:
        """xᵀ S x for each row x, given each group's symmetric S, one below another."""
        levels = self.entry_levels
        by_entry = self.groups.width == 1 and levels.shape[0] ** 2 < self.rows * self.terms
        if by_entry:
            middles = times_table(levels, times_table(levels, middles).T.copy())
        padded = np.pad(middles, (0, 1))
        height, width = middles.shape
        across = np.append(np.arange(height) % width, width).astype(np.uint32)

        def of_tile(rows: slice) -> Floats:
            own = self.take(np.arange(rows.start, rows.stop), by_entry=by_entry)
            right = own.columns if height == width else gather(across, own.columns.ravel())
            return quadratic_forms(
                own.columns, right.reshape(own.columns.shape), own.values, padded
            )

        return by_tile(self.rows, of_tile)

    @cached_property
    def entry_levels(self) -> ModelMatrix:
        """E, and below it a row for each column, which stands for that column itself."""
        own = np.full((len(self.levels.columns), self.width), self.width, np.uint32)
        own[0] = np.arange(self.width)
        return ModelMatrix(np.hstack([self.levels.columns, own]), self.width)

    @cached_property
    def unpacked(self) -> ModelMatrix:
        return self.take(np.arange(self.rows))

    @cached_property
    def by_entry(self) -> ModelMatrix:
        return self.take(np.arange(self.rows), by_entry=True)

    def to_sparse(self) -> Any:
        return self.take(np.arange(self.rows)).to_sparse()


def _exp(_: slice, x: Floats) -> Floats:
    return exp(x)


def _as_margin(number: Number, groups: Partition) -> Margin:
    values = whole(number.standard(groups))
    return Margin(np.zeros(groups.rows, np.int8), np.array([number.column]), 0, values)


@kernel
def _look_up(
    out: Floats, keys: Array, start: int, table: Floats, multiplies: bool, is_fresh: bool
) -> None:
    """Add each row's entries of the table to `out`, or multiply it by them, or just set it so."""
    for first in range(0, len(out), _LONG_RUN):
        run = out[first : first + _LONG_RUN]
        if is_fresh:
            run[:] = 1.0 if multiplies else 0.0
        for pack in range(0, len(keys) - 1, 2):
            left, right = keys[pack, start + first :], keys[pack + 1, start + first :]
            if multiplies:
                for i in range(len(run)):
                    run[i] *= table[left[i]] * table[right[i]]
            else:
                for i in range(len(run)):
                    run[i] += table[left[i]] + table[right[i]]
        if len(keys) % 2:
            last = keys[len(keys) - 1, start + first :]
            if multiplies:
                for i in range(len(run)):
                    run[i] *= table[last[i]]
            else:
                for i in range(len(run)):
                    run[i] += table[last[i]]


@kernel
def add_by_keys(amounts: Floats, keys: Array, start: int, sums: Floats) -> None:
    """Add each row's amount to its entries, in the two halves of `sums` by turns.

    In sorted data neighbours share an entry, and additions to one sum would queue.
    """
    even, odd = sums[: len(sums) // 2], sums[len(sums) // 2 :]
    for pack in range(len(keys)):
        own = keys[pack, start : start + len(amounts)]
        for pair in range(len(amounts) // 2):
            even[own[2 * pair]] += amounts[2 * pair]
            odd[own[2 * pair + 1]] += amounts[2 * pair + 1]
        if len(amounts) % 2:
            even[own[-1]] += amounts[-1]


@kernel
def _add_scaled(out: Floats, values: Floats, centre: float, slope: float) -> None:
    for i in range(len(out)):
        out[i] += (values[i] - centre) * slope


@kernel
def _set_scaled(out: Floats, values: Floats, centre: float, slope: float, weights: Floats) -> None:
    for i in range(len(out)):
        out[i] = (values[i] - centre) * slope * weights[i]


@kernel
def _centred_dot(amounts: Floats, values: Floats, centre: float) -> float:
    lanes = np.zeros(min(_RUN, len(amounts)))
    for first in range(0, len(amounts), _RUN):
        left, right = amounts[first : first + _RUN], values[first : first + _RUN]
        for i in range(len(left)):
            lanes[i] += left[i] * (right[i] - centre)
    total = 0.0
    for lane in lanes:
        total += lane
    return total
