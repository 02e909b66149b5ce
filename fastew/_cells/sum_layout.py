"""Where each of a cell's sums stands in the row that a collapse fills."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats


@dataclass(frozen=True)
class SumLayout:
    """The lower triangle of Σ d v vᵀ comes first. With base weights, that of Σ d² v vᵀ follows,
    and then the number of records and the smallest and largest d.
    """

    values: int
    weighted: bool

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of v vᵀ, in the order of their sums."""
        return [(a, b) for a in range(self.values + 1) for b in range(a + 1)]

    @property
    def count(self) -> int:
        """Where the number of records stands. Without base weights, Σd is that number."""
        return 2 * len(self.pairs) if self.weighted else 0

    @property
    def smallest(self) -> int:
        return self.count + 1

    @property
    def largest(self) -> int:
        return self.count + 2

    @property
    def width(self) -> int:
        return self.largest + 1 if self.weighted else len(self.pairs)

    def empty(self, slots: int) -> Floats:
        """A table with a row for each slot, ready to add records to."""
        table = np.zeros((slots, self.width))
        if self.weighted:
            table[:, self.smallest], table[:, self.largest] = np.inf, -np.inf
        return table

    def merge(self, table: Floats, other: Floats) -> Floats:
        """Add the sums of other records into `table`."""
        added = slice(self.smallest if self.weighted else None)
        table[:, added] += other[:, added]
        if self.weighted:
            for end, at in ((np.minimum, self.smallest), (np.maximum, self.largest)):
                end(table[:, at], other[:, at], out=table[:, at])
        return table

    def unpack(self, sums: Floats) -> dict[str, Array]:
        """The fields of `Cells`, from a table with a column for each cell."""
        require_finite_sums(sums)
        position = np.zeros((self.values + 1,) * 2, np.intp)
        for at, (a, b) in enumerate(self.pairs):
            position[a, b] = position[b, a] = at
        moments, ones = sums[position], np.broadcast_to(1.0, sums.shape[1])
        return {
            "rows": sums[self.count].astype(np.int64),
            "weighted_moments": moments,
            "squared_moments": sums[position + len(self.pairs)] if self.weighted else moments,
            "min_base_weight": sums[self.smallest] if self.weighted else ones,
            "max_base_weight": sums[self.largest] if self.weighted else ones,
        }


def require_finite_sums(sums: Floats | np.float64) -> None:
    if not np.isfinite(sums.sum()):
        raise InputError("Values or weights are too large to square. Express them in larger units.")
