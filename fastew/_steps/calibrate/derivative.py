"""How a calibration's factors answer to a small change in what came into it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._kernels.clipping import BY_WEIGHT
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import diagonal
from fastew._steps.base import Hat
from fastew._steps.calibrate.estimated import size_term, target_term
from fastew._steps.calibrate.groups import Groups, GroupSystems
from fastew._steps.calibrate.problem import UNREACHABLE, CalibrationProblem, Weighting
from fastew._steps.calibrate.rows import PersonRows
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
    # From the one problem, and a replicate's sums and factors, to that with the models refitted.
    refitted: Callable[[CalibrationProblem, Floats, Floats], list[CalibrationProblem]] | None = None


def _bent(weighting: Weighting) -> Floats:
    """The slope of each miss in the logarithm of the ratio that scales the weights to the total."""
    if weighting.softness is None:
        return np.zeros(len(weighting.targets))
    has_rows = weighting.softness < UNREACHABLE * weighting.total
    return np.where(has_rows, weighting.curve.bend * weighting.misses, 0.0)


def _lag(weighting: Weighting) -> Floats:
    """The equation takes every weighted total to grow in step with the weights' total.

    This is what it must add, since stated totals do not grow, and soft targets are missed.
    """
    constraints, reached = weighting.problem.constraints, weighting.targets - weighting.misses
    found = weighting.total * constraints.growth - reached - _bent(weighting)
    if weighting.softness is not None:  # a stated total is centred on its share of the weights'
        numbers = slice(constraints.starts[-1], constraints.targeted)
        sums = weighting.curve.mean * weighting.rows.totals(weighting.size * weighting.old)
        moved = 2 * weighting.multipliers * constraints.weakness * sums * constraints.growth
        found[numbers] += moved[numbers]
    return found


def by_group(columns: Iterable[Floats]) -> Any:
    """A coupling with a column for each group, which is 0 outside that group's rows."""
    from scipy import sparse

    return sparse.csr_array(sparse.block_diag([each[:, np.newaxis] for each in columns]))


