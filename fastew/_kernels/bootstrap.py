"""Draw bootstrap samples of PSUs."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.jit import kernel


@kernel
def rao_wu(sizes: Array, shrinkage: Floats, uniforms: Floats) -> Floats:
    """Multipliers for drawing n − 1 of each stratum's n PSUs, which are numbered consecutively."""
    multipliers = np.empty(len(uniforms))
    start = 0
    for h, size in enumerate(sizes):
        in_stratum, draws = multipliers[start : start + size], uniforms[start : start + size]
        in_stratum[:] = 1.0 - shrinkage[h] if size > 1 else 1.0
        per_draw = shrinkage[h] * size / max(size - 1, 1)
        for draw in range(size - 1):
            in_stratum[np.uint64(draws[draw] * size)] += per_draw
        start += size
    return multipliers
