"""How the weights changed from step to step, and how they are spread."""

import numpy as np
import pandas as pd

from fastew._base.typing import Array, Floats
from fastew._cells.cells import GroupingKey
from fastew._steps.chain import Chain


def step_table(chain: Chain) -> pd.DataFrame:
    """One row a step. Margin errors are against the latest targets, or the first to come."""
    cells = chain.cells
    margins = next((step.margins for step in chain.applied if step.margins), ())
    numbers = next((step.numbers for step in chain.applied if step.margins or step.numbers), ())
    rows = []
    for step in chain.applied:
        has_weight, factors = step.has_weight, step.factors
        if step.margins or step.numbers:
            margins, numbers = step.margins, step.numbers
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
                "nonpositive": cells.rows[has_weight & (weights <= 0)].sum() / count,
                "at_bound": cells.rows[at_bound].sum() / count,
                "margin_error": max(
                    [*(m.error(weights) for m in margins), *(n.error(weights) for n in numbers)],
                    default=np.nan,
                ),
            }
        )
    return pd.DataFrame(rows)


def weight_distribution(chain: Chain) -> tuple[Floats, Array]:
    """Weights in multiples of their mean, to within 2%, and how many rows have each."""
    base, weights = chain.source.weights, chain.final
    fine = chain.source.collapse(
        [] if base is None else [GroupingKey(base, "size")], reuse=chain.cells
    )
    cell = fine.within(chain.cells)
    values = weights.multiples[cell] * fine.mean_base_weight
    values += 0 if weights.constants is None else weights.constants[cell]
    has_weight = chain.last.has_weight[cell]
    return values[has_weight] * chain.weighted_rows / chain.total, fine.rows[has_weight]
