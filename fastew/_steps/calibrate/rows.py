"""The rows x of a calibration, and their products: a person's own, or a household's mean."""

from functools import cached_property, reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import sum_by
from fastew._kernels import households as kernels
from fastew._kernels.packed import DENSE_ENTRIES
from fastew._kernels.system import System, with_diagonal
from fastew._kernels.threads import in_parallel, parts
from fastew._steps.calibrate.constraints import Constraints

_SMALLEST_PART = 1 << 15


class PersonRows:
    """X, with a row for each cell. `softness` is what soft targets add to each diagonal entry."""

    def __init__(self, constraints: Constraints, softness: Floats | None = None) -> None:
        self.constraints, self.matrix, self._softness = constraints, constraints.matrix, softness

    def times(self, multipliers: Floats, out: Floats | None = None) -> Floats:
        """η = X λ."""
        return self.matrix.times(self.constraints.for_skipped(multipliers), out)

    def totals(self, weights: Floats) -> Floats:
        """Xᵀ w."""
        return self.constraints.shared_out(self.matrix.totals(weights))

    def system(self, weights: Floats, ridge: Floats | None = None) -> System:
        """Xᵀ diag(w) X, factored."""
        gram = self.constraints.shared_out_gram(self._gram(weights))
        return System(with_diagonal(gram, self._softness), ridge)

    def _gram(self, weights: Floats) -> Any:
        return self.matrix.gram(weights)


class Households(NamedTuple):
    """The cells of household h are `members[starts[h] : starts[h + 1]]`."""

    of_cell: Array
    members: Array
    starts: Array

    @classmethod
    def of(cls, numbers: Array, count: int) -> "Households":
        numbers = numbers.astype(np.uint32)
        return cls(numbers, *kernels.members_in_order(numbers, count))

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def sums(self, amounts: Floats) -> Floats:
        return sum_by(self.of_cell, amounts, self.size)

    def of_first_member(self, by_cell: Array) -> Array:
        """For each cell, the value in the first cell of its household."""
        return by_cell[self.members[self.starts[:-1]]][self.of_cell]

    def varying(self, by_cell: Array) -> int:
        """The number of households whose cells differ in this."""
        return len(np.unique(self.of_cell[by_cell != self.of_first_member(by_cell)]))


class HouseholdRows(PersonRows):
    """Each cell has the mean of its household's rows, under the `incoming` weights.

    The weights of a household's members keep their proportions, so their own rows give its totals.
    """

    def __init__(
        self,
        constraints: Constraints,
        softness: Floats | None,
        households: Households,
        incoming: Floats,
    ) -> None:
        super().__init__(constraints, softness)
        self._households, sizes = households, households.sums(incoming)
        self._shares = incoming / np.where(sizes == 0, np.inf, sizes)[households.of_cell]
        self._parts = parts(households.size, smallest=_SMALLEST_PART)

    def times(self, multipliers: Floats, out: Floats | None = None) -> Floats:
        eta = super().times(multipliers, out)
        kernels.share(eta, self._shares, self._households.of_cell, self._households.size)
        return eta

    @cached_property
    def _means(self) -> list[tuple[Floats, Array, Array]]:
        """For each part of the households, their rows in SciPy's compressed form."""
        own, (_, members, starts) = self.matrix.unpacked, self._households
        return in_parallel(
            lambda at: kernels.mean_rows(
                own.columns,
                own.values,
                own.width,
                self._shares,
                members,
                starts[at.start : at.stop + 1],
            ),
            self._parts,
        )

    def _gram(self, weights: Floats) -> Any:
        totals, width = self._households.sums(weights), self.matrix.width

        def of_part(part: tuple[slice, tuple[Floats, Array, Array]]) -> Any:
            at, means = part
            if width <= DENSE_ENTRIES:
                return kernels.gram(*means, totals[at], width)
            from scipy import sparse

            rows = sparse.csr_array(means, (at.stop - at.start, width))
            return (rows.T * totals[at]).tocsr() @ rows

        return reduce(iadd, in_parallel(of_part, list(zip(self._parts, self._means, strict=True))))
