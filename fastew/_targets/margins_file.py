"""Read a long table of margins, with the columns `variable`, `level` and `target`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._cells.source import LARGEST, Source
from fastew._columns.labels import normalise_text
from fastew._sources.in_memory import MemorySource
from fastew._sources.opening import TableLike, open_table
from fastew._targets.joint_names import JointNames


def read_margins(data: TableLike, by: tuple[str, ...], sample: Source) -> dict[Any, Any]:
    """The table as a mapping of targets, nested by group if it has the `by` columns."""
    if (table := open_table(data)) is None:
        raise InputError(
            "Targets must be a Population, a mapping, or a small table or file with the columns "
            f"variable, level and target, not a {type(data).__name__}."
        )
    source = MemorySource(table, "table of margins")
    if not source.has("variable") and not source.has("target"):
        raise InputError(
            "A table of margins needs the columns variable, level and target. If this is a table "
            "of population cells, pass fastew.Population(table, count=...), or --population."
        )
    source.load(["variable", "level", "target"])
    has_numbers = any("numeric(" in str(x) for x in table.coded(source.find("variable")).labels)
    source.require_range(
        "target",
        -LARGEST if has_numbers else 0,
        LARGEST,
        "targets must be finite numbers, 0 or more",
    )
    group_columns = by if by and all(map(source.has, by)) else ()

    def labels(column: str) -> list[Any]:
        coded = table.coded(source.find(column))
        found = np.array([*coded.labels.tolist(), None], object)[coded.positions()].tolist()
        return [
            normalise_text(label) or None if isinstance(label, str) else label for label in found
        ]

    columns = map(labels, ("variable", "level", *group_columns))
    sizes = table.numbers(source.find("target")).tolist()
    sets: dict[Any, dict[Any, dict[Any, float]]] = {}
    spellings: dict[str, str] = {}
    above, joint = None, JointNames(sample)
    for row, (size, variable, level, *group) in enumerate(zip(sizes, *columns, strict=True), 1):
        variable = above = variable or above  # spreadsheets name a variable once, in a merged cell
        if str(variable).lower() in ("total", "grand total"):
            continue
        if variable is None or level is None:
            raise InputError(f"Row {row} of the margins has no variable or no level. Fill it in.")
        variable = spellings.setdefault(str(variable).casefold(), str(variable))
        names = joint.names(variable)
        levels = sets.setdefault(tuple(group), {}).setdefault(names, {})
        if len(names) > 1:
            level = joint.level(names, str(level))
            level = level * len(names) if level[0].lower() == "total" and not level[1:] else level
        if level in levels:
            raise InputError(
                f"Row {row} of the margins repeats the level {level!r} of {variable!r}. Keep one; "
                "if targets differ by group, name the groups' column with by= or --rake-by."
            )
        levels[level] = size
    return sets if group_columns else sets.get((), {})


def merged_margins(tables: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    """The results of `read_margins` as one. Targets by group are merged group by group."""
    grouped = [
        any(isinstance(x, dict) for levels in t.values() for x in levels.values()) for t in tables
    ]
    if any(grouped):
        groups = dict.fromkeys(
            group for table, by in zip(tables, grouped, strict=True) if by for group in table
        )
        return {
            group: merged_margins(
                [t.get(group, {}) if by else t for t, by in zip(tables, grouped, strict=True)]
            )
            for group in groups
        }
    uses = Counter(":".join(names).casefold() for table in tables for names in table)
    if repeated := [name for name, count in uses.items() if count > 1]:
        raise InputError(
            f"More than one file of margins has targets for {quoted(repeated)}. Keep one."
        )
    return {names: levels for table in tables for names, levels in table.items()}
