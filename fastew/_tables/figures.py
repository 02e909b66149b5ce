"""The figures of a question's lines under every column of the banner."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fastew._base.typing import Adjustment, Array, Floats, Mask
from fastew._cells.cells import GroupingKey
from fastew._inference.estimates import Estimates
from fastew._inference.readings import Findings, Reading
from fastew._inference.results import Inference, Labels
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._kernels.methods import SMALL
from fastew._questions.column import Column
from fastew._questions.question import Conditions
from fastew._statistics.quantiles import quantiles_in
from fastew._statistics.ratios import number_in
from fastew._steps.base import negative_rows
from fastew._tables.banner import Banner, BannerVariable
from fastew._tables.batch import Batch
from fastew._tables.crosstab import BannerSlots, Crosstab, Lines
from fastew._tables.letters import Comparisons
from fastew._tables.slots import CellSlots, RecordSlots, Slots

_USUAL_ANSWERS = 5  # by which a question is expected to split the cells
_MOST_CELLS_A_SCAN = 100_000  # past which each banner variable gets a table of its own
_LARGEST_BATCH = 1 << 20  # numbers in its arrays
_MOST_TABLES = 32  # in a batch, past which there is no overhead left to save


@dataclass(frozen=True, eq=False)
class Figures:
    """Some lines. Each of the `values` is columns × lines.

    They are the frame's own, from `estimate` to `letters`, and also the weighted base (`size`),
    the standard deviation (`sd`), and the `count` of records.
    """

    kinds: Sequence[str]
    labels: Sequence[Any]
    values: dict[str, Array]

    @classmethod
    def joined(cls, parts: Sequence["Figures"]) -> "Figures":
        """The lines of one after those of another."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            [kind for part in parts for kind in part.kinds],
            [label for part in parts for label in part.labels],
            {name: np.hstack([part.values[name] for part in parts]) for name in parts[0].values},
        )

    def take(self, lines: Sequence[int]) -> "Figures":
        values = {name: each[:, lines] for name, each in self.values.items()}
        return Figures([self.kinds[at] for at in lines], [self.labels[at] for at in lines], values)


