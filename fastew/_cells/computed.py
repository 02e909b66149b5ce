"""Columns that are worked out from a record's numbers, and on an engine from its cell too."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from fastew._base.typing import Floats
from fastew._cells.cells import Cells

_serial = itertools.count()


class Algebra(Protocol):
    """Arithmetic on a number for each record, which may be missing: on arrays, or in an engine.

    The numbers take Python's operators. A comparison gives a test, which a missing number fails.
    """

    def number(self, value: float) -> Any: ...
    def column(self, name: str) -> Any: ...
    def is_missing(self, numbers: Any) -> Any: ...
    def is_in(self, numbers: Any, values: Sequence[float]) -> Any: ...
    def choose(self, test: Any, yes: Any, no: Any) -> Any: ...

    def only_if(self, test: Any, numbers: Any) -> Any:
        """The numbers where the test holds, and missing elsewhere."""

    def flag(self, test: Any, *numbers: Any) -> Any:
        """1 or 0 for the test, but missing wherever any of the numbers is."""

    def call(self, function: str, numbers: Any) -> Any:
        """One of log, exp, sqrt, abs and floor."""

    def kept(self, numbers: Any) -> Any:
        """The same numbers, which are worked out only once however often they are used."""


Calculation = Callable[[Algebra], Any]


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
