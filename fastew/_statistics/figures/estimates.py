"""A figure as `Estimates`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from fastew._base.errors import InputError, pluralise, quoted, warn
from fastew._base.typing import Array, Figures, Floats, Label, Mask
from fastew._cells.source import Source
from fastew._columns.categorical import level_of
from fastew._expressions.aggregates import FigureBinder
from fastew._expressions.columns import Columns
from fastew._expressions.deriving import warn_of_undefined
from fastew._expressions.syntax import Node, parse
from fastew._expressions.terms import AGGREGATES, Term
from fastew._inference.estimates import Estimates
from fastew._inference.freedom import weakest_of
from fastew._inference.readings import Counts, Reading
from fastew._inference.results import Labels
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.domain_sample import DomainSample
from fastew._influence.rows import WeightSums
from fastew._influence.statistic import Replicate, Scores, Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.contrasts import differences
from fastew._statistics.figures.evaluation import Evaluation
from fastew._statistics.figures.table import FigureTable, inputs_of
from fastew._statistics.ratios import MOST_ESTIMATES, is_lopsided
from fastew._steps.base import refuse_negative

Scratch = Mapping[Source, Columns]  # the hidden columns of each imputed copy
MOST_AGGREGATES = 200  # in one figure, each of which holds some arrays as long as its table


def parsed(figures: Figures) -> dict[str, Node]:
    """Each figure's tree by its name, which is its text unless it was given one."""
    if isinstance(figures, str):
        figures = [figures]
    if not isinstance(figures, Mapping | list | tuple) or not figures:
        raise InputError("Give a figure such as 'mean(x) / mean(y)', a list, or a mapping by name.")
    if isinstance(figures, Mapping):
        return {str(name): parse(text, f"the figure {name!r}") for name, text in figures.items()}
    nodes = [parse(text, "the figure") for text in figures]
    return {node.place.text: node for node in nodes}


@contextmanager
def scratch_columns(weighted: WeightedDesign) -> Iterator[Scratch]:
    """Estimates of figures hold only while their hidden columns do."""
    sources = [copy.chain.source for copy in (weighted, *weighted.others)]
    scratch = {source: Columns(source) for source in sources}
    try:
        yield scratch
    finally:
        for columns in scratch.values():
            columns.forget()


class Figure(NamedTuple):
    """A figure that is bound to the columns of a source, for the domains of `by`."""

    name: str
    term: Term
    columns: Columns
    by: Sequence[str]

    @classmethod
    def of(cls, name: str, node: Node, columns: Columns, by: Sequence[str]) -> "Figure":
        source = columns.source
        source.load(filter(source.has, [*by, *node.columns]))
        term = FigureBinder(columns, bool(by)).figure(node)
        if sum(each.kind in AGGREGATES for each in term.walk()) > MOST_AGGREGATES:
            raise node.place.error(f"It has more aggregates than the limit of {MOST_AGGREGATES}.")
        for each in inputs_of(term):
            stored = columns.stored(each)
            if each.kind != "column" and np.isinf(source.extent(stored)[:2]).any():
                place = each.place or node.place
                raise place.error("This is infinite in some rows. Use smaller units.")
            warn_of_undefined(columns, each, node.place.what, stored)
        return cls(name, term, columns, by)

    def estimates(
        self, weighted: WeightedDesign, versus: Label, *, may_lack: bool = False
    ) -> Estimates:
        """Its value in each domain, or with `versus` each other domain's less that one's.

        If it has no value anywhere, that is an error, unless it `may_lack` one.
        """
        figure = _WeightedFigure(weighted, self, may_lack)
        found = figure.estimates()
        return found if versus is None else differences(found, figure.domains, versus)


