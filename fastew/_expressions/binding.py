"""From the tree of an expression to a term, given the columns that its names stand for."""

import datetime
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import attrgetter
from typing import Any, Literal

import numpy as np

from fastew._base.errors import InputError, listing
from fastew._columns.categorical import CellVariable
from fastew._columns.dates import look_like_dates
from fastew._columns.labels import fuzzy_key, match, nearest
from fastew._columns.number_parsing import POINT, numbers_of
from fastew._columns.selectors import no_such_value
from fastew._expressions.columns import Columns, day_numbers, pointing_at
from fastew._expressions.syntax import Node
from fastew._expressions.terms import COMPARISONS, Term, number

Kind = Literal["number", "label", "date"]
AGGREGATES = (
    "total",
    "mean",
    "share",
    "quantile",
    "median",
    "var",
    "sd",
    "corr",
    "gini",
    "overall",
)
_OF_A_NUMBER = ("log", "exp", "sqrt", "abs")
_OF_A_DATE = ("year", "month", "day")
FUNCTIONS = (*_OF_A_NUMBER, "min", "max", "missing", "date", *_OF_A_DATE)
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_TOO_LONG = "Arithmetic is exact only to 15 digits. Longer ids can be compared with == and in."
_EXACT = 2**53  # past which a double cannot tell whole numbers apart
_EPOCH = datetime.date(1970, 1, 1)


