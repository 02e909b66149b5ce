"""The floor: each nonpositive factor becomes the smallest positive one."""

from typing import Any

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.arrays import stable_dot
from fastew._steps.base import AppliedStep, Context, Step
from fastew._steps.rescale import rescaled, rescaled_change, weight_change
from fastew._steps.tangent import Tangent, Tape


class PositiveStep(Step):
    """Raises nonpositive factors to the floor, and keeps the total."""

    handles_pinned = False

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells = context.cells
        has_weight, size, old = previous.has_weight, cells.sums[0], previous.factors
        signs = np.sign(size)  # a file's own weights may be negative

        def raise_to_floor(sums: Floats, factors: Floats) -> tuple[Floats, Any]:
            lowest = np.where((factors > 0) & (sums[0] > 0), factors, np.inf).argmin()
            is_floored = has_weight & (signs * factors <= 0)
            return np.where(is_floored, signs * factors[lowest], factors), lowest

        def forward(sums: Floats, factors: Floats) -> Floats:
            return rescaled(sums[0], factors, raise_to_floor(sums, factors)[0])

        floored = has_weight & (signs * old <= 0)

        def differentiate(change: Tangent, tape: Tape) -> Tangent:
            if not floored.any():
                return change
            raised, lowest = raise_to_floor(cells.sums, old)
            floor_change = tape.total(change.where(np.arange(len(old)) == lowest))
            raised_change = change.where(~floored) + signs * floor_change.where(floored)
            total = stable_dot(size, old)
            ratio = total / stable_dot(size, raised)
            return rescaled_change(
                tape, raised, raised_change, ratio, total, weight_change(tape, old, change)
            )

        return AppliedStep(
            "positive",
            has_weight,
            forward,
            forward(cells.sums, old),
            differentiate,
            statement="Any negative weights were raised to the smallest positive one.",
            at_bound=floored,
        )
