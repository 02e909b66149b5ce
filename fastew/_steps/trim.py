"""Clip the weights, and scale the rest in proportion so that the total stays."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fastew._base.arguments import NO_LIMITS, Limits, as_limits
from fastew._base.errors import InputError
from fastew._base.typing import Array, Bounds, Floats
from fastew._cells.cells import Cells
from fastew._columns.categorical import members_of
from fastew._kernels.partition import Partition
from fastew._sources.in_memory import in_memory
from fastew._steps.base import AppliedStep, Context, Step
from fastew._steps.calibrate.applied import AppliedCalibration, solved
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.groups import Group
from fastew._steps.calibrate.problem import CalibrationOptions, CalibrationProblem
from fastew._steps.chain import Chain
from fastew._steps.wording import joined
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher, MatchedMargin

_ALL_EQUAL = (1.0, 1.0)  # the limits for weights that have nothing to trim


class TrimStep(Step):
    """A bounded calibration whose only margin is the total, in each group that was weighted apart.

    `limits` are for all groups, or for each by the phrase that names it.
    """

    bounds_each_record = True
    calibrates = True

    def __init__(self, limits: Limits | Mapping[str, Limits], weight_bounds: Limits) -> None:
        self.limits, self.weight_bounds = limits, weight_bounds

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells, has_weight = context.cells, previous.has_weight
        by, inside = _groups(context.earlier)
        used = [self.limits[w] if isinstance(self.limits, Mapping) else self.limits for w in inside]
        groups = [_whole_group(cells, own, where) for where, own in inside.items()]
        bounds = np.array([NO_LIMITS if each == _ALL_EQUAL else each for each in used])
        tightest = float(bounds[:, 0].max()), float(bounds[:, 1].min())
        pieces = ((group.cells, at) for at, group in enumerate(groups))
        partition = Partition.of_pieces(len(cells), len(groups), pieces)
        unknown = np.zeros(len(groups))
        problem = CalibrationProblem(
            Constraints.of(groups, partition, cells.rows_with(has_weight), unknown + 1),
            unknown,
            CalibrationOptions(bounds=tightest, weight_bounds=self.weight_bounds),
            cells.mean_base_weight,
            own_bounds=bounds,
        )
        sides = (side[np.isfinite(side)] for side in np.array(used).T)
        shown = dict.fromkeys(_span(side) for side in sides if side.size)
        own = [f"{end:,.10g}" for end in self.weight_bounds if np.isfinite(end)]
        ends = [*shown, *(f"the weight {end}" for end in own)]
        title = f"trim{' by ' * bool(by)}{', '.join(by)} at {' and '.join(ends)}"
        limits = [f"{' and '.join(shown)} times their mean"] * bool(shown)
        limits += [" and ".join(own)] * bool(own)
        each = f", in each group of {joined(by)}" if by else ""
        statement = f"The weights were then trimmed at {', and at '.join(limits)}{each}."
        return solved(title, problem, groups, context, previous, by=by, statement=statement)


def _whole_group(cells: Cells, inside: Array, where: str) -> Group:
    """Some cells, whose only target is their total."""
    rows, entries = LevelMatcher(cells.rows, inside).rows, np.zeros(len(inside), np.int8)
    return Group([MatchedMargin(CountTable([], np.ones(1)), inside, entries, rows, where)])


def _span(limits: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (limits.min(), limits.max())))


def _groups(applied: Sequence[AppliedStep]) -> tuple[Sequence[str], dict[str, Array]]:
    """The `by` of the latest step that had targets, and the cells of each of its groups."""
    has_weight = applied[-1].has_weight
    has_targets = (s for s in applied[::-1] if s.margins or s.numbers or s.multipliers is not None)
    latest = next(has_targets, None)
    if not (isinstance(latest, AppliedCalibration) and latest.by):
        return (), {"": np.flatnonzero(has_weight)}
    groups = {each.where: each.cells[has_weight[each.cells]] for each in latest.groups}
    return latest.by, {where: inside for where, inside in groups.items() if inside.size}


def planned_trim(
    lower: float | None,
    upper: float | None,
    quantiles: Bounds,
    weight_bounds: Limits,
    chain: Callable[[], Chain],
) -> TrimStep:
    """The step for the arguments of `trim`.

    Only `quantiles` need the chain so far, which may cost a pass.
    """
    has_limits = (lower, upper) != (None, None)
    if quantiles is not None and has_limits:
        raise InputError("trim takes quantiles, or lower and upper. Leave one out.")
    if quantiles is not None:
        return TrimStep(_limits_by_group(chain(), quantiles), weight_bounds)
    if not has_limits and weight_bounds == NO_LIMITS:
        raise InputError(
            "trim needs lower, upper or both, as multiples of the mean weight, or else quantiles "
            "or weight_bounds."
        )
    return TrimStep(as_limits("lower and upper", (lower, upper)), weight_bounds)


def _limits_by_group(chain: Chain, quantiles: Bounds) -> dict[str, Limits]:
    shares = as_limits("quantiles", quantiles, around_one=False)
    if shares == NO_LIMITS or not all(0 <= share <= 1 for share in shares if np.isfinite(share)):
        raise InputError(
            f"quantiles must lie between 0 and 1, as in (0.05, 0.95); got {quantiles!r}."
        )
    source = in_memory(chain.source, "trim(quantiles=)", "Give lower and upper")
    groups = _groups(chain.applied)[1]
    group_of = np.full(len(chain.cells), len(groups), np.uint32)
    for number, inside in enumerate(groups.values()):
        group_of[inside] = number
    records = members_of(source.spread_out(chain.cells, group_of))
    weights = source.weigh(chain.final)
    return {
        where: _limits_at(weights[inside], shares, f"{quantiles!r}{where}")
        for where, inside in zip(groups, records, strict=False)
    }


def _limits_at(weights: Floats, shares: Limits, described: str) -> Limits:
    """The weights at two quantiles, as R's `quantile` finds them, in multiples of their mean."""
    if np.ptp(weights) <= 1e-9 * weights.mean():
        return _ALL_EQUAL
    low, high = (
        float(np.quantile(weights, q) / weights.mean()) if np.isfinite(q) else q for q in shares
    )
    if low > 1 + 1e-9 or high < 1 - 1e-9 or low == high:
        raise InputError(
            f"The weights at the quantiles {described} do not lie on both sides of the mean "
            "weight, so no trimming could keep the total. Choose quantiles further apart."
        )
    return min(low, 1.0), max(high, 1.0)
