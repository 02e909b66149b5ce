"""Solve a problem on the full sample, and when that fails, mend its targets or say why."""

from dataclasses import replace

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.errors import ConvergenceError, pluralise, quoted
from fastew._base.typing import Distance, Floats
from fastew._steps.calibrate.feasibility import consistent_targets, narrowest_bounds, shows_conflict
from fastew._steps.calibrate.problem import CalibrationOptions, CalibrationProblem, Weighting
from fastew._steps.calibrate.solver import Outcome, solve

_CLEAR_MOVE = 1e-7  # of a target; a smaller one is the rounding of a computer, not of a table
_CONTRADICTION = (
    "The margins contradict each other in this sample, as when one variable is nested in another "
    "or some combinations have no respondents: check them, merge levels or drop a margin."
)


def solved_again(problem: CalibrationProblem, size: Floats, old: Floats, start: Floats) -> Floats:
    """The factors for a replicate. Many may fail, so little time goes into saying why."""
    weighting = Weighting(problem, size, old)
    require_overlap(weighting, problem.base_weights * old)
    outcome = solve(weighting, start)
    if weighting.is_met:
        return weighting.factors
    limits = "bounds and margins" if problem.options.is_bounded else "margins"
    shown = outcome.conflict is not None
    cause = f"No weights can meet the {limits} together." if shown else _stopped(weighting, outcome)
    raise _missed(weighting, weighting.gaps, outcome, cause)


def solved_or_explained(
    problem: CalibrationProblem, size: Floats, old: Floats, start: Floats | None
) -> Weighting:
    """Weights that meet the problem, or one like it whose targets have been reconciled."""
    if problem.options.method != "linear":
        problem.constraints.require_reach()
    outcome = solve(weighting := Weighting(problem, size, old), start)
    if weighting.is_met:
        return weighting
    constraints, gaps = problem.constraints, weighting.targets - consistent_targets(weighting)
    largest = np.abs(gaps / weighting.scales).max()
    if largest > problem.options.tol / 10:
        if (np.abs(gaps) <= constraints.rounding * weighting.total).all():
            problem = replace(
                problem, constraints=replace(constraints, moves=-gaps / weighting.total)
            )
            outcome = solve(weighting := Weighting(problem, size, old))
            if weighting.is_met:
                return weighting
        elif outcome.conflict is not None or _is_contradiction(weighting, gaps):
            raise _missed(weighting, gaps, outcome, _CONTRADICTION)
    raise _explained(weighting, outcome)


def _is_contradiction(weighting: Weighting, gaps: Floats) -> bool:
    return shows_conflict(weighting, gaps / weighting.scales)


def reconciliation_note(problems: list[CalibrationProblem]) -> list[str]:
    """What was done to the targets of any groups that had to be reconciled."""
    moved = [
        (np.abs(each.moves / each.scales(1.0)), each)
        for each in (problem.constraints for problem in problems)
        if each.moves is not None
    ]
    moved = [(moves, each) for moves, each in moved if moves.max() > _CLEAR_MOVE]
    if not moved:
        return []
    moves, worst = max(moved, key=lambda pair: pair[0].max())
    names = worst.names_among(moves > moves.max() / 1000)
    groups = f" in {len(moved):,} groups" if len(moved) > 1 else ""
    return [
        f"The targets of {quoted(names)} disagree a little where they overlap{groups}, as rounded "
        "tables do, and were reconciled. The largest change is "
        f"{100 * moves.max():.2g}%, to {worst.name(int(moves.argmax()))}."
    ]


def require_overlap(weighting: Weighting, incoming: Floats) -> None:
    """Records that come with these weights must be able to keep within both kinds of bounds."""
    options, (low, high) = weighting.problem.options, weighting.limits
    if options.bounds_weights and options.ratio_bounds != NO_LIMITS:
        least, most = options.ratio_bounds
        if most * incoming.min() < low or least * incoming.max() > high:
            raise ConvergenceError(
                "bounds and ratio_bounds leave no possible weight for some records. Widen one."
            )


def _explained(weighting: Weighting, outcome: Outcome) -> ConvergenceError:
    """The bounds are blamed only where the margins can be met without them."""
    problem, options = weighting.problem, weighting.problem.options
    if outcome.conflict is None:
        return _missed(weighting, weighting.gaps, outcome, _stopped(weighting, outcome))
    if options.is_bounded:
        method: Distance = "linear" if weighting.curve.ends[0] < 0 else "raking"
        without = CalibrationOptions(method, tol=options.tol, max_iter=options.max_iter)
        free = Weighting(replace(problem, options=without), weighting.size, weighting.old)
        if solve(free).conflict is None:
            found = _out_of_reach(weighting) or _missed(
                weighting, weighting.gaps, outcome, _bounds_conflict(weighting, outcome.conflict)
            )
            return ConvergenceError(f"{found}{narrowest_bounds(weighting)}")
    return _missed(weighting, weighting.gaps, outcome, _CONTRADICTION)


def _out_of_reach(weighting: Weighting) -> ConvergenceError | None:
    """The error for a level that one bound rules out by itself."""
    constraints = weighting.problem.constraints
    levels = np.flatnonzero(constraints.counts_persons)
    for side, limit, sign in zip(("lower", "upper"), weighting.weight_range, (1, -1), strict=True):
        if np.isfinite(limit).all():
            reach = weighting.rows.totals(limit)[levels] / weighting.targets[levels]
            worst = int((sign * reach).argmax())
            if sign * (reach[worst] - 1) > weighting.problem.options.tol:
                return ConvergenceError(
                    f"The {_bound(weighting, side)} conflicts with the margin: with every weight "
                    f"at that bound, {constraints.name(int(levels[worst]))} would reach "
                    f"{100 * reach[worst]:.4g}% of its target. Widen the bounds, or merge the "
                    "level with another."
                )
    return None


def _bounds_conflict(weighting: Weighting, direction: Floats) -> str:
    """Names one side if the proof holds without the other."""
    sides = [side for side in ("upper", "lower") if _bound(weighting, side)]
    low, high = weighting.weight_range
    no_limit = np.full(len(low), np.inf)
    floor = np.minimum(low, 0.0) if weighting.curve.ends[0] >= 0 else -no_limit
    for side, alone in (("upper", (floor, high)), ("lower", (low, no_limit))):
        if side in sides and shows_conflict(weighting, direction, alone):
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
    if weighting.largest_gap < 1e-11:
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
        constraints.in_own_units(worst, weighting.targets[worst] - gap, weighting.total)
        for gap in (gaps[worst], 0.0)
    )
    # A target of 0 comes back from the solver's units with a trace of rounding.
    is_zero = abs(wanted) <= 1e-9 * abs(found)
    size = "0" if is_zero else f"{wanted:,.6g}: a gap of {100 * abs(found / wanted - 1):.3g}%"
    return ConvergenceError(
        f"The weights miss their targets after {pluralise(outcome.iterations, 'iteration')}. The "
        f"worst level is {constraints.name(worst)}, at {found:,.6g} against {size}. {cause}"
    )
