"""Find the factors nearest to the incoming ones that meet margins, within bounds.

Each new factor is clip(g·F(η)), where η adds up one multiplier for each margin. Raking,
poststratification, calibration and trimming are all cases of this.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.arguments import NO_LIMITS, Limits
from fastew._base.errors import ConvergenceError, pluralise
from fastew._base.typing import Array, Distance, Floats, Mask
from fastew._cells.cells import sum_by
from fastew._kernels import raking
from fastew._kernels.arrays import stable_dot, stable_product
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.clipping import clip_zones
from fastew._kernels.model_matrix import ModelMatrix
from fastew._steps.calibrate.constraints import Constraints

_LARGEST_DIRECT = 1_000
_PATIENCE = 25
_ROUNDING = 3e-13  # a gap that sums over many cells cannot get much below


@dataclass(frozen=True)
class CalibrationOptions:
    """The distance, the bounds, and when to stop."""

    method: Distance = "raking"
    bounds: Limits = NO_LIMITS  # on each record's weight, in multiples of the mean weight
    ratio_bounds: Limits = NO_LIMITS
    tol: float = 1e-10
    max_iter: int = 1000

    @property
    def is_bounded(self) -> bool:
        return self.bounds != NO_LIMITS or self.ratio_bounds != NO_LIMITS


class _Point(NamedTuple):
    """The cells at one value of the multipliers."""

    unbounded: Floats  # the factors before the bounds on weights
    weights: Floats  # each cell's total
    free: Floats  # the base weight of its records that no bound holds
    slope: Floats  # of the unbounded factor in η
    shortfall: Floats  # of each level


@dataclass(frozen=True, eq=False)
class Solution:
    """The new factors of one group, and what their derivative needs."""

    factors: Floats
    slope: Floats  # in η
    total: float
    eta: Floats | None = None
    unbounded: Floats | None = None
    at_bound: Mask | None = None
    at_weight_bound: Mask | None = None


@dataclass(frozen=True, eq=False)
class CalibrationProblem:
    """The problem for one group of cells. A `total` of None keeps the incoming total."""

    constraints: Constraints
    total: float | None
    options: CalibrationOptions
    rows: int
    base_weights: Floats  # the mean in each cell, where bounds need them
    households: Array | None = None  # of each cell, if their members share a factor

    @property
    def levels(self) -> ModelMatrix:
        return self.constraints.matrix

    @property
    def cells(self) -> Array:
        return self.constraints.cells

    def shared(self, values: Floats, weights: Floats) -> Floats:
        """The weighted mean in each cell's household."""
        if (households := self.households) is None:
            return values
        sums, sizes = (
            sum_by(households, each, len(households)) for each in (weights * values, weights)
        )
        return (sums / np.where(sizes == 0, 1, sizes))[households]

    def weight_limits(self, total: float) -> Limits:
        low, high = (limit * total / self.rows for limit in self.options.bounds)
        return low, high

    def solve(
        self, size: Floats, old: Floats, zones: Floats | None = None, start: Floats | None = None
    ) -> Solution:
        """`zones` are as for `clip_zones`. Without them, records have their cell's mean weight."""
        levels, options = self.levels, self.options
        weights = size * old
        total = float(weights.sum()) if self.total is None else self.total
        targets, starts = self.constraints.targets(total), self.constraints.starts
        if start is None and (empty := levels.totals(weights)[: starts[-1]] <= 0).any():
            raise ConvergenceError(
                f"The weights of {self.constraints.name(int(empty.argmax()))} sum to 0 or less, "
                "so they cannot be scaled to its target. Call positive() first, or merge the "
                "level with another."
            )
        is_plain = levels.values is None and self.households is None
        if options.is_bounded or options.method != "raking" or not is_plain:
            if zones is None:
                zones = np.column_stack([size / self.base_weights, size])[:, np.newaxis]
            return self._newton(size, old, total, zones, start)
        multipliers, sweeps = raking.rake(
            levels.columns, starts, weights, targets, options.tol, options.max_iter
        )
        with np.errstate(all="ignore"):
            new = old * np.exp(levels.times(np.log(multipliers)))
        self._require_met(levels.totals(size * new), total, sweeps, "")
        return Solution(new, new, total)

    def system(self, weights: Floats, incoming: Floats) -> Callable[[Floats], Floats]:
        """A solver for Mᵀ diag(weights) M, which is singular because every margin has the total.

        With households, a row of M is the mean of its members' under the `incoming` weights.
        """
        levels = self.levels
        if (
            levels.width <= _LARGEST_DIRECT
            or levels.values is not None
            or self.households is not None
        ):
            gram = (
                levels.gram(weights)
                if self.households is None
                else self._household_gram(weights, incoming)
            )
            return Cholesky(gram, np.argsort(gram.diagonal(), kind="stable")).solve
        diagonal = levels.totals(weights)
        diagonal[diagonal == 0] = np.inf
        if len(levels.columns) == 1:
            return lambda right: right / diagonal
        return lambda right: _conjugate_gradients(levels, weights, diagonal, right)

    def _household_gram(self, weights: Floats, incoming: Floats) -> Floats:
        assert self.households is not None
        members = ModelMatrix.indicators(self.households, int(self.households.max()) + 1)
        sizes = members.totals(incoming)
        means = members.cross(self.levels, incoming) / np.where(sizes == 0, 1, sizes)[:, np.newaxis]
        return stable_product(means.T * members.totals(weights), means)

    def _newton(
        self, size: Floats, old: Floats, total: float, zones: Floats, eta: Floats | None
    ) -> Solution:
        levels, options, targets = self.levels, self.options, self.constraints.targets(total)
        scales, incoming = self.constraints.scales(total), size * old
        limits = self.weight_limits(total)
        ratio_floor, ratio_cap = (
            limit * old if np.isfinite(limit) else limit for limit in options.ratio_bounds
        )
        floor, cap = (limit / self.base_weights for limit in limits)
        low, high = np.maximum(floor, ratio_floor), np.minimum(cap, ratio_cap)
        ratio, start = _distance(options, total / stable_dot(size, old))
        if eta is None:
            if options.method != "linear":
                self.constraints.require_reach()
            self._require_room(size, low, high, targets)
            eta = np.full(len(old), start)

        def at(eta: Floats) -> _Point:
            with np.errstate(all="ignore"):
                value, slope = ratio(eta)
                factors, slope = old * value, old * slope
                if options.ratio_bounds != NO_LIMITS:
                    factors = np.clip(factors, ratio_floor, ratio_cap)
                    slope = np.where((factors > ratio_floor) & (factors < ratio_cap), slope, 0.0)
                weights, free = (
                    (size * factors, size)
                    if options.bounds == NO_LIMITS
                    else clip_zones(factors, zones, *limits)
                )
                return _Point(factors, weights, free, slope, targets - levels.totals(weights))

        point, best, stalled, iteration = at(eta), np.inf, 0, 0
        while iteration < options.max_iter and stalled < _PATIENCE:
            gap = np.abs(point.shortfall / scales).max()
            best, stalled = min(best, gap), 0 if gap < best * (1 - 1e-4) else stalled + 1
            # Go past tol while that helps, since bounds are multiples of the resulting mean weight.
            if gap <= options.tol and (stalled or gap <= max(options.tol * 1e-3, _ROUNDING)):
                break
            with np.errstate(invalid="ignore"):
                slope = np.where(point.free > 0, point.free * point.slope, 0.0)
            # A little slope in the clipped cells lets a level leave a bound that holds all of it.
            scale = np.abs(point.weights if options.method == "raking" else size * old)
            step = self.system(slope + (slope >= 0) * (0.01 * min(gap, 1.0)) * scale, incoming)(
                point.shortfall
            )
            moved = self.shared(levels.times(step), incoming)
            for _ in range(60):
                trial = at(eta + moved)
                with np.errstate(all="ignore"):
                    closer = np.abs(trial.shortfall / scales).max() <= best / 2
                    if closer or (
                        np.isfinite(trial.shortfall).all()
                        and stable_dot(trial.shortfall, step) >= 0
                    ):
                        eta, point = eta + moved, trial
                        break
                moved = moved / 2
            iteration += 1

        new = np.clip(point.unbounded, floor, cap)
        at_low, at_high = new <= low, new >= high
        worst, side = int(np.abs(point.shortfall / scales).argmax()), ""
        if options.is_bounded and not abs(point.shortfall[worst]) <= options.tol * scales[worst]:
            pressed = (levels.columns == worst).any(axis=0) & (size > 0)
            capped = (
                at_high[pressed].any() if point.shortfall[worst] > 0 else not at_low[pressed].any()
            )
            if options.method == "logit" or (point.free < size).any() or (at_low | at_high).any():
                side = "upper" if capped else "lower"
        self._require_met(targets - point.shortfall, total, iteration, side)
        held = (new <= floor) | (new >= cap)
        return Solution(
            new,
            np.where(held, 0.0, point.slope),
            total,
            eta,
            point.unbounded,
            at_low | at_high,
            held,
        )

    def _require_room(self, size: Floats, low: Floats, high: Floats, targets: Floats) -> None:
        if (low > high).any():
            raise no_possible_weight()
        occupied, levels = size > 0, slice(self.constraints.starts[-1])
        for side, limit, sign in (("lower", low, 1), ("upper", high, -1)):
            if not np.isfinite(limit[occupied]).any():
                continue
            reach = (
                self.levels.totals(size * np.where(occupied, limit, 0.0))[levels] / targets[levels]
            )
            worst = int((sign * reach).argmax())
            if sign * (reach[worst] - 1) > self.options.tol:
                raise ConvergenceError(
                    f"The {self._bound(side)} conflicts with the margin: with every weight at that "
                    f"bound, {self.constraints.name(worst)} would reach {100 * reach[worst]:.4g}% "
                    "of its target. Widen the bounds, or merge the level with another."
                )

    def _require_met(self, totals: Floats, total: float, iterations: int, side: str) -> None:
        targets = self.constraints.targets(total)
        gaps = np.nan_to_num(np.abs(totals - targets) / self.constraints.scales(total), nan=np.inf)
        worst, options = int(gaps.argmax()), self.options
        if gaps[worst] <= options.tol:
            return
        if side:
            cause = (
                f"The {self._bound(side)} conflicts with the margins taken together. "
                "Widen the bounds, or merge levels."
            )
        else:
            cause = (
                "The margins may contradict each other, as when one variable is nested in another "
                "or the sample lacks some combinations: check them, merge levels or drop a margin."
            )
        if iterations >= options.max_iter:
            cause = (
                f"If the gap is still shrinking, raise max_iter from {options.max_iter}. {cause}"
            )
        elif gaps[worst] < 1e-12:
            cause = f"That is rounding error: use a tol above {options.tol:g}."
        found, wanted = (
            self.constraints.in_own_units(worst, each[worst], total) for each in (totals, targets)
        )
        raise ConvergenceError(
            f"The weights miss their targets after {pluralise(iterations, 'iteration')}. The worst "
            f"level is {self.constraints.name(worst)}, at {found:,.6g} against {wanted:,.6g}: "
            f"a gap of {100 * gaps[worst]:.3g}%. {cause}"
        )

    def _bound(self, side: str) -> str:
        limits = {"bound": self.options.bounds, "ratio bound": self.options.ratio_bounds}
        chosen = {kind: pair[side == "upper"] for kind, pair in limits.items()}
        named = [f"{side} {kind} {limit:g}" for kind, limit in chosen.items() if np.isfinite(limit)]
        return " or ".join(named) or f"{'lower' if side == 'upper' else 'upper'} bound"


