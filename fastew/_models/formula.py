"""Parse model formulas. Nothing in one is ever evaluated.

Formulaic is not used because it has no `(1 | group)` terms, expands a formula before its size
can be checked, and would take longer to import than a small job takes to run.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from fastew._base.errors import InputError

MOST_TERMS = 1_000
_DEEPEST = 50  # brackets, which keeps the parser clear of Python's limit on recursion
_TOKEN = re.compile(r"`[^`]+`|[\w.]*\w[\w.]*|\*\*|\S")
_NAME = re.compile(r"`[^`]+`|\.?[^\W\d][\w.]*")
_WRAPPERS = {"numeric": True, "factor": False, "C": False}


class Predictor(NamedTuple):
    """A column named in a formula."""

    name: str
    numeric: bool | None = None  # None leaves the choice to the model


@dataclass(frozen=True)
class Term:
    """A product of predictors. The intercept has none."""

    predictors: tuple[Predictor, ...]
    pooled: bool = False

    @property
    def name(self) -> str:
        return ":".join(predictor.name for predictor in self.predictors)

    @property
    def categoricals(self) -> tuple[str, ...]:
        return tuple(p.name for p in self.predictors if not p.numeric)

    @property
    def numbers(self) -> tuple[str, ...]:
        return tuple(p.name for p in self.predictors if p.numeric)

    @property
    def identity(self) -> tuple[frozenset[Predictor], bool]:
        return frozenset(self.predictors), self.pooled


@dataclass(frozen=True)
class Formula:
    """`terms` starts with any intercept, and goes on as R orders them, pooled terms last."""

    text: str
    response: str | None
    terms: tuple[Term, ...]

    @property
    def categoricals(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in term.categoricals))

    @property
    def numbers(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in term.numbers))

    @property
    def variables(self) -> tuple[str, ...]:
        """The predictors of both kinds."""
        return (*self.categoricals, *self.numbers)

    @property
    def pooled(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.pooled)


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(f"A formula is text, such as 'y ~ a + b'; got a {type(text).__name__}.")
    return _parsed(text)


@lru_cache(maxsize=64)
def _parsed(text: str) -> Formula:
    return _Parser(text).formula()


class _Parser:
    """Recursive descent; each method reads one level of precedence, loosest first."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _TOKEN.findall(text)[::-1]
        self.depth, self.has_intercept = 0, True

    def formula(self) -> Formula:
        response = None if self.peek() == "~" else self.name()
        self.expect("~")
        terms = self.distinct([Term(()), *self.sum()])
        terms = terms if self.has_intercept else terms[1:]
        if self.tokens or not terms:
            raise self.unexpected()
        if any(p.name == response for term in terms for p in term.predictors):
            raise InputError(f"{response!r} is on both sides of {self.text!r}. Remove one.")
        terms.sort(key=lambda term: (term.pooled, 0 if term.pooled else len(term.predictors)))
        return Formula(self.text, response, tuple(terms))

    def sum(self) -> list[Term]:
        terms = [] if self.peek() == "-" else self.summand()
        while operator := self.accept("+", "-"):
            others = self.summand() if operator == "+" else self.product()
            if operator == "+":
                terms = self.distinct(terms + others)
            else:
                self.has_intercept &= Term(()) not in others
                removed = {term.identity for term in others}
                terms = [term for term in terms if term.identity not in removed]
        return terms

    def summand(self) -> list[Term]:
        if not self.depth and self.accept("0"):
            self.has_intercept = False
            return []
        return self.product()

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.accept("*"):
            others = self.interaction()
            terms = self.distinct(terms + others + self.crossed(terms, others))
        return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.accept(":"):
            terms = self.crossed(terms, self.power())
        return terms

    def power(self) -> list[Term]:
        terms = base = self.atom()
        if self.accept("**", "^"):
            if not re.fullmatch(r"[1-9][0-9]{0,5}", self.peek()):
                raise self.unexpected()
            if len(base) == 1:
                raise InputError(
                    f"A power of one term in {self.text!r} is only that term. To square a "
                    "number, add the square as a column."
                )
            for _ in range(min(int(self.tokens.pop()), len(base)) - 1):
                terms = self.distinct(terms + self.crossed(terms, base))
        return terms

    def atom(self) -> list[Term]:
        if self.accept("1"):
            return [Term(())]
        if self.accept("("):
            self.depth += 1
            if self.depth > _DEEPEST:
                raise InputError(f"The formula nests more than {_DEEPEST} brackets. Simplify it.")
            terms = self.sum()
            if self.accept("|"):
                terms = self.pooling(terms, self.interaction())
            self.expect(")")
            self.depth -= 1
            return terms
        name, numeric = self.name(), None
        if name in _WRAPPERS and self.accept("("):
            name, numeric = self.name(), _WRAPPERS[name]
            self.expect(")")
        return [Term((Predictor(name, numeric),))]

    def pooling(self, varying: list[Term], groups: list[Term]) -> list[Term]:
        if varying != [Term(())] or any(
            g.numbers or g.pooled or not g.categoricals for g in groups
        ):
            raise InputError(
                f"Only intercepts can be pooled in {self.text!r}. "
                "Write (1 | state) or (1 | state:educ)."
            )
        return [Term(group.predictors, pooled=True) for group in groups]

    def crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        if any(term.pooled for term in left + right):
            raise InputError(f"In {self.text!r}, write a pooled interaction as (1 | a:b).")
        merged = (dict.fromkeys(a.predictors + b.predictors) for a in left for b in right)
        return self.distinct(Term(tuple(predictors)) for predictors in merged)

    def distinct(self, terms: Iterable[Term]) -> list[Term]:
        found: dict[object, Term] = {}
        for term in terms:
            found.setdefault(term.identity, term)
            if len(found) > MOST_TERMS:
                raise InputError(
                    f"The formula expands to more than the limit of {MOST_TERMS:,} terms. "
                    "Keep only the interactions that you need."
                )
        return list(found.values())

    def name(self) -> str:
        if not _NAME.fullmatch(self.peek()):
            raise self.unexpected()
        return str(self.tokens.pop().strip("`"))

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def accept(self, *options: str) -> str | None:
        return self.tokens.pop() if self.peek() in options else None

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected()

    def unexpected(self) -> InputError:
        found = f"unexpected {self.peek()!r}" if self.tokens else "it ends too early"
        return InputError(
            f"Cannot read the formula {self.text[:200]!r}: {found}. A formula looks like "
            "'y ~ a + b:c + (1 | d)' and never runs code. Put odd column names in backticks, "
            "and make new columns with derive."
        )
