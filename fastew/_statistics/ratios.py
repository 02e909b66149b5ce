"""Means, totals and ratios: one weighted sum, or one over another, in each domain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.source import Extent
from fastew._columns.categorical import CellVariable
from fastew._inference.estimates import Estimates
from fastew._inference.readings import Counts, Reading
from fastew._inference.results import Labels
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.domain_sample import DomainSample
from fastew._influence.statistic import Scores, Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by

MOST_ESTIMATES = 100_000
_LOPSIDED = 2.5  # which 30 normal numbers pass about once in 200 times


@dataclass(frozen=True, eq=False)
class Ratios:
    """`offset + Σ w (top · v) / Σ w (bottom · v)`, for each domain and each of the `levels`.

    `top` has one column, or one for each slot. `numbers` are the columns that it is made of.
    """

    name: str
    cells: WeightedCells
    domains: Domains
    top: Floats
    bottom: Floats | None
    offset: float = 0.0
    levels: CellVariable | None = None
    is_share: bool = False
    counts: Counts | None = None
    numbers: Sequence[str] = ()

    @property
    def width(self) -> int:
        return len(self.levels.labels) if self.levels else 1

    @cached_property
    def domain(self) -> Array:
        """The domain of each estimate."""
        if (count := self.domains.count * self.width) > MOST_ESTIMATES:
            raise InputError(
                f"{self.name!r} would have {count:,} estimates, over the limit of "
                f"{MOST_ESTIMATES:,}. Bin the column that has many levels."
            )
        return np.repeat(np.arange(self.domains.count), self.width)

    @cached_property
    def _estimate_of(self) -> Array:
        """The estimate that each slot counts towards, or one past the last."""
        found = self.domains.of * self.width + (self.levels.codes.clip(0) if self.levels else 0)
        return np.minimum(found, len(self.domain))

    def _denominators(self, totals: Floats) -> Floats:
        if self.bottom is None:
            return np.ones(self.domains.count)
        sums = self.domains.sums(np.einsum("a,ag", self.bottom[:, 0], totals))
        return np.where(sums == 0, np.nan, sums)

    def _centred(self, totals: Floats) -> Floats:
        tops = sum_by(self._estimate_of, (self.top * totals).sum(axis=0), len(self.domain) + 1)
        return tops[:-1] / self._denominators(totals)[self.domain]

    @cached_property
    def scores(self) -> Scores:
        """A number scores its residual, and a share its level's total less part of its domain's."""
        count, totals = len(self.domain), self.cells.totals
        centred = np.nan_to_num(self._centred(totals))
        scale = np.nan_to_num(1 / self._denominators(totals))[self.domain]
        own_total = ModelMatrix.indicators(self._estimate_of, count)
        gradient = ModelMatrix(
            np.arange(count, dtype=np.uint32)[np.newaxis], count, scale[np.newaxis]
        )
        coefficients = self.top * np.ones(len(self._estimate_of))
        if self.bottom is None:
            return Scores(coefficients, own_total, gradient)
        if not self.levels:
            return Scores(
                coefficients - np.append(centred, 0)[self._estimate_of] * self.bottom,
                own_total,
                gradient,
            )
        domain_total = ModelMatrix.indicators(self.domains.of, self.domains.count)
        of_domain = ModelMatrix(
            self.domain.astype(np.uint32)[np.newaxis],
            self.domains.count,
            -(centred * scale)[np.newaxis],
        )
        return Scores(coefficients, own_total.beside(domain_total), gradient.beside(of_domain))

    @cached_property
    def sample(self) -> DomainSample:
        return self.cells.sample_of(self.domains)

    @cached_property
    def is_lopsided(self) -> bool:
        """Whether any of its numbers is."""
        table = self.cells.table
        for name in () if self.is_share or self.counts else self.numbers:
            size, total = table.sums[[0, table.row_of(name)]][:, ~table.lacks(name)].sum(axis=1)
            mean = table.centre_of(name) + total / (size or np.inf)
            if is_lopsided(self.cells.chain.source.extent(name), mean):
                return True
        return False

    @property  # it refers to this object, and a cycle would keep the records' arrays alive
    def statistic(self) -> Statistic:
        estimates = self._centred(self.cells.totals) + self.offset
        errors = None if self.levels or self.is_share else self.scores.coefficients
        return Statistic(
            self.cells.rows,
            estimates,
            lambda again: self._centred(again.totals) + self.offset,
            self.scores,
            support=DomainSupport(
                self.sample, self.domain, self.bottom is not None, errors, self.is_lopsided
            ),
        )

    def parts(self) -> Iterator[tuple[Floats, Floats | None, Mask]]:
        """Each estimate's own `top` and `bottom` in each slot, and the slots of its domain."""
        for which, domain in enumerate(self.domain):
            inside = self.domains.of == domain
            bottom = None if self.bottom is None else self.bottom * inside
            yield self.top * (self._estimate_of == which), bottom, inside

    def simple_variances(self) -> Floats:
        """Σ w (u − its mean)² for each estimate, where w·u is a record's direct influence."""
        scores, totals, count = self.scores, self.cells.totals, len(self.domain)
        size, slope = self.domains.sums(totals[0])[self.domain], scores.gradient.nonzeros[0]
        size = np.where(size == 0, np.nan, size)
        if self.levels:
            inside = sum_by(self._estimate_of, totals[0], count + 1)[:-1]
            return slope**2 * inside * (1 - inside / size)
        centred = scores.coefficients.copy()
        centred[0] -= np.append(self.domains.sums((centred * totals).sum(axis=0)) / size, 0)[
            self.domains.of
        ]
        return slope**2 * self.domains.sums(
            np.einsum("ag,abg,bg->g", centred, self.cells.table.weighted_moments, centred)
        )

    def labels(self, which: Array) -> Labels:
        """Those of some estimates."""
        level = self.levels.labels[which % self.width] if self.levels else [None] * len(which)
        what = {"variable": [self.name] * len(which), "level": np.array(level, object)}
        return Labels(self.domains.columns(self.domain[which]), what)

    @property
    def reading(self) -> Reading:
        source = self.cells.chain.source
        is_quotient = len(self.numbers) > 1 and source.extent(self.numbers[0]).has_one_sign
        return Reading(self.name, self.is_share, counts=self.counts, is_quotient=is_quotient)

    def estimates(self, weighted: WeightedDesign) -> Estimates:
        return Estimates(
            weighted=weighted,
            statistic=self.statistic,
            reading=self.reading,
            labels=self.labels(np.arange(len(self.domain))),
        )


