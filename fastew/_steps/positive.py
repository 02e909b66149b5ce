"""The floor: each nonpositive factor becomes the smallest positive one."""

import numpy as np

from fastew._base.typing import Floats
from fastew._cells.cells import Cells
from fastew._steps.base import AppliedStep, Backward, Step
from fastew._steps.rescale import rescaled


class PositiveStep(Step):
    """Raises nonpositive factors to the floor, and keeps the total."""

    def apply(self, cells: Cells, previous: AppliedStep) -> AppliedStep:
        has_weight = previous.has_weight

        def forward(sums: Floats, factors: Floats) -> tuple[Floats, Backward]:
            floored = has_weight & (factors <= 0)
            lowest = np.where((factors > 0) & (sums[0] > 0), factors, np.inf).argmin()
            raised = np.where(floored, factors[lowest], factors)
            result, unscale = rescaled(sums[0], factors, raised)

            def backward(result_bar: Floats, sums_bar: Floats) -> Floats:
                factors_bar, raised_bar = unscale(result_bar, sums_bar[0])
                raised_bar[lowest] += raised_bar[floored].sum()
                return factors_bar + np.where(floored, 0.0, raised_bar)

            return result, backward

        floored = has_weight & (previous.factors <= 0)
        first = forward(cells.sums, previous.factors)
        return AppliedStep("positive", has_weight, forward, *first, at_bound=floored)
