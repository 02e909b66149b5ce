"""Levels of a margin that have few respondents, whose residuals hide a known part of their errors.

A unit is a PSU, or else a record. If it has the share s of its level's weight, and the errors are
alike, its residual keeps 1 − 2s + Σs² of their variance. A unit that is alone keeps nothing.
"""

from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._influence.rows import Rows
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import PackedMatrix
from fastew._kernels.partition import Partition, sum_by
from fastew._kernels.sparse import SparseSums
from fastew._kernels.tiles import Vector, as_array, tiled
from fastew._steps.base import Hat

HIGHEST_LEVERAGE = 0.9  # past which one record would decide the variance
ALONE = 1 - 1e-9  # a leverage of 1, but for rounding
_NEARLY_EXACT = 0.9  # a fit of a level, below which the jackknife covers better
_THIN = 30  # records. With more, 1 / (1 − h) is within 2% of the exact correction.


class ThinLevels(NamedTuple):
    """Each array has an entry for each of the `rows`, which are those in any thin level.

    Attributes:
        rows: Their positions.
        leverage: The row's, in the whole fit.
        share: The unit's share of the thinnest level that the row is in.
        explained: The part of the row's leverage that all its thin levels explain.
        kept: The part of its error's variance that the residual keeps in the thinnest level.
        is_alone: Whether the fit leaves it next to no residual.
        is_free: Whether no bound holds any record of that level.
    """

    rows: Array
    leverage: Floats
    share: Floats
    explained: Floats
    kept: Floats
    is_alone: Mask
    is_free: Mask


def thin_levels(
    hat: Hat, rows: Rows, amounts: Vector, typical: Vector, leverage: Floats, psus: Partition | None
) -> ThinLevels | None:
    """Those of one fit, if it has any.

    Args:
        hat: The fit.
        rows: Each lies in one unit.
        amounts: Each row's weight in the fit.
        typical: That of one of its records.
        leverage: Each row's.
        psus: Each row's PSU, if records are not sampled one by one.
    """
    chain = rows.chain
    records = chain.cells.rows_with(chain.last.has_weight)
    answered = _as_answered(hat.matrix)
    counts = answered.totals(tiled(records) + 0.0)
    is_thin = hat.levels & (counts > 0.5) & (counts < _THIN + 0.5)
    if not is_thin.any():
        return None
    is_inside = as_array(rows.of_cells(answered.times(is_thin.astype(float))), len(rows)) != 0
    at = np.flatnonzero(is_inside & (as_array(rows.weight_sums.rows, len(rows)) > 0))
    amounts, typical = (as_array(each, len(rows))[at] for each in (amounts, typical))
    matrix = answered.take(rows.cell[at])
    # A number's column is no level.
    is_level = np.append(is_thin, False)[matrix.columns] & (matrix.nonzeros == 1)
    levels = ModelMatrix(np.where(is_level, matrix.columns, np.uint32(matrix.width)), matrix.width)
    sizes = levels.totals(amounts)
    sizes = np.append(np.where(sizes > 0, sizes, np.inf), np.inf)
    if psus is None:
        of_units = typical
        squares = levels.totals(amounts * typical)
    else:
        sums = SparseSums.of(levels, psus.classes[at], psus.width, amounts)
        of_units = np.array([sums.at(term, psus.classes[at]) for term in levels.columns])
        squares = sum_by(sums.rows, sums.values**2, levels.width)
    shares = of_units * (amounts > 0) / sizes[levels.columns]
    thinnest = np.take_along_axis(levels.columns, shares.argmax(axis=0)[np.newaxis], 0)[0]
    leverage = leverage[at]
    # Soft targets and pooled terms fit a level only in part, which its records' leverage shows.
    fitted = np.minimum(leverage / np.maximum(typical / sizes[thinnest], 1e-300), 1.0)
    fitted *= fitted > _NEARLY_EXACT
    share = fitted * shares.max(axis=0)
    kept = 1 - 2 * share + fitted**2 * (np.append(squares, 0) / sizes**2)[thinnest]
    explained = np.clip(leverage, share, fitted * shares.sum(axis=0))
    is_alone = (leverage >= ALONE) | ((shares.max(axis=0) >= ALONE) & (share > HIGHEST_LEVERAGE))
    is_free = np.append(levels.totals(1.0 * (amounts <= 0)) == 0, True)[thinnest]
    return ThinLevels(at, leverage, share, explained, kept, is_alone, is_free)


def _as_answered(matrix: ModelMatrix | PackedMatrix) -> ModelMatrix | PackedMatrix:
    """Without the imputed answers, which make no respondent of a level."""
    if isinstance(matrix, PackedMatrix):
        return matrix.patched(())
    columns = np.where(matrix.nonzeros == 1, matrix.columns, np.uint32(matrix.width))
    return matrix if matrix.values is None else ModelMatrix(columns, matrix.width)
