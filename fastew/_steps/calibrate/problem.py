"""A batch of calibration problems, and the weights that they give at any of their multipliers.

Each problem is to minimise Σ d G(w / d), for incoming weights d and a distance G, subject to
Σ w x = T and to the bounds. Its solution is w = clip(d F(xᵀλ)), where F inverts the slope of G.
A soft target j is no constraint, but adds s (Σ w x − T)² / (2 Σ d x²) for its strength s, with d
scaled to the total. It is then missed by r λ, where its softness r is Σ d x² / s.
Raking, poststratification, calibration and trimming are all cases of this. A row of the problem is
a cell, which may be a single record. The problems of a batch are its groups. They are the groups of
`by`, or copies of the cells, one for each area or replicate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastew._base.arguments import NO_LIMITS, Limits, as_limits
from fastew._base.typing import Bounds, Distance, Floats, Mask
from fastew._kernels.partition import Partition, Selection
from fastew._kernels.tiles import Vector, compact, held_whole, tiled
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.distances import CURVES
from fastew._steps.calibrate.rows import HouseholdRows, Households, PersonRows
from fastew._steps.calibrate.strong import idle_multipliers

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
    """The problem of each group.

    Attributes:
        totals: What each group's weights sum to, or 0 to keep the incoming total.
        base_weights: The mean in each cell, by which bounds on weights become ones on factors.
        households: Those whose members share a factor, if any do.
        imputed_under: The factors to impute under, if not the incoming ones.
        own_bounds: Groups × 2, in place of the `bounds` of the options.
    """

    constraints: Constraints
    totals: Floats
    options: CalibrationOptions
    base_weights: Floats
    households: Households | None = None
    imputed_under: Floats | None = None
    own_bounds: Floats | None = None

    @property
    def groups(self) -> Partition:
        return self.constraints.groups

    @cached_property
    def records(self) -> Floats:
        """In each group."""
        records = compact(self.constraints.records)
        if self.groups.width == 1 and isinstance(records, int):
            return np.array([float(records * self.groups.rows)])
        return self.groups.totals(records)

    @property
    def is_plain(self) -> bool:
        """Whether it is a rake that sweeps alone would solve."""
        constraints, options = self.constraints, self.options
        is_exact = not (options.is_bounded or constraints.is_soft.any())
        only_counts = constraints.has_only_classes and not (self.households or constraints.numbers)
        return options.method == "raking" and is_exact and only_counts

    def picked(self, chosen: Selection) -> "CalibrationProblem":
        """That of some groups, or of copies of them."""
        options = self.options
        bounds = None if self.own_bounds is None else self.own_bounds[chosen.classes]
        if bounds is not None and len(bounds) == 1:
            options = replace(options, bounds=tuple(bounds[0]))
        return CalibrationProblem(
            self.constraints.picked(chosen),
            self.totals[chosen.classes],
            options,
            chosen.of_rows(self.base_weights),
            self.households and self.households.picked(chosen),
            chosen.of_rows(self.imputed_under),
            bounds,
        )

    def bounds_at(self, totals: Floats) -> Floats:
        """What `bounds` come to in the weights' own units, as 2 × groups."""
        bounds = np.array([self.options.bounds]) if self.own_bounds is None else self.own_bounds
        return bounds.T * totals / self.records

    def weight_limits(self, totals: Floats) -> Floats:
        """On each side, the tighter of those and `weight_bounds`."""
        (low, high), (least, most) = self.bounds_at(totals), self.options.weight_bounds
        return np.array([np.maximum(low, least), np.minimum(high, most)])


