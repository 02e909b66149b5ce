"""Hold weights within bounds, for cells whose records are summed in one or more zones."""

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.jit import kernel


@kernel
def clip_zones(factors: Floats, zones: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """Each cell's total weight, and the base weight of its records that are not at a bound.

    `zones[s, z]` has a count of records and the sum of their base weights. Those records are taken
    to be all at one bound, or all between the bounds.
    """
    weights, free = np.zeros(len(factors)), np.zeros(len(factors))
    for s in range(len(factors)):
        for z in range(zones.shape[1]):
            count, size = zones[s, z, 0], zones[s, z, 1]
            if count > 0.0:
                weight = size * factors[s]
                weights[s] += min(max(weight, count * low), count * high)
                free[s] += size if count * low < weight < count * high else 0.0
    return weights, free
