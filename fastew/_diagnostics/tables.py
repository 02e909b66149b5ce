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
from fastew._columns.labels import match_levels
from fastew._columns.missing import is_missing_word
from fastew._steps.chain import Chain
from fastew._targets.counts import CountTable
from fastew._targets.matching import MatchedMargin
from fastew._variance.weighted_cells import WeightedCells


def step_table(chain: Chain) -> pd.DataFrame:
    """One row a step. Margin errors are against the latest targets, or the first to come."""
    cells = chain.cells
    margins = next((step.margins for step in chain.applied if step.margins), ())
    rows = []
    for step in chain.applied:
        has_weight, factors = step.has_weight, step.factors
        margins = step.margins or margins
        weights, count = factors * cells.sums[0], cells.rows[has_weight].sum()
        ends = np.concatenate(
            [
                (factors * cells.min_base_weight)[has_weight],
                (factors * cells.max_base_weight)[has_weight],
            ]
        )
        ends /= weights.sum() / count
        at_bound = has_weight & (False if step.at_bound is None else step.at_bound)
        rows.append(
            {
                "step": step.title,
                "n": int(count),
                "ess": chain.ess(step),
                "min_weight": ends.min(),
                "max_weight": ends.max(),
                "nonpositive": cells.rows[has_weight & (factors <= 0)].sum() / count,
                "at_bound": cells.rows[at_bound].sum() / count,
                "margin_error": max((margin.error(weights) for margin in margins), default=np.nan),
            }
        )
    return pd.DataFrame(rows)


def balance_on_used_margins(chain: Chain) -> pd.DataFrame:
    """The balance on the margins that the chain's steps used, each as it was used last."""
    margins = {(m.name, m.where): m for step in chain.applied for m in step.margins}
    before, after = (chain.applied[at].factors * chain.cells.sums[0] for at in (0, -1))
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
        weighted_cells = WeightedCells(chain, map(GroupingKey, counts.names))
        fine_cells = weighted_cells.fine_cells
        in_sample = [
            _on_target_labels(fine_cells[target.name], target) for target in counts.variables
        ]
        before = chain.applied[0].factors[weighted_cells.cell] * fine_cells.sums[0]
        known = (before > 0) & np.all([variable.codes >= 0 for variable in in_sample], axis=0)
        both = [stack(v.take(known), t) for v, t in zip(in_sample, counts.variables, strict=True)]
        numbers, representatives = number_combinations(both, len(both[0].codes))
        entries, listed = np.split(numbers, [known.sum()])
        levels = [level_of(both, representative) for representative in representatives]
        target = sum_by(listed, counts.sizes, len(levels))
        amounts = (fine_cells.rows * weighted_cells.has_weight, before, weighted_cells.totals[0])
        sums = (sum_by(entries, amount[known], len(levels)) for amount in amounts)
        frames.append(_frame(joint_name(counts.variables), levels, target, *sums))
    return pd.concat(frames, ignore_index=True)


def _on_target_labels(in_sample: CellVariable, target: CellVariable) -> CellVariable:
    """The target's labels, followed by those that only the sample has."""
    found = match_levels(in_sample, target)
    extra = [at for at in np.flatnonzero(found < 0) if not is_missing_word(in_sample.labels[at])]
    found[extra] = len(target.labels) + np.arange(len(extra))
    labels = np.concatenate([target.labels.astype(object), in_sample.labels[extra].astype(object)])
    return CellVariable(in_sample.name, in_sample.map_levels(found), labels)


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
    weighted_cells = WeightedCells(chain, [] if base is None else [GroupingKey(base, "size")])
    rows = weighted_cells.fine_cells.rows[weighted_cells.has_weight]
    return weighted_cells.totals[0][
        weighted_cells.has_weight
    ] / rows * rows.sum() / chain.total, rows
