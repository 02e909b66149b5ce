"""A source's columns as numbers. Labels and dates are worked out on a column's distinct values.

So an engine only ever sees numbers, and no text of an expression reaches it.
"""

import itertools
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import HIDDEN, Derived, Source
from fastew._columns.categorical import CellVariable
from fastew._columns.dates import days_of
from fastew._columns.encoding import number_codes
from fastew._columns.labels import merge_spellings
from fastew._expressions.syntax import Node
from fastew._expressions.terms import Term, worked_out

FLAGS = np.array([False, True])
_serial = itertools.count()


class Columns:
    """Adds hidden columns to a source, and remembers which, so that they can be taken away."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._made: list[str] = []
        self._distinct: dict[str, Cells] = {}
        self._stored: dict[Term, str] = {}

    def forget(self) -> None:
        self.source.forget(self._made)
        self._made = []
        self._stored = {}

    def release(self) -> None:
        """They are needed no more, except by columns that were derived from them."""
        self.source.release(self._made)

    def _new_name(self) -> str:
        self._made.append(f"{HIDDEN}{next(_serial)}")
        return self._made[-1]

    def name_of(self, node: Node) -> str:
        with pointing_at(node):
            return self.source.find(node.value)

    def variable(self, node: Node, real_words: Collection[str] = ()) -> CellVariable:
        """The column's distinct values. The `real_words`, such as "none", are not missing."""
        name = self.name_of(node)
        if name not in self._distinct:
            with pointing_at(node):
                self._distinct[name] = self.source.count([GroupingKey(name)])
        cells = self._distinct[name]
        found = merge_spellings(
            cells[name], None, from_text=cells.is_text(name), rows=cells.rows, real_words=real_words
        )[0]
        is_blank = [isinstance(x, str) and not x.strip() for x in found.labels]
        return found.select_levels(np.flatnonzero(~np.array(is_blank, bool)))

    def by_label(self, node: Node, variable: CellVariable, numbers: Floats | Array) -> Term:
        """The column in which each of the variable's labels has become its entry of `numbers`."""
        coded = number_codes(variable.map_levels(numbers.astype(float), np.nan))
        name = self._new_name()
        cells = self._distinct[self.name_of(node)]
        self.source.derive(
            name, Derived(cells, CellVariable(name, coded.codes, coded.labels), True)
        )
        return Term("column", value=name, is_flag=numbers.dtype == bool)

    def dates(self, node: Node, part: Callable[[pd.Series], pd.Series]) -> Term:
        """Some part of each date, such as its month."""
        variable = self.variable(node)
        with pointing_at(node):
            days = days_of(variable.name, variable.labels.tolist())
        own_clock = days.dt.tz_localize(None) if days.dt.tz else days
        return self.by_label(node, variable, part(own_clock).to_numpy(float))

    def stored(self, term: Term) -> str:
        """The name of a column that holds the term. A condition's has the labels False and True."""
        if term.kind == "column":
            return term.value
        if term not in self._stored:
            name = self._stored[term] = self._new_name()
            labels = FLAGS if term.is_condition else None
            self.source.calculate(name, partial(worked_out, term), labels)
        return self._stored[term]


def day_numbers(days: pd.Series) -> pd.Series:
    return pd.Series(days.to_numpy().astype("datetime64[D]").astype(np.int64))


@contextmanager
def pointing_at(node: Node) -> Iterator[None]:
    """Meanwhile, an error points at this part of its expression."""
    try:
        yield
    except InputError as error:
        raise node.place.error(str(error)) from None