class _WeightedFigure:
    """One figure under one weighting."""

    def __init__(self, weighted: WeightedDesign, figure: Figure, may_lack: bool) -> None:
        name, term, columns, by = figure
        self._weighted = weighted
        self._name = name
        self._term = term
        self._may_lack = may_lack
        self._aggregates = [each for each in term.walk() if each.kind in AGGREGATES]
        if any(each.kind in ("quantile", "gini") for each in self._aggregates):
            refuse_negative("a quantile or gini()", weighted.chain.cells, weighted.chain.last)
        self._table = table = FigureTable(weighted, columns, term, by)
        self.domains = table.domains
        if self.domains.count > MOST_ESTIMATES:
            raise InputError(
                f"{name!r} would have {self.domains.count:,} estimates, over the limit of "
                f"{MOST_ESTIMATES:,}. Bin the column that has many levels."
            )

    def estimates(self) -> Estimates:
        table = self._table
        term = self._term
        count = self.domains.count
        orders: dict[Term, Array] = {}
        found = Evaluation(table, table.totals, orders, self._weighted.small_sample)
        values, slopes = found.by_domain(term)
        values = values * np.ones(count)
        self._explain_gaps(found, values)

        def recompute(again: Replicate) -> Floats:
            return Evaluation(table, again.totals, orders).by_domain(term).values * np.ones(count)

        slopes = {key: np.nan_to_num(each * np.ones(count)) for key, each in slopes.items()}
        own = np.zeros(table.totals.shape)
        for key in (key for key in slopes if not key.is_overall):
            own += table.spread(slopes[key], False, 0.0) * found.directs[key]
        overall = [(found.directs[key], slopes[key]) for key in slopes if key.is_overall]
        support, sizes = self._support(found, own)
        statistic = Statistic(table.rows, values, recompute, support=support)
        what = {"variable": [self._name] * count, "level": np.full(count, None, object)}
        return Estimates(
            weighted=self._weighted,
            statistic=self._with_influences(statistic, own, overall),
            reading=self._reading,
            labels=Labels(self.domains.columns(np.arange(count)), what, sizes=sizes),
        )

    def _with_influences(
        self, statistic: Statistic, own: Floats, overall: Sequence[tuple[Floats, Floats]]
    ) -> Statistic:
        """A slot has a part in its `own` domain, and through `overall` aggregates in all.

        Each of those comes as its slopes in the table's totals, and each domain's slope in it.
        """
        domain_of = self._table.domain_of
        count = self.domains.count
        in_domain = ModelMatrix.indicators(domain_of, count)
        if not overall:
            return replace(statistic, scores=Scores(own, in_domain, ModelMatrix.identity(count)))
        if len(own) > 1:  # scores take one combination of a slot's values, and here there are more

            def direct(which: int) -> Floats:
                return own * (domain_of == which) + sum(x * slope[which] for x, slope in overall)

            return replace(statistic, direct=direct)

        def one_column(values: Floats) -> ModelMatrix:
            return ModelMatrix(np.zeros((1, values.size), np.uint32), 1, values.reshape(1, -1))

        totals = [replace(in_domain, values=own), *(one_column(x) for x, _ in overall)]
        gradient = [ModelMatrix.identity(count), *(one_column(slope) for _, slope in overall)]
        matrices = (reduce(ModelMatrix.beside, each) for each in (totals, gradient))
        return replace(statistic, scores=Scores(np.ones(own.shape), *matrices))

    def _support(self, found: Evaluation, own: Floats) -> tuple[DomainSupport, tuple[Array, ...]]:
        """The weakest base among the aggregates, and the `n` and `ess` of all their records."""
        table = self._table
        count = self.domains.count
        by_domain = [key for key in found.members if not key.is_overall]
        bases: list[Mask] = []
        for mask in (found.members[key] for key in by_domain or found.members):
            if not any(np.array_equal(mask, known) for known in bases):
                bases.append(mask)
        if bases[1:]:
            bases.append(np.logical_or.reduce(bases))
        group = table.domain_of if by_domain else np.zeros(len(table.domain_of), np.uint32)
        width = count if by_domain else 1
        each = (ModelMatrix.indicators(np.where(x, group, np.uint32(width)), width) for x in bases)
        members = reduce(ModelMatrix.beside, each)
        sums = WeightSums(*(members.totals(x.astype(float, copy=False)) for x in table.weight_sums))
        sample = DomainSample(self._weighted.design, table.rows, members, sums)
        choices = np.arange(members.width).reshape(len(bases), width) * np.ones(count, int)
        everyone = choices[-1]
        sizes = sums.rows[everyone].round().astype(np.int64), sample.ess[everyone]
        weakest = weakest_of(self._weighted, sample, choices)
        is_centred = any(each.kind != "total" for each in self._aggregates)
        errors = None if self._reading.is_share or self._reading.counts or bases[1:] else own
        return DomainSupport(sample, weakest, is_centred, errors, self._is_lopsided(found)), sizes

    def _is_lopsided(self, found: Evaluation) -> bool:
        """Whether any number that is added up reaches much further on one side of its mean."""
        table = self._table
        added = {each.parts[0] for each in self._aggregates if each.kind in ("total", "mean")}
        is_plain = self._term.kind in AGGREGATES  # a share or count then has an interval of its own
        for term in added & table.names.keys():
            extent = self._weighted.chain.source.extent(table.names[term])
            if not (is_plain and self._is_flag(term)) and is_lopsided(extent, found.mean_of(term)):
                return True
        return False

    @cached_property
    def _reading(self) -> Reading:
        term = self._term
        argument = term.parts[0]
        if term.kind not in ("mean", "total") or not self._is_flag(argument):
            return Reading(self._name, is_quotient=self._is_quotient())
        if term.kind == "mean":
            return Reading(self._name, is_share=True)
        counts_everyone = argument.kind == "number"
        return Reading(self._name, counts=None if counts_everyone else Counts("total"))

    def _is_quotient(self) -> bool:
        """Whether it is a total or mean that cannot be near 0 by cancelling, over another."""
        top, *_ = parts = self._term.parts
        if self._term.kind != "/" or any(part.kind not in ("total", "mean") for part in parts):
            return False
        name = self._table.names.get(top.parts[0])
        return name is None or self._weighted.chain.source.extent(name).has_one_sign

    def _is_flag(self, term: Term) -> bool:
        if term.is_condition or term not in self._table.names:
            return term.is_condition
        low, high, _ = self._weighted.chain.source.extent(self._table.names[term])
        return low == 0 and high in (0, 1)

    def _explain_gaps(self, found: Evaluation, values: Floats) -> None:
        """Point at the first part that leaves the figure with no value. If all lack one, stop."""
        is_lost = ~np.isfinite(values)
        if not is_lost.any():
            return
        for term in self._term.walk():
            own = found.known_by_domain(term)
            if own is None or term.place is None or not (is_lost & ~np.isfinite(own)).any():
                continue
            if is_lost.all() and not self._may_lack:
                raise term.place.error(f"This has no value, as {_reason(term)}.")
            levels = (level_of(self.domains.labels, at) for at in np.flatnonzero(is_lost))
            where = f" in {pluralise(is_lost.sum(), 'domain')} ({quoted(levels, 3)})"
            warn(
                f"{self._name!r} has no value{where if self.domains.labels else ''}: in "
                f"{term.place.words}, {_reason(term)}."
            )
            return


def _reason(term: Term) -> str:
    if term.kind in AGGREGATES:
        more = ", or its total is 0" if term.kind == "gini" else ""
        return f"no weighted row has a value and meets the condition{more}"
    if term.kind in ("/", "//", "%"):
        return "it divides by an estimate of 0"
    return "an estimate is out of range for it"
