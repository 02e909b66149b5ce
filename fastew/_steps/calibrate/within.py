"""Find the households whose members share one factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastew._base.arguments import Names
from fastew._base.errors import InputError, pluralise, quoted
from fastew._base.typing import Floats
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import Source
from fastew._columns.categorical import number_combinations
from fastew._columns.missing import is_missing_word
from fastew._kernels.partition import Partition
from fastew._steps.calibrate.rows import Households
from fastew._targets.matching import LevelMatcher, MatchedMargin


@dataclass(frozen=True)
class Within:
    """The column of households, and its place in the design.

    Attributes:
        column: The households' ids.
        nested_in: The columns within which the design takes those ids to be numbered.
        sampled_in: Other columns of the design, which should not differ within a household.
    """

    column: str
    nested_in: Names = ()
    sampled_in: Names = ()

    @classmethod
    def of(cls, column: str, source: Source, strata: Names, cluster: Names) -> "Within":
        stages = [source.find(name) for name in cluster]
        if source.find(column) in stages:
            return cls(column, nested_in=(*strata, *cluster[: stages.index(source.find(column))]))
        return cls(column, sampled_in=(*strata, *cluster[:1]))

    @property
    def keys(self) -> list[GroupingKey]:
        return list(map(GroupingKey, [*self.nested_in, self.column, *self.sampled_in]))

    def households(
        self, cells: Cells, whole: LevelMatcher, groups: Partition | None = None, by: Names = ()
    ) -> Households:
        """Those of the cells that `whole` has chosen. Each must lie in one of the `groups`."""
        names = (*self.nested_in, self.column)
        variables = [cells[name].take(whole.chosen) for name in names]
        missing, labels = variables[-1].codes < 0, variables[-1].labels
        if labels.dtype == object:
            missing = variables[-1].map_levels(np.array(list(map(is_missing_word, labels))), True)
        whole.require_present(self.column, missing)
        whole.raise_mismatches()
        numbers, firsts = number_combinations(variables, len(whole.cells))
        of_cell = np.full(len(cells), len(firsts), np.uint32)
        of_cell[whole.chosen] = numbers
        households = Households(len(cells), len(firsts) + 1, of_cell)
        if groups and groups.width > 1 and households.varying(groups.classes):
            raise InputError(
                f"Some households of {self.column!r} lie in several groups of {quoted(by)}, "
                "so they cannot share a factor. Leave one option out."
            )
        return households

    def warnings(self, cells: Cells, households: Households) -> list[str]:
        """An id that crosses strata or PSUs is probably that of several households."""
        for name in self.sampled_in:
            if count := households.varying(cells[name].codes):
                return [
                    f"{pluralise(count, 'id')} of {self.column!r} occur in several levels of "
                    f"{name!r}, and each was taken as one household. If households are numbered "
                    f"afresh there, make {self.column!r} the last column of cluster."
                ]
        return []

    def counting(
        self, margins: Sequence[MatchedMargin], households: Households, cells: Cells
    ) -> list[MatchedMargin]:
        """The margins, where in those of households each member counts as a part of one."""
        found = list(margins)
        for at, margin in enumerate(margins):
            if margin.table is None or margin.is_of_number:
                continue
            own = Partition(len(margin.cells), households.width, households.classes[margin.cells])
            # One member's answer serves for those who gave none.
            entries = own.highest(margin.entries)[own.classes].astype(margin.entries.dtype)
            if (differs := (margin.entries != entries) & (margin.entries >= 0)).any():
                ids = cells[self.column].take(margin.cells[differs])
                count = len(np.unique(own.classes[differs]))
                raise InputError(
                    f"The members of {pluralise(count, 'household')} disagree on {margin.name!r}"
                    f"{margin.where}, as where {self.column!r} is "
                    f"{quoted(ids.labels[ids.used()][:3].tolist())}. Give each household one value."
                )
            parts = 1 / own.totals(margin.rows)[own.classes]
            found[at] = replace(margin, entries=entries, amounts=parts)
        return found

    def require_equal_weights(self, households: Households, ends: Floats) -> None:
        """`ends` has the lightest and the heaviest incoming weight of each cell."""
        lightest, heaviest = (
            households.lowest(ends.min(axis=0)),
            households.highest(ends.max(axis=0)),
        )
        if not np.allclose(lightest[:-1], heaviest[:-1], 1e-9, 0):
            raise InputError(
                f"bounds need the members of a household of {self.column!r} to come with the same "
                "weight, and some do not. Use calibrate(ratio_bounds=...), or even out their "
                "weights."
            )
