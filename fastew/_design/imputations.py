"""Imputed copies of a sample, side by side or stacked. Each becomes a source of its own."""

from collections.abc import Mapping
from typing import Any

from fastew._base.arguments import as_names, matching, natural_order
from fastew._base.errors import InputError, listing, pluralise, quoted
from fastew._base.typing import Columns
from fastew._cells.cells import GroupingKey
from fastew._cells.source import Source

MOST_COPIES = 500


def copies_of(source: Source, imputations: Mapping[str, Columns] | str | None) -> list[Source]:
    """A source for each copy, or without `imputations` only the one that was given."""
    if imputations is None:
        return [source]
    if isinstance(imputations, str):
        return _stacked(source, source.find(imputations))
    if not isinstance(imputations, Mapping) or not imputations:
        raise InputError(
            "imputations takes each variable's columns, as in {'math': 'PV*MATH'}, or the column "
            "that tells stacked copies apart."
        )
    columns = {name: _columns(source, name, given) for name, given in imputations.items()}
    if len(set(map(len, columns.values()))) > 1:
        counts = listing(f"{name!r} has {len(own)}" for name, own in columns.items())
        raise InputError(f"Every imputed variable needs equally many columns, but {counts}.")
    each = zip(*columns.values(), strict=True)
    copies = [source.copy_with(dict(zip(columns, own, strict=True))) for own in each]
    for copy in copies:
        copy.imputed = set(columns)
        copy.copy_columns = [name for own in columns.values() for name in own]
    return copies


def _columns(source: Source, name: str, given: Columns) -> list[Any]:
    if not isinstance(name, str) or not name.strip() or source.has(name):
        raise InputError(
            f"An imputed variable needs a name that no column of the {source.role} has, unlike "
            f"{name!r}. Choose another."
        )
    if isinstance(given, str):
        found = sorted(matching(given, source.names), key=natural_order)
    else:
        found = [source.find(each) for each in as_names(given, f"The imputed variable {name!r}")]
    if not 2 <= len(found) <= MOST_COPIES:
        raise InputError(
            f"{given!r} gives {pluralise(len(found), 'column')} for {name!r}, and pooling needs 2 "
            f"to {MOST_COPIES}. The columns are {quoted(source.names, 20)}."
        )
    return found


def _stacked(source: Source, column: str) -> list[Source]:
    cells = source.count([GroupingKey(column)])
    variable = cells[column]
    if (variable.codes < 0).any():
        raise InputError(
            f"{column!r} is missing in {pluralise(cells.rows[variable.codes < 0].sum())}, which "
            "are then in no copy. Fill it in, or remove those rows."
        )
    if not 2 <= len(cells) <= MOST_COPIES:
        raise InputError(
            f"{column!r} has {pluralise(len(cells), 'value')}, and pooling needs 2 to "
            f"{MOST_COPIES} copies. Name the column that tells them apart."
        )
    if cells.rows.min() < cells.rows.max():
        sizes = (
            f"{variable.label(at)!r} has {pluralise(cells.rows[at])}"
            for at in (cells.rows.argmin(), cells.rows.argmax())
        )
        raise InputError(
            f"In {column!r}, the copy {' and '.join(sizes)}. Each must hold the whole sample, "
            "with the rows that needed no imputation."
        )
    copies = [source.copy_of(cells, at) for at in variable.codes.argsort().tolist()]
    for copy in copies:
        copy.is_stacked = True
        copy.copy_columns = [column]
    return copies