class Tabulator:
    """Works out figures, with their intervals, bases and letters.

    Crosstabs wait to be worked out in batches, so their figures may have no values until `finish`.
    Those with nobody in their base never wait.
    """

    def __init__(
        self,
        weighted: WeightedDesign,
        inference: Inference,
        banner: Banner,
        min_base: float,
        adjust: Adjustment | None,
    ) -> None:
        self._weighted = weighted
        self._inference = inference
        self._banner = banner
        self._min_base, self._adjust = min_base, adjust
        self._names = list(banner.letters.values())
        self._headings = np.array([_heading(*each) for each in banner.letters], object)
        self._waiting: dict[Crosstab, Figures] = {}
        self._groups: list[Array] = []  # of the columns that the waiting crosstabs compare
        self._size = 0  # of their arrays

    def of_answers(
        self, name: str, columns: Sequence[Column], lines_of: Callable[[Slots], Iterable[Lines]]
    ) -> list[Figures]:
        """`lines_of` gives a question's lines on any slots that keep its `columns` apart."""
        parts = [
            [self._of_lines(name, variables, slots, lines) for lines in lines_of(slots.slots)]
            for variables, slots in self._slots(columns)
        ]
        if len(parts) == 1:
            return parts[0]
        self.finish()
        return [_merged(each) for each in zip(*parts, strict=True)]

    def _slots(
        self, columns: Sequence[Column]
    ) -> Iterator[tuple[Sequence[BannerVariable], BannerSlots]]:
        """Some banner variables at a time, each time with slots for them and these columns."""
        weighted, variables = self._weighted, self._banner.variables
        if self._of_records:
            yield variables, self._of_records
            return
        crossed = math.prod(len(each.levels) for each in variables) * len(weighted.chain.cells)
        is_small = weighted.records or crossed <= _MOST_CELLS_A_SCAN
        for group in [variables] if is_small else [variables[:2], *([v] for v in variables[2:])]:
            names = [column.name for each in group for column in each.columns]
            slots = CellSlots(weighted.cells_by([*names, *(column.name for column in columns)]))
            yield group, BannerSlots(slots, self._banner.members(slots, group), weighted.design)

    @cached_property
    def _of_records(self) -> BannerSlots | None:
        """None where cells by all the banner variables and a question are far fewer."""
        weighted, variables = self._weighted, self._banner.variables
        keys = [GroupingKey(column.name) for each in variables for column in each.columns]
        if not weighted.prefers_records(keys, splits=_USUAL_ANSWERS):
            return None
        slots = RecordSlots(weighted)
        return BannerSlots(slots, self._banner.members(slots, variables), weighted.design)

    def _of_lines(
        self, name: str, variables: Sequence[BannerVariable], slots: BannerSlots, lines: Lines
    ) -> Figures:
        table = Crosstab(name, slots, lines)
        groups = [each.places for each in variables]
        size = self._size_of(table, groups)
        if self._waiting and not (self._can_join(table) and self._size + size <= _LARGEST_BATCH):
            self.finish()
        figures = self._waiting[table] = Figures(lines.kinds, lines.labels, {})
        self._groups = groups
        self._size += size
        if 2 * size > _LARGEST_BATCH or not table.sample.sums.rows[0]:
            self.finish()
        return figures

    def _size_of(self, table: Crosstab, groups: Sequence[Array]) -> int:
        """About how many numbers it adds to a batch's arrays."""
        weighted = self._weighted
        # Replicates warn of each statistic, and the sums of a wide chain cost a batch's square.
        if weighted.scheme or weighted.derivative.width > SMALL:
            return _LARGEST_BATCH
        pairs = len(table.worth) * sum(len(each) ** 2 for each in groups)
        slopes = (table.entries.width + table.estimates.size) * (weighted.derivative.width + 1)
        return table.entries.columns.size + slopes + pairs + table.worth.size * _MOST_TABLES

    def _can_join(self, table: Crosstab) -> bool:
        """How PSUs are counted depends on the base, so with clusters a batch has only one."""
        first = next(iter(self._waiting))
        return (
            table.banner is first.banner
            and (table.sample is first.sample or not self._weighted.is_clustered)
            and len(self._waiting) < _MOST_TABLES
        )

    def finish(self) -> None:
        """Fill in the figures of the crosstabs that are waiting."""
        if not self._waiting:
            return
        batch = Batch(list(self._waiting))
        counts, spreads, squares = np.concatenate([x.moments() for x in batch.tables], axis=1)
        unclustered = squares / batch.sizes**2
        values = self._tested(
            batch.as_estimates(self._weighted, self._headings),
            unclustered,
            batch.starts,
            self._groups,
            self._names,
        )
        values["count"] = counts.T
        values["sd"] = _standard_deviations((spreads / batch.sizes).T, values["n"])
        for figures, ends in zip(self._waiting.values(), pairwise(batch.starts), strict=True):
            figures.values.update({name: each[:, slice(*ends)] for name, each in values.items()})
        self._waiting = {}
        self._size = 0

    def _tested(
        self,
        estimates: Estimates,
        unclustered: Floats,
        starts: Array,
        groups: Sequence[Array],
        names: Sequence[str],
    ) -> dict[str, Array]:
        """The values of some `Figures`, as columns × lines.

        Args:
            estimates: They go line by line.
            unclustered: Their variances without clusters or fitting, as lines × columns.
            starts: The first line of each table, and then the number of lines.
            groups: The columns that are compared with one another.
            names: The letter of each column.
        """
        support = estimates.statistic.support
        assert support
        lines, columns = shape = unclustered.shape
        least, inference = least_base(self._min_base), self._inference
        is_large = support.ess.reshape(shape).max(axis=0) >= least
        comparisons = Comparisons(each[is_large[each]] for each in groups)
        found, p_values = estimates.tested(
            inference, comparisons.of_lines(lines, columns), unclustered.ravel()
        )
        values = {name: each.reshape(shape) for name, each in found.columns.items()}
        if self._weighted.is_clustered:
            is_share = np.broadcast_to(estimates.reading.is_share, lines * columns).reshape(shape)
            for at in map(slice, starts, starts[1:]):
                values["ess"][at] /= _cluster_effects(
                    values["se"][at] ** 2, unclustered[at], is_share[at]
                )
        has_freedom = (found.freedom.reshape(shape)[starts[:-1]] > 0).repeat(np.diff(starts), 0)
        is_testable = (values["ess"] >= least) & has_freedom
        is_significant = comparisons.significant(
            p_values.reshape(lines, -1), is_testable, 1 - inference.confidence, self._adjust
        )
        values["letters"] = comparisons.letters(values["estimate"], is_significant, names)
        values["size"] = support.weights.reshape(shape)
        return {name: each.T for name, each in values.items()}

    def of_number(self, name: str, conditions: Conditions) -> list[Figures]:
        """Its mean, and its median where the records are at hand and no weight is negative."""
        self.finish()  # so that warnings name the questions in their order
        weighted, means, medians = self._weighted, [], []
        has_median = weighted.records and not negative_rows(
            weighted.chain.cells, weighted.chain.last
        )
        for variable in self._banner.variables:
            keys = [column.name for column in (*variable.columns, *(c for c, _ in conditions))]

            def domains_of(cells: WeightedCells, variable: BannerVariable = variable) -> Domains:
                slots, count = CellSlots(cells), len(variable.levels)
                every = Domains(variable.level_of_slots(slots), count, ())
                return every.within(slots.meeting(conditions) & ~cells.table.lacks(name))

            means.append(
                self._mean(
                    name, variable, (cells := weighted.cells_by(keys, [name])), domains_of(cells)
                )
            )
            if has_median:
                median = quantiles_in(weighted, name, np.array([0.5]), keys, domains_of)
                median = replace(median, labels=self._labels(variable))
                medians.append(median.findings(self._inference))
        found = [
            Figures(["mean"], ["Mean"], {n: np.vstack([m[n] for m in means]) for n in means[0]})
        ]
        if has_median:
            columns = Findings(*map(np.concatenate, zip(*medians, strict=True))).columns
            own = {name: each[:, np.newaxis] for name, each in columns.items() if name != "ess"}
            own["letters"] = np.full(own["n"].shape, "", object)
            found.append(Figures(["median"], ["Median"], found[0].values | own))
        return found

    def _labels(self, variable: BannerVariable) -> Labels:
        return Labels({"column": self._headings[variable.places]})

    def _mean(
        self, name: str, variable: BannerVariable, cells: WeightedCells, domains: Domains
    ) -> dict[str, Array]:
        ratios = number_in(cells, domains, name, mean=True)
        sample = ratios.sample
        spreads = (ratios.simple_variances() * sample.sums.weights)[:, np.newaxis]
        values = self._tested(
            Estimates(
                weighted=self._weighted,
                statistic=ratios.statistic,
                reading=Reading(name),
                labels=self._labels(variable),
            ),
            spreads.T / np.maximum(sample.ess, 1),
            np.array([0, 1]),
            [np.arange(domains.count)],
            [self._names[at] for at in variable.places],
        )
        return values | {"sd": _standard_deviations(spreads, values["n"]), "count": values["n"]}


