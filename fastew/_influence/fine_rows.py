"""Rows that are fine cells: the chain's cells, split by the columns of a statistic."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.computed import Computed, Lookup, Reader
from fastew._design.sample_design import SampleDesign
from fastew._design.stages import Stage
from fastew._influence.rows import RecordRows, Records, Rows, WeightSums
from fastew._kernels.methods import adds_up_cells
from fastew._kernels.partition import sum_by
from fastew._kernels.tiles import whole
from fastew._kernels.variance import centred_products
from fastew._steps.base import AppliedStep
from fastew._steps.chain import Chain
from fastew._steps.tangent import COUNT, Scaling


class FineRows(Rows):
    """One row for each fine cell.

    A record with base weight d and values v = (1, …) has the influence u = d × (its cell's column
    of the form) · v. So a form has the shape values × cells, and sums of u follow from cell sums.
    """

    def __init__(
        self, chain: Chain, cells: Cells, slot: Array, unit: Array | None, records: Records | None
    ) -> None:
        self.chain = chain
        self.cells = cells
        self.slot = slot
        self.unit = unit
        self._records = records
        self._by_unit: Rows | None = None
        self.cell, self.count = cells.within(chain.cells), cells.rows
        self.factors, self._width = self._spread(chain.last.factors), len(cells.values) + 1

    @property
    def are_cells(self) -> bool:
        return self.cells is self.chain.cells

    def _spread(self, by_cell: Any) -> Any:
        return whole(self.of_cells(by_cell))

    def _in_slopes(self, by_row: Floats) -> Floats:
        """Slopes in the table's totals, as slopes in the cells' sums.

        A pinned record weighs its cell's mean base weight, and not its own d. So its slopes go with
        the sums of v / d, which follow those of v.
        """
        if self.chain.last.pinned is None:
            return by_row
        pinned = self._spread(self.chain.last.pinned)
        return np.vstack(
            [by_row * ~pinned, by_row * pinned * self._spread(self.chain.cells.mean_base_weight)]
        )

    def form(
        self, direct: Floats | None = None, by_sums: Mapping[int, Scaling] | None = None
    ) -> Floats:
        if direct is None:
            slopes = np.zeros(self.cells.sums.shape)
        else:
            slopes = self._in_slopes(direct.take(self.slot, axis=1) * self.factors)
        for row, scale in (by_sums or {}).items():
            slopes[self._width if row == COUNT else row] += self._spread(scale)
        return slopes * self.leverage.inflation if self.leverage else slopes

    def base_after(self, step: AppliedStep) -> tuple[Floats, Floats]:
        total, squares = self.cells.sums[0], self.cells.squared_weight_moments[0, 0]
        typical = squares / np.where(total > 0, total, np.inf)
        if step.pinned is None:
            return total, typical
        pinned, common = self._spread(step.pinned), self._spread(self.chain.cells.mean_base_weight)
        return np.where(pinned, common * self.count, total), np.where(pinned, common, typical)

    def per_factor(self, direct: Floats) -> Floats:
        return self.totals(self._in_slopes(direct.take(self.slot, axis=1)))

    def totals(self, form: Floats) -> Floats:
        return np.einsum("ag,ag->g", form, self.cells.sums)

    def products(self, left: Floats, right: Floats) -> Floats:
        return np.einsum("ag,abg,bg->g", left, self.cells.squared_weight_moments, right)

    def cubes(self, form: Floats) -> Floats:
        """Cells hold no third moments, so this takes a pass over the records."""
        cells = self.cells
        source = self.chain.source
        used = np.flatnonzero(form.any(axis=1)).tolist()

        def influence(slope: Callable[[int], Any], value: Callable[[str], Any], base: Any) -> Any:
            found = slope(0) * 0.0
            for row in used:
                is_twin, place = divmod(row, self._width)
                term = slope(row) * value(cells.values[place - 1]) if place else slope(row)
                found = found + (term if is_twin else term * base)
            return found

        if records := self._records:
            spread = partial(records.source.spread_out, cells)
            own = influence(
                lambda row: spread(form[row]), records.source.centred, records.carrier(0)
            )
            return records.source.sums_by_cell(cells, own * own * own)

        def per_base_weight(read: Reader) -> Any:
            base = read.number(source.weights) if source.weights else 1.0
            own = influence(
                read.entry, lambda name: read.number(name) - cells.centre_of(name), base
            )
            return own * own * own / (base + read.flag(base == 0) if source.weights else 1.0)

        column = Computed(Lookup(cells, form), per_base_weight)
        found = source.collapse(cells.variables, [column])
        return sum_by(found.within(cells), found.sums[found.row_of(column)], len(cells))

    def centred_products(self, left: Floats, right: Floats, stage: Stage) -> float:
        cells, count = self.cells, len(stage.counts)
        stratum = stage.stratum[self.unit].astype(np.intp)
        first, second = (
            stage.centres(sum_by(stratum, self.totals(form), count)) for form in (left, right)
        )
        sampled = cells.rows * ~self._spread(self.chain.dropped)
        common = cells.min_base_weight * ~cells.is_mixed
        return centred_products(
            left,
            first,
            right,
            second,
            cells.sums,
            cells.squared_weight_moments,
            sampled,
            common,
            stratum,
            stage.multipliers,
        )

    def unit_totals(self, forms: Sequence[Floats], units: Cells) -> Sequence[Floats]:
        if self.unit is not None:
            return super().unit_totals(forms, units)
        if isinstance(self._by_unit, FineRows) and not self._records:  # spares an engine a scan
            row = self._by_unit.cells.within(self.cells)
            return self._by_unit.unit_totals([form[:, row] for form in forms], units)
        return list(self.chain.source.unit_totals(self.cells, forms, units))

    def with_units(self, design: SampleDesign) -> Rows:
        if self.unit is not None:
            return self
        if self._by_unit is None:
            self._by_unit = self._split_by_unit(design)
        return self._by_unit

    def _split_by_unit(self, design: SampleDesign) -> Rows:
        if self._records and not adds_up_cells(
            len(self._records.source), len(self) * len(design.units)
        ):
            return self.as_records()
        found = self.split_by(design.keys)
        found.unit = found.cells.within(design.units)
        return found

    def split_by(self, keys: Iterable[GroupingKey], values: Iterable[str] = ()) -> "FineRows":
        """Finer rows of the same slots, which take a pass over the records."""
        is_pinned = self.chain.last.pinned is not None
        cells = self.chain.source.collapse(keys, values, reuse=self.cells, unweighted=is_pinned)
        row = cells.within(self.cells)
        unit = None if self.unit is None else self.unit[row]
        return FineRows(self.chain, cells, self.slot[row], unit, self._records)

    def as_records(self) -> RecordRows:
        assert self._records
        source = self._records.source
        slots = source.spread_out(self.cells, self.slot.astype(np.uint32))
        return RecordRows(
            self._records, slots, list(map(source.centred_by_tile, self.cells.values))
        )

    @cached_property
    def _weighted_moments(self) -> tuple[Floats, Floats]:
        """Each row's Σ w v vᵀ and Σ w², under the final weights."""
        moments, squares = self.cells.weighted_moments, self.cells.squared_weight_moments[0, 0]
        if self.chain.last.pinned is not None:
            free, held = self._in_slopes(np.ones((1, len(self))))
            plain, twins = slice(self._width), slice(self._width, None)
            moments = free * moments[plain, plain] + held * moments[plain, twins]
            squares = free * squares + held**2 * self.count
        return self.factors * moments, self.factors**2 * squares

    @property
    def weight_sums(self) -> WeightSums:
        moments, squares = self._weighted_moments
        return WeightSums(
            self.count * self._spread(self.chain.last.has_weight), moments[0, 0], squares
        )

    def weighted_sums(self, slots: int) -> dict[str, Any]:
        """The sums of `Cells` for the table, under the final weights."""
        moments, (rows, _, squares) = self._weighted_moments[0], self.weight_sums
        summed = [[sum_by(self.slot, each, slots) for each in row] for row in moments]
        return {
            "rows": sum_by(self.slot, rows, slots).astype(np.int64),
            "weighted_moments": np.array(summed),
            "squared_moments": sum_by(self.slot, squares, slots)[np.newaxis, np.newaxis],
        }
