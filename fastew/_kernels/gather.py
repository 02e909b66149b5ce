"""Look up an entry for each of many records, on every core."""

import numpy as np

from fastew._base.typing import Array
from fastew._kernels.arrays import readonly
from fastew._kernels.jit import kernel
from fastew._kernels.threads import in_parallel, parts

_FEW = 100_000  # entries, for which NumPy is as quick


def gather(table: Array, index: Array) -> Array:
    """`table[..., index]`. NumPy would first widen the whole index, and use one core."""
    if len(index) < _FEW or index.dtype != np.uint32 or table.dtype not in (np.uint32, np.float64):
        return table.take(index, axis=-1)
    out = np.empty((*table.shape[:-1], len(index)), table.dtype)
    rows = list(zip(np.atleast_2d(readonly(table)), np.atleast_2d(out), strict=True))
    index = readonly(index)
    in_parallel(
        lambda at: [gather_into(index[at], row, filled[at]) for row, filled in rows],
        parts(len(index)),
    )
    return out


@kernel
def gather_into(index: Array, table: Array, out: Array) -> None:
    for i in range(len(index)):
        out[i] = table[index[i]]
