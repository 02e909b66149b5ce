"""Leverage: how far a fit bends towards a record, and so hides that record's error.

Dividing each influence by 1 − h is the one-step jackknife. A PSU's leverage is that of an error
which all its records share.
"""

import copy
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import sum_by
from fastew._columns.categorical import level_of
from fastew._kernels.arrays import stable_product
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import SparseSums
from fastew._steps.base import Hat
from fastew._steps.chain import Chain
from fastew._variance.rows import RecordRows, Records, Rows
from fastew._variance.stages import Stage

_WIDEST_INVERSE, _LARGEST_TABLE = 1_500, 20_000_000
_MISSED_VARIANCE = 0.05
_HIGHEST, _ALONE = 0.9, 1 - 1e-9


class LeverageCorrection:
    """What multiplies each record's influence, under the design's first `stage`."""

    def __init__(self, records: Records, stage: Stage) -> None:
        self._records, self._psus, self._psu = records, int(stage.counts.sum()), None
        if stage.member is not None:
            self._psu = gather(stage.member.astype(np.uint32), records.unit)
        self._of_chain = self._inflation(
            _leverages(step.hat(), records.cell, records.base_after(step), self._psu)
            for step in records.chain.applied
            if step.hat
        )
        # A statistic asks twice: for its variance, and for its degrees of freedom.
        self._of_latest_fit = lru_cache(maxsize=1)(self._of_fit)

    def applied_to(self, rows: Rows, hat: Callable[[Records], Hat] | None) -> RecordRows:
        """`hat` is the statistic's own fit, which only its direct part goes through."""
        direct = self._of_latest_fit(hat) if hat else None
        rows = copy.copy(rows.as_records())
        rows.records, rows.inflation, rows.direct_inflation = self._records, self._of_chain, direct
        return rows

    def _of_fit(self, hat: Callable[[Records], Hat]) -> Floats:
        own = _leverages(hat(self._records), None, np.ones(len(self._of_chain)), self._psu)
        return np.maximum(self._inflation([own]) / self._of_chain, 1.0)

    def _inflation(self, leverages: Iterable[Floats]) -> Floats:
        """What the highest of some leverages does to an influence.

        The variance already allows for a leverage of 1 / PSUs. A record that is fitted exactly has
        no residual to inflate.
        """
        highest = np.zeros(len(self._records.cell))
        for each in leverages:
            np.maximum(highest, np.where(each < _ALONE, each, 0.0), out=highest)
        return np.maximum((1 - 1 / self._psus) / (1 - np.minimum(highest, _HIGHEST)), 1.0)


def _leverages(hat: Hat, cell: Array | None, base: Floats, psu: Array | None) -> Floats:
    """Of each record, or of its PSU if that is more. `cell` is each record's row of the hat."""
    matrix = hat.matrix if cell is None else hat.matrix.take(cell)
    amounts = base * np.maximum(hat.weights if cell is None else gather(hat.weights, cell), 0)
    count = 0 if psu is None else int(psu.max()) + 1
    if hat.solve and matrix.width <= _WIDEST_INVERSE and count * matrix.width <= _LARGEST_TABLE:
        inverse = np.array([hat.solve(unit) for unit in np.eye(matrix.width)])
        spreads = hat.matrix.quadratic(inverse)
        own = amounts * (spreads if cell is None else gather(spreads, cell))
        if psu is None:
            return own
        totals = ModelMatrix.indicators(psu, count).cross(matrix, amounts)
        shared = (stable_product(totals, inverse) * totals).sum(axis=1)
    elif hat.inverse:
        rows, quadratic = hat.matrix.to_sparse(), hat.inverse().quadratic
        own = amounts * (quadratic(rows) if cell is None else gather(quadratic(rows), cell))
        if psu is None:
            return own
        members = ModelMatrix(psu[np.newaxis], count, amounts[np.newaxis]).to_sparse()
        shared = quadratic(members.T.tocsr() @ (rows if cell is None else rows[cell]))
    else:  # the share of its smallest class, which for a single term is exact
        sizes = matrix.pattern().totals(amounts)
        shares = np.append(1 / np.where(sizes > 0, sizes, np.inf), 0)
        own = amounts * shares[matrix.columns].max(axis=0)
        if psu is None:
            return own
        sums = SparseSums.of(matrix.pattern(), psu, count, amounts)
        if len(matrix.columns) == 1:  # each class is a fit of its own
            keys = matrix.columns[0].astype(np.int64) * count + psu
            at = np.searchsorted(sums.rows * count + sums.columns, keys).clip(
                max=len(sums.rows) - 1
            )
            return np.where(amounts > 0, (sums.values * shares[sums.rows])[at], 0.0)
        shared = sum_by(sums.columns, sums.values**2 * shares[sums.rows], count) / len(
            matrix.columns
        )
    sizes = sum_by(psu, amounts, count)
    return np.maximum(own, (shared / np.where(sizes > 0, sizes, np.inf))[psu])


def lone_respondent_warnings(chain: Chain, ess: float) -> list[str]:
    """Name the levels that one heavy record stands for. It has no residual to show its variance."""
    cells, has_weight = chain.cells, chain.last.has_weight
    limit = np.sqrt(_MISSED_VARIANCE / ess) * chain.total
    if not chain.steps or (chain.last.factors * cells.max_base_weight).max() < limit:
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
