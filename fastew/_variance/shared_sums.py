"""The variances of many estimates from one pass.

With t the direct part of u, the variance is V(t, t) + 2 b·V(ψ, t) + b·V(ψ, ψ) b. The last matrix
is the same for every table. The first two are sums by the table's slots.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import sum_by
from fastew._kernels.arrays import stable_product
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import SparseSums, row_products, table_totals, times_table
from fastew._steps.tangent import Block
from fastew._variance.derivative import Derivative, cross
from fastew._variance.rows import Rows
from fastew._variance.stages import Stage
from fastew._variance.statistic import Scores, Statistic

LARGEST_TABLE = 60_000_000
# A sum that cancels to less than this of its parts is done again, with explicit residuals.
_DOUBTFUL = 1e-4
_ROUNDING = 1e-13


class SharedSums:
    """What all tables share: ψ by design unit, and its covariance."""

    def __init__(self, derivative: Derivative, rows: Rows, stages: Sequence[Stage]) -> None:
        assert rows.unit is not None
        self._derivative, places = derivative, derivative.places
        self._units = len(stages[0].stratum_of_unit)
        self._squares = [squares for stage in stages for squares in stage.as_squares()]
        self._stages = stages
        forms = {
            block: equation_form(rows, block)
            for block in derivative.blocks
            if block.equation.by_sums
        }
        units = ModelMatrix.indicators(rows.unit, self._units)
        by_unit = np.zeros((self._units, derivative.width))
        for block, form in forms.items():
            by_unit[:, places[block]] = units.cross(rows.matrix(block.matrix), rows.totals(form))
        # The covariance of ψ with a total of 1 in each unit.
        self._with_unit = np.zeros(by_unit.shape)
        for members, weights in self._squares:
            self._with_unit += times_table(
                members, weights[:, np.newaxis] * table_totals(members, by_unit)
            )
        self._covariance = stable_product(by_unit.T, self._with_unit)
        if (multipliers := record_multipliers(self._stages, rows)) is not None:
            for first, second in itertools.combinations_with_replacement(forms, 2):
                weights = rows.by_cell(multipliers * rows.products(forms[first], forms[second]))
                products = cross(first.matrix, second.matrix, weights)
                self._covariance[places[first], places[second]] += products
                if first is not second:
                    self._covariance[places[second], places[first]] += products.T

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> tuple[Floats, Mask]:
        """Also says which have lost too many digits."""
        count = len(statistic.estimates)
        everyone = np.arange(count)
        first, second = np.concatenate([everyone, left]), np.concatenate([everyone, right])
        if is_diagonal := np.array_equal(left, right):
            first = second = everyone
        direct, parts = np.zeros(len(first)), np.zeros(len(first))
        slopes = with_chain = np.zeros((count, self._derivative.width))
        if statistic.scores:
            slopes, with_chain, direct, parts = self._of_table(
                statistic.rows, statistic.scores, first, second
            )
        if statistic.model:
            slopes = slopes + self._derivative.in_model(*statistic.model, slice(None))
        b = stable_product(slopes, self._derivative.inverse)
        through_chain = with_chain + stable_product(b, self._covariance) / 2
        found = (
            direct
            + row_products(first, second, b, through_chain)
            + row_products(second, first, b, through_chain)
        )
        parts = parts[:count] + np.einsum("ek,ek,k->e", b, b, np.abs(self._covariance.diagonal()))
        is_doubtful = found[:count] < _DOUBTFUL * parts
        return found[left] if is_diagonal else found[count:], is_doubtful[left] & is_doubtful[right]

    def _of_table(
        self, rows: Rows, scores: Scores, left: Array, right: Array
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Each estimate's A and V(ψ, t), and for the pairs V(t, t) and the size of its parts."""
        assert rows.unit is not None
        derivative = self._derivative
        width = scores.totals.width
        slots = scores.coefficients.shape[1]
        # Summing by slot first pays, unless each row is a slot of its own.
        is_long = 2 * slots > len(rows) and len(scores.totals.columns) > 2
        by_row = (
            scores.totals.take(rows.slot) if is_long else ModelMatrix.indicators(rows.slot, slots)
        )

        def with_blocks(amounts: Iterable[tuple[Block, Floats]]) -> Floats:
            table = np.zeros((by_row.width, derivative.width))
            for block, each in amounts:
                table[:, derivative.places[block]] = by_row.cross(rows.matrix(block.matrix), each)
            return table if is_long else table_totals(scores.totals, table)

        form, per_factor = rows.form(scores.coefficients), rows.per_factor(scores.coefficients)
        slopes = with_blocks(
            (block, per_factor * rows.shared((block, "slope"), partial(rows.of_cells, scale)))
            for block, scale in derivative.factors.by_block.items()
        )
        by_unit = SparseSums.of(by_row, rows.unit, self._units, rows.totals(form))
        by_unit = by_unit if is_long else by_unit.combined(scores.totals)
        with_chain = by_unit.times(self._with_unit, width)
        tables = [
            (_regrouped(by_unit, members, width), weights) for members, weights in self._squares
        ]
        if (multipliers := record_multipliers(self._stages, rows)) is not None:
            with_chain += with_blocks(
                (block, multipliers * rows.products(form, equation_form(rows, block)))
                for block in derivative.blocks
                if block.equation.by_sums
            )
            squares = sum_by(rows.slot, multipliers * rows.products(form, form), slots)
            tables.append(
                (SparseSums.of(scores.totals, np.arange(slots), slots, np.ones(slots)), squares)
            )
        direct, parts = _paired(scores.gradient, tables, left, right)
        return (
            times_table(scores.gradient, slopes),
            times_table(scores.gradient, with_chain),
            direct,
            parts,
        )


