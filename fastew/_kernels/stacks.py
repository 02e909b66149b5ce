"""Sums over the last axis of a stack of tables, such as one for each replicate."""

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.jit import kernel


def sums_by(stack: Floats, index: Array, length: int) -> Floats:
    """In each row of each table, the sum of the entries with each index in `range(length)`."""
    rows = readonly(stack.reshape(-1, len(index)))
    found = np.zeros((len(rows), length))
    _add_by(rows, readonly(index.astype(np.uint32, copy=False)), found)
    return found.reshape(*stack.shape[:-1], length)


@kernel
def _add_by(rows: Floats, index: Array, found: Floats) -> None:
    for at in range(len(rows)):
        row, out = rows[at], found[at]
        for i in range(len(index)):
            out[index[i]] += row[i]
