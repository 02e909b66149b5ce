"""Iterative proportional fitting on cells."""

import numpy as np

from fastew._kernels import Array, Floats, kernel

_PATIENCE = 20


@kernel
def _scale_and_sum(weights: Floats, by: Array, ratios: Floats, into: Array, lanes: Floats) -> None:
    """Apply one margin's ratios while summing the next margin."""
    # Neighbouring cells often share a level; four lanes keep their additions from queueing.
    for s in range(len(weights)):
        weight = weights[s] * ratios[by[s]]
        weights[s] = weight
        lanes[s & 3, into[s]] += weight


@kernel
def rake(
    levels: Array, starts: Array, weights: Floats, targets: Floats, tolerance: float, sweeps: int
) -> tuple[Floats, int]:
    """Rake `weights` in place. Returns each level's multiplier and the sweeps used.

    `levels[m, s]` is cell s's level in margin m, and margin m owns `starts[m]:starts[m + 1]`.
    It stops early once the gap has stopped shrinking, so the caller must check the margins.
    """
    multipliers, ratios = np.ones(len(targets)), np.ones(len(targets))
    lanes = np.zeros((4, len(targets)))
    previous, checkpoint = 0, np.inf
    for sweep in range(1, sweeps + 1):
        gap = 0.0
        for margin in range(len(levels)):
            _scale_and_sum(weights, levels[previous], ratios, levels[margin], lanes)
            for level in range(starts[margin], starts[margin + 1]):
                total = 0.0
                for lane in range(4):
                    total += lanes[lane, level]
                    lanes[lane, level] = 0.0
                ratios[level] = targets[level] / total
                multipliers[level] *= ratios[level]
                gap = max(gap, abs(ratios[level] - 1.0))
            previous = margin
        # Each margin can be moved by all the later ones, so each must be well inside.
        if gap * len(levels) <= tolerance or len(levels) == 1:
            return multipliers, sweep
        if sweep % _PATIENCE == 0:
            if not gap < checkpoint * (1 - 1e-4):
                return multipliers, sweep
            checkpoint = gap
    return multipliers, sweeps