@dataclass(frozen=True, eq=False)
class CalibrationDerivative:
    """At the full sample's `weightings`, from the cells' `size` and the incoming factors `old`."""

    groups: Groups
    weightings: Sequence[Weighting]
    size: Floats
    old: Floats
    pinned: Mask | None
    origins: Origins

    @cached_property
    def new(self) -> Floats:
        return self.groups.gather([each.factors for each in self.weightings])

    @cached_property
    def _slopes(self) -> Floats:
        return self.groups.gather([each.slopes for each in self.weightings])

    @cached_property
    def _system(self) -> GroupSystems:
        rows = [each.rows for each in self.weightings]
        return GroupSystems(self.groups, rows, self.size * self._slopes)

    def hat(self) -> Hat:
        groups = self.groups
        if len(groups.matrix.columns) == 1:
            return Hat(groups.matrix, self._slopes)
        system = self._system
        if groups.households:  # members' own rows serve, so the fit is taken person by person
            persons = [PersonRows(each.rows.constraints, each.softness) for each in self.weightings]
            system = GroupSystems(groups, persons, self.size * self._slopes)
        return Hat(groups.matrix, self._slopes, system.solve, system.near_inverse)

    def differentiate(self, change: Tangent, tape: Tape) -> Tangent:
        """The multipliers change so that the targets still hold: a regression on the rows."""
        groups, size, old, new, slope = self.groups, self.size, self.old, self.new, self._slopes
        held = groups.gather([each.held == BY_WEIGHT for each in self.weightings])
        direct = Tangent()
        if change.by_block or change.by_sums:
            ratios = groups.gather([each.ratios() for each in self.weightings])
            direct = np.where(held, 0.0, ratios) * change
        incoming = weight_change(tape, old, change)
        couplings: dict[Block, Any] = {}
        # The targets and the bounds both grow with a total that is an estimate.
        growth = self._growth(incoming, tape, couplings)
        direct += (new * groups.gather([each.held_by_mean for each in self.weightings])) * growth
        if any(each.softness is not None for each in self.weightings):
            self._soften(incoming, tape, couplings)
        if self.origins.fits or groups.households or self._imputes:
            direct += slope * self._shift(change, incoming, tape, couplings)
        if self.pinned is not None:
            tape.pin(self.pinned)
        equation = (size * new) * growth - weight_change(tape, new, direct)
        sets = self.origins.sets
        estimated = target_term(sets, groups.problems, size * new) if sets else None
        system = self._system
        block = tape.fit(
            groups.matrix,
            system.solve,
            equation,
            None,
            estimated,
            couplings,
            lambda: system.inverse,
        )
        return direct + slope * self._shared(
            (size * old) * block.change if groups.households else block.change, tape
        )

    def _growth(self, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]) -> Tangent:
        """The relative change in each group's total."""
        groups, origins = self.groups, self.origins
        pairs = zip(groups.problems, self.weightings, strict=True)
        rates = [0 if problem.total else 1 / found.total for problem, found in pairs]
        if origins.sets and origins.total_is_estimated:
            growth = tape.total(Tangent(), groups.indicators, size_term(origins.sets))
        elif any(rates):
            growth = tape.total(groups.spread(rates) * incoming, groups.indicators)
        else:
            return Tangent()
        if any(
            w.problem.constraints.has_fixed_targets or w.softness is not None
            for w in self.weightings
        ):
            couplings[tape.blocks[-1]] = by_group(map(_lag, self.weightings))
        return growth

    def _soften(self, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]) -> None:
        """A soft target's miss r λ moves with r, which has the incoming weights and their total."""
        groups, weightings = self.groups, self.weightings
        matrices = [w.problem.constraints.squared or w.rows.matrix.unpacked for w in weightings]
        tape.total(incoming, groups.beside(matrices))
        rates = [w.multipliers * w.problem.constraints.weakness * w.curve.mean for w in weightings]
        couplings[tape.blocks[-1]] = diagonal(-np.concatenate(rates))
        tape.total(incoming, groups.indicators)
        couplings[tape.blocks[-1]] = by_group(
            _bent(each) * each.curve.mean / each.total for each in weightings
        )

    def _shift(
        self, change: Tangent, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]
    ) -> Tangent:
        """The change in η at fixed multipliers, because the rows themselves change."""
        groups, weights, fits = self.groups, self.size * self.old, self.origins.fits
        constraints, final, shift = groups.problems[0].constraints, self.size * self.new, Tangent()
        if self._imputes:
            shift = self._imputed(incoming, tape, couplings)
        for at, fit in enumerate(fits, len(constraints.numbers) - len(fits)):
            column, spread = constraints.starts[-1] + at, constraints.numbers[at].spread
            block = fit.coefficient_change(change, tape)[0]
            variance = fit.regression.fit.variance[fit.model.cell_of]
            shift += (self.weightings[0].multipliers[column] / spread * variance) * block.change
            coupling = couplings[block] = np.zeros((groups.matrix.width, block.matrix.width))
            coupling[column] = final.sum() * fit.prediction.gradient - block.matrix.totals(
                final * variance
            )
            coupling[column] /= spread
        if not groups.households:
            return shift
        # A member whose weight grows pulls the household's mean towards their own row.
        pulls = [
            PersonRows(each.rows.constraints).times(each.multipliers)
            - each.rows.times(each.multipliers)
            for each in self.weightings
        ]
        return self._shared(weights * shift + groups.gather(pulls) * incoming, tape)

    @property
    def _imputes(self) -> bool:
        return any(each.constraints.imputes for each in self.groups.problems)

    def _imputed(self, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]) -> Tangent:
        """The imputations are refitted, which moves the totals and η as `StandIn.slopes` says."""
        from scipy import sparse

        matrices, to_totals, to_eta = [], [], []
        for weighting in self.weightings:
            constraints = weighting.problem.constraints
            # A group with nothing to impute still needs a matrix, so the first column is idle.
            pieces = [ModelMatrix.indicators(np.zeros(len(weighting.size), np.uint32), 1)]
            pairs = zip(constraints.stand_ins, constraints.places, strict=True)
            fitted = [(each, place) for each, place in pairs if each.imputer]
            pieces += [
                m
                for each, _ in fitted
                for m in each.slopes(weighting.weights, weighting.multipliers)
            ]
            starts = np.cumsum([each.width for each in pieces])
            totals, eta = (sparse.lil_array((constraints.width, starts[-1])) for _ in range(2))
            for at, (each, place) in enumerate(fitted):
                responses, pulls, residuals = map(
                    slice, starts[3 * at : 3 * at + 3], starts[3 * at + 1 :]
                )
                totals[each.columns, responses] = -sparse.eye_array(each.table.shape[1])
                totals[each.columns, pulls], eta[place, residuals] = each.table.T, each.inverse
            matrices.append(reduce(ModelMatrix.beside, pieces))
            to_totals.append(totals)
            to_eta.append(eta)
        bases = [p.imputed_under for p in self.groups.problems if p.imputed_under is not None]
        incoming = self.groups.gather(bases) * tape.size if bases else incoming
        tape.total(incoming, self.groups.beside(matrices))
        sums = tape.blocks[-1]
        couplings[sums] = sparse.csr_array(sparse.block_diag(to_totals))
        of_eta = {sums: sparse.csr_array(sparse.block_diag(to_eta))}
        return tape.total(Tangent(), self.groups.matrix, couplings=of_eta)

    def _shared(self, change: Tangent, tape: Tape) -> Tangent:
        """With households, the sum over each, divided by its incoming weight."""
        if (households := self.groups.households) is None:
            return change
        sizes = households.times(households.totals(self.size * self.old))
        return (1 / np.where(sizes == 0, np.inf, sizes)) * tape.total(change, households)
