"""A population table, and its sizes by any of its variables."""

import copy
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastew._base.errors import InputError, collected_warnings, pluralise, warn
from fastew._base.typing import Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import normalise_text
from fastew._kernels.partition import sum_by
from fastew._targets.counts import TOTAL_WORDS, CountTable, total_rows

_COUNT_NAMES = (
    "n",
    "count",
    "counts",
    "freq",
    "frequency",
    "weight",
    "pop",
    "population",
    "people",
)
_COUNT_WORDS = re.compile(
    r"(?i)count(?!r|y|ies)|freq|^pop|persons|total$|^size$|^num(ber)?$|^n_|wgt|^wt$|share|^prop|percent"
)


class PopulationTable:
    """A population table, collapsed to whichever variables are asked for."""

    is_estimated = False
    keeps_missing = False

    def __init__(self, source: Source, count: str | None) -> None:
        self.source, self.is_unit_level = source, count is None  # if so, its size is no percentage
        self._count_tables: dict[tuple[str, ...], CountTable] = {}
        self._totals: dict[str, list[Any]] = {}  # by column, the labels of rows that do not count
        self._checked: set[str] = set()
        if source.eligible:
            self._totals[source.eligible] = [False]
        if count is not None:
            source.weight_by(count, "population counts")
            self._find_totals(
                [n for n in source.columns_holding(TOTAL_WORDS) if n not in source.derived]
            )

    def counts(self, names: Sequence[str]) -> CountTable:
        """The sizes of the combinations of these variables, without rows of totals."""
        names = tuple(names)
        if names not in self._count_tables:
            cells = self.source.collapse(map(GroupingKey, [*names, *self._totals]))
            not_total = ~self._is_total(cells)
            counts = CountTable(
                [self._levels(cells, name, not_total) for name in names], cells.sums[0]
            )
            # Otherwise the cells are already the distinct combinations of the levels.
            self._count_tables[names] = (
                counts.over(names, not_total) if self._totals or cells.from_text else counts
            )
            self._warn_of_coded_totals(self._count_tables[names])
        return self._count_tables[names]

    def _warn_of_coded_totals(self, counts: CountTable) -> None:
        for variable in (
            v for v in counts.variables if not self.is_unit_level and v.name not in self._checked
        ):
            self._checked.add(variable.name)
            sizes = sum_by(variable.codes + 1, counts.sizes, len(variable.labels) + 1)[1:]
            # A total equals the rest, but for the rounding of a published table.
            if (sizes > 0).sum() > 2 and abs(2 * sizes.max() / sizes.sum() - 1) < 1e-5:
                warn(
                    f"In the population, {variable.labels.item(sizes.argmax())!r} of "
                    f"{variable.name!r} is as large as all its other levels together. If it is a "
                    "total, leave it out with where."
                )

    def keeping_missing(self) -> "PopulationTable":
        """The same table, in whose counts a missing value is position -1 and no error."""
        lenient = copy.copy(self)
        lenient.keeps_missing, lenient._count_tables = True, {}
        return lenient

    def margins(self, margins: Sequence[Sequence[str]]) -> list[CountTable]:
        """The sizes of the levels of several margins.

        A table of cells is collapsed once for them all. A table of units is not, as they might all
        differ.
        """
        if self.is_unit_level:
            return [self.counts(names) for names in margins]
        joint = self.counts(list(dict.fromkeys(name for names in margins for name in names)))
        return [joint.over(names) for names in margins]

    def likely_count(self, used: Sequence[str]) -> str | None:
        """A column of sizes, if the table looks like one of cells and not of units.

        That is a number with a name such as `count`, or any beside rows that never repeat.
        """
        source = self.source
        if named := [source.find(name) for name in _COUNT_NAMES if source.has(name)]:
            return named[0]
        keys = {source.find(name) for name in used if source.has(name)}
        others = [name for name in source.names if name not in keys]
        source.load(others)
        with collected_warnings():
            numbers = [name for name in others if self._holds_sizes(name)]
        if named := [name for name in numbers if _COUNT_WORDS.search(str(name))]:
            return named[0]
        if numbers and source.count([GroupingKey(name) for name in keys]).rows.max() == 1:
            return numbers[-1]
        return next((name for name in reversed(numbers[-3:]) if self._is_grid_without(name)), None)

    def _is_grid_without(self, size: str) -> bool:
        """Cells fill a grid of the other columns once each. Units repeat, or leave it sparse."""
        cells = self.source.count([GroupingKey(name) for name in self.source.names if name != size])
        grid = math.prod(len(variable.labels) for variable in cells.variables.values())
        has_id = any(len(variable.labels) == len(cells) for variable in cells.variables.values())
        return cells.rows.max() == 1 and grid <= 4 * len(cells) and not has_id

    def _holds_sizes(self, name: str) -> bool:
        try:
            return self.source.is_numeric(name) and self.source.extent(name).low >= 0
        except InputError:
            return False

    def _find_totals(self, columns: list[str]) -> None:
        if columns:
            cells = self.source.collapse(map(GroupingKey, [*columns, *self._totals]))
            for column in columns:
                rest = ~self._is_total(cells)
                # One "Total" row may be so labelled in every column: it is checked once.
                variable = cells[column].take(rest)
                variable = variable.select_levels(variable.used())
                found = total_rows(variable, cells.sums[0][rest], "the population")
                self._totals[column] = variable.labels[variable.used(found)].tolist()

    def _is_total(self, cells: Cells) -> Mask:
        found = np.zeros(len(cells), bool)
        for column, labels in self._totals.items():
            named = np.array([label in labels for label in cells[column].labels.tolist()], bool)
            found |= cells[column].map_levels(named, False)
        return found

    def _levels(self, cells: Cells, name: str, not_total: Mask) -> CellVariable:
        variable = cells[name]
        if cells.from_text:
            spellings = np.array([normalise_text(label) for label in variable.labels], object)
            labels, new_codes = np.unique(spellings, return_inverse=True)
            variable = CellVariable(name, variable.map_levels(new_codes), labels)
        blank = np.array([label == "" for label in variable.labels.tolist()], bool)
        if self.keeps_missing:
            blank |= np.array([label in ("NA", "NaN") for label in variable.labels.tolist()], bool)
            return variable.select_levels(np.flatnonzero(~blank))
        suspect = blank.any() or variable.codes.min() < 0
        if suspect and (unlabelled := variable.map_levels(blank, True) & not_total).any():
            raise InputError(
                f"Column {name!r} of the population is missing in "
                f"{pluralise(cells.rows[unlabelled].sum())}. Label or remove them, or use "
                "missing='keep'. If the label is NA or None, pass the file's path, or "
                "keep_default_na=False to pandas.read_csv."
            )
        return variable
