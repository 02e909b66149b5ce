"""The variances of many estimates from one pass.

With t the direct part of u, the variance is V(t, t) + 2 b·V(ψ, t) + b·V(ψ, ψ) b. The last matrix
is the same for every table. The first two are sums by the table's slots.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._design.stages import Squares, Stage
from fastew._influence.derivative import Derivative
from fastew._influence.rows import Rows
from fastew._influence.statistic import Scores, Statistic
from fastew._kernels.gather import gather
from fastew._kernels.groups import Grouping, TotalPairs, group_products
from fastew._kernels.methods import SMALL
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.products import compressed, cross, times
from fastew._kernels.sparse import row_products, table_totals, times_table
from fastew._kernels.tiles import whole
from fastew._steps.tangent import Block

# A sum that cancels to less than this of its parts is done again, with explicit residuals.
_DOUBTFUL = 1e-4
_ROUNDING = 1e-13  # a sum that cancels to this share of its parts is 0
_FEW_SUMS = 8  # additions to each, from which a dense table of groups beats sorting the rows


class SharedSums:
    """What all tables share: ψ by design unit, and its covariance."""

    def __init__(self, derivative: Derivative, rows: Rows, stage: Stage) -> None:
        assert rows.unit is not None
        self._derivative = derivative
        self._stage = stage
        units = ModelMatrix.indicators(rows.unit, len(stage.stratum_of_unit))
        by_unit = np.zeros((units.width, derivative.width))
        for block, form in equation_forms(derivative, rows).items():
            at = derivative.places[block]
            by_unit[:, at] = rows.crossed(units, block.matrix, rows.totals(form))
        # Each way of grouping the units, with the totals of ψ in its groups.
        self._squares = [
            (squares, table_totals(squares.members, by_unit)) for squares in stage.as_squares()
        ]
        # V(ψ, ψ) is a sum of products of matrices. A few groups of a wide chain are kept apart.
        own = squares_of_records(derivative, rows, stage)
        own = own if own is None or isinstance(own, np.ndarray) else compressed(own)
        self._products = [] if own is None else [[own]]
        self._sizes = np.zeros(derivative.width) if own is None else own.diagonal().copy()
        for (_, weights), totals in self._squares:
            left = np.ascontiguousarray(totals.T * weights)
            self._sizes += np.einsum("kg,gk->k", left, totals)
            is_apart = derivative.width > max(SMALL, len(totals) / 2)
            self._products.append([left, totals] if is_apart else [times(left, totals)])
        if derivative.width <= SMALL:
            self._products = [[sum(matrix for (matrix,) in self._products)]]

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> tuple[Floats, Mask]:
        """The covariance of estimate `left[i]` with estimate `right[i]`, for each i.

        Also returns which of those have lost too many digits, and must be done from the influences.
        """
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
        b = self._derivative.of_table(slopes)
        through_chain = with_chain + sum(reduce(times, each, b) for each in self._products) / 2
        found = (
            direct
            + row_products(first, second, b, through_chain)
            + row_products(second, first, b, through_chain)
        )
        parts = parts[:count] + np.einsum("ek,ek,k->e", b, b, np.abs(self._sizes))
        is_doubtful = found[:count] < _DOUBTFUL * parts
        return found[left] if is_diagonal else found[count:], is_doubtful[left] & is_doubtful[right]

    def _of_table(
        self, rows: Rows, scores: Scores, left: Array, right: Array
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Each estimate's A and V(ψ, t), and for the pairs V(t, t) and the size of its parts."""
        derivative, (by_row, totals) = self._derivative, scores.by_row(rows)
        form, pairs = whole(rows.form(scores.coefficients)), _Pairs(scores.gradient, left, right)
        with_chain = np.zeros((by_row.width, derivative.width))
        for squares, of_chain in self._squares:
            grouping, entries, amounts = _in_groups(rows, squares, by_row, rows.totals(form))
            products, crossed = group_products(
                grouping, entries, amounts, totals, squares.multipliers, pairs.of_totals, of_chain
            )
            pairs.add(products)
            with_chain += crossed
        if (multipliers := record_multipliers(self._stage, rows)) is not None:
            with_equations = (
                (block, multipliers * rows.products(form, other))
                for block, other in equation_forms(derivative, rows).items()
            )
            with_chain += _with_blocks(derivative, rows, by_row, with_equations)
            own_squares = multipliers * rows.products(form, form)
            if totals is scores.totals:  # so that a row has one entry in each table
                by_row, own_squares = ModelMatrix.identity(by_row.width), by_row.totals(own_squares)
            count = len(own_squares)
            alone, ones, nothing = Grouping.of_single_rows(count), np.ones(count), np.zeros((0, 0))
            pairs.add(
                group_products(alone, by_row, ones, totals, own_squares, pairs.of_totals, nothing)[
                    0
                ]
            )
        return (
            slopes_in_parameters(derivative, rows, scores),
            times_table(scores.gradient, table_totals(totals, with_chain)),
            pairs.covariances,
            pairs.parts,
        )


def slopes_in_parameters(derivative: Derivative, rows: Rows, scores: Scores) -> Floats:
    """A, with a row for each estimate and a column for each parameter of the chain."""
    (by_row, totals), per_factor = scores.by_row(rows), rows.per_factor(scores.coefficients)
    amounts = factor_slopes(derivative, rows, whole(per_factor))
    table = _with_blocks(derivative, rows, by_row, amounts)
    return times_table(scores.gradient, table_totals(totals, table))


