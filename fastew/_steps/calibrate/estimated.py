"""How a calibration's targets change with the reference survey that estimated them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import members_of
from fastew._columns.number_parsing import numbers_of
from fastew._kernels.model_matrix import ModelMatrix
from fastew._steps.calibrate.problem import Weighting
from fastew._steps.tangent import Estimated
from fastew._targets.counts import CountTable
from fastew._targets.targets import TargetSet

# Of the reference's cells in one group: which count, their columns among the group's, and values.
_Entries = tuple[Mask, Array | int, Floats | float]


def size_term(sets: Sequence[TargetSet]) -> Estimated:
    """For each group, the relative change in its size."""

    def entries(counts: CountTable, _: int) -> Iterator[_Entries]:
        yield np.ones(len(counts.sizes), bool), 0, 1 / counts.sizes.sum()

    return _term(sets, [], 1, entries)


def target_terms(
    sets: Sequence[TargetSet], weighting: Weighting
) -> tuple[Estimated, list[tuple[Estimated, Floats]]]:
    """The changes in the shares and means, times the weight of the rows that answered.

    A share moves with its own level's total, which is the first term, and against the sum of all
    levels. That sum is a term for each margin, and comes with what each column takes of it.
    """
    constraints, groups = weighting.problem.constraints, weighting.groups
    margins, numbers = constraints.margins, constraints.numbers
    is_answered = [(each.entries >= 0) | each.example.is_of_number for each in margins]
    is_answered += [~np.isnan(number.values) for number in numbers]
    imputes = constraints.answers is not None
    answered = [groups.totals(weighting.weights * (own | imputes)) for own in is_answered]

    def of_margin(at: int, counts: CountTable, group: int) -> Iterator[_Entries]:
        if margin := margins[at].matched[group]:
            entries = counts.entries_in(margin.counts.variables)
            size = counts.sizes[entries >= 0].sum()
            yield entries >= 0, entries, answered[at][group] / size / margins[at].units[group]

    def own(counts: CountTable, group: int) -> Iterator[_Entries]:
        for at, margin in enumerate(margins):
            summed = margin.example.table and margin.example.table.number
            for there, entries, scale in of_margin(at, counts, group):
                amounts = numbers_of(counts[summed]) if summed else 1.0
                yield there, constraints.starts[at] + entries, scale * amounts
        for at, column in enumerate(numbers):
            if number := column.matched[group]:
                assert number.in_population
                values = number.in_population(counts)
                there = ~np.isnan(values)
                scale = answered[len(margins) + at][group] / counts.sizes[there].sum()
                deviations = (values - constraints.centres[group, at]) / number.spread
                yield there, constraints.of_numbers.start + at, scale * deviations

    def of_all(at: int, counts: CountTable, group: int) -> Iterator[_Entries]:
        return ((there, 0, scale) for there, _, scale in of_margin(at, counts, group))

    names = [name for margin in margins for name in margin.example.counts.names]
    names += [m.example.table.number for m in margins if m.example.table and m.example.table.number]
    names += [name for number in numbers for name in number.example.needs]
    others = []
    for at, margin in enumerate(margins):
        taken = np.zeros(weighting.targets.shape)
        taken[:, constraints.levels(at)] = -margin.sizes
        others.append((_term(sets, names, 1, partial(of_all, at)), taken))
    return _term(sets, names, constraints.columns, own), others


def _term(
    sets: Sequence[TargetSet],
    names: Sequence[str],
    columns: int,
    entries: Callable[[CountTable, int], Iterator[_Entries]],
) -> Estimated:
    """A term with so many columns for each group. Disjoint groups share the terms of its matrix."""

    def loading(counts: CountTable) -> ModelMatrix:
        width, length = columns * len(sets), len(counts.sizes)
        terms: dict[tuple[int, int], tuple[Array, Floats]] = {}
        for group, (cells, inside, layer) in enumerate(_by_group(counts, sets)):
            for at, (there, column, value) in enumerate(entries(inside, group)):
                if (layer, at) not in terms:
                    terms[layer, at] = np.full(length, width, np.uint32), np.zeros(length)
                places, values = terms[layer, at]
                places[cells] = np.where(there, group * columns + column, width)
                values[cells] = np.where(there, value, 0.0)
        places, values = map(np.array, zip(*terms.values(), strict=True))
        return ModelMatrix(places, width, values)

    assert sets[0].reference is not None
    return Estimated(sets[0].reference, [*(each.name for each in sets[0].group), *names], loading)


def _by_group(
    counts: CountTable, sets: Sequence[TargetSet]
) -> Iterator[tuple[Array, CountTable, int]]:
    """The reference's cells for each group, their table, and how many groups had them before."""
    distinct = {id(each): each for each in sets}
    variables = [
        replace(first, codes=np.concatenate([each.group[at].codes for each in distinct.values()]))
        for at, first in enumerate(sets[0].group)
    ]
    members = members_of(counts.entries_in(variables) + 1)[1:]
    cells = dict(zip(distinct, members, strict=True))
    uses = dict.fromkeys(distinct, 0)
    for key in map(id, sets):
        own = [variable.take(cells[key]) for variable in counts.variables]
        yield cells[key], CountTable(own, counts.sizes[cells[key]]), uses[key]
        uses[key] += 1
