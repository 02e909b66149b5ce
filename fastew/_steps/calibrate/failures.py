"""Solve a problem on the full sample, and when that fails, mend its targets or say why."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.errors import ConvergenceError, pluralise, quoted
from fastew._base.typing import Distance, Floats, Mask
from fastew._kernels.partition import Partition, Selection
from fastew._kernels.tiles import Vector, anywhere
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.feasibility import consistent_targets, narrowest_bounds, shows_conflict
from fastew._steps.calibrate.problem import CalibrationOptions, Weighting
from fastew._steps.calibrate.shown import in_own_units, name_of, names_among
from fastew._steps.calibrate.solver import Outcome, empty_levels, solve
from fastew._targets.targets import ROUNDED_COUNTS, rounding_unit

_MOST_ROUNDING = 0.0075  # of the total, which allows for tables in whole percentages
_CLEAR_MOVE = 1e-7  # of a target; a smaller one is the rounding of a computer, not of a table
_CONTRADICTION = (
    "The margins contradict each other in this sample, as when one variable is nested in another "
    "or some combinations have no respondents: check them, merge levels or drop a margin."
)


def solved_again(weighting: Weighting, start: Floats) -> Mask:
    """Solve for some replicates, and say which groups were met."""
    solve(weighting, start)
    return weighting.is_met & has_overlap(weighting, [weighting.base * weighting.old])


def replicate_failure(weighting: Weighting, is_met: Mask, start: Floats) -> ConvergenceError:
    """Of the first group that failed. Many replicates may, so little time goes into saying why."""
    group = int(is_met.argmin())
    weighting = _alone(weighting, group)
    _require_sound(weighting)
    require_overlap(weighting, [weighting.base * weighting.old])
    outcome = solve(weighting, start[[group]])
    limits = "bounds and margins" if weighting.problem.options.is_bounded else "margins"
    shown = outcome.conflicts.any()
    cause = f"No weights can meet the {limits} together." if shown else _stopped(weighting, outcome)
    return _missed(weighting, weighting.gaps, outcome, cause)


def reconciled(
    weighting: Weighting, start: Floats | None, stated_totals: Sequence[Sequence[float]]
) -> tuple[Weighting, Outcome]:
    """Solve the problem. Where rounded targets contradict each other, solve one like it instead.

    `stated_totals` has, for each group, what each of its margins summed to as it was given.
    """
    outcome = solve(weighting, start)
    if (is_failed := ~weighting.is_met & ~weighting.is_empty).any():
        gaps = _contradictions(weighting)
        is_failed &= gaps.any(axis=1)
        for group in np.flatnonzero(is_failed).tolist():
            rounding = _rounding(weighting.problem.constraints, group, stated_totals[group])
            is_failed[group] = (np.abs(gaps[group]) <= rounding * weighting.total[group]).all()
        if is_failed.any():
            problem = weighting.problem
            moves = np.where(is_failed[:, np.newaxis], -gaps / weighting.total[:, np.newaxis], 0.0)
            problem = replace(problem, constraints=replace(problem.constraints, moves=moves))
            outcome = solve(weighting := weighting.under(problem))
    return weighting, outcome


def _contradictions(weighting: Weighting) -> Floats:
    """How far each target is from one that agrees with the rest, or 0 if its group's all do."""
    with np.errstate(all="ignore"):
        gaps = weighting.targets - consistent_targets(weighting)
        largest = np.abs(gaps / weighting.scales).max(axis=1, keepdims=True)
    return np.where(largest > weighting.problem.options.tol / 10, gaps, 0.0)


def _rounding(constraints: Constraints, group: int, stated_totals: Sequence[float]) -> Floats:
    """How far the rounding of published tables could have moved each target, as a share."""
    margins = [each for each in constraints.margins if each.has_level[group, 0]]
    units = [
        rounding_unit(margin.sizes[group, margin.has_level[group]] * total) / total
        for margin, total in zip(margins, stated_totals, strict=False)
    ]
    # Several rounded cells add up to each overlap, so allow for more than one's rounding.
    in_units = min(2 * max(units, default=0.0), _MOST_ROUNDING)
    return np.maximum(ROUNDED_COUNTS * constraints.scales[group], in_units)


