"""New columns and conditions, from expressions."""

import datetime
from dataclasses import replace
from functools import partial

import numpy as np

from fastew._base.errors import pluralise, warn
from fastew._cells.cells import GroupingKey
from fastew._cells.source import Derived, Source
from fastew._expressions.binding import Binder
from fastew._expressions.columns import FLAGS, Columns
from fastew._expressions.syntax import Node
from fastew._expressions.terms import Term, number, worked_out

_MAY_FAIL = ("/", "//", "%", "**", "log", "sqrt")


def derive(source: Source, name: str, expression: Node) -> None:
    """Add a column of numbers, of labels, of dates, or of False and True."""
    source.load(filter(source.has, expression.columns))
    columns = Columns(source)
    binder = Binder(columns)
    kind = binder.kind_of(expression)
    if kind == "label":
        term, labels = binder.labels(expression)
    else:
        term = binder.date(expression) if kind == "date" else binder.number(expression)
    shadows = source.has(name) and source.find(name) == name
    if shadows or kind != "number":  # while the old column is still there
        warn_of_undefined(columns, term, expression.place.what)
    if kind == "label":
        source.calculate(name, partial(worked_out, term), np.array(labels, object))
    elif kind == "date":
        _derive_dates(source, name, columns.stored(term))
    else:
        source.calculate(name, partial(worked_out, term), FLAGS if term.is_condition else None)
        if not shadows:
            warn_of_undefined(columns, term, expression.place.what, name)
    columns.release()


def derive_condition(source: Source, name: str, expression: Node) -> None:
    """Add a column that is True where the expression holds, and False even where it is missing."""
    source.load(filter(source.has, expression.columns))
    columns = Columns(source)
    term = Binder(columns).condition(expression)
    warn_of_undefined(columns, term, expression.place.what)
    term = Term("and", (term, Term("not", (Term("missing", (term,)),))))
    source.calculate(name, partial(worked_out, term), FLAGS)
    columns.release()
    if source.extent(name).high < 1:
        raise expression.place.error(f"No row of the {source.role} meets this. Loosen it.")


def _derive_dates(source: Source, name: str, days: str) -> None:
    cells = source.count([GroupingKey(days)])
    first = datetime.date(1970, 1, 1)
    labels = [first + datetime.timedelta(int(day)) for day in cells[days].labels]
    variable = replace(cells[days], name=name, labels=np.array(labels, object))
    source.derive(name, Derived(cells, variable, False))


def warn_of_undefined(columns: Columns, term: Term, what: str, stored: str | None = None) -> None:
    """Say where a term is missing because some operation had numbers, but no result.

    If the term is `stored` as a column, that may show at once that it is never missing.
    """
    risky = [each for each in term.walk() if each.kind in _MAY_FAIL and not _is_safe(each)]
    source = columns.source
    if not risky or (stored and not source.extent(stored).has_missing):
        return
    for each in risky:
        failed = Term("*", (Term("missing", (term,)), Term("missing", (each,))))
        for part in each.parts:
            failed = Term("*", (failed, Term("not", (Term("missing", (part,)),))))
        name = columns.stored(Term("==", (failed, number(1))))
        cells = source.count([GroupingKey(name)])
        rows = cells.rows[cells[name].map_levels(cells[name].labels)].sum()
        if rows and each.place:
            warn(
                f"In {what}, {each.place.words} has no value in {pluralise(rows)}, as with a "
                "division by 0 or the log of 0. The result is missing there."
            )


def _is_safe(term: Term) -> bool:
    """Whether a constant shows that the operation always has a result."""
    last = term.parts[-1]
    if last.kind != "number":
        return False
    return last.value > 0 and (term.kind != "**" or last.value % 1 == 0)
