"""How a calibration's factors answer to a small change in what came into it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._kernels.batch_system import BatchSystem
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import block_diagonal, diagonal
from fastew._kernels.system import SplitInverse
from fastew._kernels.tiles import whole
from fastew._steps.base import Hat
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.estimated import size_term, target_terms
from fastew._steps.calibrate.problem import UNREACHABLE, CalibrationProblem, Weighting
from fastew._steps.calibrate.rows import HouseholdRows, PersonRows
from fastew._steps.calibrate.stand_ins import StandIn
from fastew._steps.equivalent.model import EquivalentFit
from fastew._steps.rescale import weight_change
from fastew._steps.tangent import Block, Tangent, Tape
from fastew._targets.targets import TargetSet

_LEAST_WEAKNESS = 1e-8


@dataclass(frozen=True, eq=False)
class Origins:
    """What the targets were estimated from."""

    sets: Sequence[TargetSet] = ()  # of each group, if they come from a reference survey
    total_is_estimated: bool = False
    fits: Sequence[EquivalentFit] = ()  # whose predictions are the last of the numbers
    # From the problem, and a replicate's sums and factors, to that with the models refitted.
    refitted: Callable[[CalibrationProblem, Floats, Floats], CalibrationProblem] | None = None


@dataclass(frozen=True, eq=False)
class _Information:
    """Xᵀ diag(slopes) X, solved over all the columns of the matrix, with those of stand-ins."""

    constraints: Constraints
    system: BatchSystem

    def solve(self, right: Floats) -> Floats:
        own = self.constraints.shared_out(right.reshape(self.constraints.groups.width, -1).copy())
        return self.constraints.for_skipped(self.system.solve(own)).ravel()

    @cached_property
    def _inverse(self) -> SplitInverse | None:
        return self.system.inverse and self._shared(self.system.inverse)

    def inverse(self) -> SplitInverse | None:
        return self._inverse

    def near_inverse(self) -> SplitInverse:
        return self._inverse or self._shared(self.system.near_inverse())

    def _shared(self, inverse: SplitInverse) -> SplitInverse:
        if self.constraints.columns == self.constraints.of_numbers.stop:
            return inverse
        sharing = self.constraints.sharing
        sparse = sharing @ inverse.sparse @ sharing.T
        return SplitInverse(sparse, sharing @ inverse.basis, inverse.middle)


def _bent(weighting: Weighting) -> Floats:
    """The slope of each miss in the logarithm of the ratio that scales the weights to the total."""
    has_rows = weighting.softness < UNREACHABLE * weighting.total[:, np.newaxis]
    return np.where(has_rows, weighting.curve.bend[:, np.newaxis] * weighting.misses, 0.0)


def _lag(weighting: Weighting) -> Floats:
    """Correct the derivative for targets that do not scale with the total: fixed and soft ones."""
    constraints, reached = weighting.problem.constraints, weighting.targets - weighting.misses
    found = weighting.total[:, np.newaxis] * constraints.growth - reached - _bent(weighting)
    if constraints.is_soft.any():  # a stated total is centred on its share of the weights'
        sums = weighting.curve.mean[:, np.newaxis] * weighting.rows.totals(weighting.incoming)
        moved = 2 * weighting.all_multipliers * constraints.weakness * sums * constraints.growth
        found[:, constraints.of_numbers] += moved[:, constraints.of_numbers]
    return found


def _by_group(columns: Floats) -> Any:
    """A coupling with a column for each group, which is 0 outside that group's rows."""
    return block_diagonal(columns[..., np.newaxis])