def _with_blocks(
    derivative: Derivative, rows: Rows, by_row: ModelMatrix, amounts: Iterable[tuple[Block, Floats]]
) -> Floats:
    """Σ amount × x for each column of `by_row`, with the blocks side by side."""
    table = np.zeros((by_row.width, derivative.width))
    for block, each in amounts:
        table[:, derivative.places[block]] = rows.crossed(by_row, block.matrix, each)
    return table


def record_multipliers(stage: Stage, rows: Rows) -> Floats | None:
    """What each row's own squares count for, or None if the stage samples clusters."""
    if stage.member is not None:
        return None
    assert rows.unit is not None
    by_unit = stage.multipliers[stage.stratum]
    found = gather(by_unit, rows.unit) if len(by_unit) > 1 else by_unit[0]
    return found if stage.response is None else found * gather(stage.response, rows.cell)


def factor_slopes(
    derivative: Derivative, rows: Rows, per_factor: Floats
) -> Iterator[tuple[Block, Floats]]:
    """For each block, the slope of each row's score in that row's linear predictor."""
    for block, scale in derivative.factors.by_block.items():
        slopes = rows.shared((block, "slope"), lambda scale=scale: whole(rows.of_cells(scale)))  # type: ignore[misc]
        yield block, per_factor * slopes


def equation_forms(derivative: Derivative, rows: Rows) -> dict[Block, Floats]:
    """What each record adds to a block's equations, before the block's matrix multiplies it."""

    def form(block: Block) -> Floats:
        return whole(rows.form(None, block.equation.by_sums))

    blocks = (block for block in derivative.blocks if block.equation.by_sums)
    return {block: rows.shared(block, partial(form, block)) for block in blocks}


def squares_of_records(derivative: Derivative, rows: Rows, stage: Stage) -> Any:
    """Σ ψ ψᵀ, with the stage's multipliers. It is sparse if K is large, and None with clusters."""
    if (multipliers := record_multipliers(stage, rows)) is None:
        return None
    forms, places, pieces = equation_forms(derivative, rows), derivative.places, []
    for first, second in itertools.combinations_with_replacement(forms, 2):
        weights = rows.by_cell(multipliers * rows.products(forms[first], forms[second]))
        own = cross(first.matrix, second.matrix, weights)
        pieces.append((places[first], places[second], own / 2 if first is second else own))
    shape = derivative.width, derivative.width
    if derivative.width <= SMALL:
        half = np.zeros(shape)
        for down, across, own in pieces:
            half[down, across] = own if isinstance(own, np.ndarray) else own.toarray()
        return half + half.T
    from scipy import sparse

    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for down, across, own in pieces:
        own = sparse.coo_array(own)
        entries.append((own.data, own.row + down.start, own.col + across.start))
    values, *indices = map(np.concatenate, zip(*entries, strict=True))
    found = sparse.csr_array((values, tuple(indices)), shape)
    return found + found.T


def _in_groups(
    rows: Rows, squares: Squares, by_row: ModelMatrix, amounts: Floats
) -> tuple[Grouping, ModelMatrix, Floats]:
    """The rows of each group, with their entries and amounts. Few groups are added up at once."""
    assert rows.unit is not None
    key, count = squares.members, squares.members.width
    members: ModelMatrix = rows.shared(key, partial(key.take, rows.unit))
    if _FEW_SUMS * count * by_row.width > by_row.columns.size:
        grouping = rows.shared((key, "order"), lambda: Grouping.of(members.columns[0], count))
        return grouping, by_row, amounts if key.values is None else amounts * members.nonzeros[0]
    sums = members.cross(by_row, amounts).ravel()
    entries = ModelMatrix.indicators(np.tile(np.arange(by_row.width), count), by_row.width)
    order = np.arange(len(sums), dtype=np.uint32)
    return Grouping(order, np.arange(count + 1) * by_row.width), entries, sums


class _Pairs:
    """Adds up V(t, t) for some pairs of estimates, from products of the totals that they use."""

    def __init__(self, gradient: ModelMatrix, left: Array, right: Array) -> None:
        values = gradient.nonzeros
        places = (each.astype(np.int64).tobytes() for each in (gradient.columns, left, right))
        self.of_totals, position = _pairs_of_totals(*places, len(values), gradient.width)
        slopes = values.take(left, axis=1)[:, np.newaxis] * values.take(right, axis=1)
        self._slopes = slopes.reshape(-1, len(left))
        self._position = position.reshape(self._slopes.shape)
        self.covariances, self.parts = np.zeros(len(left)), np.zeros(len(left))

    def add(self, products: Floats) -> None:
        terms = self._slopes * products.take(self._position)
        total, size = terms.sum(axis=0), np.abs(terms).sum(axis=0)
        # A share of a domain that lies in one unit has a total of exactly 0 there.
        is_real = np.abs(total) > _ROUNDING * size
        self.covariances += total * is_real
        self.parts += size * is_real


@lru_cache(maxsize=4)  # since the questions of a book mostly have one shape
def _pairs_of_totals(
    columns: bytes, left: bytes, right: bytes, terms: int, width: int
) -> tuple[TotalPairs, Array]:
    """The distinct pairs of totals, and which of them each product of two slopes goes with."""
    totals = np.frombuffer(columns, np.int64).reshape(terms, -1)
    first = totals[:, np.newaxis, np.frombuffer(left, np.int64)]
    second = totals[:, np.frombuffer(right, np.int64)]
    keys = np.minimum(first, second) * (width + 1) + np.maximum(first, second)
    keys, position = np.unique(keys, return_inverse=True)
    return TotalPairs.of(keys // (width + 1), keys % (width + 1), width), position
