"""Many areas at once, where their margins only count persons and no bounds split the cells."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastew._areas.each import EachArea, margin_name
from fastew._base.errors import pluralise, quoted, warn
from fastew._base.typing import Array, Floats
from fastew._cells.cells import sum_by
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import table_totals
from fastew._statistics.ratios import Ratios
from fastew._steps.calibrate.batch import Batch
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher
from fastew._targets.targets import ROUNDED_COUNTS, variables_of
from fastew._variance.statistic import Replicate, Scores, Statistic
from fastew._variance.variances import Variances, freedom_of_domains
from fastew._variance.weighted_cells import WeightedCells

MOST_COLUMNS, MOST_CELLS = 150, 20_000  # past which one area at a time is as quick
_ENTRIES_AT_ONCE = 1 << 19


class Together:
    """The multipliers of the `areas` that a batch could solve, which may be none."""

    def __init__(self, each: EachArea) -> None:
        self._each, self._margins = each, each.of_persons
        self.names = list(dict.fromkeys(name for margin in self._margins for name in margin))
        self.areas: Array = np.zeros(0, np.intp)
        levels = [len(each.targets.levels[margin]) for margin in self._margins]
        weaknesses = [1 / each.soft.strength(margin_name(margin)) for margin in self._margins]
        self._weakness = np.repeat([0.0, *weaknesses], [1, *levels])
        is_plain = len(self._margins) == len(each.targets.levels) and not each.within
        is_free = not each.options.is_bounded and each.options.method != "logit"
        if not (is_plain and is_free) or sum(levels) > MOST_COLUMNS:
            return
        self.cells = each.base.weighted.cells_by(self.names)
        self.batch, self.cell_of_slot = self._batch_on(self.cells)
        has_skipped = (self.batch.matrix.columns[:, self.batch.shares > 0] > sum(levels)).any()
        if not has_skipped and len(self.batch.shares) <= MOST_CELLS:
            self._solve(np.array(weaknesses) == 0)

    def _batch_on(self, cells: WeightedCells) -> tuple[Batch, Array]:
        """Also gives each slot's cell, as many slots may fall in the same bands."""
        matcher = LevelMatcher(cells.table.rows, np.flatnonzero(cells.has_weight), keep=True)
        width, start = len(self._weakness), 1
        columns = np.full((1 + len(self._margins), len(cells.table)), width, np.uint32)
        columns[0, matcher.cells] = 0
        for row, margin in zip(columns[1:], self._margins, strict=True):
            levels = self._each.targets.levels[margin]
            counts = CountTable(variables_of(margin, levels), np.ones(len(levels)))
            entries = matcher.place([cells.table[name] for name in margin], counts).entries
            row[matcher.cells] = np.where(entries < 0, width, entries + start)
            start += len(levels)
        terms = [CellVariable("", row.astype(np.int32), np.arange(width + 1)) for row in columns]
        cell, firsts = number_combinations(terms, len(cells.table))
        matrix, sizes = (
            ModelMatrix(columns, width).take(firsts),
            sum_by(cell, cells.totals[0], len(firsts)),
        )
        is_raking = self._each.options.method == "raking"
        return Batch(matrix, sizes / sizes.sum(), self._weakness, is_raking), cell

    def _solve(self, is_exact: Array) -> None:
        """Areas whose targets are at fault in any way are left for the step to explain."""
        each, sums = self._each, self._each.sums
        agree = np.abs(sums[is_exact] - each.totals) <= ROUNDED_COUNTS / 2 * each.totals
        areas = np.flatnonzero((sums > 0).all(axis=0) & agree.all(axis=0))
        pairs = zip(self._margins, sums, strict=True)
        shares = (each.targets.sizes[margin][areas].T / own[areas] for margin, own in pairs)
        targets = np.vstack([np.ones(len(areas)), *shares])
        is_sound = (targets[self._weakness == 0] > 0).all(axis=0)
        is_sound &= (self.batch.matrix.totals(self.batch.shares)[self._weakness == 0] > 0).all()
        self.areas, self.targets = areas[is_sound], targets[:, is_sound]
        self.multipliers, is_solved = np.zeros(self.targets.shape), np.zeros(len(self.areas), bool)
        for at in self.chunks():
            self.multipliers[:, at], is_solved[at] = self.batch.solve(self.targets[:, at])
        self.areas = self.areas[is_solved]
        self.targets, self.multipliers = self.targets[:, is_solved], self.multipliers[:, is_solved]
        differs = np.abs(sums[:, self.areas] / each.totals[self.areas] - 1) > 1e-7
        if differs.any():
            names = [
                margin_name(m) for m, own in zip(self._margins, differs, strict=True) if own.any()
            ]
            warn(
                f"In {pluralise(differs.any(axis=0).sum(), 'area')}, the targets of "
                f"{quoted(names)} do not sum to the total of {margin_name(self._margins[0])!r}, "
                "and were rescaled."
            )

    def chunks(self, rows: int = 0) -> Iterator[slice]:
        """Of the areas, so that no array has an entry for every cell or row of every area."""
        tallest = max(rows, len(self.batch.shares), self.batch.matrix.width**2)
        size = max(_ENTRIES_AT_ONCE // tallest, 1)
        return (slice(start, start + size) for start in range(0, len(self.areas), size))

    def variances(self, ratios: Ratios) -> Variances:
        """Area by area. The slots of the `ratios` must be split by the areas' variables."""
        estimate, se, ess = self._estimates(ratios).reshape(3, -1)
        freedom = freedom_of_domains(self._each.base.weighted, ratios.sample)
        rows, freedom = (
            np.tile(each[ratios.domain], len(self.areas))
            for each in (ratios.sample.sums.rows, freedom)
        )
        freedom = np.minimum(freedom, np.fmax(ess - 1, 1))
        return Variances(estimate, se**2, np.zeros(0), freedom, rows, ess)

    def _estimates(self, ratios: Ratios) -> Floats:
        """The estimate, its error and the ESS, as 3 × areas × estimates."""
        cells, is_linearised = ratios.cells, not self._each.base.weighted.scheme
        batch, cell = self._batch_on(cells)
        found = np.full((3, len(self.areas), len(ratios.domain)), np.nan)
        for at in self.chunks(len(cell)):
            scales = self._each.totals[self.areas[at]] / cells.totals[0].sum()
            factors = batch.ratios(self.multipliers[:, at])[0][cell] * scales
            for which, (top, bottom, inside) in enumerate(ratios.parts()):
                estimates, sizes = _quotients(top, bottom, cells.totals, factors)
                squares = inside * cells.table.squared_weight_moments[0, 0]
                weights = np.einsum("s,sa", inside * cells.totals[0], factors)
                found[0, at, which] = estimates + ratios.offset
                found[2, at, which] = weights**2 / np.einsum(
                    "s,sa,sa->a", squares, factors, factors
                )
                if is_linearised:
                    # What a record of each slot scores, as values × slots × areas.
                    centres = 0.0 if bottom is None else estimates * bottom[..., np.newaxis]
                    scores = (top[..., np.newaxis] - centres) / sizes
                    by_slot = np.einsum("vsa,vs->sa", scores, cells.totals / cells.totals[0].sum())
                    residuals = table_totals(
                        ModelMatrix.indicators(cell, len(batch.shares)), by_slot
                    )
                    scores *= factors
                    scores[0] -= (scales * batch.absorbed(self.multipliers[:, at], residuals))[cell]
                    found[1, at, which] = list(self._errors(cells, scores))
        if not is_linearised:
            found[1] = self._replicated_errors(ratios, batch, cell, found[0])
        return found

    def _errors(self, cells: WeightedCells, scores: Floats) -> Iterator[float]:
        """Each is that of a total under the survey's own weights, with its design and steps."""
        everyone, one = (ModelMatrix.indicators(np.zeros(n), 1) for n in (scores.shape[1], 1))
        for own in np.ascontiguousarray(scores.transpose(2, 0, 1)):
            total = Statistic(cells.rows, np.zeros(1), _never, Scores(own, everyone, one))
            yield self._each.base.weighted.standard_errors(total)[0]

    def _replicated_errors(
        self, ratios: Ratios, batch: Batch, cell: Array, estimates: Floats
    ) -> Floats:
        def recompute(again: Replicate) -> Floats:
            sizes, found = (
                sum_by(cell, again.totals[0], len(batch.shares)),
                np.empty(estimates.shape),
            )
            own = replace(batch, shares=sizes / sizes.sum())
            for at in self.chunks(len(cell)):
                multipliers, is_solved = own.solve(self.targets[:, at], self.multipliers[:, at])
                scales = (
                    np.where(is_solved, self._each.totals[self.areas[at]], np.nan) / sizes.sum()
                )
                factors = own.ratios(multipliers)[0][cell] * scales
                for which, (top, bottom, _) in enumerate(ratios.parts()):
                    found[at, which] = _quotients(top, bottom, again.totals, factors)[0]
            return found.ravel() + ratios.offset

        statistic = Statistic(ratios.cells.rows, estimates.ravel(), recompute)
        return self._each.base.weighted.standard_errors(statistic).reshape(estimates.shape)


def _quotients(
    top: Floats, bottom: Floats | None, totals: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """Each area's estimate, and its denominator."""
    tops = np.einsum("s,sa", (top * totals).sum(axis=0), factors)
    if bottom is None:
        return tops, np.ones(len(tops))
    sizes = np.einsum("s,sa", (bottom * totals).sum(axis=0), factors)
    sizes = np.where(sizes == 0, np.nan, sizes)
    return tops / sizes, sizes


def _never(_: Replicate) -> Floats:
    raise NotImplementedError("These scores serve only linearisation.")
