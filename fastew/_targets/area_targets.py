"""The targets of many areas, from any form that has them for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastew._base.arguments import Names, as_names, parse_on
from fastew._base.errors import InputError
from fastew._base.typing import Floats, On
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable, is_complete, level_of, number_combinations
from fastew._columns.number_parsing import numbers_of
from fastew._targets.amounts import Measure
from fastew._targets.counts import total_rows
from fastew._targets.margins_file import read_margins
from fastew._targets.numbers import number_name
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetsInput
from fastew._targets.wide_table import WideTargets, read_wide


def area_targets(targets: TargetsInput, on: On, each: Names, sample: Source) -> WideTargets:
    """Each area's targets. A level that an area does not list has the target 0 there."""
    if isinstance(on, Mapping):
        return read_wide(targets, on, each)
    if isinstance(targets, PopulationTable):
        return _from_population(targets, parse_on(on), each)
    given = targets if isinstance(targets, Mapping) else read_margins(targets, each, sample)
    return _from_mapping(given, parse_on(on), each)


def _from_population(table: PopulationTable, on: list[Names] | None, each: Names) -> WideTargets:
    if table.is_estimated:
        raise InputError(
            "areas takes its targets as known, so they cannot come from a reference survey. Give "
            "its totals as a Population."
        )
    if on is None:
        raise InputError("Say which margins of the population to use, as in on=['sex', 'age'].")
    areas = table.counts(each).over(each)  # in the order of their labels
    levels: dict[Names, Sequence[Any]] = {}
    sizes: dict[Names, Floats] = {}
    for margin in on:
        measure = Measure.of(margin) or Measure(margin, None)
        if measure.variables != margin and measure.number is None:
            raise InputError(
                f"A population counts persons, so it gives no targets for {measure.name!r}. Give "
                "the targets as a mapping or a table."
            )
        if number := number_name(margin):
            measure = Measure((), number)
        counts = table.counts([*each, *measure.variables, *filter(None, [measure.number])])
        amounts = counts.sizes * (numbers_of(counts[measure.number]) if measure.number else 1)
        if not (is_complete(counts.variables).all() and np.isfinite(amounts).all()):
            raise InputError(f"The population has blanks in {margin!r}. Fill them in.")
        variables = [counts[name] for name in measure.variables]
        column, firsts = number_combinations(variables, len(amounts))
        levels[margin] = [level_of(variables, at) if variables else "total" for at in firsts]
        sizes[margin] = np.zeros((len(areas.sizes), len(firsts)))
        np.add.at(sizes[margin], (counts.entries_in(areas.variables), column), amounts)
    groups = [level_of(areas.variables, at) for at in range(len(areas.sizes))]
    return WideTargets(groups, levels, sizes)


def _from_mapping(given: Mapping[Any, Any], on: list[Names] | None, each: Names) -> WideTargets:
    def is_nested(targets: Any) -> bool:
        return isinstance(targets, Mapping) and all(hasattr(x, "items") for x in targets.values())

    if not given or not all(map(is_nested, given.values())):
        raise InputError(
            f"areas needs targets for each {':'.join(each)!r}: a mapping from each area to its "
            "margins, a table of margins with that column, or a wide table with on."
        )
    areas = [{as_names(key, "A margin"): x for key, x in own.items()} for own in given.values()]
    levels: dict[Names, Sequence[Any]] = {}
    sizes: dict[Names, Floats] = {}
    for margin in on or dict.fromkeys(key for own in areas for key in own):
        listed = list(dict.fromkeys(x for own in areas for x, _ in own.get(margin, {}).items()))
        if lacking := [a for a, own in zip(given, areas, strict=True) if own and margin not in own]:
            raise InputError(f"The area {lacking[0]!r} has no targets for {':'.join(margin)!r}.")
        try:
            table = np.array(
                [[own.get(margin, {}).get(x, 0) for x in listed] for own in areas], float
            )
        except (TypeError, ValueError):
            raise InputError(f"The targets of {':'.join(margin)!r} must be numbers.") from None
        labels = CellVariable(":".join(margin), np.arange(len(listed)), np.fromiter(listed, object))
        kept = np.flatnonzero(~total_rows(labels, table.sum(axis=0), "the targets"))
        levels[margin], sizes[margin] = [listed[at] for at in kept], table[:, kept]
    groups = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in given]
    return WideTargets(groups, levels, sizes)
