"""Read a table of targets that has a row for each group or area, and a column for each level."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fastew._base.arguments import Names, as_names
from fastew._base.errors import InputError, quoted
from fastew._base.typing import Floats, WideColumns
from fastew._cells.cells import GroupingKey
from fastew._cells.source import LARGEST
from fastew._columns.categorical import is_complete, level_of
from fastew._columns.labels import merge_spellings
from fastew._columns.selectors import items_of
from fastew._sources.in_memory import MemorySource
from fastew._sources.opening import TableLike, open_table
from fastew._targets.counts import total_rows
from fastew._targets.numbers import number_name


@dataclass(frozen=True, eq=False)
class WideTargets:
    """The targets of many groups, side by side.

    Attributes:
        groups: The label of each.
        levels: For each margin, its levels as a mapping of targets has them.
        sizes: For each margin, an array of groups × levels.
    """

    groups: Sequence[Any]
    levels: Mapping[Names, Sequence[Any]]
    sizes: Mapping[Names, Floats]

    def of_group(self, at: int) -> dict[Names, dict[Any, float]]:
        return {
            margin: dict(zip(levels, self.sizes[margin][at].tolist(), strict=True))
            for margin, levels in self.levels.items()
        }

    def as_mapping(self, is_grouped: bool) -> dict[Any, Any]:
        if not is_grouped:
            return self.of_group(0)
        return {group: self.of_group(at) for at, group in enumerate(self.groups)}


def read_wide(data: object, on: WideColumns, by: Names) -> WideTargets:
    """The targets in a table with a row for each group. `on` has the column of each level."""
    if (table := open_table(cast(TableLike, data))) is None:
        raise InputError(
            "When on maps levels to columns, the targets are a table or file that has those "
            "columns. Otherwise list the margins, as in on=['sex', 'age']."
        )
    source = MemorySource(table, "table of targets")
    columns = {as_names(key, "A margin"): _columns_by_level(key, own) for key, own in on.items()}
    if not columns:
        raise InputError("on is empty. List at least one variable.")
    source.load(name for own in columns.values() for names in own.values() for name in names)

    def read(margin: Names, name: str) -> Floats:
        low = -LARGEST if any(number_name((each,)) for each in margin) else 0
        source.require_range(name, low, LARGEST, "targets must be finite numbers, 0 or more")
        return source.numbers(name).astype(float)

    sizes = {
        margin: np.column_stack([sum(read(margin, n) for n in names) for names in own.values()])
        for margin, own in columns.items()
    }
    rows, groups = _groups(source, by, next(iter(sizes.values())).sum(axis=1))
    levels = {margin: list(own) for margin, own in columns.items()}
    return WideTargets(groups, levels, {margin: each[rows] for margin, each in sizes.items()})


def _columns_by_level(margin: Any, given: Any) -> dict[Any, Names]:
    """A level may add up several columns, and several values may share one."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"In on, {margin!r} must map each of its levels to a column, as in {{1: 'men'}}."
        )
    sharing: dict[Names, list[Any]] = {}
    for level, names in given.items():
        sharing.setdefault(as_names(names, "on"), []).append(level)
    variables = [name for name in as_names(margin, "A margin") if not number_name((name,))]
    if len(variables) == 1:
        values = [list(items_of(each)) for each in sharing.values()]
        levels = [own[0] if len(own) == 1 else (tuple(own),) for own in values]
        return dict(zip(levels, sharing, strict=True))
    if shared := [names for names, each in sharing.items() if each[1:]]:
        raise InputError(f"Two levels of {margin!r} have the column {shared[0][0]!r}. Keep one.")
    return {each[0]: names for names, each in sharing.items()}


def _groups(source: MemorySource, by: Names, totals: Floats) -> tuple[Any, list[Any]]:
    """The rows that are no totals, and the label of each."""
    if not by:
        if len(source) > 1:
            raise InputError(
                f"The table of targets has {len(source):,} rows. Name the column that tells them "
                "apart with by=, or keep one row."
            )
        return [0], [None]
    cells = source.count([GroupingKey(name) for name in by])
    cell = source.cell_of_records(cells)
    variables = [
        merge_spellings(cells[name], None, from_text=cells.is_text(name))[0].take(cell)
        for name in by
    ]
    if not (is_named := is_complete(variables)).all():
        raise InputError(
            f"Row {is_named.argmin() + 1} of the table of targets has no {quoted(by)}. Fill it in."
        )
    is_total = np.any([total_rows(each, totals, "the targets") for each in variables], axis=0)
    rows = np.flatnonzero(~is_total)
    groups = [level_of(variables, row) for row in rows]
    if twice := [group for group, count in Counter(groups).items() if count > 1]:
        raise InputError(f"The table of targets has several rows for {quoted(twice)}. Keep one.")
    return rows, groups
