"""Repeat a calibration on replicates, as copies of its groups in one batch."""

from collections.abc import Sequence

import numpy as np

from fastew._base.errors import FastewError, attempt
from fastew._base.typing import Floats
from fastew._kernels.tiles import as_array
from fastew._steps.calibrate.derivative import Origins
from fastew._steps.calibrate.failures import replicate_failure, solved_again
from fastew._steps.calibrate.problem import CalibrationProblem, Weighting

_MOST_CURVATURE = 1 << 20  # entries, in the Gram matrices of one batch


class Recalibration:
    """A solved problem, whose multipliers `start` each replicate's solve."""

    def __init__(self, problem: CalibrationProblem, start: Floats, origins: Origins) -> None:
        self._problem = problem
        self._start = start
        self._refitted = origins.refitted
        self._copies = {1: problem}

    def forward(self, sums: Floats, factors: Floats) -> Floats:
        """The new factors of one replicate."""
        problem = self._problem
        if self._refitted:
            problem = self._refitted(problem, sums, factors)
        weighting = Weighting(problem, sums[0], factors)
        if not (is_met := solved_again(weighting, self._start)).all():
            raise replicate_failure(weighting, is_met, self._start)
        return as_array(weighting.factors, len(factors))

    def forward_batch(
        self, sums: Sequence[Floats], factors: Sequence[Floats]
    ) -> list[Floats | FastewError]:
        """Those of several replicates, or an error for each that fails."""
        groups, columns = self._start.shape
        # A refitted model gives each replicate a problem of its own.
        most = 1 if self._refitted else max(_MOST_CURVATURE // (groups * columns**2), 1)
        found: list[Floats | FastewError] = []
        for first in range(0, len(sums), most):
            some = sums[first : first + most], factors[first : first + most]
            together = attempt(self._side_by_side, *some) if len(some[0]) > 1 else None
            if isinstance(together, list):
                found += together
            else:  # an error of the whole batch does not say whose it is
                found += [attempt(self.forward, *each) for each in zip(*some, strict=True)]
        return found

    def _side_by_side(
        self, sums: Sequence[Floats], factors: Sequence[Floats]
    ) -> list[Floats | FastewError]:
        count = len(sums)
        if count not in self._copies:
            self._copies[count] = self._problem.picked(self._problem.groups.repeat(count))
        sizes = np.concatenate([each[0] for each in sums])
        weighting = Weighting(self._copies[count], sizes, np.concatenate(factors))
        start = np.tile(self._start, (count, 1))
        is_met = solved_again(weighting, start)
        found: list[Floats | FastewError] = list(
            as_array(weighting.factors, len(sizes)).reshape(count, -1)
        )
        if not is_met.all():
            # Only the first failure is ever shown, so its words serve for the rest.
            error = attempt(replicate_failure, weighting, is_met, start)
            for failed in np.flatnonzero(~is_met.reshape(count, -1).all(axis=1)):
                found[failed] = error
        return found
