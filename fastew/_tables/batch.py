"""Several crosstabs as one statistic, so that a book pays Python's overhead once for them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._inference.estimates import Estimates
from fastew._inference.readings import DEFAULT_WILSON, Reading
from fastew._inference.results import Labels
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.domain_sample import DomainSample
from fastew._influence.rows import WeightSums
from fastew._influence.statistic import Replicate, Scores, Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.model_matrix import ModelMatrix
from fastew._tables.crosstab import Crosstab


class Batch:
    """Crosstabs of the same slots. Estimates are numbered line by line, and then by column.

    Attributes:
        tables: The crosstabs.
        starts: The first line of each, and then the number of lines.
        estimates: Lines × columns.
        sizes: The weight of the base of each of those, or NaN if it has none.
    """

    def __init__(self, tables: Sequence[Crosstab]) -> None:
        self.tables = tables
        self._lines = [len(table.worth) for table in tables]
        self.starts = np.cumsum([0, *self._lines])
        self.estimates = np.concatenate([table.estimates for table in tables])
        sizes = self._of_lines([table.sample.sums.weights for table in tables])
        self.sizes = np.where(sizes == 0, np.nan, sizes)

    def _of_lines(self, by_table: Sequence[object] | Array) -> Array:
        return np.repeat(np.asarray(by_table), self._lines, axis=0)

    def as_estimates(self, weighted: WeightedDesign, headings: Array) -> Estimates:
        """Each warns under the name of its own table, and the heading of its column."""
        columns = self.estimates.shape[1]
        names = self._of_lines(np.array([table.name for table in self.tables], object))
        is_share = [each for table in self.tables for each in table.is_share]
        return Estimates(
            weighted=weighted,
            statistic=self.statistic,
            reading=Reading(names.repeat(columns), np.repeat(is_share, columns), DEFAULT_WILSON),
            probe=lambda: Batch(self.tables[:1]).as_estimates(weighted, headings),
            labels=Labels({"column": np.tile(headings, len(names))}),
        )

    @property  # it refers to this object, and a cycle would keep the entries alive
    def statistic(self) -> Statistic:
        def recompute(again: Replicate) -> Floats:
            means = [table.means(table.entries.totals(again.totals[0])) for table in self.tables]
            return np.concatenate(means).ravel()

        rows = self.tables[0].banner.slots.rows
        return Statistic(
            rows, self.estimates.ravel(), recompute, self._scores(), support=self._support()
        )

    def _support(self) -> DomainSupport:
        """Each column of each distinct base is a domain."""
        samples = list(dict.fromkeys(table.sample for table in self.tables))
        sample = samples[0]
        columns = sample.members.width
        if len(samples) > 1:
            terms = [np.where(x.inside, x.members.columns, columns) for x in samples]  # type: ignore[arg-type]
            members = _side_by_side([ModelMatrix(each, columns) for each in terms])
            sums = WeightSums(*np.hstack([each.sums for each in samples]))
            sample = DomainSample(sample.design, sample.rows, members, sums)
        bases = self._of_lines([samples.index(table.sample) for table in self.tables])
        return DomainSupport(sample, in_columns(bases, columns))

    def _scores(self) -> Scores:
        """Each column has a total for each line, and one more for each table's base."""
        tables = self.tables
        lines, columns = self.estimates.shape
        firsts = np.cumsum([0, *(table.worth.shape[1] for table in tables)])
        worth = np.zeros((lines + len(tables), firsts[-1]))
        # Measuring from the least worth keeps the digits of scores such as years.
        lowest = np.concatenate([table.worth.min(axis=1, keepdims=True) for table in tables])
        of_entries = []
        for at, table in enumerate(tables):
            own = slice(*self.starts[at : at + 2])
            worth[own, firsts[at] : firsts[at + 1]] = table.worth - lowest[own]
            worth[lines + at, firsts[at] : firsts[at + 1]] = 1.0
            column, answer = np.divmod(np.arange(table.entries.width), table.worth.shape[1])
            of_entries.append((column, answer + firsts[at]))
        column, answer = np.concatenate(of_entries, axis=1)
        # An answer counts towards few lines, so only those are listed.
        line = np.argsort(worth == 0, axis=0, kind="stable")[: np.count_nonzero(worth, 0).max()]
        values = np.take_along_axis(worth, line, 0).take(answer, axis=1)
        width = len(worth) * columns
        total = np.where(values == 0, width, line.take(answer, axis=1) * columns + column)
        table_of = self._of_lines(np.arange(len(tables)))
        used = np.array([np.arange(lines * columns), in_columns(lines + table_of, columns)])
        slopes = np.array([np.ones(self.estimates.shape), lowest - self.estimates])
        slopes = np.nan_to_num(slopes / self.sizes).reshape(2, -1)
        entries = _side_by_side([table.entries for table in tables])
        coefficients = np.zeros((tables[0].banner.slots.values, entries.shape[0]))
        coefficients[0] = 1.0
        return _BatchScores(
            coefficients,
            ModelMatrix(total.astype(np.uint32), width, values),
            ModelMatrix(used.astype(np.uint32), width, slopes),
            entries,
            table_of=table_of.repeat(columns),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _BatchScores(Scores):
    table_of: Array  # for each estimate

    def direct(self, which: int) -> Floats:
        """Only the terms of the estimate's own table are read."""
        assert self.entries
        by_table = self.entries.columns.reshape(self.table_of[-1] + 1, -1, self.entries.shape[0])
        own = ModelMatrix(by_table[self.table_of[which]], self.entries.width)
        return Scores.direct(replace(self, entries=own) if len(by_table) > 1 else self, which)


def in_columns(lines: Array, columns: int) -> Array:
    """The number of each of these lines' estimates."""
    return (lines[:, np.newaxis] * columns + np.arange(columns)).ravel()


def _side_by_side(parts: Sequence[ModelMatrix]) -> ModelMatrix:
    """The columns of all these matrices of indicators."""
    if len(parts) == 1:
        return parts[0]
    *starts, width = np.cumsum([0, *(part.width for part in parts)], dtype=np.uint32)
    columns = np.array([part.columns for part in parts])
    for own, part, start in zip(columns, parts, starts, strict=True):
        own += start
        own[part.columns == part.width] = width
    return ModelMatrix(columns.reshape(-1, columns.shape[2]), int(width))
