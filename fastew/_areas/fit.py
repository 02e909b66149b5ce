"""How well each area's weights meet its targets."""

from typing import Any

import numpy as np
import pandas as pd

from fastew._areas.each import EachArea, margin_name
from fastew._areas.together import Together
from fastew._base.formatting import shares_of
from fastew._base.typing import Array
from fastew._cells.cells import sum_by
from fastew._diagnostics.balance import balance_of_step
from fastew._state import SurveyState

_COLUMNS = ["variable", "level", "n", "before", "after", "target", "difference", "gap"]


def fit_of(each: EachArea, together: Together, others: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary and the balance, with the worst areas first and their positions as the index."""
    ess, frames = np.full(len(each.totals), np.nan), []
    if together.areas.size:
        ess[together.areas], frame = _of_batch(each, together)
        frames.append(frame)
    for at, (own_ess, frame) in zip(others, list(each.apply(_of_one, others)), strict=True):
        ess[at] = own_ess
        frames.append(frame.set_axis(np.full(len(frame), at)))
    balance = pd.concat(frames)
    counted = shares_of(balance)
    gaps = counted["gap"].abs().groupby(level=0).max().reindex(range(len(ess))).to_numpy()
    summary = pd.DataFrame({"total": each.totals, "ess": ess, "largest_gap": gaps})
    # Gaps of mere rounding are all alike, and the least precise area then comes first.
    order = np.lexsort([ess, -gaps * (gaps > 1e-8 * each.totals)])
    rank = order.argsort()
    return summary.iloc[order], balance.iloc[np.argsort(rank[balance.index], kind="stable")]


def _of_one(state: SurveyState) -> tuple[float, pd.DataFrame]:
    return state.weighted.ess, balance_of_step(state.chain)[_COLUMNS]


def _of_batch(each: EachArea, together: Together) -> tuple[Any, pd.DataFrame]:
    batch, table = together.batch, together.cells.table
    by_slot = table.squared_weight_moments[0, 0] / table.sums[0].sum() ** 2, table.rows
    squares, rows = (sum_by(together.cell_of_slot, own, len(batch.shares)) for own in by_slot)
    ess, after = np.empty(len(together.areas)), np.empty(together.targets.shape)
    for at in together.chunks():
        ratios = batch.ratios(together.multipliers[:, at])[0]
        ess[at], after[:, at] = (
            1 / np.einsum("s,sa,sa->a", squares, ratios, ratios),
            batch.totals(ratios),
        )
    levels = [(margin_name(m), x) for m in each.of_persons for x in each.targets.levels[m]]
    labels = (x[0] if isinstance(x, tuple) and len(x) == 1 else x for _, x in levels)
    by_level = {
        "variable": np.array([name for name, _ in levels], object),
        "level": np.fromiter(labels, object),
        "n": batch.matrix.totals(rows)[1:].astype(np.int64),
        "before": batch.matrix.totals(batch.shares)[1:],
    }
    frame = pd.DataFrame(
        {name: np.tile(values, len(ess)) for name, values in by_level.items()},
        together.areas.repeat(len(levels)),
    )
    frame = frame.assign(after=after[1:].T.ravel(), target=together.targets[1:].T.ravel())
    difference = frame["after"] - frame["target"]
    return ess, frame.assign(difference=difference, gap=difference * each.totals[frame.index])