class Binder:
    """Binds expressions that have a value for each record."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self._source = columns.source
        self._kinds: dict[Node, Kind] = {}

    def kind_of(self, node: Node) -> Kind:
        if node not in self._kinds:
            self._kinds[node] = self._kind_of(node)
        return self._kinds[node]

    def _kind_of(self, node: Node) -> Kind:
        if node.kind == "column":
            if self._source.is_numeric(self.columns.name_of(node)):
                return "number"
            return "date" if look_like_dates(self.columns.variable(node).labels) else "label"
        if node.kind == "text":
            return "label"
        if node.kind == "call" and node.value == "date":
            return "date"
        is_choice = node.kind == "if" or (node.kind == "call" and node.value in ("min", "max"))
        if not (is_choice or node.kind in ("+", "-")):
            return "number"
        parts = node.parts[node.kind == "if" :]
        kinds = list(map(self.kind_of, parts))
        if "date" in kinds:
            return "number" if node.kind == "-" and kinds[1] != "number" else "date"
        is_text = "number" not in kinds or any(part.kind == "text" for part in parts)
        return "label" if node.kind == "if" and is_text else "number"

    def condition(self, node: Node) -> Term:
        term = self.number(node) if self.kind_of(node) == "number" else None
        if term and term.kind == "column" and not term.is_flag:
            is_flag = set(self._source.extent(term.value)[:2]) <= {0.0, 1.0}
            is_flag = is_flag and len(self.columns.variable(node).labels) <= 2
            term = Term("==", (term, number(1))) if is_flag else None
        if term is None or not term.is_condition:
            raise node.place.error(
                "This must be true or false. Compare it, as in x > 0 or x == 'Yes'."
            )
        return term

    def number(self, node: Node) -> Term:
        if self.kind_of(node) == "date":
            raise node.place.error(
                "This is a date, and not a number. Use year(), or subtract a date."
            )
        kind = node.kind
        parts = node.parts
        if kind == "number":
            if isinstance(node.value, int) and abs(node.value) >= _EXACT:
                raise node.place.error(_TOO_LONG)
            return number(node.value)
        if kind == "column":
            return self._column(node)
        if kind in ("text", "list"):
            advice = "Put backticks round a column's name."
            if kind == "list":
                advice = "Write it with a point and no commas. A list can only follow in."
            raise node.place.error(f"A number is needed here. {advice}")
        if kind == "call":
            return self.call(node)
        if kind in ("and", "or", "not"):
            return Term(kind, tuple(map(self.condition, parts)))
        if kind == "if":
            return Term(kind, (self.condition(parts[0]), *map(self.number, parts[1:])))
        if kind in ("in", "not in"):
            found = self._among(*parts)
            return found if kind == "in" else Term("not", (found,))
        if kind in COMPARISONS:
            return self._comparison(kind, *parts)
        if kind in ("%", "//") and parts[0].kind == "column" and self.kind_of(parts[0]) == "number":
            ends = self._source.extent(self.columns.name_of(parts[0]))[:2]
            if np.abs(ends).max() >= _EXACT:
                raise parts[0].place.error(_TOO_LONG)
        are_dates = kind == "-" and "date" in map(self.kind_of, parts)
        return Term(
            kind, tuple(map(self.date if are_dates else self.number, parts)), place=node.place
        )

    def _column(self, node: Node) -> Term:
        name = self.columns.name_of(node)
        self._source.warn_of_labelled_codes(name)
        if self._source.is_numeric(name):
            return Term("column", value=name)
        variable = self.columns.variable(node)
        each = CellVariable(
            name, np.arange(len(variable.labels)), variable.labels, variable.value_codes
        )
        dialect = self._source.dialect
        try:
            numbers = numbers_of(each, dialect.notation if dialect else POINT)
        except InputError as error:
            if any(not isinstance(fuzzy_key(label), str) for label in variable.labels):
                raise node.place.error(str(error)) from None
            raise node.place.error(
                f"{name!r} holds no numbers. Compare it with a label, as in "
                f"{node.place.words} == {str(variable.labels[0])!r}."
            ) from None
        return self.columns.by_label(node, variable, numbers)

    def call(self, node: Node) -> Term:
        name = node.value
        if name in AGGREGATES:
            raise node.place.error(f"{name}() sums over records, so it belongs in estimate().")
        if name not in FUNCTIONS:
            known = (*FUNCTIONS, *AGGREGATES)
            raise node.place.error(
                f"There is no function {name!r}{nearest(name, known)}. "
                f"They are {listing(known, 30)}."
            )
        if node.where:
            raise node.where.place.error(f"where= is for aggregates, and {name}() takes none.")
        if name in ("min", "max"):
            return self._extreme(node, list(map(self.number, node.parts)))
        (part,) = arguments(node, 1)
        if name == "missing":
            by_kind = {"number": self._as_stored, "date": self.date, "label": self._positions}
            return Term(name, (by_kind[self.kind_of(part)](part),))
        if name in _OF_A_NUMBER:
            return Term(name, (self.number(part),), place=node.place)
        if part.kind != "column":
            raise part.place.error(f"{name}() takes a column of dates. Derive this as one first.")
        return self.columns.dates(part, attrgetter(f"dt.{name}"))

    def _as_stored(self, node: Node) -> Term:
        """A number whose size does not matter, so labelled codes need no warning."""
        if node.kind == "column" and self.kind_of(node) == "number":
            return Term("column", value=self.columns.name_of(node))
        return self.number(node)

    def _extreme(self, node: Node, terms: Sequence[Term]) -> Term:
        if len(terms) < 2:
            raise node.place.error(f"{node.value}() compares two values or more, in each record.")
        if len(terms) == 2:
            return Term(node.value, tuple(terms))
        halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        return Term(node.value, tuple(self._extreme(node, x) if x[1:] else x[0] for x in halves))

    def date(self, node: Node) -> Term:
        """As days since 1970. A time of day is left out."""
        parts = node.parts
        if node.kind == "column":
            return self.columns.dates(node, day_numbers)
        if node.kind == "call" and node.value == "date" and not node.where:
            if len(parts) == 1:
                return self.date(parts[0])
            if all(isinstance(part.value, int) for part in arguments(node, 3)):
                with suppress(ValueError, OverflowError):
                    return number((datetime.date(*(x.value for x in parts)) - _EPOCH).days)
        elif node.kind == "text":
            with suppress(ValueError):
                return number((datetime.date.fromisoformat(node.value) - _EPOCH).days)
        elif self.kind_of(node) == "date":
            if node.kind == "if":
                return Term("if", (self.condition(parts[0]), *map(self.date, parts[1:])))
            if node.kind == "call":
                return self._extreme(node, list(map(self.date, parts)))
            first, second = parts if self.kind_of(parts[0]) == "date" else reversed(parts)
            return Term(node.kind, (self.date(first), self.number(second)))
        raise node.place.error("A date is needed here. Write it as '2024-03-31'.")

    def _positions(self, node: Node, known: dict[Any, int] | None = None) -> Term:
        """Each label's position among the `known` ones, which any new ones join."""
        known = {} if known is None else known
        if node.kind == "column":
            variable = self.columns.variable(node)
            found = [known.setdefault(label, len(known)) for label in variable.labels.tolist()]
            return self.columns.by_label(node, variable, np.array(found))
        if node.kind in ("text", "number"):
            return number(known.setdefault(node.value, len(known)))
        if node.kind != "if":
            raise node.place.error("This is a number, and the other side is a label. Use one kind.")
        results = [self._positions(part, known) for part in node.parts[1:]]
        return Term("if", (self.condition(node.parts[0]), *results))

    def labels(self, node: Node) -> tuple[Term, list[Any]]:
        """The position of each record's label, and the labels in the order of writing."""
        known: dict[Any, int] = {}
        return self._positions(node, known), list(known)

    def _comparison(self, kind: str, left: Node, right: Node) -> Term:
        if left.kind in ("text", "number") and right.kind not in ("text", "number"):
            return self._comparison(_MIRRORED[kind], right, left)
        if (
            right.kind == "column"
            and not self._source.has(right.value)
            and self.kind_of(left) == "label"
        ):
            raise right.place.error(
                "No column has this name. If it is a label, put quotes round it."
            )
        kinds = self.kind_of(left), self.kind_of(right)
        is_equality = kind in ("==", "!=")
        if "date" in kinds:
            return Term(kind, (self.date(left), self.date(right)))
        if is_equality and right.kind in ("text", "number"):
            found = self._equals_any(left, [right])
            return found if kind == "==" else Term("not", (found,))
        if is_equality and kinds == ("label", "label"):
            known: dict[Any, int] = {}
            return Term(kind, (self._positions(left, known), self._positions(right, known)))
        if left.kind == "column" and right.kind == "text":
            return self._in_order(kind, left, right)
        compared = self.number(left)
        found = Term(kind, (compared, self.number(right)))
        if left.kind == "column" and right.kind == "number" and _as_single(right.value):
            (single,) = _as_single(right.value)
            is_it = Term("in", (compared,), (single,))
            if "=" in kind and not COMPARISONS[kind](single, right.value):
                return Term("or", (found, is_it))
            if "=" not in kind and COMPARISONS[kind](single, right.value):
                return Term("and", (found, Term("not", (is_it,))))
        return found

    def _among(self, left: Node, right: Node) -> Term:
        if right.kind != "list" or not right.parts:
            raise right.place.error(
                "A list is needed after in, as in ['North', 'South'] or [1, 2]."
            )
        if odd := [part for part in right.parts if part.kind not in ("text", "number")]:
            raise odd[0].place.error("A list holds only numbers, and labels in quotes.")
        if self.kind_of(left) == "date":
            return Term("in", (self.date(left),), tuple(self.date(x).value for x in right.parts))
        return self._equals_any(left, right.parts)

    def _equals_any(self, left: Node, items: Sequence[Node]) -> Term:
        values = [item.value for item in items]
        are_plain = all(not isinstance(x, str) and abs(x) < _EXACT for x in values)
        if self.kind_of(left) == "number" and are_plain:
            singles = (single for x in values if left.kind == "column" for single in _as_single(x))
            return Term("in", (self._as_stored(left),), (*map(float, values), *singles))
        if left.kind == "column":
            words = [item.value.strip().casefold() for item in items if item.kind == "text"]
            variable = self.columns.variable(left, [word for word in words if word])
            return self.columns.by_label(
                left, variable, reduce(np.logical_or, (_matches(variable, x) for x in items))
            )
        if self.kind_of(left) != "label":
            if not any(isinstance(x, str) for x in values):
                raise left.place.error(_TOO_LONG)
            raise items[0].place.error(
                "This is a label, and the other side a number. Use one kind."
            )
        term, labels = self.labels(left)
        variable = CellVariable(left.place.words, np.arange(len(labels)), np.array(labels, object))
        chosen = reduce(np.logical_or, (_matches(variable, item) for item in items))
        return Term("in", (term,), tuple(map(float, np.flatnonzero(chosen))))

    def _in_order(self, kind: str, column: Node, label: Node) -> Term:
        """Labels are in the order of their codes, or of their declared levels."""
        variable = self.columns.variable(column, [label.value.strip().casefold()])
        ranks = variable.value_codes
        if ranks is None and (levels := self._source.declared_levels(variable.name)):
            ranks = match(variable.labels.tolist(), levels, "a level")
            if label.value in levels:
                is_so = COMPARISONS[kind](ranks, levels.index(label.value))
                return self.columns.by_label(column, variable, is_so)
        if ranks is None and self.kind_of(column) == "number":
            raise label.place.error(f"{variable.name!r} holds numbers. Leave out the quotes.")
        if ranks is None:
            raise label.place.error(
                f"The labels of {variable.name!r} have no order. List those that you mean, with in."
            )
        is_so = COMPARISONS[kind](ranks, ranks[_matches(variable, label)][0])
        return self.columns.by_label(column, variable, is_so)


def _as_single(value: float) -> list[float]:
    """What a column of single precision holds for a fraction such as 0.2, if that differs."""
    single = float(np.float32(value)) if value % 1 else value
    return [single] if single != value else []


def _matches(variable: CellVariable, item: Node) -> Any:
    """Which labels are this one, or have it as their code."""
    labels = variable.labels.tolist()
    with pointing_at(item):
        for known in (variable.labels, variable.value_codes):
            if known is not None and (at := match([item.value], known.tolist(), "a value")[0]) >= 0:
                return np.arange(len(labels)) == at
        is_code = variable.value_codes is not None or not any(
            isinstance(fuzzy_key(x), str) for x in labels
        )
        if item.kind == "number" and is_code:  # a number need not occur
            return np.zeros(len(labels), bool)
        if isinstance(item.value, str) and not item.value.strip():
            raise InputError("A blank is no label. Write missing(x).")
        raise no_such_value(variable.name, item.value, labels)


def arguments(call: Node, count: int) -> tuple[Node, ...]:
    if len(call.parts) != count:
        needed = "one argument" if count == 1 else f"{count} arguments"
        raise call.place.error(f"{call.value}() takes {needed}, and has {len(call.parts)}.")
    return call.parts