def failure(weighting: Weighting, outcome: Outcome) -> ConvergenceError:
    """Why the first group that is not met failed."""
    group = int(weighting.is_met.argmin())
    multipliers, outcome = (
        weighting.multipliers,
        outcome._replace(conflicts=outcome.conflicts[[group]]),
    )
    weighting = _alone(weighting, group)
    _require_sound(weighting)
    weighting.move_to(multipliers[[group]])
    gaps = _contradictions(weighting)
    if gaps.any() and (
        outcome.conflicts.any() or shows_conflict(weighting, gaps / weighting.scales)[0]
    ):
        return _missed(weighting, gaps, outcome, _CONTRADICTION)
    return _explained(weighting, outcome)


def _alone(weighting: Weighting, group: int) -> Weighting:
    """One group's problem, on just the cells that have weight."""
    groups, records = weighting.groups, weighting.problem.constraints.records
    rows = np.flatnonzero((groups.classes == group) & (records > 0))
    return weighting.picked(Selection(Partition(len(rows)), rows, np.array([group])))


def _require_sound(weighting: Weighting) -> None:
    """Raise the errors for which the solver does not even try the only group."""
    problem = weighting.problem
    if weighting.limits[0] > weighting.limits[1] and not weighting.is_empty[0]:
        low, high = problem.bounds_at(weighting.total)[:, 0]
        raise ConvergenceError(
            f"bounds come to {low:,.6g} and {high:,.6g}"
            f"{problem.constraints.margins[0].example.where}, "
            "and leave no possible weight within weight_bounds. Widen one."
        )
    if (is_empty := empty_levels(weighting)[0]).any() or weighting.is_empty[0]:
        name = name_of(problem.constraints, int(is_empty.argmax()))
        raise ConvergenceError(
            f"The weights of {name} sum to 0 or less, so they cannot be scaled to its target. Call "
            "positive() first, or merge the level with another."
        )


def require_reach(constraints: Constraints) -> None:
    """Positive weights keep a mean inside the range of the values."""
    for column, centres in zip(constraints.numbers, constraints.centres.T, strict=True):
        for number, centre in zip(column.matched, centres, strict=True):
            if not number or number.strength < np.inf:
                continue
            low, high = number.range
            if not (low < centre < high or np.isclose([low, high], centre, 1e-9, 0).all()):
                raise ConvergenceError(
                    f"The target of {number.name!r}{number.where} is a mean of {centre:,.6g}, out "
                    f"of the sample's reach: its values run from {low:,.6g} to {high:,.6g}. Check "
                    "its units."
                )


def reconciliation_note(constraints: Constraints) -> list[str]:
    """What was done to the targets of any groups that had to be reconciled."""
    if constraints.moves is None:
        return []
    moves = np.abs(constraints.moves / constraints.scales)
    if not (count := int((moves.max(axis=1) > _CLEAR_MOVE).sum())):
        return []
    group, column = divmod(int(moves.argmax()), constraints.columns)
    names = names_among(constraints, moves[group] > moves.max() / 1000)
    groups = f" in {count:,} groups" if count > 1 else ""
    return [
        f"The targets of {quoted(names)} disagree a little where they overlap{groups}, as rounded "
        "tables do, and were reconciled. The largest change is "
        f"{100 * moves.max():.2g}%, to {name_of(constraints, column, group)}."
    ]


def has_overlap(weighting: Weighting, incoming: Sequence[Vector]) -> Mask:
    """In which groups records that come with these weights can keep within both kinds of bounds."""
    options, groups = weighting.problem.options, weighting.groups
    found = np.ones(groups.width, bool)
    if options.bounds_weights and options.ratio_bounds != NO_LIMITS:
        least, most = options.ratio_bounds
        low, high = map(groups.times, weighting.limits)
        has_weight = weighting.problem.constraints.records > 0
        for each in incoming:
            with np.errstate(invalid="ignore"):
                found &= (
                    groups.totals(((most * each < low) | (least * each > high)) & has_weight) == 0
                )
    return found


def require_overlap(weighting: Weighting, incoming: Sequence[Vector]) -> None:
    if not (is_sound := has_overlap(weighting, incoming)).all():
        margins = weighting.problem.constraints.margins
        where = next(own.where for each in margins if (own := each.matched[int(is_sound.argmin())]))
        raise ConvergenceError(
            f"bounds and ratio_bounds leave no possible weight for some records{where}. Widen one."
        )