def record_multipliers(stages: Sequence[Stage], rows: Rows) -> Floats | None:
    """What each row's own squares count for, or None if no stage samples records."""
    of_records = [stage.multipliers[stage.stratum] for stage in stages if stage.member is None]
    if not of_records:
        return None
    assert rows.unit is not None
    by_unit, by_cell = np.sum(of_records, axis=0), stages[0].response
    found = gather(by_unit, rows.unit) if len(by_unit) > 1 else by_unit[0]
    return found if by_cell is None else found * gather(by_cell, rows.cell)


def equation_form(rows: Rows, block: Block) -> Floats:
    """The form of a block's equations, before its matrix."""
    return rows.shared(block, lambda: rows.form(None, block.equation.by_sums))


def _regrouped(by_unit: SparseSums, members: ModelMatrix, width: int) -> SparseSums:
    """The same totals, with the units added up as `members` says."""
    totals = ModelMatrix.indicators(np.tile(by_unit.rows, len(members.columns)), width)
    chosen = members.take(by_unit.columns)
    return SparseSums.of(
        totals, chosen.columns.ravel(), members.width, (chosen.nonzeros * by_unit.values).ravel()
    )


def _paired(
    gradient: ModelMatrix, tables: Sequence[tuple[SparseSums, Floats]], left: Array, right: Array
) -> tuple[Floats, Floats]:
    """Σ multiplier × t t′ over the tables' columns for some pairs, and the size of its parts."""
    width, values = gradient.width + 1, gradient.nonzeros
    first = gradient.columns[:, np.newaxis, left].astype(np.int64)
    second = gradient.columns[:, right].astype(np.int64)
    pairs, position = np.unique(
        np.minimum(first, second) * width + np.maximum(first, second), return_inverse=True
    )
    slopes = (values[:, np.newaxis, left] * values[:, right]).reshape(-1, len(left))
    found, parts = np.zeros(len(left)), np.zeros(len(left))
    for sums, multipliers in tables:
        terms = (
            slopes
            * sums.products(multipliers, *np.divmod(pairs, width), width)[
                position.reshape(slopes.shape)
            ]
        )
        total, size = terms.sum(axis=0), np.abs(terms).sum(axis=0)
        # A share of a domain that lies in one unit has a total of exactly 0 there.
        is_real = np.abs(total) > _ROUNDING * size
        found, parts = found + total * is_real, parts + size * is_real
    return found, parts
