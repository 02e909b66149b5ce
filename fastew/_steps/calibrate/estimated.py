"""How a calibration's targets change with the reference survey that estimated them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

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


@dataclass(frozen=True, eq=False)
class _Part:
    """The reference's `cells` in one `group`, and their `counts`.

    Attributes:
        layer: How many groups had these cells before.
        placed: For each margin so far, which cells count, their levels and the scale of those.
    """

    group: int
    cells: Array
    counts: CountTable
    layer: int
    placed: dict[int, _Entries] = field(default_factory=dict)


def size_term(sets: Sequence[TargetSet]) -> Estimated:
    """For each group, the relative change in its size."""

    def entries(part: _Part) -> Iterator[_Entries]:
        yield np.ones(len(part.cells), bool), 0, 1 / part.counts.sizes.sum()

    return _term(sets, partial(_by_group, sets), [], 1, entries)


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

    def of_margin(at: int, part: _Part) -> Iterator[_Entries]:
        if not (margin := margins[at].matched[part.group]):
            return
        if at not in part.placed:
            entries = part.counts.entries_in(margin.counts.variables)
            there = entries >= 0
            scale = answered[at][part.group] / part.counts.sizes[there].sum()
            part.placed[at] = there, entries, scale / margins[at].units[part.group]
        yield part.placed[at]

    def own(part: _Part) -> Iterator[_Entries]:
        counts = part.counts
        group = part.group
        for at, margin in enumerate(margins):
            summed = margin.example.table and margin.example.table.number
            for there, entries, scale in of_margin(at, part):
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

    def of_all(at: int, part: _Part) -> Iterator[_Entries]:
        return ((there, 0, scale) for there, _, scale in of_margin(at, part))

    names = [name for margin in margins for name in margin.example.counts.names]
    names += [m.example.table.number for m in margins if m.example.table and m.example.table.number]
    names += [name for number in numbers for name in number.example.needs]
    by_group = lru_cache(maxsize=1)(partial(_by_group, sets))  # all terms load the same table
    others = []
    for at, margin in enumerate(margins):
        taken = np.zeros(weighting.targets.shape)
        taken[:, constraints.levels(at)] = -margin.sizes
        others.append((_term(sets, by_group, names, 1, partial(of_all, at)), taken))
    return _term(sets, by_group, names, constraints.columns, own), others


def _term(
    sets: Sequence[TargetSet],
    by_group: Callable[[CountTable], list[_Part]],
    names: Sequence[str],
    columns: int,
    entries: Callable[[_Part], Iterator[_Entries]],
) -> Estimated:
    """A term with so many columns for each group. Disjoint groups share the terms of its matrix."""

    def loading(counts: CountTable) -> ModelMatrix:
        width, length = columns * len(sets), len(counts.sizes)
        terms: dict[tuple[int, int], tuple[Array, Floats]] = {}
        for part in by_group(counts):
            for at, (there, column, value) in enumerate(entries(part)):
                if (part.layer, at) not in terms:
                    terms[part.layer, at] = np.full(length, width, np.uint32), np.zeros(length)
                places, values = terms[part.layer, at]
                places[part.cells] = np.where(there, part.group * columns + column, width)
                values[part.cells] = np.where(there, value, 0.0)
        places, values = map(np.array, zip(*terms.values(), strict=True))
        return ModelMatrix(places, width, values)

    assert sets[0].reference is not None
    return Estimated(sets[0].reference, [*(each.name for each in sets[0].group), *names], loading)


def _by_group(sets: Sequence[TargetSet], counts: CountTable) -> list[_Part]:
    """The reference's cells for each group."""
    distinct = {id(each): each for each in sets}
    variables = [
        replace(first, codes=np.concatenate([each.group[at].codes for each in distinct.values()]))
        for at, first in enumerate(sets[0].group)
    ]
    members = members_of(counts.entries_in(variables) + 1)[1:]
    cells = dict(zip(distinct, members, strict=True))
    uses = dict.fromkeys(distinct, 0)
    parts = []
    for group, key in enumerate(map(id, sets)):
        own = [variable.take(cells[key]) for variable in counts.variables]
        parts.append(_Part(group, cells[key], CountTable(own, counts.sizes[cells[key]]), uses[key]))
        uses[key] += 1
    return parts