def _explained(weighting: Weighting, outcome: Outcome) -> ConvergenceError:
    """The bounds are blamed only where the margins can be met without them."""
    problem, options = weighting.problem, weighting.problem.options
    if not outcome.conflicts.any():
        return _missed(weighting, weighting.gaps, outcome, _stopped(weighting, outcome))
    if options.is_bounded:
        method: Distance = "linear" if weighting.curve.ends[0] < 0 else "raking"
        without = CalibrationOptions(method, tol=options.tol, max_iter=options.max_iter)
        free = weighting.under(replace(problem, options=without, own_bounds=None))
        if not solve(free).conflicts.any():
            found = _out_of_reach(weighting) or _missed(
                weighting, weighting.gaps, outcome, _bounds_conflict(weighting, outcome.conflicts)
            )
            return ConvergenceError(f"{found}{narrowest_bounds(weighting)}")
    return _missed(weighting, weighting.gaps, outcome, _CONTRADICTION)


def _out_of_reach(weighting: Weighting) -> ConvergenceError | None:
    """The error for a level that one bound rules out by itself."""
    constraints = weighting.problem.constraints
    levels = np.flatnonzero(constraints.counts_persons[0])
    for side, limit, sign in zip(("lower", "upper"), weighting.weight_range, (1, -1), strict=True):
        if not anywhere(~np.isfinite(limit)):
            reach = weighting.rows.totals(limit)[0, levels] / weighting.targets[0, levels]
            worst = int((sign * reach).argmax())
            if sign * (reach[worst] - 1) > weighting.problem.options.tol:
                return ConvergenceError(
                    f"The {_bound(weighting, side)} conflicts with the margin: with every weight "
                    f"at that bound, {name_of(constraints, int(levels[worst]))} would reach "
                    f"{100 * reach[worst]:.4g}% of its target. Widen the bounds, or merge the "
                    "level with another."
                )
    return None


def _bounds_conflict(weighting: Weighting, direction: Floats) -> str:
    """Names one side if the proof holds without the other."""
    sides = [side for side in ("upper", "lower") if _bound(weighting, side)]
    low, high = weighting.weight_range
    no_limit = np.full(weighting.groups.rows, np.inf)
    floor = np.minimum(low, 0.0) if weighting.curve.ends[0] >= 0 else -no_limit
    for side, alone in (("upper", (floor, high)), ("lower", (low, no_limit))):
        if side in sides and shows_conflict(weighting, direction, alone)[0]:
            sides = [side]
    others = f" and the {_bound(weighting, sides[1])}," if sides[1:] else ""
    return (
        f"The {_bound(weighting, sides[0])} conflicts with the margins{others} taken together. "
        "Widen the bounds, or merge levels."
    )


def _bound(weighting: Weighting, side: str) -> str:
    """The user's limits on one side, in words."""
    options = weighting.problem.options
    limits = {
        "bound": options.bounds,
        "ratio bound": options.ratio_bounds,
        "weight bound": options.weight_bounds,
    }
    chosen = {kind: pair[side == "upper"] for kind, pair in limits.items()}
    named = [f"{side} {kind} {limit:g}" for kind, limit in chosen.items() if np.isfinite(limit)]
    return " or ".join(named)


def _stopped(weighting: Weighting, outcome: Outcome) -> str:
    options = weighting.problem.options
    if outcome.iterations >= options.max_iter:
        return f"The solver was not finished: raise max_iter from {options.max_iter}."
    if weighting.largest_gaps[0] < 1e-11:
        return f"That is rounding error: use a tol above {options.tol:g}."
    return (
        "The solver stopped making progress, and has not shown that the targets conflict. They may "
        "lie at the edge of what the sample can reach: try a larger tol, wider bounds or fewer "
        "levels."
    )


def _missed(weighting: Weighting, gaps: Floats, outcome: Outcome, cause: str) -> ConvergenceError:
    constraints = weighting.problem.constraints
    worst = int(np.nan_to_num(np.abs(gaps / weighting.scales), nan=np.inf).argmax())
    found, wanted = (
        in_own_units(constraints, worst, weighting.targets[0, worst] - gap, weighting.total[0])
        for gap in (gaps[0, worst], 0.0)
    )
    # A target of 0 comes back from the solver's units with a trace of rounding.
    is_zero = abs(wanted) <= 1e-9 * abs(found)
    size = "0" if is_zero else f"{wanted:,.6g}: a gap of {100 * abs(found / wanted - 1):.3g}%"
    return ConvergenceError(
        f"The weights miss their targets after {pluralise(outcome.iterations, 'iteration')}. The "
        f"worst level is {name_of(constraints, worst)}, at {found:,.6g} against {size}. {cause}"
    )
