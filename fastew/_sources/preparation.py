"""`where`, `recode`, `lookup` and `derive`, which prepare a table's rows and columns."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastew._base.arguments import require_known
from fastew._base.errors import InputError, pluralise, quoted, warn
from fastew._base.typing import Array, Derive, Mask, Recode, Selector, Where
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import HIDDEN, Derived, Source, is_eligible
from fastew._columns.categorical import (
    CellVariable,
    is_complete,
    level_of,
    number_combinations,
)
from fastew._columns.encoding import number_codes
from fastew._columns.labels import match_cells, merge_spellings
from fastew._columns.number_parsing import POINT, numbers_of
from fastew._columns.selectors import require_apart, selected_cells
from fastew._expressions import deriving
from fastew._expressions.syntax import Node, parse
from fastew._sources.opening import TableLike, open_source

_ELIGIBLE = "(where)"
_RECODE_KEYS = ("from", "levels", "else", "missing")


def prepare(
    source: Source, where: Where, recode: Recode, lookup: TableLike | None, derive: Derive = None
) -> None:
    """Add the new columns, and mark the rows that `where` leaves out.

    Recodes and the lookup come before `derive`, except for recodes of what that makes. `where`
    reads a stored column as it is stored, and a new one once it is made.
    """
    for name, given in (("where", where), ("recode", recode), ("derive", derive)):
        is_text = name == "where" and isinstance(given, str)
        if not (given is None or is_text or isinstance(given, Mapping)):
            raise InputError(f"{name} takes a mapping by column, and not a {type(given).__name__}.")
    recodes = dict(recode or {})
    expressions = {name: _parsed(name, text, recodes) for name, text in (derive or {}).items()}
    origins = {name: x.get("from", name) for name, x in recodes.items() if isinstance(x, Mapping)}
    late = [name for name, origin in origins.items() if origin in expressions]

    def is_new(name: str) -> bool:
        is_made = name in recodes or name in expressions
        return name not in source.names and (is_made or not source.has(name))

    conditions = _conditions(source, where)
    is_late = [any(map(is_new, names)) for names, _ in conditions]
    for names, _ in itertools.compress(conditions, is_late):
        if both := [x for x in names if x in source.names and (x in recodes or x in expressions)]:
            raise InputError(
                f"where names a new column, so {both[0]!r} could be the stored one or the new one "
                "of that name. Give the new one another name."
            )
    used = [*(name for names, _ in conditions for name in names), *origins.values()]
    source.load(filter(source.has, used))
    for _, restrict in itertools.compress(conditions, [not each for each in is_late]):
        restrict()
    for name in (name for name in recodes if name not in late):
        _recode(source, name, recodes[name])
    if lookup is not None:
        _look_up(source, open_source(lookup, "lookup table"))
    for name, expression in expressions.items():
        deriving.derive(source, name, expression)
    for name in late:
        _recode(source, name, recodes[name])
    for _, restrict in itertools.compress(conditions, is_late):
        restrict()


def _parsed(name: object, text: object, recodes: Mapping[str, Any]) -> Node:
    if not isinstance(name, str) or not name.strip() or name.startswith(HIDDEN):
        raise InputError(f"The name of a derived column must be text; got {name!r}.")
    if name in recodes:
        raise InputError(f"{name!r} is both recoded and derived. Give one of them another name.")
    return parse(text, f"the derived column {name!r}")


def _conditions(source: Source, where: Where) -> list[tuple[list[str], Callable[[], None]]]:
    """For each condition, its columns and what applies it."""
    if not isinstance(where, str):
        return [([x], partial(_restrict, source, x, own)) for x, own in (where or {}).items()]
    expression = parse(where, "where")

    def restrict() -> None:
        deriving.derive_condition(source, _ELIGIBLE, expression)
        source.eligible = _ELIGIBLE

    return [(expression.columns, restrict)]


def _values(source: Source, names: Sequence[str]) -> tuple[Cells, list[CellVariable], Mask]:
    """The distinct rows of some columns, tidied, and which of them are eligible."""
    flag = [source.eligible] if source.eligible else []
    cells = source.count([GroupingKey(name) for name in (*names, *flag)])
    variables = [
        merge_spellings(cells[n], None, from_text=cells.is_text(n), rows=cells.rows)[0]
        for n in names
    ]
    return cells, variables, is_eligible(source, cells)


def _restrict(source: Source, name: str, selector: Selector) -> None:
    cells, (variable,), eligible = _values(source, [name])
    eligible &= selected_cells(variable, selector, cells[name])
    if not eligible.any():
        raise InputError(
            f"No row of the {source.role} meets all of where, once {name!r} is {selector!r}. "
            "Loosen it."
        )
    source.derive(
        _ELIGIBLE,
        Derived(
            cells,
            CellVariable(_ELIGIBLE, eligible.astype(np.int32), np.array([False, True])),
            False,
        ),
    )
    source.eligible = _ELIGIBLE


def _recode(source: Source, name: str, spec: Any) -> None:
    if not isinstance(spec, Mapping) or not spec:
        raise InputError(
            f"The recode of {name!r} needs some of {quoted(_RECODE_KEYS)}, as in {{'from': 'age'}}."
        )
    require_known(spec, _RECODE_KEYS, f"the recode of {name!r}")
    origin = spec.get("from", name)
    cells, (variable,), eligible = _values(source, [origin])
    if "missing" in spec:
        is_kept = ~selected_cells(variable, spec["missing"], cells[origin])
        variable = variable.select_levels(variable.used(is_kept))
    if "levels" in spec:
        variable = _into_levels(variable, cells[origin], name, spec, cells.rows * eligible)
    elif "else" in spec:
        raise InputError(f"In the recode of {name!r}, else needs levels. Add them.")
    is_numeric = variable.labels.dtype != object if "levels" in spec else source.is_numeric(origin)
    source.derive(name, Derived(cells, replace(variable, name=name), is_numeric, "levels" in spec))


def _into_levels(
    variable: CellVariable, stored: CellVariable, name: str, spec: Mapping[str, Any], rows: Array
) -> CellVariable:
    levels = spec["levels"]
    if not isinstance(levels, Mapping):
        if not isinstance(levels, list | tuple) or any(
            isinstance(x, list | tuple | Mapping) for x in levels
        ):
            raise InputError(
                f"The levels of {name!r} are a list of values or ranges, or a mapping from each "
                "label to its own."
            )
        levels = {selector: selector for selector in levels}
    labels = list(levels)
    codes = np.full(len(variable.codes), -1, np.int32)  # of each cell
    for at, selector in enumerate(levels.values()):
        chosen = selected_cells(variable, selector, stored)
        if (twice := chosen & (codes >= 0)).any():
            shared = variable.labels[variable.used(twice)].tolist() or [""]
            raise InputError(
                f"In the recode of {name!r}, the levels {labels[codes[twice][0]]!r} and "
                f"{labels[at]!r} overlap: both take {quoted(shared)}. "
                "Give each value one level."
            )
        codes[chosen] = at
    require_apart(name, levels.values())
    is_left = (codes < 0) & (variable.codes >= 0)
    if "else" in spec:
        labels = list(dict.fromkeys([*labels, spec["else"]]))
        codes[is_left] = labels.index(spec["else"])
    elif (unlisted := is_left & (rows > 0)).any():
        raise InputError(
            f"The recode of {name!r} has no level for "
            f"{quoted(variable.labels[variable.used(unlisted)].tolist(), 20)} of "
            f"{variable.name!r} ({pluralise(rows[unlisted].sum())}). Add them to a level or to "
            "missing, or give else."
        )
    are_numbers = all(isinstance(label, int | float) for label in labels)
    return CellVariable(name, codes, np.array(labels, None if are_numbers else object))


def _look_up(source: Source, table: Source) -> None:
    source.inputs += table.inputs
    shared = [name for name in table.names if source.has(name)]
    added = [name for name in table.names if name not in shared]
    if not shared or not added:
        raise InputError(
            f"The lookup table has {quoted(table.names)}. It needs a column that the {source.role} "
            "has too, to join on, and one that it lacks."
        )
    rows, theirs, _ = _values(table, [*shared, *added])
    keys = theirs[: len(shared)]
    numbers = number_combinations(keys, len(rows))[0]
    if (repeated := np.flatnonzero((np.bincount(numbers)[numbers] > 1) & is_complete(keys))).size:
        levels = dict.fromkeys(level_of(keys, at) for at in repeated)
        raise InputError(
            f"The lookup table has different rows for {quoted(levels)} of {quoted(shared)}. Keep "
            "one each."
        )
    cells, ours, eligible = _values(source, shared)
    # A row that lacks a key, in either table, joins nothing.
    found = match_cells(ours, keys, len(cells))
    found = np.where(np.append(is_complete(keys), False)[found], found, -1)
    if (lost := (found < 0) & eligible & is_complete(ours)).any():
        levels = dict.fromkeys(level_of(ours, at) for at in np.flatnonzero(lost))
        warn(
            f"The lookup table has no row for {quoted(levels)} of {quoted(shared)}, as in "
            f"{pluralise(cells.rows[lost].sum())} of the {source.role}. Its columns are missing "
            "there."
        )
    for name, variable in zip(added, theirs[len(shared) :], strict=True):
        if is_numeric := table.is_numeric(name):
            notation = table.dialect.notation if table.dialect else POINT
            codes = number_codes(numbers_of(variable, notation))
            variable = CellVariable(name, codes.codes, codes.labels)
        by_cell = replace(variable, codes=np.append(variable.codes, -1)[found].astype(np.int32))
        source.derive(name, Derived(cells, by_cell, is_numeric))
