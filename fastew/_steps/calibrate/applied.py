"""The problems of all groups, solved as one step with one derivative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastew._base.arguments import NO_LIMITS
from fastew._base.errors import ConvergenceError
from fastew._base.typing import Floats, Mask
from fastew._steps.base import AppliedStep, Context, Hat
from fastew._steps.calibrate.estimated import size_term, target_term
from fastew._steps.calibrate.feasibility import narrowest_bounds
from fastew._steps.calibrate.groups import Groups
from fastew._steps.calibrate.solver import CalibrationProblem, Solution
from fastew._steps.calibrate.zones import find_zones
from fastew._steps.equivalent.model import EquivalentFit
from fastew._steps.rescale import weight_change
from fastew._steps.tangent import Block, Tangent, Tape
from fastew._targets.targets import TargetSet


@dataclass(frozen=True, eq=False)
class Origins:
    """What the targets were estimated from."""

    sets: Sequence[TargetSet] = ()  # of each group, if they come from a reference survey
    total_is_estimated: bool = False
    fits: Sequence[EquivalentFit] = ()  # whose predictions are the last of the numbers
    refitted: Callable[[Floats, Floats], Sequence[CalibrationProblem]] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedCalibration(AppliedStep):
    """A calibration applied, with the problem of each group."""

    problems: Sequence[CalibrationProblem]


def solved(
    title: str,
    problems: Sequence[CalibrationProblem],
    context: Context,
    previous: AppliedStep,
    origins: Origins | None = None,
    **details: Any,
) -> AppliedStep:
    """The step that solves each group's problem on its own cells."""
    cells = context.cells
    groups = Groups(problems, len(context.cells))
    origins = origins or Origins()
    size, old = cells.sums[0], previous.factors
    try:
        solutions = groups.solve(size, old, None, context.start)
    except ConvergenceError as error:
        advice = (
            narrowest_bounds(each, size[each.cells], old[each.cells])
            for each in problems
            if each.options.is_bounded
        )
        raise ConvergenceError(f"{error}{next(filter(None, advice), '')}") from None
    pinned, has_bounds = previous.pinned, problems[0].options.bounds != NO_LIMITS
    mixed = cells.is_mixed & previous.has_weight & (True if pinned is None else ~pinned)
    if has_bounds and mixed.any():
        if context.start is None:
            find_zones(groups, solutions, context, old, mixed)
        held = mixed & groups.gather(solutions, "at_weight_bound")
        pinned = (held if held.any() else None) if pinned is None else pinned | held

    def forward(sums: Floats, factors: Floats) -> Floats:
        again = Groups(origins.refitted(sums, factors), len(cells)) if origins.refitted else groups
        return again.gather(again.solve(sums[0], factors), "factors")

    found = _Solved(groups, solutions, size, old, pinned, origins)
    return AppliedCalibration(
        title,
        previous.has_weight,
        forward,
        found.new,
        found.differentiate,
        at_bound=groups.gather(solutions, "at_bound"),
        pinned=pinned,
        hat=found.hat,
        problems=problems,
        **details,
    )


@dataclass(frozen=True, eq=False)
class _Solved:
    """The solutions at the full sample, from the incoming factors `old`."""

    groups: Groups
    solutions: Sequence[Solution]
    size: Floats
    old: Floats
    pinned: Mask | None
    origins: Origins

    @property
    def new(self) -> Floats:
        return self.groups.gather(self.solutions, "factors")

    def hat(self) -> Hat:
        groups, slope = self.groups, self.groups.gather(self.solutions, "slope")
        if len(groups.matrix.columns) == 1:
            return Hat(groups.matrix, slope)
        # Members' own rows serve for a household's, so the fit is taken person by person.
        persons = Groups([replace(each, households=None) for each in groups.problems], len(slope))
        return Hat(groups.matrix, slope, persons.system(self.size * slope, self.size * self.old))

    def differentiate(self, change: Tangent, tape: Tape) -> Tangent:
        groups, size, old, new = self.groups, self.size, self.old, self.new
        slope, held = (groups.gather(self.solutions, part) for part in ("slope", "at_weight_bound"))
        direct = np.divide(new, old, out=np.zeros(len(old)), where=~held & (old != 0)) * change
        incoming = weight_change(tape, old, change)
        couplings: dict[Block, Floats] = {}
        # The targets and the bounds both grow with a total that is an estimate.
        growth = self._growth(incoming, tape, couplings)
        direct += (new * held) * growth
        if self.origins.fits or groups.households:
            direct += slope * self._shift(change, incoming, tape, couplings)
        if self.pinned is not None:
            tape.pin(self.pinned)
        equation = (size * new) * growth - weight_change(tape, new, direct)
        sets = self.origins.sets
        estimated = target_term(sets, groups.problems, size * new) if sets else None
        block = tape.fit(
            groups.matrix,
            groups.system(size * slope, size * old),
            equation,
            None,
            estimated,
            couplings,
        )
        return direct + slope * self._shared(
            (size * old) * block.change if groups.households else block.change, tape
        )

    def _growth(self, incoming: Tangent, tape: Tape, couplings: dict[Block, Floats]) -> Tangent:
        """The relative change in each group's total."""
        groups, origins = self.groups, self.origins
        if origins.sets and origins.total_is_estimated:
            return tape.total(Tangent(), groups.indicators, size_term(origins.sets))
        pairs = zip(groups.problems, self.solutions, strict=True)
        rates = [0 if problem.total else 1 / found.total for problem, found in pairs]
        if not any(rates):
            return Tangent()
        growth = tape.total(groups.spread(rates) * incoming, groups.indicators)
        if any(problem.constraints.fixed.any() for problem in groups.problems):
            coupling = couplings[tape.blocks[-1]] = np.zeros((groups.matrix.width, len(rates)))
            for at, problem in enumerate(groups.problems):  # a number's stated total does not grow
                coupling[groups.starts[at] : groups.starts[at + 1], at] = -problem.constraints.fixed
        return growth

    def _shift(
        self, change: Tangent, incoming: Tangent, tape: Tape, couplings: dict[Block, Floats]
    ) -> Tangent:
        """The change in η at fixed multipliers, because the rows themselves change."""
        groups, weights, fits = self.groups, self.size * self.old, self.origins.fits
        eta, final = groups.gather(self.solutions, "eta"), self.size * self.new
        multipliers = groups.system(weights, weights)(groups.matrix.totals(weights * eta))
        shift, numbers = Tangent(), groups.problems[0].constraints.numbers
        for back, fit in enumerate(reversed(fits), 1):
            block = fit.coefficient_change(change, tape)[0]
            variance = fit.regression.fit.variance[fit.model.cell_of]
            shift += (multipliers[-back] / numbers[-back].spread * variance) * block.change
            coupling = couplings[block] = np.zeros((groups.matrix.width, block.matrix.width))
            coupling[-back] = final.sum() * fit.prediction.gradient - block.matrix.totals(
                final * variance
            )
            coupling[-back] /= numbers[-back].spread
        if not groups.households:
            return shift
        return self._shared(
            weights * shift + (groups.matrix.times(multipliers) - eta) * incoming, tape
        )

    def _shared(self, change: Tangent, tape: Tape) -> Tangent:
        """With households, the sum over each, divided by its incoming weight."""
        if (households := self.groups.households) is None:
            return change
        sizes = households.times(households.totals(self.size * self.old))
        return (1 / np.where(sizes == 0, np.inf, sizes)) * tape.total(change, households)
