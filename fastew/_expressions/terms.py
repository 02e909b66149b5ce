"""Expressions in which everything is a number, and what each operation on numbers means.

A condition is 1 or 0, a label is its position in a list, and a date is a number of days. A result
that has no meaning, such as a division by 0, is missing.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fastew._cells.computed import Algebra
from fastew._expressions.syntax import Place

AGGREGATES = ("total", "mean", "quantile", "gini")
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_CONDITIONS = {*COMPARISONS, "and", "or", "not", "in", "missing"}


@dataclass(frozen=True)
class Term:
    """A number for each record, or in a figure for each domain. Equal terms are worked out once.

    Attributes:
        kind: "number", "column", one of the `AGGREGATES`, or an operation.
        parts: Its operands. Those of an aggregate are its argument and its condition.
        value: The number, the column's name, the list of "in", or a quantile's share.
        is_flag: Whether it is a number or column that is known to be 1 or 0.
        is_overall: Whether it is an aggregate that ignores the domains.
        place: Where it is written, if a message may need that.
    """

    kind: str
    parts: tuple["Term", ...] = ()
    value: Any = None
    is_flag: bool = False
    is_overall: bool = False
    place: Place | None = field(default=None, compare=False)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.kind, self.parts, self.value, self.is_overall))

    @cached_property
    def is_condition(self) -> bool:
        if self.kind == "if":
            return all(part.is_condition for part in self.parts)
        return self.is_flag or self.kind in _CONDITIONS

    @cached_property
    def has_aggregate(self) -> bool:
        return self.kind in AGGREGATES or any(part.has_aggregate for part in self.parts)

    def walk(self) -> Iterator["Term"]:
        """Each distinct term in it, after its own parts."""
        seen: dict[Term, None] = {}

        def visit(term: Term) -> None:
            if term not in seen:
                for part in term.parts:
                    visit(part)
                seen[term] = None

        visit(self)
        return iter(seen)


def number(value: float) -> Term:
    return Term("number", value=float(value), is_flag=isinstance(value, bool))


def worked_out(term: Term, algebra: Algebra) -> Any:
    """The value of a term that has no aggregate."""
    found: dict[Term, Any] = {}
    for each in term.walk():
        found[each] = applied(each, [found[part] for part in each.parts], algebra)
    return found[term]


def applied(term: Term, given: Sequence[Any], algebra: Algebra) -> Any:
    """The value of a term, from those of its parts."""
    kind = term.kind
    if kind in ("number", "column"):
        return (algebra.number if kind == "number" else algebra.column)(term.value)
    if kind in _PLAIN:
        return _PLAIN[kind](*given)
    # The other operations use an operand twice, and an engine would work it out twice.
    given = [
        each if part.kind in ("number", "column") else algebra.kept(each)
        for each, part in zip(given, term.parts, strict=True)
    ]
    if kind in COMPARISONS:
        return algebra.flag(COMPARISONS[kind](*given), *given)
    if kind == "in":
        return algebra.flag(algebra.is_in(given[0], term.value), given[0])
    return _OTHERS[kind](algebra, *given)


def _quotient(algebra: Algebra, top: Any, bottom: Any) -> Any:
    return top / algebra.only_if(bottom != 0, bottom)


def _floored(algebra: Algebra, top: Any, bottom: Any) -> Any:
    return algebra.call("floor", _quotient(algebra, top, bottom))


def _power(algebra: Algebra, base: Any, exponent: Any) -> Any:
    is_whole = exponent == algebra.call("floor", exponent)
    has_meaning = (base > 0) | ((base == 0) & (exponent >= 0)) | ((base < 0) & is_whole)
    # NumPy would make 1 of a missing number to the power of 0, and of 1 to a missing power.
    return algebra.only_if(has_meaning, base) ** exponent + 0 * algebra.flag(
        is_whole, base, exponent
    )


def _choice(algebra: Algebra, test: Any, yes: Any, no: Any) -> Any:
    return algebra.choose(test == 1, yes, algebra.only_if(test == 0, no))


_PLAIN: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "not": lambda a: 1 - a,
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "/": _quotient,
    "//": _floored,
    "%": lambda use, a, b: a - b * _floored(use, a, b),
    "**": _power,
    # As in SQL, one side can settle these though the other is missing.
    "and": lambda use, a, b: use.choose((a == 0) | (b == 0), use.number(0), a * b),
    "or": lambda use, a, b: use.choose((a == 1) | (b == 1), use.number(1), a + b),
    "if": _choice,
    "missing": lambda use, a: use.flag(use.is_missing(a)),
    "log": lambda use, a: use.call("log", use.only_if(a > 0, a)),
    "sqrt": lambda use, a: use.call("sqrt", use.only_if(a >= 0, a)),
    "exp": lambda use, a: use.call("exp", a),
    "abs": lambda use, a: use.call("abs", a),
    "min": lambda use, a, b: use.choose(a <= b, a, use.only_if(a > b, b)),
    "max": lambda use, a, b: use.choose(a >= b, a, use.only_if(a < b, b)),
}
