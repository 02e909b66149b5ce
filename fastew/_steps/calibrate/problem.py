"""One calibration problem, and the weights that it gives at any value of its multipliers.

The problem is to minimise Σ d G(w / d), for incoming weights d and a distance G, subject to
Σ w x = T and to the bounds. Its solution is w = clip(d F(xᵀλ)), where F inverts the slope of G.
A soft target j is no constraint, but adds s (Σ w x − T)² / (2 Σ d x²) for its strength s, with d
scaled to the total. It is then missed by r λ, where its softness r is Σ d x² / s.
Raking, poststratification, calibration and trimming are all cases of this. A row of the problem is
a cell, which may be a single record.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastew._base.arguments import NO_LIMITS, Limits, as_limits
from fastew._base.errors import ConvergenceError
from fastew._base.typing import Array, Bounds, Distance, Floats, Mask
from fastew._kernels.arrays import readonly, stable_dot
from fastew._kernels.clipping import BY_WEIGHT, clip_factors
from fastew._kernels.threads import in_parallel
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.distances import CURVES
from fastew._steps.calibrate.rows import HouseholdRows, Households, PersonRows

UNREACHABLE = 1e15  # the softness of a target that no row can move


@dataclass(frozen=True)
class CalibrationOptions:
    """The distance, the bounds, and when to stop."""

    method: Distance = "raking"
    bounds: Limits = NO_LIMITS  # on each record's weight, in multiples of the mean weight
    ratio_bounds: Limits = NO_LIMITS
    tol: float = 1e-10
    max_iter: int = 1000
    weight_bounds: Limits = NO_LIMITS  # on each record's weight, in its own units

    @classmethod
    def of(
        cls,
        method: Distance,
        bounds: Bounds,
        ratio_bounds: Bounds,
        weight_bounds: Bounds,
        tol: float = tol,
        max_iter: int = max_iter,
    ) -> "CalibrationOptions":
        """From a user's arguments."""
        ratios = as_limits("ratio_bounds", ratio_bounds, around_one=False)
        own = as_limits("weight_bounds", weight_bounds, around_one=False)
        return cls(method, as_limits("bounds", bounds), ratios, tol, max_iter, own)

    @property
    def bounds_weights(self) -> bool:
        return self.bounds != NO_LIMITS or self.weight_bounds != NO_LIMITS

    @property
    def is_bounded(self) -> bool:
        return self.bounds_weights or self.ratio_bounds != NO_LIMITS


@dataclass(frozen=True, eq=False)
class CalibrationProblem:
    """The problem for one group of cells. A `total` of None keeps the incoming total."""

    constraints: Constraints
    total: float | None
    options: CalibrationOptions
    records: int
    base_weights: Floats  # the mean in each cell, by which bounds on weights become ones on factors
    households: Households | None = None  # if their members share a factor
    imputed_under: Floats | None = None  # the factors to impute under, if not the incoming ones

    @property
    def cells(self) -> Array:
        return self.constraints.cells

    @property
    def is_plain(self) -> bool:
        """Whether it is a rake that sweeps alone would solve."""
        constraints, options = self.constraints, self.options
        is_exact = not (options.is_bounded or constraints.is_soft.any())
        only_counts = constraints.has_only_classes and not (self.households or constraints.numbers)
        return options.method == "raking" and is_exact and only_counts

    def weight_limits(self, total: float) -> Limits:
        """On each side, the tighter of `bounds` and `weight_bounds`."""
        low, high = (limit * total / self.records for limit in self.options.bounds)
        least, most = self.options.weight_bounds
        if max(low, least) > min(high, most):
            raise ConvergenceError(
                f"bounds come to {low:,.6g} and {high:,.6g}{self.constraints.margins[0].where}, "
                "and leave no possible weight within weight_bounds. Widen one."
            )
        return max(low, least), min(high, most)


