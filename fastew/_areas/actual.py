"""How far an area's actual value lies from its expected one, since its people are only so many.

Each of them adds a residual e that the margins do not explain. A record stands for w of them, so
the variance is Σ w e². After an exact rake, a record's influence is u = w e, and that is Σ u² / w.
But u also has what earlier steps and soft targets add, which does not shrink with w, and would
swamp that sum wherever a target of 0 leaves a record next to no weight.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastew._areas.batch import Batch
from fastew._areas.each import EachArea
from fastew._areas.slopes import Slopes, derivative_of
from fastew._areas.table import AreaTable
from fastew._base.errors import InputError, collected_warnings, warn
from fastew._base.typing import Floats
from fastew._inference.freedom import satterthwaite
from fastew._inference.variances import Variances
from fastew._kernels.partition import sum_by
from fastew._statistics.ratios import mean_or_total
from fastew._targets.targets import ROUNDED_COUNTS


def require_sizes(each: EachArea) -> None:
    """Shares say nothing of how many people an area has. Percentages may also be true counts."""
    totals = each.totals[each.totals > 0]
    if np.allclose(totals, 1, ROUNDED_COUNTS):
        raise InputError(
            "actual=True needs the number of people in each area, but every area's targets sum "
            "to 1. Give them as counts."
        )
    if np.allclose(totals, 100, ROUNDED_COUNTS):
        warn(
            "Every area's targets sum to 100, so actual=True takes each to have 100 people. If "
            "they are percentages, give counts."
        )


def actual_variances(batch: Batch, column: str, by: Sequence[str], mean: bool) -> Floats:
    """The variance of each actual value about the expected one, as areas × estimates."""
    cells = batch.cells
    chain = cells.weighted.chain
    # A batch of one area may have cells that its bounds hold at one weight.
    last = replace(chain.last, pinned=batch.template.applied.pinned)
    weighted = replace(cells.weighted, chain=replace(chain, applied=[*chain.applied[:-1], last]))
    keys: Sequence[Any] = cells.keys
    with collected_warnings():  # which the whole table gave
        ratios = mean_or_total(weighted, column, by, mean=mean, split_by=keys)
    table = AreaTable(ratios, cells)
    found = np.zeros((len(batch.areas), len(ratios.domain)))
    for chunk in batch.chunks(batch.areas):
        derivative = derivative_of(chunk, cells)
        for which, quotient in enumerate(table.quotients(ratios.cells.totals, chunk.factors)):
            residuals = Slopes(table, chunk, derivative, quotient).residuals()
            found[batch.rows_of(chunk.areas), which] = [
                _weighted_squares(table, *pair)
                for pair in zip(residuals, chunk.factors, strict=True)
            ]
    return found


def _weighted_squares(table: AreaTable, residuals: Floats, factors: Floats) -> float:
    """Σ |w| e², over households if there are any, since their members' residuals go together.

    A negative weight counts by its size, as it could otherwise take variance away.

    Args:
        table: The statistic's.
        residuals: The coefficients of e, as values × slots.
        factors: The area's, for each shared cell.
    """
    slots = table.ratios.cells
    cells = table.cells
    households = cells.problem.households
    if households is None:
        squares = np.einsum("ag,abg,bg->g", residuals, slots.table.weighted_moments, residuals)
        return max(np.einsum("s,s", table.by_cell(squares), np.abs(factors)), 0.0)
    by_cell = table.by_cell(np.einsum("ag,ag->g", residuals, slots.totals))
    totals, weights, members = (
        sum_by(households.classes, each, households.width)
        for each in (by_cell * factors, cells.size * factors, cells.problem.constraints.records)
    )
    return np.sum(totals**2 * members / np.where(weights == 0, np.inf, np.abs(weights)))


def widened(found: Variances, added: Floats | None) -> Variances:
    """With the `added` variance of each actual value, which every record of its base tells of."""
    if added is None:
        return found
    own = found.own + added
    freedom = satterthwaite([found.own, added], [found.freedom, np.fmax(found.ess - 1, 1)])
    sampling_share = found.own / np.where(own > 0, own, np.inf)
    return found._replace(
        own=own,
        freedom=np.where(found.freedom > 0, np.fmax(freedom, found.freedom), 0.0),
        skewness=found.skewness * np.nan_to_num(sampling_share) ** 1.5,
    )
