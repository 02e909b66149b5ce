"""The value of each kind of aggregate in each domain, and its slopes in the weights and values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.gather import gather
from fastew._kernels.partition import sum_by
from fastew._kernels.quantiles import cumulate_by_group, first_reaching

_TIE = 1e-12  # keeps rounding from passing over a share that is reached exactly


class Aggregate(NamedTuple):
    """One aggregate in each of some groups.

    Attributes:
        values: By group.
        slopes: Gives, for each slot, the slope of its group's value in its weight, and the slope
            in its number for each unit of its weight.
    """

    values: Floats
    slopes: Callable[[], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Numbers:
    """The weighted numbers of some groups.

    Attributes:
        x: Each slot's number, or 0 if it has none.
        weights: Its weight, or 0 if it does not count.
        group: Its group, or `count` if it is in none.
        count: The number of groups.
        order: Gives the slots in the order of their numbers.
        ess: Gives each group's effective size if a kernel is to span enough records, or else None.
    """

    x: Floats
    weights: Floats
    group: Array
    count: int
    order: Callable[[], Array]
    ess: Callable[[], Floats | None]

    def sums(self, by_slot: Floats) -> Floats:
        return sum_by(self.group, by_slot, self.count + 1)[:-1]

    def of_slots(self, by_group: Floats) -> Floats:
        return gather(np.nan_to_num(np.append(by_group, 0.0), posinf=0, neginf=0), self.group)

    @cached_property
    def sizes(self) -> Floats:
        """NaN for a group with no weight."""
        found = self.sums(self.weights)
        return np.where(found == 0, np.nan, found)

    @cached_property
    def means(self) -> Floats:
        return self.sums(self.weights * self.x) / self.sizes

    @cached_property
    def starts(self) -> Array:
        return np.append(0, np.bincount(self.group, minlength=self.count + 1).cumsum())

    def running(self, amounts: Floats) -> tuple[Array, Floats]:
        """The slots by group and then by number, and each group's running total of the amounts."""
        return cumulate_by_group(self.order(), self.group, amounts, self.starts)

    def kernel(self, distances: Floats, least_size: Floats) -> Floats:
        """A normal density at each slot's distance, with the bandwidth of R's convey: sd / N^0.2.

        N is the group's weight, or its `least_size` where the weights are only relative.
        """
        deviations = self.x - self.of_slots(self.means)
        spread = np.sqrt(self.sums(self.weights * deviations**2) / self.sizes)
        widths = spread / np.maximum(self.sizes, least_size) ** 0.2
        if (ess := self.ess()) is not None:
            widths = np.maximum(widths, 2 * spread / np.sqrt(ess))
        reciprocals = self.of_slots(1 / widths)
        return np.exp(-0.5 * (distances * reciprocals) ** 2) * (reciprocals / np.sqrt(2 * np.pi))


def total(numbers: Numbers) -> Aggregate:
    return Aggregate(numbers.sums(numbers.weights * numbers.x), lambda: (numbers.x, 1.0))


def mean(numbers: Numbers) -> Aggregate:
    def slopes() -> tuple[Floats, Floats]:
        reciprocals = numbers.of_slots(1 / numbers.sizes)
        return (numbers.x - numbers.of_slots(numbers.means)) * reciprocals, reciprocals

    return Aggregate(numbers.means, slopes)


def quantile(numbers: Numbers, share: float, records: Callable[[], Floats]) -> Aggregate:
    """The smallest number with that share of the weight at or below it."""
    slots, running = numbers.running(numbers.weights)
    groups = np.flatnonzero(numbers.sizes > 0)
    wanted = np.maximum(share - _TIE, 1e-300) * numbers.sizes[groups]
    values = np.full(numbers.count, np.nan)
    values[groups] = numbers.x[slots[first_reaching(groups, wanted, numbers.starts, running)]]

    def slopes() -> tuple[Floats, Floats]:
        distances = numbers.x - numbers.of_slots(values)
        kernel = numbers.kernel(distances, records())
        reciprocals = numbers.of_slots(1 / numbers.sums(numbers.weights * kernel))
        return (share - (distances <= 0)) * reciprocals, kernel * reciprocals

    return Aggregate(values, slopes)


def gini(numbers: Numbers) -> Aggregate:
    """2 Σ w x W / (N Y) − 1, where W is the weight below a record with half of its own."""

    def below(amounts: Floats) -> Floats:
        slots, running = numbers.running(amounts)
        found = np.empty(len(amounts))
        found[slots] = running
        return found - amounts / 2

    amounts = numbers.weights * numbers.x
    ranks = below(numbers.weights)
    totals = numbers.sums(amounts)
    scales = 2 / (numbers.sizes * np.where(totals == 0, np.nan, totals))
    ratios = scales * numbers.sums(amounts * ranks)

    def slopes() -> tuple[Floats, Floats]:
        scale = numbers.of_slots(scales)
        by_number = scale * ranks - numbers.of_slots(ratios / totals)
        above = numbers.of_slots(totals) - below(amounts)
        by_weight = numbers.x * by_number + scale * above - numbers.of_slots(ratios / numbers.sizes)
        return by_weight, by_number

    return Aggregate(ratios - 1, slopes)