def is_lopsided(extent: Extent, mean: Any) -> Any:
    """Whether a number reaches much further on one side of its mean, or of each mean."""
    nearer, further = np.sort([extent.high - mean, mean - extent.low], axis=0)
    return (further > _LOPSIDED * nearer) & (extent.high > extent.low)


def _unit(cells: WeightedCells, value: str | None, *, centred: bool = False) -> Floats:
    """The vector whose product with v is the value, or 1."""
    table = cells.table
    vector = np.zeros((len(table.sums), 1))
    vector[0] = 1.0 if value is None else 0.0 if centred else table.centre_of(value)
    if value is not None:
        vector[table.row_of(value)] = 1.0
    return vector


def _observed(cells: WeightedCells, by: Sequence[str], name: str, missing: Array) -> Domains:
    domains = cells.domains(by).within(~missing)
    if not (domains.of < domains.count).any():
        raise InputError(f"Column {name!r} is missing in every weighted row. Choose another.")
    return domains


def mean_or_total(
    weighted: WeightedDesign,
    column: str,
    by: Sequence[str],
    *,
    mean: bool,
    split_by: Sequence[str] = (),
) -> Ratios:
    """Of a numeric column, or of each level of a column of labels.

    `split_by` are more columns for the slots to keep apart.
    """
    if weighted.chain.source.is_numeric(column):
        weighted.use_as_numbers(column, "A mean")
        cells = weighted.cells_by([*by, *split_by], [column])
        domains = _observed(cells, by, column, cells.table.lacks(column))
        return number_in(cells, domains, column, mean=mean)
    cells = weighted.cells_by([*by, column, *split_by])
    levels, one = cells.variable(column), _unit(cells, None)
    domains = _observed(cells, by, column, levels.codes < 0)
    if mean:
        return Ratios(column, cells, domains, one, one, levels=levels, is_share=True)
    return Ratios(column, cells, domains, one, None, levels=levels, counts=Counts("total"))


def number_in(cells: WeightedCells, domains: Domains, column: str, *, mean: bool) -> Ratios:
    """Each domain's mean or total of one of the table's numbers."""
    top = _unit(cells, column, centred=mean)
    if not mean:
        counts = Counts("total") if _marks_some(cells, column) else None
        return Ratios(column, cells, domains, top, None, counts=counts, numbers=[column])
    is_share = set(cells.chain.source.extent(column)[:2]) <= {0.0, 1.0}
    offset = cells.table.centre_of(column)
    return Ratios(
        column, cells, domains, top, _unit(cells, None), offset, is_share=is_share, numbers=[column]
    )


def _marks_some(cells: WeightedCells, column: str) -> bool:
    """Whether it runs from 0 to 1. A column of nothing but 1 counts everyone, and is no share."""
    low, high, _ = cells.chain.source.extent(column)
    return low == 0 and high in (0, 1)


def ratio(weighted: WeightedDesign, top: str, bottom: str, by: Sequence[str]) -> Ratios:
    for column in (top, bottom):
        weighted.use_as_numbers(column, "A ratio")
    cells = weighted.cells_by(by, [top, bottom])
    name, table = f"{top}/{bottom}", cells.table
    domains = _observed(cells, by, name, table.lacks(top) | table.lacks(bottom))
    above = _unit(cells, top)
    below = _unit(cells, bottom)
    counts = None
    ends = {end for name in (top, bottom) for end in weighted.chain.source.extent(name)[:2]}
    if ends == {0.0, 1.0}:
        counts = _of_two_counts(cells, domains, above[:, 0], below[:, 0])
    return Ratios(name, cells, domains, above, below, counts=counts, numbers=[top, bottom])


def _of_two_counts(cells: WeightedCells, domains: Domains, top: Floats, bottom: Floats) -> Counts:
    """The first is a part of the second if it has no record outside it."""
    tops, bottoms = (domains.sums(np.einsum("a,ag", each, cells.totals)) for each in (top, bottom))
    shared = domains.sums(np.einsum("a,abg,b->g", top, cells.table.weighted_moments, bottom))
    sizes = domains.sums(cells.totals[0])
    sizes = np.where(sizes > 0, sizes, np.nan)
    if np.allclose(shared, tops, 1e-9, 1e-9 * np.abs(bottoms).max()):
        return Counts("part", bottoms / sizes)
    return Counts("odds", (tops + bottoms) / sizes)