class Weighting:
    """The weights of a problem's cells at some multipliers, which the solver moves.

    Whatever has an entry for each cell is worked out tile by tile, when a pass needs it.

    Args:
        problem: What is to be met.
        size: Each cell's total base weight, in the full sample or in a replicate.
        old: Each cell's incoming factor.

    Attributes:
        is_empty: Which groups come with no weight to scale.
        total: What each group's weights must sum to.
        softness: Each column's r.
        factors: Each cell's new factor.
        weights: Its total weight.
        is_held: Whether any bound holds it.
        is_held_by_weight: Whether one on the weight itself does.
        gaps: Each target, less the weighted total and what a soft one may be missed by.
        known_gram: May give Xᵀ diag(`weight_slopes`) X with no pass over the rows.
    """

    known_gram: Callable[[], Floats | None] | None = None
    gaps: Floats
    multipliers: Floats

    def __init__(self, problem: CalibrationProblem, size: Floats, old: Floats) -> None:
        if problem.constraints.imputes:
            factors = old if problem.imputed_under is None else problem.imputed_under
            problem = replace(problem, constraints=problem.constraints.under(size * factors))
        constraints, options = problem.constraints, problem.options
        self.problem = problem
        self.groups = problem.groups
        self._given = size, old
        self.size = tiled(size)
        self.old = compact(old)
        self.incoming = self.size * self.old
        arriving = self.groups.totals(self.incoming)
        self.is_empty = ~(arriving > 0)
        arriving[self.is_empty] = 1.0
        self.total = np.where(problem.totals > 0, problem.totals, arriving)
        self.targets = constraints.targets(self.total)
        self.scales = constraints.scales * self.total[:, np.newaxis]
        self.rows = (
            PersonRows(constraints)
            if problem.households is None
            else HouseholdRows(constraints, problem.households, self.incoming)
        )
        self.curve = CURVES[options.method](self.rows, self.total / arriving, options.ratio_bounds)
        self.limits = problem.weight_limits(self.total)
        self.softness = self._softness()
        self._idle = idle_multipliers(
            self.rows, self.incoming, self.curve.mean, self.targets, self.scales, self.softness
        )
        self.base = tiled(problem.base_weights)

    def _softness(self) -> Floats:
        """Each soft target's ridge. An empty level gets a huge one, so that it is ignored."""
        constraints = self.problem.constraints
        if not constraints.is_soft.any():
            return constraints.weakness
        squares = constraints.squared.totals(self.incoming).reshape(self.targets.shape)
        found = self.curve.mean[:, np.newaxis] * squares * constraints.weakness
        is_empty = constraints.is_soft & (found <= 0)
        return np.where(is_empty, UNREACHABLE * self.total[:, np.newaxis], found)

    @cached_property
    def _records(self) -> Vector:
        """How many records of its mean base weight each cell counts as."""
        records = compact(self.problem.constraints.records)
        if np.may_share_memory(self._given[0], self.problem.base_weights):  # each cell is a record
            return 1.0 * records
        return self.size / np.where(records > 0, self.base, np.inf)

    def under(self, problem: CalibrationProblem) -> "Weighting":
        """That of another problem on the same cells, which is yet to be moved."""
        return Weighting(problem, *self._given)

    def picked(self, chosen: Selection) -> "Weighting":
        """That of some groups, which is yet to be moved."""
        return Weighting(self.problem.picked(chosen), *map(chosen.of_rows, self._given))

    @property
    def all_multipliers(self) -> Floats:
        """The `multipliers`, with the part that moves no weight."""
        return self.multipliers + self._idle

    @property
    def misses(self) -> Floats:
        """How far short of their soft targets the weights may fall."""
        return self.softness * self.all_multipliers

    def move_to(self, multipliers: Floats, totals: Floats | None = None) -> None:
        """One pass over the rows, unless the weighted `totals` there are known."""
        self.multipliers = multipliers
        self.known_gram = None
        # A trial step may overflow. Its gaps then show that, and it is cut back.
        with np.errstate(all="ignore"):
            self._weigh(self.curve.at(multipliers))
            totals = self.rows.totals(self.weights) if totals is None else totals
            self.gaps = self.targets - totals.reshape(multipliers.shape) - self.misses

    def _weigh(self, ratios: Vector) -> None:
        options = self.problem.options
        self.is_held: Vector = False
        self.is_held_by_weight: Vector = False
        if options.ratio_bounds != NO_LIMITS:
            low, high = options.ratio_bounds
            self.is_held = (ratios <= low) | (ratios >= high)
            ratios = np.clip(ratios, low, high)
        self.factors = ratios * self.old
        if not options.bounds_weights:
            self.weights = self.factors * self.size
            return
        low, high = map(self.groups.times, self.limits)
        each = self.factors * self.base
        bounded = np.clip(each, low, high)
        has_weight = compact(self.problem.constraints.records) > 0
        held = (each <= low) | (each >= high)
        self.is_held_by_weight = held = held if has_weight is True else held & has_weight
        self.is_held = held if self.is_held is False else self.is_held | held
        self.factors = np.where(self.is_held_by_weight, bounded / self.base, self.factors)
        self.weights = bounded * self._records

    def settle(self) -> None:
        """Keep the factors and which of them are held, since many passes will read those."""
        factors, is_held = held_whole(self.factors, self.is_held)
        self.factors, self.is_held = tiled(factors), tiled(is_held)
        if self.problem.options.ratio_bounds == NO_LIMITS:
            self.is_held_by_weight = self.is_held
        self.weights = self.factors * self.size

    @property
    def ratios(self) -> Vector:
        """Each cell's F(η), within the ratio bounds but before those on weights."""
        with np.errstate(all="ignore"):
            ratios = self.curve.at(self.multipliers)
        return ratios if self.curve.bounds == NO_LIMITS else np.clip(ratios, *self.curve.bounds)

    @property
    def slopes(self) -> Vector:
        """The slope of each cell's factor in η, which is 0 at a bound."""
        slopes = self.curve.slopes(self.old, self.factors)
        return slopes if self.is_held is False else slopes * ~self.is_held

    @property
    def weight_slopes(self) -> Vector:
        """Likewise, of its total weight."""
        slopes = self.curve.slopes(self.incoming, self.weights)
        return slopes if self.is_held is False else slopes * ~self.is_held

    @property
    def largest_gaps(self) -> Floats:
        """In each group, relative to its target, or for a number to its spread."""
        largest = np.abs(self.gaps / self.scales).max(axis=1)
        return np.where(np.isfinite(largest), largest, np.inf)

    @property
    def is_met(self) -> Mask:
        return self.largest_gaps <= self.problem.options.tol

    @property
    def is_held_by_mean(self) -> Vector:
        """The cells at a bound that is a multiple of the mean weight, and so moves with it."""
        weight_bounds = self.problem.options.weight_bounds
        if weight_bounds == NO_LIMITS:
            return self.is_held_by_weight
        low, high = map(self.groups.times, self.limits != np.array(weight_bounds)[:, np.newaxis])
        each = self.factors * self.base
        from_low, from_high = (np.abs(each - self.groups.times(end)) for end in self.limits)
        return self.is_held_by_weight & np.where(from_low < from_high, low, high)

    @cached_property
    def weight_range(self) -> tuple[Vector, Vector]:
        """The least and the most total weight that each cell could have."""
        incoming, records = self.incoming, self._records
        with np.errstate(invalid="ignore"):  # 0 × inf, which is 0 here
            ends = [
                np.where(incoming == 0, 0.0, incoming * ratio)
                for ratio in np.clip(self.curve.ends, *self.curve.bounds)
            ]
            limits = [
                np.where(records == 0, 0.0, records * self.groups.times(end)) for end in self.limits
            ]
        low, high = (np.clip(end, np.minimum(*limits), np.maximum(*limits)) for end in ends)
        return np.minimum(low, high), np.maximum(low, high)
