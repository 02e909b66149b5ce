"""Add up a chunk of replicates: for the chain before it is redone, and for a table after."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._influence.fine_rows import FineRows
from fastew._influence.rows import RecordRows, Rows
from fastew._kernels import methods
from fastew._kernels.arrays import readonly
from fastew._kernels.records import add_sums, spread
from fastew._kernels.stacks import sums_by
from fastew._kernels.tiles import whole
from fastew._sources.in_memory import MemorySource

# In sorted data, neighbours add to one sum and would queue. Small tables can afford lanes.
_LANES, _SMALL_TABLE = 4, 2048


class Passes(ABC):
    """The work on both sides of the chain, which solves a chunk of replicates at once."""

    @abstractmethod
    def read(self, replicate: int) -> Floats:
        """What the other two methods need of a replicate's weights."""

    @abstractmethod
    def chain_sums(self, held: Sequence[Floats]) -> list[Floats]:
        """The chain's sums, for each replicate that was read."""

    @abstractmethod
    def totals(
        self, held: Sequence[Floats], sums: Sequence[Floats], factors: Sequence[Floats]
    ) -> Floats:
        """The table's totals under the chain's new factors, as replicates × values × slots."""


def passes_over(rows: Rows, source: MemorySource, base_weights: Callable[[int], Array]) -> Passes:
    """The passes for records at hand. `base_weights` may come in any type of number."""
    if isinstance(rows, FineRows):
        return fine_passes(rows, lambda at: source.sums_under(rows.cells, base_weights(at)))
    assert isinstance(rows, RecordRows)
    cells = len(rows.chain.cells)
    if not rows.are_slots and methods.replicates_on_table(len(rows), cells * rows.slots):
        return _table_passes(rows, source, base_weights)
    return _RecordPasses(rows, source, base_weights)


def fine_passes(rows: FineRows, fine_sums: Callable[[int], Floats]) -> Passes:
    """The passes for fine cells, given their own sums in each replicate."""
    cells = rows.chain.cells
    of_chain = list(range(len(cells.sums)))
    return _CellPasses(fine_sums, rows.cell, rows.slot, len(cells), rows.slots, of_chain, None)


@dataclass(frozen=True, eq=False)
class _RecordPasses(Passes):
    """Each side is a pass over the records."""

    rows: RecordRows
    source: MemorySource
    base_weights: Callable[[int], Array]

    def read(self, replicate: int) -> Floats:
        return readonly(self.base_weights(replicate).astype(float, copy=False))

    def chain_sums(self, held: Sequence[Floats]) -> list[Floats]:
        return [self.source.sums_under(self.rows.chain.cells, base) for base in held]

    def totals(
        self, held: Sequence[Floats], sums: Sequence[Floats], factors: Sequence[Floats]
    ) -> Floats:
        rows = self.rows
        if not rows.are_slots:
            return np.array(list(map(rows.totals_under, held, factors)))
        found = np.empty((len(held), 1 + len(rows.values), len(rows)))
        for base, own, (weights, *others) in zip(held, factors, found, strict=True):
            spread(rows.cell, base, own, weights)
            for values, out in zip(rows.values, others, strict=True):
                np.multiply(weights, whole(values), out=out)
        return found


@dataclass(frozen=True, eq=False)
class _CellPasses(Passes):
    """One pass fills the sums of rows that each lie in one cell and one slot, for both sides.

    Attributes:
        fine_sums: Gives those of a replicate, as values × rows.
        cell: Each row's among so many `cells` of the chain, and likewise for `slot`.
        of_chain: Which of the values are the chain's.
        height: How many of the first values are the table's, or None for all.
    """

    fine_sums: Callable[[int], Floats]
    cell: Array
    slot: Array
    cells: int
    slots: int
    of_chain: list[int]
    height: int | None

    def read(self, replicate: int) -> Floats:
        return self.fine_sums(replicate)

    def chain_sums(self, held: Sequence[Floats]) -> list[Floats]:
        fine = np.array([each[self.of_chain] for each in held])
        return list(sums_by(fine, self.cell, self.cells))

    def totals(
        self, held: Sequence[Floats], sums: Sequence[Floats], factors: Sequence[Floats]
    ) -> Floats:
        fine = np.array([each[: self.height] for each in held])
        fine *= np.array(factors).take(self.cell, axis=1)[:, np.newaxis]
        return sums_by(fine, self.slot, self.slots)


def _table_passes(
    rows: RecordRows, source: MemorySource, base_weights: Callable[[int], Array]
) -> Passes:
    """The fine rows are all pairs of a cell and a slot."""
    cells, slots = rows.chain.cells, rows.slots
    size = len(cells) * slots
    keys = readonly((rows.cell * np.uint32(slots) + rows.slot).astype(np.uint32, copy=False))
    columns = [*map(whole, rows.values), *map(source.centred, cells.values)]
    values = readonly(np.array(columns, float).reshape(len(columns), len(rows)))
    centres = (0.0,) * (1 + len(columns))

    def fine_sums(replicate: int) -> Floats:
        lanes = np.zeros((_LANES if size <= _SMALL_TABLE else 1, size, len(centres)))
        add_sums(keys, readonly(base_weights(replicate)), values, centres, lanes)
        return lanes.sum(axis=0).T

    cell, slot = np.divmod(np.arange(size, dtype=np.uint32), np.uint32(slots))
    height = 1 + len(rows.values)
    of_chain = [0, *range(height, len(centres))]
    return _CellPasses(fine_sums, cell, slot, len(cells), slots, of_chain, height)