def no_possible_weight() -> ConvergenceError:
    return ConvergenceError(
        "bounds and ratio_bounds leave no possible weight for some records. Widen one."
    )


def _distance(
    options: CalibrationOptions, mean: float
) -> tuple[Callable[[Floats], tuple[Floats, Floats]], float]:
    """F with its slope, and the η at which F is about `mean`."""
    if options.method == "linear":
        return lambda eta: (eta, np.ones(len(eta))), mean
    if options.method == "raking":
        return lambda eta: (np.exp(eta),) * 2, float(np.log(mean))
    low, high = options.ratio_bounds

    def logit(eta: Floats) -> tuple[Floats, Floats]:
        share = 1 / (1 + np.exp(-eta))
        return low + (high - low) * share, (high - low) * share * (1 - share)

    return logit, 0.0


def _conjugate_gradients(
    levels: ModelMatrix, weights: Floats, diagonal: Floats, right: Floats
) -> Floats:
    """Solve without forming the matrix, which for large joint margins could be S × S."""
    from scipy.sparse.linalg import LinearOperator, cg

    shape = (levels.width,) * 2
    gram = LinearOperator(shape, lambda x: levels.totals(weights * levels.times(x)), dtype=float)
    scaling = LinearOperator(shape, lambda x: x / diagonal, dtype=float)
    solution, _ = cg(gram, right, rtol=1e-11, maxiter=5_000, M=scaling)
    return solution
