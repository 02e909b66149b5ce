"""Clip the weights, and scale the rest in proportion so that the total stays."""

import numpy as np

from fastew._base.arguments import as_limits
from fastew._base.errors import InputError
from fastew._steps.base import AppliedStep, Context, Step
from fastew._steps.calibrate.groups import solved
from fastew._steps.calibrate.solver import CalibrationOptions, CalibrationProblem
from fastew._targets.counts import CountTable
from fastew._targets.matching import MatchedMargin


class TrimStep(Step):
    """A bounded calibration whose only margin is the total."""

    bounds_each_record = True

    def __init__(self, lower: float | None, upper: float | None) -> None:
        if lower is None and upper is None:
            raise InputError("trim needs lower, upper or both, as multiples of the mean weight.")
        self.options = CalibrationOptions(bounds=as_limits("lower and upper", (lower, upper)))

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells = context.cells
        has_weight = np.flatnonzero(previous.has_weight)
        rows = cells.rows[has_weight]
        everyone = MatchedMargin(
            CountTable([], np.ones(1)), has_weight, np.zeros(len(has_weight), np.intp), rows
        )
        problem = CalibrationProblem(
            [everyone], None, self.options, int(rows.sum()), cells.mean_base_weight[has_weight]
        )
        limits = [f"{limit:g}" for limit in self.options.bounds if np.isfinite(limit)]
        return solved(f"trim at {' and '.join(limits)}", [problem], context, previous)
