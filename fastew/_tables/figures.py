"""The figures of a question's lines under every column of the banner."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Adjustment, Array, Floats, Mask
from fastew._cells.cells import GroupingKey
from fastew._inference.copies import in_each
from fastew._inference.estimates import Estimates
from fastew._inference.pooling import average, pool, pool_results, unlike_copies
from fastew._inference.readings import Findings, Reading
from fastew._inference.results import Inference, Labels, Results
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._kernels.methods import SMALL
from fastew._questions.column import Column
from fastew._questions.question import Conditions
from fastew._statistics.quantiles import quantiles_in
from fastew._statistics.ratios import Ratios, number_in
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


class Copy:
    """A survey under the columns of a banner. Each imputed copy has its own."""

    def __init__(self, weighted: WeightedDesign, banner: Banner) -> None:
        self.weighted = weighted
        self.banner = banner

    def slots(
        self, columns: Sequence[Column]
    ) -> Iterator[tuple[Sequence[BannerVariable], BannerSlots]]:
        """Some banner variables at a time, each time with slots for them and these columns."""
        weighted, variables = self.weighted, self.banner.variables
        if self._of_records:
            yield variables, self._of_records
            return
        crossed = math.prod(len(each.levels) for each in variables) * len(weighted.chain.cells)
        is_small = weighted.records or crossed <= _MOST_CELLS_A_SCAN
        for group in [variables] if is_small else [variables[:2], *([v] for v in variables[2:])]:
            names = [column.name for each in group for column in each.columns]
            slots = CellSlots(weighted.cells_by([*names, *(column.name for column in columns)]))
            yield group, BannerSlots(slots, self.banner.members(slots, group), weighted.design)

    @cached_property
    def _of_records(self) -> BannerSlots | None:
        """None where cells by all the banner variables and a question are far fewer."""
        weighted, variables = self.weighted, self.banner.variables
        keys = [GroupingKey(column.name) for each in variables for column in each.columns]
        if not weighted.prefers_records(keys, splits=_USUAL_ANSWERS):
            return None
        slots = RecordSlots(weighted)
        return BannerSlots(slots, self.banner.members(slots, variables), weighted.design)


class Asked(NamedTuple):
    """A question in one copy. `lines_of` gives its lines on slots that keep its `columns` apart."""

    copy: Copy
    columns: Sequence[Column]
    lines_of: Callable[[Slots], Iterable[Lines]]


class Tabulator:
    """Works out figures, with their intervals, bases and letters.

    Crosstabs wait to be worked out in batches, so their figures may have no values until `finish`.
    Those with nobody in their base never wait. A question comes once for each copy to be pooled.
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
        self._waiting: dict[tuple[Crosstab, ...], Figures] = {}
        self._copies: Sequence[Copy] = ()  # that each waiting table is pooled over
        self._groups: list[Array] = []  # of the columns that the waiting crosstabs compare
        self._size = 0  # of their arrays

    def of_answers(self, name: str, asked: Sequence[Asked]) -> list[Figures]:
        """The figures of a question's lines."""
        copies = [each.copy for each in asked]
        parts = []
        for found in _in_step(name, [each.copy.slots(each.columns) for each in asked]):
            variables = found[0][0]
            slots = [own for _, own in found]
            lines = [each.lines_of(own.slots) for each, own in zip(asked, slots, strict=True)]
            of_lines = partial(self._of_lines, name, variables, copies, slots)
            parts.append(list(map(of_lines, _in_step(name, lines))))
        if len(parts) == 1:
            return parts[0]
        self.finish()
        return [_merged(each) for each in zip(*parts, strict=True)]

    def _of_lines(
        self,
        name: str,
        variables: Sequence[BannerVariable],
        copies: Sequence[Copy],
        slots: Sequence[BannerSlots],
        lines: Sequence[Lines],
    ) -> Figures:
        if any(list(each.labels) != list(lines[0].labels) for each in lines[1:]):
            raise unlike_answers(name)
        tables = tuple(map(partial(Crosstab, name), slots, lines))
        table = tables[0]
        groups = [each.places for each in variables]
        size = self._size_of(table, groups) if len(tables) == 1 else _LARGEST_BATCH
        if self._waiting and not (self._can_join(table) and self._size + size <= _LARGEST_BATCH):
            self.finish()
        figures = self._waiting[tables] = Figures(lines[0].kinds, lines[0].labels, {})
        self._copies = copies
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
        first = next(iter(self._waiting))[0]
        return (
            table.banner is first.banner
            and (table.sample is first.sample or not self._weighted.is_clustered)
            and len(self._waiting) < _MOST_TABLES
        )

    def finish(self) -> None:
        """Fill in the figures of the crosstabs that are waiting."""
        if not self._waiting:
            return
        batches = list(map(Batch, zip(*self._waiting, strict=True)))
        batch = batches[0]
        counts, spreads, unclustered = map(average, zip(*map(_moments, batches), strict=True))
        each = zip(batches, self._copies, strict=True)
        copies = [own.as_estimates(copy.weighted, self._headings) for own, copy in each]
        values = self._tested(copies, unclustered, batch.starts, self._groups, self._names)
        values["count"] = counts.T
        values["sd"] = _standard_deviations(spreads.T, values["n"])
        for figures, ends in zip(self._waiting.values(), pairwise(batch.starts), strict=True):
            figures.values.update({name: each[:, slice(*ends)] for name, each in values.items()})
        self._waiting = {}
        self._size = 0

    def _tested(
        self,
        copies: Sequence[Estimates],
        unclustered: Floats,
        starts: Array,
        groups: Sequence[Array],
        names: Sequence[str],
    ) -> dict[str, Array]:
        """The values of some `Figures`, as columns × lines.

        Args:
            copies: The estimates of each, which go line by line.
            unclustered: Their variances without clusters or fitting, as lines × columns.
            starts: The first line of each table, and then the number of lines.
            groups: The columns that are compared with one another.
            names: The letter of each column.
        """
        estimates = pool(copies)
        supports = [each.statistic.support for each in copies if each.statistic.support]
        lines, columns = shape = unclustered.shape
        least, inference = least_base(self._min_base), self._inference
        is_large = average([each.ess for each in supports]).reshape(shape).max(axis=0) >= least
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
        values["size"] = average([each.weights for each in supports]).reshape(shape)
        return {name: each.T for name, each in values.items()}

    def of_number(self, name: str, asked: Sequence[tuple[Copy, Conditions]]) -> list[Figures]:
        """Its mean, and its median where the records are at hand and no weight is negative."""
        self.finish()  # so that warnings name the questions in their order
        means = []
        medians = []
        chains = (copy.weighted.chain for copy, _ in asked)
        has_median = self._weighted.records and not any(
            negative_rows(chain.cells, chain.last) for chain in chains
        )
        for at, variable in enumerate(self._banner.variables):
            numbers = [_Number(name, x.weighted, x.banner.variables[at], own) for x, own in asked]
            labels = Labels({"column": self._headings[variable.places]})
            means.append(self._mean(numbers, labels))
            if has_median:
                copies = [replace(x, labels=labels) for x in in_each(numbers, _Number.median)]
                medians.append(pool_results(copies).findings(self._inference))
        found = [
            Figures(["mean"], ["Mean"], {n: np.vstack([m[n] for m in means]) for n in means[0]})
        ]
        if has_median:
            columns = Findings(*map(np.concatenate, zip(*medians, strict=True))).columns
            own = {name: each[:, np.newaxis] for name, each in columns.items() if name != "ess"}
            own["letters"] = np.full(own["n"].shape, "", object)
            found.append(Figures(["median"], ["Median"], found[0].values | own))
        return found

    def _mean(self, numbers: Sequence["_Number"], labels: Labels) -> dict[str, Array]:
        copies = []
        moments = []
        for number, ratios in zip(numbers, in_each(numbers, _Number.mean), strict=True):
            own = ratios.simple_variances() * ratios.sample.sums.weights
            moments.append([own, own / np.maximum(ratios.sample.ess, 1)])
            copies.append(
                Estimates(
                    weighted=number.weighted,
                    statistic=ratios.statistic,
                    reading=Reading(number.name),
                    labels=labels,
                )
            )
        spreads, unclustered = np.asarray(average(moments))[:, np.newaxis]
        places = numbers[0].variable.places
        names = [self._names[at] for at in places]
        groups = [np.arange(len(places))]
        values = self._tested(copies, unclustered, np.array([0, 1]), groups, names)
        return values | {"sd": _standard_deviations(spreads.T, values["n"]), "count": values["n"]}