@dataclass(frozen=True, eq=False)
class CalibrationDerivative:
    """At the full sample's `weighting`."""

    weighting: Weighting
    pinned: Mask | None
    origins: Origins

    @property
    def _constraints(self) -> Constraints:
        return self.weighting.problem.constraints

    @cached_property
    def _information(self) -> _Information:
        return self._information_of(self.weighting.rows)

    def _information_of(self, rows: PersonRows) -> _Information:
        weighting = self.weighting
        # Less softness would pass for rounding, and more of it changes the errors by about as much.
        weakness = self._constraints.weakness
        is_tiny = (weakness > 0) & (weakness < _LEAST_WEAKNESS)
        is_tiny &= weighting.softness < weighting.scales
        softness = (
            weighting.softness * _LEAST_WEAKNESS / np.where(is_tiny, weakness, _LEAST_WEAKNESS)
        )
        known = weighting.known_gram() if weighting.known_gram else None
        system = rows.system(weighting.weight_slopes, softness, known=known)
        return _Information(self._constraints, system)

    def hat(self) -> Hat:
        constraints, slopes = self._constraints, self.weighting.slopes
        matrix = constraints.matrix
        levels = constraints.is_plain_level.ravel()
        if len(constraints.margins) == 1 and not (constraints.numbers or constraints.stand_ins):
            return Hat(matrix, slopes, levels=levels)
        # Members' own rows serve, so with households the fit is taken person by person.
        has_households = self.weighting.problem.households is not None
        persons = PersonRows(self._constraints)
        found = self._information_of(persons) if has_households else self._information
        return Hat(matrix, slopes, found.solve, found.near_inverse, levels)

    def differentiate(self, change: Tangent, tape: Tape) -> Tangent:
        """The multipliers change so that the targets still hold: a regression on the rows."""
        weighting, constraints = self.weighting, self._constraints
        new, slope, households = weighting.factors, weighting.slopes, weighting.problem.households
        direct = Tangent()
        if change:
            direct = np.where(weighting.is_held_by_weight, 0.0, weighting.ratios) * change
        incoming = weight_change(tape, weighting.old, change)
        couplings: dict[Block, Any] = {}
        # The targets and the bounds both grow with a total that is an estimate.
        growth = self._growth(incoming, tape, couplings)
        if growth and weighting.is_held_by_weight is not False:
            direct += (new * weighting.is_held_by_mean) * growth
        if constraints.is_soft.any():
            self._soften(incoming, tape, couplings)
        if self.origins.fits or households or constraints.imputes:
            direct += slope * self._shift(change, incoming, tape, couplings)
        if self.pinned is not None:
            tape.pin(self.pinned)
        equation = weighting.weights * growth - weight_change(tape, new, direct)
        estimated = None
        if self.origins.sets:
            estimated, others = target_terms(self.origins.sets, weighting)
            for term, coupling in others:
                tape.total(Tangent(), weighting.groups, term)
                couplings[tape.blocks[-1]] = _by_group(coupling)
        information = self._information
        block = tape.fit(
            constraints.matrix,
            information.solve,
            equation,
            None,
            estimated,
            couplings,
            information.inverse,
        )
        if households:
            return direct + slope * self._shared(weighting.incoming * block.change, tape)
        return direct + slope * block.change

    def _growth(self, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]) -> Tangent:
        """The relative change in each group's total."""
        weighting, origins, groups = self.weighting, self.origins, self.weighting.groups
        rates = (weighting.problem.totals == 0) / weighting.total
        if origins.sets and origins.total_is_estimated:
            growth = tape.total(Tangent(), groups, size_term(origins.sets))
        elif rates.any():
            growth = tape.total(groups.times(rates) * incoming, groups)
        else:
            return Tangent()
        if self._constraints.has_fixed_targets or self._constraints.is_soft.any():
            couplings[tape.blocks[-1]] = _by_group(_lag(weighting))
        return growth

    def _soften(self, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]) -> None:
        """A soft target's miss r λ moves with r, which has the incoming weights and their total."""
        weighting, constraints = self.weighting, self._constraints
        mean = weighting.curve.mean[:, np.newaxis]
        tape.total(incoming, constraints.squared)
        rates = weighting.all_multipliers * constraints.weakness * mean
        couplings[tape.blocks[-1]] = diagonal(-rates.ravel())
        tape.total(incoming, weighting.groups)
        couplings[tape.blocks[-1]] = _by_group(
            _bent(weighting) * mean / weighting.total[:, np.newaxis]
        )

    def _shift(
        self, change: Tangent, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]
    ) -> Tangent:
        """The change in η at fixed multipliers, because the rows themselves change."""
        weighting, constraints, fits = self.weighting, self._constraints, self.origins.fits
        shift = Tangent()
        under = weighting.problem.imputed_under
        for each in (each for each in constraints.stand_ins if each.imputer):
            moved = incoming if under is None else under * tape.size
            shift += self._imputed(each, moved, tape, couplings)
        for at, fit in enumerate(fits, len(constraints.numbers) - len(fits)):
            column, (spread,) = constraints.of_numbers.start + at, constraints.numbers[at].spreads
            block, final = fit.coefficient_change(change, tape)[0], whole(weighting.weights)
            variance = fit.regression.fit.variance[fit.model.cell_of]
            shift += (weighting.multipliers[0, column] / spread * variance) * block.change
            coupling = couplings[block] = np.zeros((constraints.columns, block.matrix.width))
            coupling[column] = final.sum() * fit.prediction.gradient
            coupling[column] -= block.matrix.totals(final * variance)
            coupling[column] /= spread
        if not weighting.problem.households:
            return shift
        # A member whose weight grows pulls the household's mean towards their own row.
        own = PersonRows(constraints).times(weighting.multipliers)
        pull = own - weighting.rows.times(weighting.multipliers)
        return self._shared(weighting.incoming * shift + pull * incoming, tape)

    def _imputed(
        self, stand_in: StandIn, incoming: Tangent, tape: Tape, couplings: dict[Block, Any]
    ) -> Tangent:
        """An imputation is refitted when the incoming weights d change.

        With z a cell's predictors, y its responses, B the table and M the inverse, δB is
        M Σ δd z (y − Bᵀz)ᵀ. That moves the totals by δBᵀt, where t is the stand-ins' total of z,
        and η by zᵀ δB λ.
        """
        imputer, inverse, table = stand_in.imputer, stand_in.inverse, stand_in.table
        assert imputer and inverse is not None
        groups, z = self.weighting.groups, imputer.predictors.matrix
        y = _in_groups(imputer.responses, groups.classes, groups.width)
        counted = stand_in.cells if stand_in.amounts is None else stand_in.cells * stand_in.amounts
        solve = partial(_times_blocks, inverse)
        pull = imputer.answered * z.times(solve(z.totals(self.weighting.weights * counted)))
        placing = _placing(stand_in.columns, self._constraints)
        tape.total(pull * incoming, y)
        couplings[tape.blocks[-1]] = -placing
        tape.total(pull * incoming, z)
        couplings[tape.blocks[-1]] = placing @ block_diagonal(table.transpose(0, 2, 1))
        own = self.weighting.multipliers[:, stand_in.columns].ravel()
        residual = imputer.answered * (y.times(own) - z.times(_times_blocks(table, own)))
        split_inverse = partial(SplitInverse.of_blocks, inverse)
        return counted * tape.fit(z, solve, residual * incoming, split_inverse=split_inverse).change

    def _shared(self, change: Tangent, tape: Tape) -> Tangent:
        """The sum over each household, divided by its incoming weight."""
        households, rows = self.weighting.problem.households, self.weighting.rows
        assert households and isinstance(rows, HouseholdRows)
        solve = partial(np.multiply, rows.reciprocals)

        def inverse() -> SplitInverse:
            return SplitInverse.of_sparse(diagonal(rows.reciprocals))

        return tape.fit(households, solve, change, split_inverse=inverse).change


def _times_blocks(blocks: Floats, vector: Floats) -> Floats:
    """Each group's block times its part of the vector."""
    return np.einsum("gij,gj->gi", blocks, vector.reshape(len(blocks), -1)).ravel()


def _in_groups(matrix: ModelMatrix, group_of: Any, count: int) -> ModelMatrix:
    """The same rows, with columns of their own for each group."""
    if count == 1:
        return matrix
    width = count * matrix.width
    placed = np.where(
        matrix.columns < matrix.width, matrix.columns + group_of * matrix.width, width
    )
    return ModelMatrix(placed.astype(np.uint32), width, matrix.values)


def _placing(columns: slice, constraints: Constraints) -> Any:
    """The sparse matrix that puts each group's entries for some columns among all its columns."""
    starts = constraints.columns * np.arange(constraints.groups.width)
    places = np.add.outer(starts, np.arange(columns.start, columns.stop)).ravel()
    return ModelMatrix.indicators(places, constraints.matrix.width).to_sparse().T.tocsr()
