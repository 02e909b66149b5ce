"""Iterative proportional fitting on packed margins.

Raking a pack's joint table is the same as raking the rows to each of its margins in turn, in one
pass instead of many. With one or two packs, the table of sums by both keys stands in for the rows.
"""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels import methods
from fastew._kernels.gram import PairTables, gram_of_table
from fastew._kernels.jit import kernel
from fastew._kernels.packed import PackedMatrix
from fastew._kernels.tiles import Vector, add_up


class Sweeper:
    """Rakes some weights to the `targets` of a matrix's plain margins.

    Attributes:
        factors: What each level's weights have been multiplied by so far.
        is_table: Whether a table stands in for the rows.
    """

    def __init__(self, matrix: PackedMatrix, weights: Vector, targets: Floats) -> None:
        self._matrix = matrix
        self._targets = targets
        self.factors = np.ones(matrix.width)
        self._firsts = matrix.firsts[: matrix.plain + 1]
        self._ratios = np.ones(self._firsts[-1])
        tables = PairTables(matrix, [(0, matrix.plain - 1)])
        self.is_table = matrix.plain <= 2 and methods.sweeps_on_table(matrix.rows, tables.size)
        if self.is_table:
            self._weights = add_up(matrix.rows, tables.size, tables.add, weights)
        else:
            self._weights = np.array(weights, float)

    def totals(self) -> Floats:
        """Each level's total after the sweeps so far, from the table."""
        matrix, sums = self._matrix, np.zeros(len(self._ratios))
        for pack in range(matrix.plain):
            _sum_table(self._weights, self._firsts, matrix.groups.width, pack, self._ratios, sums)
        return matrix.levels.totals(sums * self._ratios)

    def gram(self, scales: Floats) -> Floats | None:
        """Likewise the Gram matrix, with each group's weights scaled, if the table gives it."""
        matrix = self._matrix
        if matrix.plain < 2:
            return None
        ratios = np.split(self._ratios, self._firsts[1:2])
        down, across = (each.reshape(len(scales), -1) for each in ratios)
        table = self._weights.reshape(*down.shape, -1) * across[:, np.newaxis]
        table *= (down * scales[:, np.newaxis])[:, :, np.newaxis]
        return gram_of_table(matrix, table.ravel())

    def sweep(self, tolerance: float, most: int) -> tuple[int, Floats]:
        """Scale to each margin in turn, until no ratio is `tolerance` from 1.

        Returns the sweeps used, and each group's largest change in the last of them.
        """
        matrix = self._matrix
        changes = np.zeros(matrix.groups.width)
        sweeps = _sweep(
            self._weights,
            matrix.keys[: 0 if self.is_table else matrix.plain],
            self._firsts,
            matrix.levels.columns,
            self._targets,
            (self.factors, self._ratios, changes),
            tolerance,
            most,
        )
        return sweeps, changes


@kernel
def _sweep(
    weights: Floats,
    keys: Array,
    firsts: Array,
    levels: Array,
    targets: Floats,
    state: tuple[Floats, Floats, Floats],
    tolerance: float,
    most: int,
) -> int:
    """With no `keys`, the `weights` are a table, and each entry has its factor so far in `ratios`.

    Rows are scaled in place, one pack late, so that the same pass can sum the next pack.
    """
    factors, ratios, changes = state
    packs, sweeps = len(firsts) - 1, 0
    sums, totals = np.zeros(2 * firsts[-1]), np.zeros(len(targets) + 1)
    while sweeps < most and (sweeps == 0 or changes.max() > tolerance):
        sweeps += 1
        changes[:] = 0.0
        for pack in range(packs):
            first, last = firsts[pack], firsts[pack + 1]
            if len(keys):
                _scale_and_sum(
                    weights, keys[pack - 1 if pack else packs - 1], ratios, keys[pack], sums
                )
                for entry in range(first, last):
                    sums[entry] += sums[firsts[-1] + entry]
                    ratios[entry] = 1.0
            else:
                _sum_table(weights, firsts, len(changes), pack, ratios, sums)
            for level_of in levels:
                own = level_of[first:last]
                _rake(sums[first:last], ratios[first:last], own, targets, totals, factors, changes)
            sums[first:last] = 0.0
            sums[firsts[-1] + first : firsts[-1] + last] = 0.0
    return sweeps


@kernel
def _scale_and_sum(weights: Floats, by: Array, ratios: Floats, into: Array, sums: Floats) -> None:
    # Neighbouring rows often share an entry, so they add to the two halves of `sums` by turns.
    half = np.uint64(len(sums) // 2)
    for s in range(len(weights)):
        weight = weights[s] * ratios[by[s]]
        weights[s] = weight
        sums[np.uint64(into[s]) + np.uint64(s & 1) * half] += weight


@kernel
def _sum_table(
    table: Floats, firsts: Array, groups: int, pack: int, ratios: Floats, sums: Floats
) -> None:
    """The table's sums by one pack's entries, under the other's ratios."""
    if len(firsts) == 2:
        for entry in range(len(table)):
            sums[entry] = table[entry]
        return
    height, width = firsts[1] // groups, (firsts[2] - firsts[1]) // groups
    for entry in range(firsts[1]):
        row, start = table[entry * width : (entry + 1) * width], firsts[1] + entry // height * width
        if pack:
            out, ratio = sums[start : start + width], ratios[entry]
            for j in range(width):
                out[j] += ratio * row[j]
        else:
            other = ratios[start : start + width]
            a = b = c = d = 0.0  # four sums, so that additions need not wait for each other
            for quarter in range(width // 4):
                j = 4 * quarter
                a += row[j] * other[j]
                b += row[j + 1] * other[j + 1]
                c += row[j + 2] * other[j + 2]
                d += row[j + 3] * other[j + 3]
            for j in range(width - width % 4, width):
                a += row[j] * other[j]
            sums[entry] = (a + b) + (c + d)


@kernel
def _rake(
    sums: Floats,
    ratios: Floats,
    level_of: Array,
    targets: Floats,
    totals: Floats,
    factors: Floats,
    changes: Floats,
) -> None:
    """Scale the `ratios` of a pack's entries to one margin. `totals` is scratch, and stays 0."""
    none = len(targets)
    lowest, highest = none, -1
    for entry in range(len(sums)):
        level = int(level_of[entry])
        totals[level] += sums[entry] * ratios[entry]
        lowest, highest = min(lowest, level), max(highest, level if level < none else -1)
    columns = none // len(changes)
    for level in range(lowest, highest + 1):
        # A level with no weight is left alone, as are other margins' levels in between.
        totals[level] = targets[level] / totals[level] if totals[level] != 0.0 else 1.0
        factors[level] *= totals[level]
        change = abs(totals[level] - 1.0)
        if change > changes[level // columns]:
            changes[level // columns] = change
    totals[none] = 1.0
    for entry in range(len(sums)):
        ratios[entry] *= totals[level_of[entry]]
    totals[lowest : highest + 1] = 0.0
    totals[none] = 0.0
