"""A population table, and its sizes by any of its variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastew._base.errors import InputError, counted
from fastew._base.typing import Mask
from fastew._cells.cells import Groups, Key
from fastew._columns.categorical import Variable
from fastew._columns.labels import trimmed
from fastew._sources.opening import open_source
from fastew._targets.counts import TOTAL_WORDS, Tally, total_rows


class Census:
    """A population table, collapsed to whichever variables are asked for."""

    def __init__(self, table: Any, count: str | None) -> None:
        self.source = open_source(table, "population")
        self.is_counted = count is None  # so its size is never a percentage
        self._tallies: dict[tuple[str, ...], Tally] = {}
        self._totals: dict[str, list[Any]] = {}
        if count is not None:
            self.source.weight_by(count, "population counts")
            self._find_totals(self.source.columns_holding(TOTAL_WORDS))

    def tally(self, names: Sequence[str]) -> Tally:
        names = tuple(names)
        if names not in self._tallies:
            groups = self.source.collapse(map(Key, [*names, *self._totals]))
            people = ~self._is_total(groups)
            tally = Tally([self._levels(groups, name, people) for name in names], groups.sums[0])
            # Otherwise the groups are already the distinct combinations of the levels.
            self._tallies[names] = (
                tally.over(names, people) if self._totals or groups.written else tally
            )
        return self._tallies[names]

    def margins(self, margins: Sequence[Sequence[str]]) -> list[Tally]:
        """A table of cells is collapsed once for them all. Units might all differ, so are not."""
        if self.is_counted:
            return [self.tally(names) for names in margins]
        joint = self.tally(list(dict.fromkeys(name for names in margins for name in names)))
        return [joint.over(names) for names in margins]

    def _find_totals(self, columns: list[str]) -> None:
        if columns:
            groups = self.source.collapse(map(Key, columns))
            for column in columns:
                rest = ~self._is_total(groups)
                # One "Total" row may be so labelled in every column: it is checked once.
                variable = groups[column].at(rest)
                variable = variable.keeping(variable.used())
                found = total_rows(variable, groups.sums[0][rest], "the population")
                self._totals[column] = variable.labels[variable.used(found)].tolist()

    def _is_total(self, groups: Groups) -> Mask:
        found = np.zeros(len(groups), bool)
        for column, labels in self._totals.items():
            named = np.array([label in labels for label in groups[column].labels.tolist()], bool)
            found |= groups[column].translate(named, False)
        return found

    def _levels(self, groups: Groups, name: str, people: Mask) -> Variable:
        variable = groups[name]
        if groups.written:
            spellings = np.array([trimmed(label) for label in variable.labels], object)
            labels, new_codes = np.unique(spellings, return_inverse=True)
            variable = Variable(name, variable.translate(new_codes), labels)
        blank = np.array([label == "" for label in variable.labels.tolist()], bool)
        suspect = blank.any() or variable.codes.min() < 0
        if suspect and (unlabelled := variable.translate(blank, True) & people).any():
            raise InputError(
                f"Column {name!r} of the population is missing in "
                f"{counted(groups.rows[unlabelled].sum())}. Label or remove them. If the label is "
                "NA or None, pass the file's path, or keep_default_na=False to pandas.read_csv."
            )
        return variable
