"""The rows x of a calibration, and their products: a person's own, or a household's mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels import methods
from fastew._kernels.arrays import readonly
from fastew._kernels.batch_system import BatchSystem
from fastew._kernels.exponential import exp
from fastew._kernels.gram import gram, gram_of_sums
from fastew._kernels.groups import counting_sort
from fastew._kernels.partition import Partition, Selection
from fastew._kernels.tiles import Vector, as_array
from fastew._steps.calibrate.constraints import Constraints


class PersonRows:
    """X, with a row for each cell. Multipliers and totals are groups × columns."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self.matrix = constraints.matrix
        self.groups = constraints.groups

    def times(self, multipliers: Floats) -> Vector:
        """η = X λ."""
        return self.matrix.times(self.constraints.for_skipped(multipliers).ravel())

    def exp_times(self, multipliers: Floats, scales: Floats) -> Vector:
        """exp(η), times each group's scale."""
        return self.matrix.exp_times(self.constraints.for_skipped(multipliers).ravel(), scales)

    def totals(self, weights: Vector) -> Floats:
        """Xᵀ w."""
        return self.constraints.shared_out(
            self.matrix.totals(weights).reshape(self.groups.width, -1)
        )

    def system(
        self,
        weights: Vector,
        softness: Floats,
        ridge: Floats | None = None,
        *,
        is_rough: bool = False,
        known: Floats | None = None,
    ) -> BatchSystem:
        """Xᵀ diag(w) X, with what soft targets add to its diagonal, factored.

        A rough one may come from a draw of the rows, where that saves much. A product that is
        `known` is not worked out again.
        """
        product = self._gram(weights, is_rough) if known is None else known
        found, updates = self.constraints.shared_out_gram(product)
        return BatchSystem(found, softness, ridge, updates)

    def _gram(self, weights: Vector, is_rough: bool) -> Any:
        return gram(self.matrix, weights)


@dataclass(frozen=True, eq=False)
class Households(Partition):
    """The household of each cell. The last is for the cells that have no weight."""

    def in_order(self) -> tuple[Array, Array]:
        """The cells of household h are `members[starts[h] : starts[h + 1]]`. The last has none."""
        members, starts = counting_sort(readonly(self.classes), self.width)
        starts[-1] = starts[-2]
        return members, starts

    def varying(self, by_cell: Array) -> int:
        """The number of households whose cells differ in this."""
        return int((self.highest(by_cell) != self.lowest(by_cell))[:-1].sum())

    def _repeated(self, copies: int) -> "Households":
        """Each copy has households of its own, and all share the last."""
        count = self.width - 1
        firsts = np.arange(copies, dtype=np.uint32) * np.uint32(count)
        numbers = np.add.outer(firsts, self.classes)
        numbers[:, self.classes == count] = copies * count
        return Households(numbers.size, copies * count + 1, numbers.ravel())

    def picked(self, chosen: Selection) -> "Households":
        if chosen.copies:
            return self._repeated(chosen.copies)
        own = self.classes[chosen.rows]
        keys = chosen.partition.classes.astype(np.int64) * self.width + own
        none = np.iinfo(np.int64).max
        distinct, numbers = np.unique(
            np.where(own < self.width - 1, keys, none), return_inverse=True
        )
        return Households(len(own), int((distinct < none).sum()) + 1, numbers.astype(np.uint32))


class HouseholdRows(PersonRows):
    """Each cell has the mean of its household's rows, under the `incoming` weights.

    The weights of a household's members keep their proportions, so their own rows give its totals.
    """

    def __init__(self, constraints: Constraints, households: Households, incoming: Vector) -> None:
        super().__init__(constraints)
        self._households = households
        self._incoming = incoming
        sizes = households.totals(incoming)
        self.reciprocals = np.divide(1, sizes, out=sizes, where=sizes != 0)

    def _means(self, multipliers: Floats) -> Floats:
        found = self._households.totals(self._incoming * super().times(multipliers))
        found *= self.reciprocals
        return found

    def times(self, multipliers: Floats) -> Vector:
        return self._households.look_up(self._means(multipliers))

    def exp_times(self, multipliers: Floats, scales: Floats) -> Vector:
        return self._households.look_up(exp(self._means(multipliers))) * self.groups.times(scales)

    def _gram(self, weights: Vector, is_rough: bool) -> Any:
        scaled = self._households.totals(weights)
        scaled *= self.reciprocals
        scaled *= self.reciprocals
        incoming = as_array(self._incoming, self.matrix.rows)
        if is_rough and self._draw:
            drawn, members, starts, counts_for = self._draw
            return gram_of_sums(self.matrix, members, starts, incoming, scaled[drawn] * counts_for)
        return gram_of_sums(self.matrix, *self._households.in_order(), incoming, scaled)

    @cached_property
    def _draw(self) -> tuple[Array, Array, Array, Floats] | None:
        """Some households, their members and starts, and how many households each counts for.

        A household's chance goes with its weight and with the rarity of its members' levels, so
        that neither the order of the rows nor a rare level can mislead.
        """
        households, matrix = self._households, self.matrix
        wanted = methods.households_to_draw(households.width, matrix.width)
        if not wanted or matrix.plain < len(matrix.packs):
            return None
        sizes = np.abs(matrix.totals(self._incoming))
        is_level = self.constraints.counts_persons.ravel() & (sizes > 0)
        rarity = matrix.times(is_level / np.where(is_level, sizes, 1.0))
        chances = np.abs(households.totals(self._incoming * rarity))
        chances *= wanted / max(is_level.sum(), 1)
        np.clip(chances, wanted / households.width / 4, 1.0, out=chances)
        drawn = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
        members, starts = households.in_order()
        lengths = (starts[drawn + 1] - starts[drawn]).astype(np.int64)
        ends = np.append(0, lengths.cumsum())
        places = np.arange(ends[-1]) + np.repeat(starts[drawn] - ends[:-1], lengths)
        return drawn, members[places], ends, 1 / chances[drawn]
