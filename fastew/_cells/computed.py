"""Columns that an engine works out during a scan, from a record's numbers and its cell."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastew._base.typing import Floats
from fastew._cells.cells import Cells

_serial = itertools.count()


@dataclass(frozen=True, eq=False)
class Lookup:
    """`entries` has a column for each of the `cells`, which is joined to that cell's records."""

    cells: Cells
    entries: Floats


class Reader(NamedTuple):
    """Gives Narwhals expressions: a column's number, a row of the lookup, and 1 for true."""

    number: Callable[[str], Any]
    entry: Callable[[int], Any]
    flag: Callable[[Any], Any]


class Computed(str):
    """Stands where the name of a numeric column would. A missing result counts as 0."""

    lookup: Lookup
    expression: Callable[[Reader], Any]

    def __new__(cls, lookup: Lookup, expression: Callable[[Reader], Any]) -> "Computed":
        column = super().__new__(cls, f"\0computed{next(_serial)}")
        column.lookup, column.expression = lookup, expression
        return column

    @property
    def alias(self) -> str:
        """Its name in the engine. The name itself has a character that no user's column has."""
        return self[1:]
