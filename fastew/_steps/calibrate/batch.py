"""Newton's method on many small problems at once, which share their cells and differ in targets.

Each is the problem of `problem.py` without bounds, with all sizes as shares of their totals. One at
a time, the solver would spend nearly all its time in Python. Any that this does not finish are left
to it. Arrays have the problems in their columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import table_totals, times_table
from fastew._steps.calibrate.problem import UNREACHABLE

# Relative gaps: the one that is aimed for, and the looser one that is accepted.
_GOAL, _TOLERANCE, _MOST_ITERATIONS = 1e-12, 1e-10, 100
_DAMPING, _LEAST_RIDGE = 0.15, 1e-12  # as in the solver


@dataclass(frozen=True, eq=False)
class Batch:
    """The cells that the problems share.

    Attributes:
        matrix: Their indicators, for the total and then for each level.
        shares: Each one's share of the incoming weight.
        weakness: One over each column's strength.
        is_raking: Whether that is the distance, and not the linear one.
    """

    matrix: ModelMatrix
    shares: Floats
    weakness: Floats
    is_raking: bool

    @cached_property
    def _own_softness(self) -> Floats:
        return (self.matrix.totals(self.shares) * self.weakness)[:, np.newaxis]

    @cached_property
    def _softness(self) -> Floats:
        is_empty = (self._own_softness <= 0) & (self.weakness > 0)[:, np.newaxis]
        return np.where(is_empty, UNREACHABLE, self._own_softness)

    @cached_property
    def _pairs(self) -> ModelMatrix:
        """A column for each two of the matrix's, of which the second comes no later."""
        columns, width = self.matrix.columns, self.matrix.width
        first, second = (columns[terms] for terms in np.tril_indices(len(columns)))
        pairs = np.where((first < width) & (second < width), first * width + second, width**2)
        return ModelMatrix(pairs.astype(np.uint32), width**2)

    def ratios(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """F and its slope, for each cell and problem."""
        eta = times_table(self.matrix, np.ascontiguousarray(multipliers))
        if not self.is_raking:
            return 1 + eta, np.ones(eta.shape)
        with np.errstate(over="ignore"):
            return np.exp(eta, out=eta), eta

    def totals(self, ratios: Floats) -> Floats:
        return table_totals(self.matrix, self.shares[:, np.newaxis] * ratios)

    def _divided(self, right: Floats, slopes: Floats, ridge: Floats | float) -> Array:
        """Each problem's column of `right`, divided by its curvature."""
        width = self.matrix.width
        half = table_totals(self._pairs, self.shares[:, np.newaxis] * slopes)
        half = half.T.reshape(-1, width, width)
        curvature, diagonal = half + half.transpose(0, 2, 1), np.arange(width)
        own = half[:, diagonal, diagonal]
        curvature[:, diagonal, diagonal] = own * (1 + _LEAST_RIDGE) + (self._softness + ridge).T
        return np.linalg.solve(curvature, right.T[..., np.newaxis])[..., 0].T

    def solve(self, targets: Floats, start: Floats | None = None) -> tuple[Floats, Mask]:
        """The multipliers, and which problems they solve."""
        multipliers = np.zeros(targets.shape) if start is None else start.copy()
        scales = np.where(targets > 0, targets, 1.0)

        def gaps_at(trial: Floats, at: Array) -> tuple[Floats, Floats, Floats]:
            ratios, slopes = self.ratios(trial)
            gaps = targets[:, at] - self.totals(ratios) - self._softness * trial
            return gaps, slopes, np.abs(gaps / scales[:, at]).max(axis=0)

        with np.errstate(all="ignore"):
            gaps, slopes, errors = gaps_at(multipliers, np.arange(targets.shape[1]))
            lengths = np.ones(len(errors))
            for _ in range(_MOST_ITERATIONS):
                if not (at := np.flatnonzero((errors > _GOAL) & (lengths > 1e-6))).size:
                    break
                ridge = _DAMPING * np.abs(gaps[:, at]) + _LEAST_RIDGE * scales[:, at]
                step = lengths[at] * self._divided(gaps[:, at], slopes[:, at], ridge)
                new_gaps, new_slopes, new_errors = gaps_at(multipliers[:, at] + step, at)
                # The dual has risen if its slope is still positive. Otherwise try half the step.
                is_gain = ((new_gaps * step).sum(axis=0) >= 0) | (new_errors < errors[at])
                is_gain &= np.isfinite(new_errors)
                lengths[at], moved = np.where(is_gain, 1.0, lengths[at] / 2), at[is_gain]
                multipliers[:, moved] += step[:, is_gain]
                gaps[:, moved], slopes[:, moved] = new_gaps[:, is_gain], new_slopes[:, is_gain]
                errors[moved] = new_errors[is_gain]
        return multipliers, errors <= _TOLERANCE

    def absorbed(self, multipliers: Floats, residuals: Floats) -> Floats:
        """What the margins take from the influence of each unit of a cell's incoming weight.

        `residuals` has an estimate's slope in each cell's F. As in `CalibrationDerivative`, the
        multipliers change so that the targets still hold, and the softness moves with the weights.
        """
        ratios, slopes = self.ratios(multipliers)
        b = self._divided(table_totals(self.matrix, residuals * slopes), slopes, _LEAST_RIDGE**2)
        through_softness = b * multipliers * self.weakness[:, np.newaxis]
        through_total = self.is_raking * (b * multipliers * self._own_softness).sum(axis=0)
        fitted, softened = (
            times_table(self.matrix, np.ascontiguousarray(each)) for each in (b, through_softness)
        )
        return ratios * fitted + softened - through_total
