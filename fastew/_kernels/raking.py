"""Iterative proportional fitting on cells.

Neighbouring margins form a pack, whose joint table is far smaller than the cells. Raking that
table is the same as raking the cells to each of its margins in turn, in one pass instead of many.
"""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel
from fastew._kernels.keys import append_digit

_PATIENCE = 20
_LARGEST_TABLE = 4096
_CELLS_PER_ENTRY = 64


def rake(
    levels: Array, starts: Array, weights: Floats, targets: Floats, tolerance: float, sweeps: int
) -> tuple[Floats, int]:
    """Returns each level's multiplier and the sweeps used. `weights` is overwritten.

    `levels[m, s]` is cell s's level in margin m, and margin m owns `starts[m]:starts[m + 1]`.
    It stops early once the gap has stopped shrinking, so the caller must check the margins.
    """
    room = min(len(weights) // _CELLS_PER_ENTRY, _LARGEST_TABLE)
    firsts: list[int] = []
    sizes: list[int] = []
    for margin, count in enumerate(np.diff(starts).tolist()):
        if sizes and sizes[-1] * count <= room:
            sizes[-1] *= count
        else:
            firsts.append(margin)
            sizes.append(count)
    packs = np.array([*firsts, len(levels)])
    entries = _entries(levels, starts, packs)
    return _sweep(entries, packs, np.array(sizes), starts, weights, targets, tolerance, sweeps)


def _entries(levels: Array, starts: Array, packs: Array) -> Array:
    """Each cell's place in each pack's table, where the last margin changes fastest."""
    entries = np.zeros((len(packs) - 1, levels.shape[1]), np.uint32)
    radices, shifts = np.array([np.diff(starts), -starts[:-1]]).astype(np.uint32)
    for pack, of_pack in enumerate(entries):
        for margin in range(packs[pack], packs[pack + 1]):
            append_digit(of_pack, levels[margin], radices[margin], shifts[margin])
    return entries


@kernel
def _scale_and_sum(weights: Floats, by: Array, ratios: Floats, into: Array, size: int) -> Floats:
    """Apply one pack's ratios while summing the next pack's table."""
    # Neighbouring cells often share an entry; four lanes keep their additions from queueing.
    lanes = np.zeros((4, size))
    for s in range(len(weights)):
        weight = weights[s] * ratios[by[s]]
        weights[s] = weight
        lanes[s & 3, into[s]] += weight
    table = np.empty(size)
    for entry in range(size):
        table[entry] = lanes[0, entry] + lanes[1, entry] + lanes[2, entry] + lanes[3, entry]
    return table


@kernel
def _sweep(
    entries: Array,
    packs: Array,
    sizes: Array,
    starts: Array,
    weights: Floats,
    targets: Floats,
    tolerance: float,
    sweeps: int,
) -> tuple[Floats, int]:
    multipliers, ratios = np.ones(len(targets)), np.ones(sizes[0])
    margins, previous, checkpoint = len(starts) - 1, 0, np.inf
    for sweep in range(1, sweeps + 1):
        gap = 0.0
        for pack, size in enumerate(sizes):
            table = _scale_and_sum(weights, entries[previous], ratios, entries[pack], size)
            ratios, stride, previous = np.ones(size), size, pack
            for margin in range(packs[pack], packs[pack + 1]):
                start, count = starts[margin], starts[margin + 1] - starts[margin]
                stride //= count
                totals = np.zeros(count)
                for entry in range(size):
                    totals[entry // stride % count] += table[entry] * ratios[entry]
                for level in range(count):
                    totals[level] = targets[start + level] / totals[level]
                    multipliers[start + level] *= totals[level]
                    gap = max(gap, abs(totals[level] - 1.0))
                for entry in range(size):
                    ratios[entry] *= totals[entry // stride % count]
        # Each margin can be moved by all the later ones, so each must be well inside.
        if gap * margins <= tolerance or margins == 1:
            return multipliers, sweep
        if sweep % _PATIENCE == 0:
            if not gap < checkpoint * (1 - 1e-4):
                return multipliers, sweep
            checkpoint = gap
    return multipliers, sweeps
