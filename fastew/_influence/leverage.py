"""Leverage: how far the chain's fits bend towards a record, and so hide that record's error.

Dividing each influence by 1 − h is the one-step jackknife. A PSU's leverage is that of an error
which all its records share. What a thin level hides is known exactly, and the jackknife would make
up for it twice.
"""

import copy
from functools import partial, reduce

import numpy as np

from fastew._base.errors import pluralise
from fastew._base.typing import Floats
from fastew._columns.categorical import level_of
from fastew._design.stages import Stage
from fastew._influence.fine_rows import FineRows
from fastew._influence.rows import Leverage, Records, Rows
from fastew._influence.thin_levels import ALONE, HIGHEST_LEVERAGE, ThinLevels, thin_levels
from fastew._kernels import methods
from fastew._kernels.arrays import stacked_product
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import PackedMatrix
from fastew._kernels.partition import Partition, sum_by
from fastew._kernels.sparse import SparseSums
from fastew._kernels.tiles import (
    Vector,
    add_up,
    as_array,
    looked_up,
    over_tiles,
    spanning,
    tiled,
    whole,
)
from fastew._steps.base import AppliedStep, Hat
from fastew._steps.chain import Chain

_MISSED_VARIANCE = 0.05  # the share of a mean's variance that is worth a warning
_BORROWED_VARIANCE = 0.2  # likewise, if it is not left out but borrowed


class LeverageCorrection:
    """The `Leverage` of each of the `rows`, which must each lie in one unit."""

    def __init__(self, rows: Rows, stage: Stage, records: Records | None) -> None:
        self._rows = rows
        self._records = records
        psus = None
        if stage.member is not None:
            of_rows = whole(looked_up(stage.member.astype(np.uint32), rows.unit_of))
            psus = Partition(len(rows), len(stage.stratum), of_rows)
        steps = (step for step in rows.chain.applied if step.hat)
        self._leverage = reduce(Leverage.highest, (_of_step(x, rows, stage, psus) for x in steps))

    def applied_to(self, rows: Rows) -> Rows:
        """A table's rows, which must each lie in one unit, with their leverage."""
        own = self._rows
        if isinstance(own, FineRows) and isinstance(rows, FineRows):
            is_fine_enough = own.cells.variables.keys() <= rows.cells.variables.keys()
            rows = copy.copy(rows) if is_fine_enough else rows.split_by(own.cells.variables)
            rows.leverage = self._leverage.spread(
                partial(np.take, indices=rows.cells.within(own.cells))
            )
            return rows
        assert self._records
        if isinstance(own, FineRows):
            self._leverage = self._leverage.spread(
                partial(self._records.source.spread_out, own.cells)
            )
            self._rows = own.as_records()
        rows = copy.copy(rows.as_records())
        rows.records = self._records
        rows.leverage = self._leverage
        return rows


def _of_step(step: AppliedStep, rows: Rows, stage: Stage, psus: Partition | None) -> Leverage:
    assert step.hat
    hat = step.hat()
    base, typical = rows.base_after(step)
    slopes = spanning(np.maximum(rows.of_cells(tiled(hat.weights)), 0.0), len(rows))
    amounts = base * slopes
    typical = typical * slopes
    leverage = as_array(_leverages(hat, rows, amounts, typical, psus), len(rows))
    thin = thin_levels(hat, rows, amounts, typical, leverage, psus) if np.any(hat.levels) else None
    inflated = _inflated_in_place(leverage, stage)
    if thin is None:
        return Leverage(inflated)
    absorbed = np.zeros(len(rows))
    absorbed[thin.rows] = np.where(thin.is_alone, thin.is_free, np.minimum(thin.explained, ALONE))
    exact = _exact_inflation(thin, stage)
    inflated[thin.rows] = np.where(thin.is_alone, 1.0, exact)
    return Leverage(inflated, absorbed)


def _inflated_in_place(leverage: Floats, stage: Stage) -> Floats:
    def inflate(_: slice, tile: Floats) -> None:
        # A record that is fitted exactly has no residual to inflate.
        tile[:] = inflation(np.where(tile < ALONE, tile, 0.0), stage)

    over_tiles(len(leverage), inflate, leverage)
    return leverage


def _exact_inflation(thin: ThinLevels, stage: Stage) -> Floats:
    """The root of what thin levels hide, times the jackknife's factor for any other leverage."""
    after_one, after_all, after_fit = (
        1 - np.minimum(each, HIGHEST_LEVERAGE)
        for each in (thin.share, thin.explained, thin.leverage)
    )
    kept = np.maximum(thin.kept, (1 - HIGHEST_LEVERAGE) ** 2) * after_all / after_one
    found = np.sqrt(_allowed(stage) / kept) * np.maximum(after_all / after_fit, 1.0)
    return np.maximum(found, 1.0)


def _allowed(stage: Stage) -> float:
    """1 less the leverage of 1 / units, for which the variance already allows."""
    return 1 - 1 / max(int(stage.counts.sum()), 1)


def inflation(leverage: Vector, stage: Stage) -> Vector:
    """1 / (1 − h), but for what the variance already allows."""
    return np.maximum(_allowed(stage) / (1 - np.minimum(leverage, HIGHEST_LEVERAGE)), 1.0)