class _Number(NamedTuple):
    """A number under one banner variable, among those who meet the `conditions`."""

    name: str
    weighted: WeightedDesign
    variable: BannerVariable
    conditions: Conditions

    @property
    def _keys(self) -> list[str]:
        return [x.name for x in (*self.variable.columns, *(x for x, _ in self.conditions))]

    def _domains(self, cells: WeightedCells) -> Domains:
        slots = CellSlots(cells)
        every = Domains(self.variable.level_of_slots(slots), len(self.variable.levels), ())
        return every.within(slots.meeting(self.conditions) & ~cells.table.lacks(self.name))

    def mean(self) -> Ratios:
        cells = self.weighted.cells_by(self._keys, [self.name])
        return number_in(cells, self._domains(cells), self.name, mean=True)

    def median(self) -> Results:
        return quantiles_in(self.weighted, self.name, np.array([0.5]), self._keys, self._domains)


def _moments(batch: Batch) -> list[Floats]:
    """The counts, the variances of the answers, and those of the estimates without clusters."""
    counts, spreads, squares = np.concatenate([x.moments() for x in batch.tables], axis=1)
    return [counts, spreads / batch.sizes, squares / batch.sizes**2]


def _in_step(name: str, copies: Sequence[Iterable[Any]]) -> Iterator[tuple[Any, ...]]:
    """One item of each copy at a time."""
    for items in zip_longest(*copies):
        if any(item is None for item in items):
            raise unlike_answers(name)
        yield items


def unlike_answers(name: str) -> InputError:
    return unlike_copies(f"they differ in the answers of {name!r}")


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
