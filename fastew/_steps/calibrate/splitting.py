"""Split the cells into the groups of `by`, and find each group's targets and total."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Mask, Total
from fastew._cells.cells import Cells
from fastew._columns.categorical import joint_name, level_of, members_of, number_combinations
from fastew._columns.labels import match, merge_spellings
from fastew._kernels.partition import Partition
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher
from fastew._targets.targets import TargetsByGroup, TargetSet


@dataclass(frozen=True, eq=False)
class Split:
    """The groups of the cells that `whole` has chosen.

    Attributes:
        sets: Each group's targets.
        totals: What its weights sum to, or None to keep the incoming total.
        name: Of the variables that make the groups.
        levels: Each group's label.
        group_of: The group of each chosen cell, unless there is no `by`.
    """

    whole: LevelMatcher
    sets: Sequence[TargetSet]
    totals: Sequence[float | None]
    name: str = ""
    levels: Sequence[object] = ()
    group_of: Array | None = None

    @classmethod
    def of(
        cls,
        cells: Cells,
        whole: LevelMatcher,
        by: Sequence[str],
        targets: TargetsByGroup,
        total: Total,
    ) -> "Split":
        sets, known = targets.sets, targets.groups
        if not by:
            return cls(whole, sets[:1], [_totals(total, [None])[0] or sets[0].total])
        set_of = np.zeros(len(whole.cells), np.intp)
        if known:
            shares = CountTable(known, np.full(len(sets), 1 / len(sets)))
            placed = whole.place([cells[variable.name] for variable in known], shares)
            whole.raise_mismatches()
            if (empty := placed.empty).size:
                raise whole.no_respondents(known, empty, _share_of(empty, targets, total))
            set_of = placed.entries
        variables = [
            merge_spellings(cells[n], whole.target_levels.get(n), from_text=cells.is_text(n))[0]
            for n in by
        ]
        variables = [variable.take(whole.chosen) for variable in variables]
        for variable in variables:
            whole.require_present(variable.name, variable.codes < 0)
        whole.raise_mismatches()
        group_of, representatives = number_combinations(variables, len(whole.cells))
        levels = [level_of(variables, representative) for representative in representatives]
        own = [sets[at] for at in set_of[representatives]]
        totals = [x or each.total for x, each in zip(_totals(total, levels), own, strict=True)]
        return cls(whole, own, totals, joint_name(variables), levels, group_of)

    @cached_property
    def partition(self) -> Partition:
        """Of all the cells. Those that were not chosen are in the first group."""
        pieces = [(self.whole.chosen, self.group_of)]
        return Partition.of_pieces(len(self.whole.all_rows), len(self.sets), pieces)

    def where(self, groups: Iterable[int]) -> str:
        """A phrase for some groups, which messages add."""
        return f" where {self.name} is {quoted(self.levels[at] for at in groups)}"

    def _naming(self, group_of: Array, cells: Mask) -> str:
        return self.where(np.unique(group_of[cells]))

    def alike(self, keep: bool) -> Iterator[tuple[LevelMatcher, dict[int, Array | slice]]]:
        """Groups whose targets have the same levels, so that one matcher can place all their cells.

        Each comes with the places of every group's cells among the matcher's.
        """
        if self.group_of is None:
            self.whole.keep = keep
            yield self.whole, {0: slice(None)}
            return
        shapes = {id(each): each for each in self.sets}
        kinds: dict[Hashable, int] = {}
        kind_of_set = {key: kinds.setdefault(_shape(x), len(kinds)) for key, x in shapes.items()}
        kind_of = np.array([kind_of_set[id(each)] for each in self.sets])
        for inside in members_of(kind_of[self.group_of]):
            own = self.group_of[inside]
            groups = np.flatnonzero(kind_of == kind_of[own[0]])
            matcher = LevelMatcher(
                self.whole.all_rows,
                self.whole.cells[inside],
                self.where(groups),
                keep=keep,
                naming=partial(self._naming, own),
            )
            places = members_of(np.searchsorted(groups, own))
            yield matcher, dict(zip(groups.tolist(), places, strict=True))


def _shape(targets: TargetSet) -> Hashable:
    """All that matching looks at: the tables' levels, and which of their targets are 0."""
    tables = [*targets.count_tables, *(each.counts for each in targets.amounts)]
    variables = (variable for table in tables for variable in table.variables)
    return (
        tuple(targets.names),
        tuple((table.sizes == 0).tobytes() for table in tables),
        tuple((v.codes.tobytes(), repr(v.labels.tolist()), id(v.value_codes)) for v in variables),
    )


def _totals(total: Total, levels: Sequence[object]) -> list[float | None]:
    """What `total` gives for these groups."""
    if not isinstance(total, Mapping):
        return [total] * len(levels)
    given = [*total.values(), None]
    totals = [given[at] for at in match(levels, list(total), "a group")]
    if lacking := [level for level, own in zip(levels, totals, strict=True) if not own]:
        raise InputError(f"total has no entry above 0 for the group {quoted(lacking)}. Add one.")
    return totals


def _share_of(groups: Array, targets: TargetsByGroup, total: Total) -> float | None:
    """Of the population, in some of the groups that have targets. Shares alone do not say."""
    given = _totals(total, [level_of(targets.groups, at) for at in range(len(targets.sets))])
    sizes = np.array(
        [own or each.total or 0 for own, each in zip(given, targets.sets, strict=True)]
    )
    return float(sizes[groups].sum() / sizes.sum()) if sizes.all() else None