class Weighting:
    """The weights of a problem's cells at some multipliers, which the solver moves in place.

    Args:
        problem: What is to be met.
        size: Each cell's total base weight, in the full sample or in a replicate.
        old: Each cell's incoming factor.

    Attributes:
        factors: Each cell's new factor.
        weights: Its total weight.
        slopes: The slope of its factor in η, which is 0 at a bound.
        held: Which kind of bound holds it, as `clip_factors` says.
        gaps: Each target, less the weighted total and what a soft one may be missed by.
        softness: Each column's r, or None if all targets are exact.
    """

    gaps: Floats
    multipliers: Floats

    def __init__(self, problem: CalibrationProblem, size: Floats, old: Floats) -> None:
        if problem.constraints.imputes:
            factors = old if problem.imputed_under is None else problem.imputed_under
            problem = replace(problem, constraints=problem.constraints.under(size * factors))
        self.problem, self.size, self.old = problem, readonly(size), readonly(old)
        constraints, options, incoming = problem.constraints, problem.options, stable_dot(size, old)
        if not incoming > 0:
            raise cannot_be_scaled(constraints, 0)
        self.total = problem.total or incoming
        self.targets, self.scales = constraints.targets(self.total), constraints.scales(self.total)
        self.curve = CURVES[options.method](self.total / incoming, options.ratio_bounds)
        self.limits = problem.weight_limits(self.total)
        self.softness = self._softness() if constraints.is_soft.any() else None
        self.rows = (
            PersonRows(constraints, self.softness)
            if problem.households is None
            else HouseholdRows(constraints, self.softness, problem.households, size * old)
        )
        self._base = readonly(problem.base_weights)
        self._eta, self.factors, self.weights, self.slopes = (np.empty(len(size)) for _ in range(4))
        self.held = np.empty(len(size), np.int8)

    def _softness(self) -> Floats:
        """A level with no respondents gets so much that it leaves the problem."""
        constraints = self.problem.constraints
        squares = (constraints.squared or constraints.matrix).totals(self.size * self.old)
        found = self.curve.mean * squares * constraints.weakness
        return np.where(constraints.is_soft & (found <= 0), UNREACHABLE * self.total, found)

    @property
    def misses(self) -> Floats | float:
        """How far short of their soft targets the weights may fall."""
        return 0.0 if self.softness is None else self.softness * self.multipliers

    def move_to(self, multipliers: Floats) -> None:
        """One pass over the rows."""
        eta = self.rows.times(multipliers, self._eta)

        def weigh(at: slice) -> None:
            # A trial step may overflow. Its gaps then show that, and it is cut back.
            with np.errstate(all="ignore"):
                ratios, rates = self.curve.at(eta[at])
            clip_factors(
                ratios,
                rates,
                (self.old[at], self.size[at], self._base[at]),
                (*self.curve.bounds, *self.limits),
                (self.factors[at], self.weights[at], self.slopes[at]),
                self.held[at],
            )

        in_parallel(weigh, self.rows.matrix.parts)
        self.multipliers = multipliers
        with np.errstate(all="ignore"):
            self.gaps = self.targets - self.rows.totals(self.weights) - self.misses

    @property
    def largest_gap(self) -> float:
        """Relative to its target, or for a number to its spread."""
        largest = float(np.abs(self.gaps / self.scales).max())
        return largest if np.isfinite(largest) else np.inf

    @property
    def is_met(self) -> bool:
        return self.largest_gap <= self.problem.options.tol

    @property
    def held_by_mean(self) -> Mask:
        """The cells at a bound that is a multiple of the mean weight, and so moves with it."""
        held, options = self.held == BY_WEIGHT, self.problem.options
        if options.weight_bounds == NO_LIMITS:
            return held
        low, high = np.not_equal(self.limits, options.weight_bounds)
        from_low, from_high = (np.abs(self.factors * self._base - end) for end in self.limits)
        return held & np.where(from_low < from_high, low, high)

    def ratios(self) -> Floats:
        """Each cell's F(η), within the ratio bounds but before those on weights."""
        with np.errstate(all="ignore"):
            return np.clip(self.curve.at(self.rows.times(self.multipliers))[0], *self.curve.bounds)

    @cached_property
    def weight_range(self) -> tuple[Floats, Floats]:
        """The least and the most total weight that each cell could have."""
        incoming, records = self.size * self.old, self.size / self._base
        with np.errstate(invalid="ignore"):  # 0 × inf, which is 0 here
            ends = [
                np.where(incoming == 0, 0.0, incoming * ratio)
                for ratio in np.clip(self.curve.ends, *self.curve.bounds)
            ]
            limits = [np.where(records == 0, 0.0, records * limit) for limit in self.limits]
        low, high = (np.clip(end, np.minimum(*limits), np.maximum(*limits)) for end in ends)
        return np.minimum(low, high), np.maximum(low, high)


def cannot_be_scaled(constraints: Constraints, column: int) -> ConvergenceError:
    return ConvergenceError(
        f"The weights of {constraints.name(column)} sum to 0 or less, so they cannot be scaled to "
        "its target. Call positive() first, or merge the level with another."
    )
