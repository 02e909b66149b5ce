"""The value of each kind of aggregate in each domain, and its slopes in the weights and values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.partition import Partition, sum_by
from fastew._kernels.quantiles import Bands, sums_below
from fastew._kernels.tiles import Vector, looked_up, tiled, whole


class Aggregate(NamedTuple):
    """One aggregate in each of some groups.

    Attributes:
        values: By group.
        slopes: Gives, for each slot, the slope of its group's value in its weight, and the slope
            in its number for each unit of its weight.
    """

    values: Floats
    slopes: Callable[[], tuple[Vector, Vector]]


@dataclass(frozen=True, eq=False)
class Numbers:
    """The weighted numbers of some groups.

    Attributes:
        x: Each slot's number, or 0 if it has none.
        weights: Its weight, or 0 if it does not count.
        group: Its group, or `count` if it is in none.
        count: The number of groups.
        has_all: Whether there is one group, which has every slot that has weight.
        order: Gives the slots in the order of their numbers.
        ess: Gives each group's effective size if a kernel is to span enough records, or else None.
    """

    x: Floats
    weights: Floats
    group: Array
    count: int
    has_all: bool
    order: Callable[[], Array]
    ess: Callable[[], Floats | None]

    def sums(self, by_slot: Vector) -> Floats:
        if self.has_all:
            return Partition(len(self.x)).totals(by_slot)
        return sum_by(self.group, by_slot, self.count + 1)[:-1]

    def of_slots(self, by_group: Floats) -> Vector:
        """Each slot's entry, with 0 for one that is no number."""
        known = np.where(np.isfinite(by_group), by_group, 0.0)
        return known[0] if self.has_all else looked_up(np.append(known, 0.0), self.group)

    def less(self, by_group: Floats) -> Vector:
        """Each slot's number, less its group's entry."""
        return tiled(self.x) - self.of_slots(by_group)

    @cached_property
    def sizes(self) -> Floats:
        """NaN for a group with no weight."""
        found = self.sums(self.weights)
        return np.where(found == 0, np.nan, found)

    @cached_property
    def means(self) -> Floats:
        return self.sums(tiled(self.weights) * self.x) / self.sizes

    def kernel(self, distances: Vector, least_size: Floats) -> Floats:
        """A normal density at each slot's distance, with the bandwidth of R's convey: sd / N^0.2.

        N is the group's weight, or its `least_size` where the weights are only relative.
        """
        deviations = self.less(self.means)
        spread = np.sqrt(self.sums(self.weights * deviations * deviations) / self.sizes)
        widths = spread / np.maximum(self.sizes, least_size) ** 0.2
        if (ess := self.ess()) is not None:
            widths = np.maximum(widths, 2 * spread / np.sqrt(ess))
        reciprocals = self.of_slots(1 / widths)
        scaled = tiled(distances) * reciprocals
        return whole(np.exp(-0.5 * scaled * scaled) * (reciprocals / np.sqrt(2 * np.pi)))


def total(numbers: Numbers) -> Aggregate:
    return Aggregate(numbers.sums(numbers.weights * numbers.x), lambda: (numbers.x, 1.0))


def mean(numbers: Numbers) -> Aggregate:
    def slopes() -> tuple[Vector, Vector]:
        reciprocals = numbers.of_slots(1 / numbers.sizes)
        return numbers.less(numbers.means) * reciprocals, reciprocals

    return Aggregate(numbers.means, slopes)


def quantile(numbers: Numbers, share: float, records: Callable[[], Floats]) -> Aggregate:
    """The smallest number with that share of the weight at or below it."""
    group = np.where(numbers.weights > 0, numbers.group, np.uint32(numbers.count))
    ends = numbers.x.min(), numbers.x.max()
    bands = Bands(numbers.x, numbers.weights, group, numbers.count, ends)
    (values,) = bands.inverse(np.full((1, numbers.count), share))

    def slopes() -> tuple[Vector, Vector]:
        distances = numbers.less(values)
        kernel = numbers.kernel(distances, records())
        reciprocals = numbers.of_slots(1 / numbers.sums(tiled(kernel) * numbers.weights))
        return (share - (distances <= 0)) * reciprocals, kernel * reciprocals

    return Aggregate(values, slopes)


def gini(numbers: Numbers) -> Aggregate:
    """2 Σ w x W / (N Y) − 1, where W is the weight below a record with half of its own."""
    x = readonly(numbers.x)
    ranks, below = sums_below(
        numbers.order(), numbers.group, numbers.weights, x, numbers.count + 1
    ).T
    amounts = tiled(numbers.weights) * numbers.x
    totals = numbers.sums(amounts)
    scales = 2 / (numbers.sizes * np.where(totals == 0, np.nan, totals))
    ratios = scales * numbers.sums(amounts * ranks)

    def slopes() -> tuple[Vector, Vector]:
        scale = numbers.of_slots(scales)
        by_number = scale * tiled(ranks) - numbers.of_slots(ratios / totals)
        above = numbers.of_slots(totals) - tiled(below)
        by_weight = numbers.x * by_number + scale * above - numbers.of_slots(ratios / numbers.sizes)
        return by_weight, by_number

    return Aggregate(ratios - 1, slopes)
