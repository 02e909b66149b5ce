"""Products of totals within groups of rows, such as PSUs, with no table of groups × totals."""

import math
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.threads import in_parallel, parts

_SMALLEST_PART = 1 << 15  # entries of rows, below which a thread costs more than it saves


class Grouping(NamedTuple):
    """Group g has the rows `order[starts[g]:starts[g + 1]]`."""

    order: Array
    starts: Array

    @classmethod
    def of(cls, group: Array, count: int) -> "Grouping":
        """The grouping, given the group of each row."""
        order, starts = counting_sort(readonly(group.astype(np.uint32, copy=False)), count)
        return cls(order, starts.astype(np.int64))

    @classmethod
    def of_single_rows(cls, count: int) -> "Grouping":
        return cls(np.arange(count, dtype=np.uint32), np.arange(count + 1))


class TotalPairs(NamedTuple):
    """Total t is paired with those in `partners[starts[t]:starts[t + 1]]`."""

    starts: Array
    partners: Array

    @classmethod
    def of(cls, first: Array, second: Array, width: int) -> "TotalPairs":
        """From pairs that are sorted by their first total."""
        return cls(np.searchsorted(first, np.arange(width + 2)), second.astype(np.uint32))


def group_products(
    grouping: Grouping,
    entries: ModelMatrix,
    amounts: Floats,
    totals: ModelMatrix,
    multipliers: Floats,
    pairs: TotalPairs,
    table: Floats,
) -> tuple[Floats, Floats]:
    """Each row adds its amount to its `entries`, and each entry to its `totals`, group by group.

    Returns Σ multiplier × (one total × the other) for each pair, and for each entry
    Σ multiplier × its sum × the group's row of `table`. Both sums are over the groups.
    """
    shape = entries.width + 1, table.shape[1]
    columns, amounts = readonly(entries.columns), readonly(amounts)
    values = None if entries.values is None else readonly(entries.values)
    of_entries = readonly(totals.columns.T), readonly(totals.nonzeros.T)

    def of_groups(first_and_stop: tuple[int, int]) -> tuple[Floats, Floats]:
        first, stop = first_and_stop
        products, crossed = np.zeros(len(pairs.partners)), np.zeros(shape)
        _add_groups(
            columns,
            values,
            amounts,
            grouping.order,
            grouping.starts[first : stop + 1],
            *of_entries,
            readonly(multipliers[first:stop]),
            *pairs,
            readonly(table[first:stop]),
            products,
            crossed,
        )
        return products, crossed

    count = len(parts(columns.size, len(pairs.partners) + math.prod(shape), _SMALLEST_PART))
    edges = [(len(grouping.starts) - 1) * at // count for at in range(count + 1)]
    products, crossed = zip(*in_parallel(of_groups, list(pairwise(edges))), strict=True)
    return reduce(iadd, products), reduce(iadd, crossed)[:-1]


@kernel
def counting_sort(group: Array, count: int) -> tuple[Array, Array]:
    """The rows in order of their `group`, and where each of `count` groups starts among them."""
    starts = np.zeros(count + 1, np.uint32)
    order = np.empty(len(group), np.uint32)
    for own in group:
        starts[own + 1] += 1
    for own in range(count):
        starts[own + 1] += starts[own]
    places = starts.copy()
    for row in range(len(group)):
        order[places[group[row]]] = row
        places[group[row]] += 1
    return order, starts


@kernel
def _add_groups(
    entries: Array,
    values: Floats | None,
    amounts: Floats,
    order: Array,
    starts: Array,
    totals_of_entry: Array,
    slopes_of_entry: Floats,
    multipliers: Floats,
    pair_starts: Array,
    partners: Array,
    table: Floats,
    products: Floats,
    crossed: Floats,
) -> None:
    """Only the entries and totals that a group touches are visited, and then set back to 0."""
    entry_count, total_count = len(totals_of_entry), len(pair_starts) - 1
    sums, totals = np.zeros(entry_count + 1), np.zeros(total_count)
    entry_seen, total_seen = np.full(entry_count + 1, -1), np.full(total_count, -1)
    touched = np.empty(entry_count + 2, np.uint32)
    reached = np.empty(total_count + 1, np.uint32)
    for group in range(len(starts) - 1):
        multiplier, touches, reaches = multipliers[group], 0, 0
        if multiplier == 0.0:
            continue
        for row in order[starts[group] : starts[group + 1]]:
            for term in range(len(entries)):
                entry = entries[term, row]
                # Counting in place of branching, as the processor cannot foresee which is new.
                touched[touches] = entry
                touches += entry_seen[entry] != group
                entry_seen[entry] = group
                sums[entry] += amounts[row] if values is None else amounts[row] * values[term, row]
        for entry in touched[:touches]:
            amount, sums[entry] = sums[entry], 0.0
            if entry == entry_count or amount == 0.0:
                continue
            scaled = multiplier * amount
            for k in range(table.shape[1]):
                crossed[entry, k] += scaled * table[group, k]
            for term in range(totals_of_entry.shape[1]):
                total = totals_of_entry[entry, term]
                reached[reaches] = total
                reaches += total_seen[total] != group
                total_seen[total] = group
                totals[total] += amount * slopes_of_entry[entry, term]
        for total in reached[:reaches]:
            scaled = multiplier * totals[total]
            for pair in range(np.uint64(pair_starts[total]), np.uint64(pair_starts[total + 1])):
                products[pair] += scaled * totals[partners[pair]]
        for total in reached[:reaches]:
            totals[total] = 0.0
