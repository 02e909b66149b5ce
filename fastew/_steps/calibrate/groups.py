"""Solve each group's calibration problem on its own cells, as one step with one derivative."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import Cells, Zones
from fastew._cells.weights import CellWeights
from fastew._kernels.model_matrix import ModelMatrix
from fastew._steps.base import AppliedStep, Context, Hat, SplitCells
from fastew._steps.calibrate.solver import CalibrationProblem, Solution, no_possible_weight
from fastew._steps.rescale import weight_change
from fastew._steps.tangent import Estimated, Tangent, Tape

_MOST_ROUNDS = 30


def solved(
    title: str,
    problems: Sequence[CalibrationProblem],
    context: Context,
    previous: AppliedStep,
    estimated: tuple[Estimated, Estimated] | None = None,
    follows_reference: bool = False,
    **details: Any,
) -> AppliedStep:
    """The step that solves each group's problem on its own cells.

    `estimated` is from `estimated_terms`, and `follows_reference` says that the total is too.
    """
    cells, groups = context.cells, _Groups(problems, len(context.cells))
    size, old = cells.sums[0], previous.factors
    solutions = groups.solve(size, old, None, context.start)
    pinned, has_bounds = previous.pinned, problems[0].options.bounds != NO_LIMITS
    mixed = cells.is_mixed & previous.has_weight & (True if pinned is None else ~pinned)
    if has_bounds and mixed.any():
        if context.start is None:
            _find_zones(groups, solutions, context, old, mixed)
        held = mixed & groups.gather(solutions, "at_weight_bound")
        pinned = (held if held.any() else None) if pinned is None else pinned | held

    def forward(sums: Floats, factors: Floats) -> Floats:
        return groups.gather(groups.solve(sums[0], factors), "factors")

    def differentiate(change: Tangent, tape: Tape) -> Tangent:
        slope = groups.gather(solutions, "slope")
        held = groups.gather(solutions, "at_weight_bound")
        direct = np.divide(new, old, out=np.zeros(len(old)), where=~held & (old != 0)) * change
        equation = Tangent()
        if any(each.total is None for each in problems):
            # The targets and the bounds both grow with a total that is kept.
            rates = [
                0 if each.total else 1 / found.total
                for each, found in zip(problems, solutions, strict=True)
            ]
            growth = groups.spread(rates) * tape.total(
                weight_change(tape, old, change), groups.indicators
            )
            direct, equation = direct + (new * held) * growth, (size * new) * growth
        if estimated:
            growth = tape.total(Tangent(), groups.indicators, estimated[0])
            if follows_reference:
                direct += (new * held) * growth
            else:
                equation -= (size * new) * growth
        if pinned is not None:
            tape.pin(pinned)
        equation -= weight_change(tape, new, direct)
        solve, targets = groups.system(size * slope), estimated[1] if estimated else None
        return direct + slope * tape.fit(groups.matrix, solve, equation, None, targets).change

    def hat() -> Hat:
        slope = groups.gather(solutions, "slope")
        has_one_margin = len(groups.matrix.columns) == 1
        return Hat(groups.matrix, slope, None if has_one_margin else groups.system(size * slope))

    new = groups.gather(solutions, "factors")
    at_bound = groups.gather(solutions, "at_bound")
    return AppliedStep(
        title,
        previous.has_weight,
        forward,
        new,
        differentiate,
        at_bound=at_bound,
        pinned=pinned,
        hat=hat,
        **details,
    )


def _find_zones(
    groups: "_Groups", solutions: Sequence[Solution], context: Context, old: Floats, mixed: Mask
) -> None:
    """Find which records the bounds hold, by turns with the solution that follows from that."""
    cells, counts = context.cells, None
    _require_overlap(groups, solutions, cells, old, mixed)
    for _ in range(_MOST_ROUNDS):
        limits = _base_weight_limits(groups, solutions, mixed)
        if (
            counts is None
            and not (
                (cells.min_base_weight <= limits[:, 0]) | (cells.max_base_weight >= limits[:, 1])
            ).any()
        ):
            return
        zones, eta = Zones(cells, limits), groups.gather(solutions, "eta")
        sums = context.source.zone_sums(zones)
        if counts is not None and np.array_equal(counts, sums[..., 0]):
            raise SplitCells(zones, eta)
        counts, solutions = sums[..., 0], groups.solve(cells.sums[0], old, sums, eta)
    raise SplitCells(None)


def _limits(groups: "_Groups", solutions: Sequence[Solution]) -> list[Floats]:
    pairs = [
        each.weight_limits(solution.total)
        for each, solution in zip(groups.problems, solutions, strict=True)
    ]
    return [groups.spread(side) for side in np.array(pairs).T]


def _base_weight_limits(groups: "_Groups", solutions: Sequence[Solution], mixed: Mask) -> Floats:
    """The base weights at which each cell's records would reach the two bounds."""
    factors, limits = groups.gather(solutions, "unbounded"), np.empty((len(mixed), 2))
    with np.errstate(all="ignore"):
        low, high = (side / factors for side in _limits(groups, solutions))
    splits = mixed & (factors != 0)
    limits[:, 0] = np.where(splits, np.minimum(low, high), -np.inf)
    limits[:, 1] = np.where(splits, np.maximum(low, high), np.inf)
    return limits


