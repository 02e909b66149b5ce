"""Bind a figure: an expression of aggregates, which has a value for each domain."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastew._expressions.binding import AGGREGATES, FUNCTIONS, Binder, arguments
from fastew._expressions.columns import Columns
from fastew._expressions.syntax import Node
from fastew._expressions.terms import Term, number

EVERYONE = number(True)


class FigureBinder(Binder):
    """Writes every aggregate as totals, means, quantiles and Gini coefficients.

    Args:
        columns: Those of the survey.
        has_domains: Whether there is a `by`, which `overall` could ignore.
    """

    def __init__(self, columns: Columns, has_domains: bool) -> None:
        super().__init__(columns)
        self._has_domains = has_domains
        self._is_overall = False

    def figure(self, node: Node) -> Term:
        _refuse_bare_columns(node)
        term = self.number(node)
        if not term.has_aggregate:
            raise node.place.error("A figure needs an aggregate, such as mean(x) or total(x).")
        return term

    def call(self, node: Node) -> Term:
        name = node.value
        if name not in AGGREGATES:
            return super().call(node)
        if name == "overall":
            if node.where:
                raise node.where.place.error("Give where= to the aggregate inside overall().")
            with self._ignoring_domains():
                return self.figure(*arguments(node, 1))
        where = self.condition(node.where) if node.where else EVERYONE
        first, *rest = arguments(node, 2 if name in ("quantile", "corr") else 1)
        if name == "share":
            return self._aggregate("mean", node, self.condition(first), where)
        x = self.number(first)
        if name in ("median", "quantile"):
            return self._aggregate("quantile", node, x, where, _share(*rest) if rest else 0.5)
        if name in ("var", "sd"):
            variance = self._variance(node, self._centred(x), where)
            return variance if name == "var" else Term("sqrt", (variance,))
        if name == "corr":
            return self._correlation(node, x, self.number(*rest), where)
        return self._aggregate(name, node, x, where)

    @contextmanager
    def _ignoring_domains(self) -> Iterator[None]:
        before = self._is_overall
        self._is_overall = self._has_domains
        yield
        self._is_overall = before

    def _aggregate(
        self, kind: str, node: Node, x: Term, where: Term, share: float | None = None
    ) -> Term:
        return Term(kind, (x, where), share, is_overall=self._is_overall, place=node.place)

    def _centred(self, x: Term) -> Term:
        """Less a constant near it, so that its squares keep their digits."""
        if x.has_aggregate or x.is_condition:
            return x
        centre = self.columns.source.extent(self.columns.stored(x)).centre
        return Term("-", (x, number(centre))) if centre else x

    def _covariance(self, node: Node, x: Term, y: Term, where: Term) -> Term:
        both, of_x, of_y = (
            self._aggregate("mean", node, each, where) for each in (Term("*", (x, y)), x, y)
        )
        return Term("-", (both, Term("*", (of_x, of_y))))

    def _variance(self, node: Node, x: Term, where: Term) -> Term:
        return Term("max", (self._covariance(node, x, x, where), number(0)))

    def _correlation(self, node: Node, x: Term, y: Term, where: Term) -> Term:
        x, y = map(self._centred, (x, y))
        has_both = Term("not", (Term("missing", (Term("+", (x, y)),)),))
        where = Term("and", (where, has_both))
        spreads = Term("*", (self._variance(node, x, where), self._variance(node, y, where)))
        parts = self._covariance(node, x, y, where), Term("sqrt", (spreads,))
        return Term("/", parts, place=node.place)


def _share(node: Node) -> float:
    if node.kind != "number" or not 0 <= node.value <= 1:
        raise node.place.error("A quantile's share is a number from 0 to 1, such as 0.9.")
    return float(node.value)


def _refuse_bare_columns(node: Node) -> None:
    if node.kind == "column":
        raise node.place.error(
            f"The column {node.value!r} is outside any aggregate. Put it in one, as in "
            f"mean({node.place.words})."
        )
    # An unknown function gets its own message, when it is bound.
    if node.kind != "call" or node.value in (*FUNCTIONS, "overall"):
        for part in node.parts:
            _refuse_bare_columns(part)
