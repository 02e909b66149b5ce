"""Work out a figure under some weights, and carry its slopes in its aggregates along with it.

A comparison with an estimated threshold jumps, so its slope is that of a smoothed step.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._expressions.partials import PARTIALS
from fastew._expressions.terms import AGGREGATES, Term, applied
from fastew._kernels.arrays import stable_dot
from fastew._kernels.tiles import held_whole
from fastew._sources.algebras import ArrayAlgebra
from fastew._statistics.figures import aggregates
from fastew._statistics.figures.aggregates import Aggregate, Numbers
from fastew._statistics.figures.table import FigureTable

_ALGEBRA = ArrayAlgebra(lambda name: None)  # the table has every column, as part of some input


class Sloped(NamedTuple):
    """Values by domain or by slot, and their slopes in the direct part of each aggregate."""

    values: Any
    slopes: Mapping[Term, Any]


class Evaluation:
    """A figure's parts under one set of weights.

    Args:
        table: The slots.
        totals: Their totals under those weights, as values × slots.
        orders: The slots in the order of each input, which all evaluations share.
        is_cautious: For a full sample, whether kernels span at least some √n records. It is None
            for a replicate, which needs no slopes.

    Attributes:
        directs: Each aggregate's slopes in the totals while those within it are fixed, as values ×
            slots. A slot's are for its own domain.
        members: The slots that count in each aggregate.
    """

    def __init__(
        self,
        table: FigureTable,
        totals: Floats,
        orders: dict[Term, Array],
        is_cautious: bool | None = None,
    ) -> None:
        self._table = table
        self._totals = totals
        self._orders = orders
        self._is_cautious = is_cautious
        self._by_domain: dict[Term, Sloped] = {}
        self._by_slot: dict[Term, Sloped] = {}
        self.directs: dict[Term, Floats] = {}
        self.members: dict[Term, Mask] = {}

    def by_domain(self, term: Term) -> Sloped:
        """A part that is outside any aggregate. An overall one has a single value."""
        if term not in self._by_domain:
            with np.errstate(all="ignore"):
                if term.kind in AGGREGATES:
                    self._by_domain[term] = self._aggregate(term)
                else:
                    self._by_domain[term] = _chained(term, list(map(self.by_domain, term.parts)))
        return self._by_domain[term]

    def known_by_domain(self, term: Term) -> Floats | None:
        """The values of a part, if it was worked out for each domain."""
        return self._by_domain[term].values if term in self._by_domain else None

    def mean_of(self, term: Term) -> float:
        """That of an input in all domains together."""
        summed = self._table.summed.get(term)
        x = self._means_of_slots(term) if summed else self._table.known[term]
        is_known = summed.is_known if summed else ~np.isnan(x)
        weights = self._totals[0] * is_known
        return stable_dot(weights, np.where(is_known, x, 0.0)) / (weights.sum() or np.inf)

    def _of_slots(self, term: Term) -> Sloped:
        """A part that is inside an aggregate."""
        if term not in self._by_slot:
            self._by_slot[term] = self._worked_out(term)
        return self._by_slot[term]

    def _worked_out(self, term: Term) -> Sloped:
        table = self._table
        if term in table.known:
            return Sloped(table.known[term], {})
        if term.kind in AGGREGATES:
            values, slopes = self.by_domain(term)
            spread = partial(table.spread, is_overall=term.is_overall)
            return Sloped(spread(values), {key: spread(each) for key, each in slopes.items()})
        parts = list(map(self._of_slots, term.parts))
        found = _chained(term, parts)
        if term.kind not in ("<", "<=", ">", ">=") or not any(part.slopes for part in parts):
            return found
        step = self._smoothed(term, parts[0].values - parts[1].values) * (
            1 if ">" in term.kind else -1
        )
        return Sloped(found.values, _combined((step, -step), parts))

    def _smoothed(self, comparison: Term, gaps: Any) -> Any:
        """The slope of a step at each slot's gap. Overall thresholds share a bandwidth."""
        if not np.ndim(gaps):
            return 0.0
        is_overall = all(each.is_overall for each in comparison.walk() if each.kind in AGGREGATES)
        is_known = ~np.isnan(gaps)
        numbers = self._numbers(
            comparison, gaps, is_known, is_known & self._table.is_inside, is_overall
        )
        return numbers.kernel(numbers.x, self._counts(numbers)) * is_known

    def _numbers(
        self, term: Term, x: Any, is_known: Mask, counts: Mask, is_overall: bool
    ) -> Numbers:
        table = self._table
        slots = len(table.domain_of)
        x = np.broadcast_to(x if is_known.all() else np.where(is_known, x, 0.0), slots)

        def order() -> Array:
            if term.has_aggregate or term not in self._orders:
                self._orders[term] = np.argsort(x)
            return self._orders[term]

        def ess() -> Floats | None:
            squares = table.weight_sums.squares * counts
            return numbers.sizes**2 / numbers.sums(squares) if self._is_cautious else None

        group = np.zeros(slots, np.uint32) if is_overall else table.domain_of
        count = 1 if is_overall else table.domains.count
        has_all = is_overall or not table.domains.labels
        numbers = Numbers(x, self._totals[0] * counts, group, count, has_all, order, ess)
        return numbers

    def _counts(self, numbers: Numbers) -> Floats:
        """The records of each group."""
        return numbers.sums(self._table.weight_sums.rows * (numbers.weights != 0))

    def _aggregate(self, term: Term) -> Sloped:
        table = self._table
        argument, condition = term.parts
        summed = table.summed.get(argument)
        x = Sloped(self._means_of_slots(argument), {}) if summed else self._of_slots(argument)
        where = self._of_slots(condition)
        is_known = summed.is_known if summed else ~np.isnan(x.values)
        could_count = is_known & table.is_inside
        members = could_count & (where.values == 1)
        numbers = self._numbers(argument, x.values, is_known, members, term.is_overall)
        found = self._of_kind(term, numbers)
        if self._is_cautious is None:
            return Sloped(found.values, {})
        by_weight, by_number = held_whole(*found.slopes())
        direct = np.zeros(self._totals.shape)
        direct[0] = by_weight
        if summed:  # a record's own number stands in for its slot's mean
            direct[0] += by_number * (summed.centre - numbers.x)
            direct[summed.row] = by_number
        direct *= members
        self.directs[term] = direct
        self.members[term] = members
        partials = (
            by_number * numbers.weights if x.slopes else 0.0,
            by_weight * self._totals[0] * could_count if where.slopes else 0.0,
        )
        slopes = {key: numbers.sums(each) for key, each in _combined(partials, (x, where)).items()}
        return Sloped(found.values, {**slopes, term: np.ones(numbers.count)})

    def _means_of_slots(self, argument: Term) -> Floats:
        row, centre, _ = self._table.summed[argument]
        return centre + self._totals[row] / np.where(self._totals[0] == 0, np.inf, self._totals[0])

    def _of_kind(self, term: Term, numbers: Numbers) -> Aggregate:
        if term.kind == "quantile":
            return aggregates.quantile(numbers, term.value, partial(self._counts, numbers))
        kinds: dict[str, Callable[[Numbers], Aggregate]] = {
            "total": aggregates.total,
            "mean": aggregates.mean,
            "gini": aggregates.gini,
        }
        return kinds[term.kind](numbers)


def _chained(term: Term, parts: Sequence[Sloped]) -> Sloped:
    """An operation, by the chain rule."""
    given = [part.values for part in parts]
    values = applied(term, given, _ALGEBRA)
    if term.kind not in PARTIALS or not any(part.slopes for part in parts):
        return Sloped(values, {})
    return Sloped(values, _combined(PARTIALS[term.kind](values, *given), parts))


def _combined(partials: Sequence[Any], parts: Sequence[Sloped]) -> dict[Term, Any]:
    """Σ partial × a part's slopes. What is missing, as in a branch that is not taken, adds 0."""
    found: dict[Term, Any] = {}
    for own, part in zip(partials, parts, strict=True):
        for key, slope in part.slopes.items():
            product = own * slope
            if (is_missing := np.isnan(product)).any():
                product = np.where(is_missing, 0.0, product)
            found[key] = found[key] + product if key in found else product
    return found