def _require_overlap(
    groups: "_Groups", solutions: Sequence[Solution], cells: Cells, old: Floats, mixed: Mask
) -> None:
    if (ratios := groups.problems[0].options.ratio_bounds) != NO_LIMITS:
        low, high = (side[mixed] for side in _limits(groups, solutions))
        lightest, heaviest = CellWeights(cells, old).ends[:, mixed]
        if ((ratios[1] * lightest < low) | (ratios[0] * heaviest > high)).any():
            raise no_possible_weight()


class _Groups:
    """The problems of all groups, and the way between their cells and the chain's."""

    def __init__(self, problems: Sequence[CalibrationProblem], length: int) -> None:
        self.problems, self._length = problems, length
        self._is_whole = len(problems[0].cells) == length
        self._members = [slice(None) if self._is_whole else each.cells for each in problems]
        self._starts = np.cumsum([0, *(each.levels.width for each in problems)])

    def solve(
        self, size: Floats, old: Floats, zones: Floats | None = None, eta: Floats | None = None
    ) -> list[Solution]:
        return [
            each.solve(
                size[at],
                old[at],
                None if zones is None else zones[at],
                None if eta is None else eta[at],
            )
            for each, at in zip(self.problems, self._members, strict=True)
        ]

    def gather(self, solutions: Sequence[Solution], part: str) -> Array:
        """One part of the solutions over all cells. A mask that they lack is False throughout."""
        found = [getattr(solution, part) for solution in solutions]
        if found[0] is None:
            return np.zeros(self._length, bool)
        return found[0] if self._is_whole else self.spread(found, found[0].dtype)

    def spread(self, by_group: Iterable[Any], dtype: Any = float, outside: float = 0) -> Array:
        out = np.full(self._length, outside, dtype)
        for at, values in zip(self._members, by_group, strict=True):
            out[at] = values
        return out

    @property
    def indicators(self) -> ModelMatrix:
        count = len(self.problems)
        return ModelMatrix.indicators(self.spread(range(count), np.uint32, count), count)

    @cached_property
    def matrix(self) -> ModelMatrix:
        """The groups' levels side by side."""
        if self._is_whole:
            return self.problems[0].levels
        width, terms = (
            int(self._starts[-1]),
            max(len(each.levels.columns) for each in self.problems),
        )
        columns = np.full((terms, self._length), width, np.uint32)
        for each, at, start in zip(self.problems, self._members, self._starts, strict=False):
            columns[: len(each.levels.columns), at] = each.levels.columns + start
        return ModelMatrix(columns, width)

    def system(self, weights: Floats) -> Callable[[Floats], Floats]:
        solvers = [
            each.system(weights[at]) for each, at in zip(self.problems, self._members, strict=True)
        ]

        def solve(right: Floats) -> Floats:
            pieces = np.split(right, self._starts[1:-1])
            return np.concatenate(
                [
                    solver(piece) if piece.any() else piece
                    for solver, piece in zip(solvers, pieces, strict=True)
                ]
            )

        return solve
