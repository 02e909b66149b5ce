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
from fastew._variance.weighted_design import WeightedDesign


def step_table(chain: Chain) -> pd.DataFrame:
    """One row a step. Margin errors are against the latest targets, or the first to come."""
    cells = chain.cells
    margins = next((step.margins for step in chain.applied if step.margins), ())
    rows = []
    for step in chain.applied:
        has_weight, factors = step.has_weight, step.factors
        margins = step.margins or margins
        weights, count = factors * cells.sums[0], cells.rows[has_weight].sum()
        ends = chain.weights(step).ends[:, has_weight] / (weights.sum() / count)
        at_bound = has_weight & (False if step.at_bound is None else step.at_bound)
        rows.append(
            {
                "step": step.title,
                "n": int(count),
                "ess": chain.weights(step).ess,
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


def balance(weighted: WeightedDesign, count_tables: Sequence[CountTable]) -> pd.DataFrame:
    """Levels that only one side has are listed too. Rows with a missing value are left out."""
    frames = []
    for counts in count_tables:
        cells = weighted.cells_by(counts.names)
        table, rows = cells.table, cells.rows
        in_sample = [_on_target_labels(table[target.name], target) for target in counts.variables]
        base = rows.totals(rows.form(None, {0: weighted.chain.applied[0].factors}))
        before = sum_by(rows.slot, base, len(table))
        known = (
            (before > 0)
            & cells.in_subset
            & np.all([variable.codes >= 0 for variable in in_sample], axis=0)
        )
        both = [stack(v.take(known), t) for v, t in zip(in_sample, counts.variables, strict=True)]
        numbers, representatives = number_combinations(both, len(both[0].codes))
        entries, listed = np.split(numbers, [known.sum()])
        levels = [level_of(both, representative) for representative in representatives]
        target = sum_by(listed, counts.sizes, len(levels))
        sums = (
            sum_by(entries, each[known], len(levels))
            for each in (table.rows, before, cells.totals[0])
        )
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
    base, weights = chain.source.weights, chain.weights()
    fine = chain.source.collapse(
        [] if base is None else [GroupingKey(base, "size")], reuse=chain.cells
    )
    cell = fine.within(chain.cells)
    values = weights.multiples[cell] * fine.mean_base_weight
    values += 0 if weights.constants is None else weights.constants[cell]
    has_weight = chain.last.has_weight[cell]
    return values[has_weight] * chain.weighted_rows / chain.total, fine.rows[has_weight]
