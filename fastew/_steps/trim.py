"""Clip the weights, and scale the rest in proportion so that the total stays."""

from collections.abc import Callable

import numpy as np

from fastew._base.arguments import as_limits
from fastew._base.errors import InputError
from fastew._base.typing import Bounds
from fastew._sources.in_memory import in_memory
from fastew._steps.base import AppliedStep, Context, Step
from fastew._steps.calibrate.applied import solved
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.problem import CalibrationOptions, CalibrationProblem
from fastew._steps.chain import Chain
from fastew._targets.counts import CountTable
from fastew._targets.matching import MatchedMargin


class TrimStep(Step):
    """A bounded calibration whose only margin is the total."""

    bounds_each_record = True

    def __init__(self, lower: float | None, upper: float | None) -> None:
        if lower is None and upper is None:
            raise InputError(
                "trim needs lower, upper or both, as multiples of the mean weight, or else "
                "quantiles."
            )
        self.options = CalibrationOptions(bounds=as_limits("lower and upper", (lower, upper)))

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells = context.cells
        has_weight = np.flatnonzero(previous.has_weight)
        rows = cells.rows[has_weight]
        everyone = MatchedMargin(
            CountTable([], np.ones(1)), has_weight, np.zeros(len(has_weight), np.intp), rows
        )
        problem = CalibrationProblem(
            Constraints([everyone]),
            None,
            self.options,
            int(rows.sum()),
            cells.mean_base_weight[has_weight],
        )
        limits = [f"{limit:.4g}" for limit in self.options.bounds if np.isfinite(limit)]
        return solved(f"trim at {' and '.join(limits)}", [problem], context, previous)


def planned_trim(
    lower: float | None, upper: float | None, quantiles: Bounds, chain: Callable[[], Chain]
) -> TrimStep:
    """Only `quantiles` need the chain so far, which may cost a pass."""
    if quantiles is None:
        return TrimStep(lower, upper)
    if (lower, upper) != (None, None):
        raise InputError("trim takes quantiles, or lower and upper. Leave one out.")
    return TrimStep(*_limits_at(chain(), quantiles))


def _limits_at(chain: Chain, quantiles: Bounds) -> tuple[float | None, float | None]:
    """The weights at two quantiles, as R's `quantile` finds them, in multiples of their mean."""
    shares = as_limits("quantiles", quantiles, around_one=False)
    if not all(0 <= share <= 1 for share in shares if np.isfinite(share)):
        raise InputError(
            f"quantiles must lie between 0 and 1, as in (0.05, 0.95); got {quantiles!r}."
        )
    source = in_memory(chain.source, "trim(quantiles=)", "Give lower and upper")
    weights = source.weigh(chain.weights())[source.spread_out(chain.cells, chain.last.has_weight)]
    low, high = (
        float(np.quantile(weights, q) / weights.mean()) if np.isfinite(q) else None for q in shares
    )
    if (low or 0) > 1 + 1e-9 or (high or 1) < 1 - 1e-9 or low == high:
        raise InputError(
            f"The weights at the quantiles {quantiles!r} do not lie on both sides of the mean "
            "weight, so no trimming could keep the total. Choose quantiles further apart."
        )
    return low and min(low, 1.0), high and max(high, 1.0)