def _heading(variable: str, level: Any) -> str:
    return str(level) if level == variable else f"{variable}: {level}"


def least_base(min_base: float) -> float:
    """The effective base of 30 equal weights may come out a hair below 30, and is not small."""
    return min_base - 1e-9


def _cluster_effects(variances: Floats, unclustered: Floats, is_share: Mask) -> Floats:
    """What the design multiplies each column's variances by, over its shares if it has any."""
    counts = is_share if is_share.any() else ~is_share
    actual, simple = (np.nansum(each * counts, axis=0) for each in (variances, unclustered))
    return np.maximum(actual / np.where(simple > 0, simple, np.inf), 1.0)


def _standard_deviations(spreads: Floats, rows: Array) -> Floats:
    """As R's `svyvar`, with n / (n − 1)."""
    return np.sqrt(np.maximum(spreads, 0) * rows / np.where(rows > 1, rows - 1, np.nan))


def _merged(parts: Sequence[Figures]) -> Figures:
    """Each part has the figures of some columns, and no records in the others."""
    values = parts[0].values
    for part in parts[1:]:
        has_rows = part.values["n"] > 0
        values = {
            name: np.where(has_rows, part.values[name], each) for name, each in values.items()
        }
    return Figures(parts[0].kinds, parts[0].labels, values)
