"""How the weights changed from step to step, and how well they match targets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fastew._base.typing import Array, Floats
from fastew._cells.cells import GroupingKey, sum_by
from fastew._columns.categorical import (
    CellVariable,
    joint_name,
    level_of,
    number_combinations,
    stack,
)
from fastew._columns.labels import is_missing_word, match_levels
from fastew._steps.chain import Chain
from fastew._targets.counts import CountTable
from fastew._targets.matching import MatchedMargin
from fastew._variance.weighted_cells import Analysis


def step_table(chain: Chain) -> pd.DataFrame:
    """One row a stage. Margin errors are against the latest targets, or the first to come."""
    cells = chain.cells
    margins = next((stage.margins for stage in chain.stages if stage.margins), ())
    rows = []
    for stage in chain.stages:
        live, factors = stage.live, stage.factors
        margins = stage.margins or margins
        weights, count = factors * cells.sums[0], cells.rows[live].sum()
        ends = np.concatenate(
            [(factors * cells.min_base_weight)[live], (factors * cells.max_base_weight)[live]]
        )
        ends /= weights.sum() / count
        at_bound = live & (False if stage.at_bound is None else stage.at_bound)
        rows.append(
            {
                "step": stage.title,
                "n": int(count),
                "ess": chain.ess(stage),
                "min_weight": ends.min(),
                "max_weight": ends.max(),
                "nonpositive": cells.rows[live & (factors <= 0)].sum() / count,
                "at_bound": cells.rows[at_bound].sum() / count,
                "margin_error": max((margin.error(weights) for margin in margins), default=np.nan),
            }
        )
    return pd.DataFrame(rows)


def own_balance(chain: Chain) -> pd.DataFrame:
    """The balance on the margins that the chain's steps used, each as it was used last."""
    margins = {(m.name, m.where): m for stage in chain.stages for m in stage.margins}
    before, after = (chain.stages[at].factors * chain.cells.sums[0] for at in (0, -1))
    frames = [_placed_balance(margin, before, after) for margin in margins.values()]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _placed_balance(margin: MatchedMargin, before: Floats, after: Floats) -> pd.DataFrame:
    counts = margin.counts
    levels = [level_of(counts.variables, entry) for entry in range(len(counts.sizes))]
    rows = sum_by(margin.entries, margin.rows, len(levels))
    name = margin.name + margin.where
    return _frame(name, levels, counts.sizes, rows, margin.totals(before), margin.totals(after))


def balance(chain: Chain, count_tables: Sequence[CountTable]) -> pd.DataFrame:
    """Levels that only one side has are listed too. Rows with a missing value are left out."""
    frames = []
    for counts in count_tables:
        analysis = Analysis(chain, map(GroupingKey, counts.names))
        fine_cells = analysis.fine_cells
        own = [_on_target_labels(fine_cells[target.name], target) for target in counts.variables]
        before = chain.stages[0].factors[analysis.cell] * fine_cells.sums[0]
        known = (before > 0) & np.all([variable.codes >= 0 for variable in own], axis=0)
        both = [stack(v.take(known), t) for v, t in zip(own, counts.variables, strict=True)]
        numbers, representatives = number_combinations(both, len(both[0].codes))
        entries, listed = np.split(numbers, [known.sum()])
        levels = [level_of(both, representative) for representative in representatives]
        target = sum_by(listed, counts.sizes, len(levels))
        amounts = (fine_cells.rows * analysis.live, before, analysis.totals[0])
        sums = (sum_by(entries, amount[known], len(levels)) for amount in amounts)
        frames.append(_frame(joint_name(counts.variables), levels, target, *sums))
    return pd.concat(frames, ignore_index=True)


def _on_target_labels(own: CellVariable, target: CellVariable) -> CellVariable:
    """The target's labels, followed by those that only the sample has."""
    found = match_levels(own, target)
    extra = [at for at in np.flatnonzero(found < 0) if not is_missing_word(own.labels[at])]
    found[extra] = len(target.labels) + np.arange(len(extra))
    labels = np.concatenate([target.labels.astype(object), own.labels[extra].astype(object)])
    return CellVariable(own.name, own.map_levels(found), labels)


def _frame(
    name: str, levels: list[object], target: Floats, rows: Array, before: Floats, after: Floats
) -> pd.DataFrame:
    before, after = (sums / (sums.sum() or np.nan) for sums in (before, after))
    return pd.DataFrame(
        {
            "variable": name,
            "level": np.fromiter(levels, object, len(levels)),
            "n": rows.astype(np.int64),
            "before": before,
            "after": after,
            "target": target,
            "difference": after - target,
        }
    )


def weight_distribution(chain: Chain) -> tuple[Floats, Array]:
    """Weights in multiples of their mean, to within 2%, and how many rows have each."""
    base = chain.source.weights
    analysis = Analysis(chain, [] if base is None else [GroupingKey(base, "size")])
    rows = analysis.fine_cells.rows[analysis.live]
    return analysis.totals[0][analysis.live] / rows * rows.sum() / chain.total, rows