def _leverages(
    hat: Hat, rows: Rows, amounts: Vector, typical: Vector, psus: Partition | None
) -> Vector:
    """Of each row's records, or of their PSU if that is more.

    `amounts` is each row's weight in the fit, and `typical` that of one of its records.
    """
    way = methods.for_leverage(
        columns=hat.matrix.width // _groups(hat),
        entries=hat.matrix.width * (psus.width if psus else 1),
        can_solve=hat.solve is not None,
        can_split=hat.inverse is not None,
    )
    if way == "dense":
        quadratic, shared = _by_dense_inverse(hat, rows, amounts, psus)
    elif way == "split":
        quadratic, shared = _by_split_inverse(hat, rows, amounts, psus)
    else:  # the share of its smallest class, which for a single term is exact
        matrix, amounts = hat.matrix.unpacked.take(rows.cell).pattern(), whole(amounts)
        sizes = matrix.totals(amounts)
        shares = np.append(1 / np.where(sizes > 0, sizes, np.inf), 0)
        quadratic, shared = shares[matrix.columns].max(axis=0), None
        if psus:
            sums = SparseSums.of(matrix, psus.classes, psus.width, amounts)
            if matrix.terms == 1:  # each class is a fit of its own
                return sums.at(matrix.columns[0], psus.classes) * quadratic * (amounts > 0)
            squares = sums.values**2 * shares[sums.rows]
            shared = sum_by(sums.columns, squares, psus.width) / matrix.terms
    own = typical * quadratic
    if psus is None or shared is None:
        return own
    sizes = psus.totals(amounts)
    return np.maximum(own, psus.look_up(shared / np.where(sizes > 0, sizes, np.inf)))


def _by_dense_inverse(
    hat: Hat, rows: Rows, amounts: Vector, psus: Partition | None
) -> tuple[Vector, Floats | None]:
    """xᵀ H⁻¹ x for each row's x, and for each PSU's total of the amounts times x."""
    assert hat.solve
    matrix = hat.matrix
    groups = _groups(hat)
    size = matrix.width // groups
    # Groups share no rows, so one solve gives a column of every group's inverse.
    inverses = np.array([hat.solve(np.tile(unit, groups)) for unit in np.eye(size)]).T.copy()
    of_cells = matrix.quadratic(inverses)
    if psus is None:
        return rows.of_cells(of_cells), None

    def add(sums: Floats, at: slice, tile: Floats) -> None:
        own = matrix.take(np.arange(at.start, at.stop) if rows.are_cells else rows.cell[at])
        sums += ModelMatrix.indicators(psus.classes[at], psus.width).cross(own, tile).ravel()

    totals = add_up(len(rows), psus.width * matrix.width, add, amounts)
    totals = totals.reshape(psus.width, groups, size).transpose(1, 0, 2)
    through = stacked_product(totals, inverses.reshape(groups, size, size))
    return rows.of_cells(of_cells), np.einsum("gpk,gpk->p", through, totals)


def _groups(hat: Hat) -> int:
    return hat.matrix.groups.width if isinstance(hat.matrix, PackedMatrix) else 1


def _by_split_inverse(
    hat: Hat, rows: Rows, amounts: Vector, psus: Partition | None
) -> tuple[Vector, Floats | None]:
    assert hat.inverse
    matrix, quadratic = hat.matrix.to_sparse(), hat.inverse().quadratic
    if psus is None:
        return rows.of_cells(quadratic(matrix)), None
    members = ModelMatrix(psus.classes[np.newaxis], psus.width, whole(amounts)[np.newaxis])
    totals = members.to_sparse().T.tocsr() @ matrix[rows.cell]
    return rows.of_cells(quadratic(matrix)), quadratic(totals)


def lone_respondent_warnings(chain: Chain, ess: float, is_pooled: bool) -> list[str]:
    """Name the levels that one heavy record stands for. It has no residual to show its variance.

    That variance is left out, unless it `is_pooled` from the other levels.
    """
    fate = "borrow that variance from other levels" if is_pooled else "leave out that variance"
    cells, has_weight = chain.cells, chain.last.has_weight
    if not chain.steps:
        return []
    limit = np.sqrt((_BORROWED_VARIANCE if is_pooled else _MISSED_VARIANCE) / ess) * chain.total
    if chain.final.sums.largest < limit:
        return []
    weights, found = chain.last.factors * cells.sums[0], []
    for margin in (margin for step in chain.applied for margin in step.margins):
        totals = margin.totals(weights)
        for entry in np.flatnonzero(
            (margin.totals(cells.rows * has_weight) == 1) & (totals >= limit)
        ):
            found.append(
                f"One respondent stands for {level_of(margin.counts.variables, entry)!r} of "
                f"{margin.name!r}{margin.where}, which is {totals[entry] / chain.total:.1%} of the "
                f"population. Standard errors {fate}. Merge the level with another."
            )
    found = list(dict.fromkeys(found))
    others = f" The same holds for {pluralise(len(found) - 1, 'other level')}."
    return [found[0] + others] if found[1:] else found
