"""Iterative proportional fitting on packed margins.

Raking a pack's joint table is the same as raking the rows to each of its margins in turn, in one
pass instead of many.
"""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel
from fastew._kernels.packed import PackedMatrix


def sweep(
    matrix: PackedMatrix, weights: Floats, targets: Floats, tolerance: float, most: int
) -> tuple[Floats, int, float]:
    """Scale `weights` in place to each margin in turn, until no ratio is `tolerance` from 1.

    Returns the logarithm of each level's multiplier, the sweeps used, and the last one's largest
    change. The matrix's numbers are left aside.
    """
    multipliers, sweeps, change = _sweep(
        matrix.keys, matrix.firsts, matrix.levels.columns, weights, targets, tolerance, most
    )
    with np.errstate(all="ignore"):
        return np.log(multipliers), sweeps, change


@kernel
def _scale_and_sum(weights: Floats, by: Array, ratios: Floats, into: Array, lanes: Floats) -> None:
    """Apply one pack's ratios while summing the next pack's table."""
    # Neighbouring rows often share an entry; four lanes keep their additions from queueing.
    for s in range(len(weights)):
        weight = weights[s] * ratios[by[s]]
        weights[s] = weight
        lanes[into[s], s & 3] += weight


@kernel
def _sweep(
    keys: Array,
    firsts: Array,
    levels: Array,
    weights: Floats,
    targets: Floats,
    tolerance: float,
    most: int,
) -> tuple[Floats, int, float]:
    multipliers, totals = np.ones(len(targets)), np.zeros(len(targets))
    ratios, table, lanes = np.ones(firsts[-1]), np.empty(firsts[-1]), np.zeros((firsts[-1], 4))
    previous, sweeps, change = 0, 0, 0.0
    while sweeps < most and (sweeps == 0 or change > tolerance):
        sweeps, change = sweeps + 1, 0.0
        for pack in range(len(keys)):
            first, last = firsts[pack], firsts[pack + 1]
            _scale_and_sum(weights, keys[previous], ratios, keys[pack], lanes)
            previous = pack
            for entry in range(first, last):
                sums = lanes[entry]
                table[entry], ratios[entry] = sums[0] + sums[1] + sums[2] + sums[3], 1.0
                sums[:] = 0.0
            for level_of in levels:
                if level_of[first] == len(targets):  # this pack has no more margins
                    break
                for entry in range(first, last):
                    totals[level_of[entry]] += table[entry] * ratios[entry]
                for level in range(level_of[first], level_of[last - 1] + 1):
                    totals[level] = targets[level] / totals[level]
                    multipliers[level] *= totals[level]
                    change = max(change, abs(totals[level] - 1.0))
                for entry in range(first, last):
                    ratios[entry] *= totals[level_of[entry]]
                totals[level_of[first] : level_of[last - 1] + 1] = 0.0
    if change > tolerance:  # so that another call can go on from here
        for s in range(len(weights)):
            weights[s] *= ratios[keys[previous, s]]
    return multipliers, sweeps, change
