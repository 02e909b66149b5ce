"""Leverage: how far the chain's fits bend towards a record, and so hide that record's error.

Dividing each influence by 1 − h is the one-step jackknife. A PSU's leverage is that of an error
which all its records share.
"""

import copy

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import sum_by
from fastew._columns.categorical import level_of
from fastew._kernels.arrays import stable_product
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import SparseSums
from fastew._kernels.tiles import anywhere, tiled
from fastew._steps.base import Hat
from fastew._steps.chain import Chain
from fastew._variance.fine_rows import FineRows
from fastew._variance.rows import Records, Rows
from fastew._variance.stages import Stage

HIGHEST_LEVERAGE = 0.9  # past which one record would decide the variance
# Columns and entries, past which a dense inverse is too slow, and leverage is approximated.
_WIDEST_INVERSE, _LARGEST_TABLE = 1_500, 20_000_000
_MISSED_VARIANCE = 0.05  # the share of a mean's variance that is worth a warning
_ALONE = 1 - 1e-9  # a leverage of 1, but for rounding


class LeverageCorrection:
    """What multiplies the influences in each of the `rows`, which must each lie in one unit."""

    def __init__(self, rows: Rows, stage: Stage, records: Records | None) -> None:
        assert rows.unit is not None
        self._rows, self._records = rows, records
        psu = None if stage.member is None else gather(stage.member.astype(np.uint32), rows.unit)
        highest = np.zeros(len(rows))
        for step in rows.chain.applied:
            if step.hat:
                found = _leverages(step.hat(), rows.cell, *rows.base_after(step), psu)
                # A record that is fitted exactly has no residual to inflate.
                np.maximum(highest, np.where(found < _ALONE, found, 0.0), out=highest)
        self._inflation = inflation(highest, stage)

    def applied_to(self, rows: Rows) -> Rows:
        """A table's rows, which must each lie in one unit, with their influences inflated."""
        own = self._rows
        if isinstance(own, FineRows) and isinstance(rows, FineRows):
            rows = copy.copy(rows)
            rows.inflation = self._inflation[rows.cells.within(own.cells)]
            return rows
        assert self._records
        if isinstance(own, FineRows):
            self._inflation = self._records.source.spread_out(own.cells, self._inflation)
            self._rows = own.as_records()
        rows = copy.copy(rows.as_records())
        rows.records, rows.inflation = self._records, self._inflation
        return rows


def inflation(leverage: Floats, stage: Stage) -> Floats:
    """1 / (1 − h), less the leverage of 1 / units for which the variance already allows."""
    allowed = 1 - 1 / max(int(stage.counts.sum()), 1)
    return np.maximum(allowed / (1 - np.minimum(leverage, HIGHEST_LEVERAGE)), 1.0)


def _leverages(hat: Hat, cell: Array, base: Floats, typical: Floats, psu: Array | None) -> Floats:
    """Of each row's records, or of their PSU if that is more.

    `cell` is each row's row of the hat, `base` its total base weight, and `typical` one record's.
    """
    matrix, slopes = hat.matrix.take(cell), np.maximum(gather(hat.weights, cell), 0)
    amounts, count = base * slopes, 0 if psu is None else int(psu.max()) + 1
    if hat.solve and matrix.width <= _WIDEST_INVERSE and count * matrix.width <= _LARGEST_TABLE:
        inverse = np.array([hat.solve(unit) for unit in np.eye(matrix.width)])
        own = typical * slopes * gather(hat.matrix.quadratic(inverse), cell)
        if psu is None:
            return own
        totals = ModelMatrix.indicators(psu, count).cross(matrix, amounts)
        shared = (stable_product(totals, inverse) * totals).sum(axis=1)
    elif hat.inverse:
        rows, quadratic = hat.matrix.to_sparse(), hat.inverse().quadratic
        own = typical * slopes * gather(quadratic(rows), cell)
        if psu is None:
            return own
        members = ModelMatrix(psu[np.newaxis], count, amounts[np.newaxis]).to_sparse()
        shared = quadratic(members.T.tocsr() @ rows[cell])
    else:  # the share of its smallest class, which for a single term is exact
        sizes = matrix.pattern().totals(amounts)
        shares = np.append(1 / np.where(sizes > 0, sizes, np.inf), 0)
        own = typical * slopes * shares[matrix.columns].max(axis=0)
        if psu is None:
            return own
        sums = SparseSums.of(matrix.pattern(), psu, count, amounts)
        if len(matrix.columns) == 1:  # each class is a fit of its own
            return sums.at(matrix.columns[0], psu) * shares[matrix.columns[0]] * (amounts > 0)
        squares = sums.values**2 * shares[sums.rows]
        shared = sum_by(sums.columns, squares, count) / len(matrix.columns)
    sizes = sum_by(psu, amounts, count)
    return np.maximum(own, (shared / np.where(sizes > 0, sizes, np.inf))[psu])


def lone_respondent_warnings(chain: Chain, ess: float) -> list[str]:
    """Name the levels that one heavy record stands for. It has no residual to show its variance."""
    cells, has_weight = chain.cells, chain.last.has_weight
    limit = np.sqrt(_MISSED_VARIANCE / ess) * chain.total
    if not (chain.steps and anywhere(tiled(chain.last.factors) * cells.max_base_weight >= limit)):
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
                "population. Standard errors leave out that variance. Merge the level with another."
            )
    return list(dict.fromkeys(found))
