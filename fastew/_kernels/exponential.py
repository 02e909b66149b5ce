"""exp, as a polynomial that the compiler turns into vector instructions.

It is within 2 ulp, and uses only + and ×, so every processor gives the same bits.
"""

import math

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.jit import kernel

_TAYLOR = tuple(1 / math.factorial(k) for k in range(14))
_LOWEST, _HIGHEST = -708.0, 709.0  # past which the result stays as it is there
# ln 2 in two parts, of which the first has so few digits that its multiples are exact.
_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number k, and leaves the exponent of 2ᵏ in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_RUN = 512


def exp(x: Floats) -> Floats:
    out = np.empty(len(x))
    _exp(readonly(x), out)
    return out


@kernel
def _exp(x: Floats, out: Floats) -> None:
    """exp(x) is 2ᵏ exp(r), where r = x − k ln 2 is small."""
    powers = np.empty(_RUN)
    bits = powers.view(np.uint64)
    for first in range(0, len(x), _RUN):
        given, run = x[first : first + _RUN], out[first : first + _RUN]
        for i in range(len(run)):
            value = _LOWEST if given[i] < _LOWEST else given[i]
            value = _HIGHEST if value > _HIGHEST else value
            powers[i] = value * (1 / math.log(2)) + _ROUNDER
            k = powers[i] - _ROUNDER
            run[i] = value - k * _LN2_HEAD - k * _LN2_TAIL
        for i in range(len(run)):
            # Estrin's scheme, in which the products need not wait for each other.
            r = run[i]
            square = r * r
            fourth = square * square
            low = (_TAYLOR[2] + _TAYLOR[3] * r) + square * (_TAYLOR[4] + _TAYLOR[5] * r)
            middle = (_TAYLOR[6] + _TAYLOR[7] * r) + square * (_TAYLOR[8] + _TAYLOR[9] * r)
            high = (_TAYLOR[10] + _TAYLOR[11] * r) + square * (_TAYLOR[12] + _TAYLOR[13] * r)
            run[i] = 1.0 + (r + square * (low + fourth * (middle + fourth * high)))
        for i in range(len(run)):
            bits[i] <<= np.uint64(52)
        for i in range(len(run)):
            run[i] *= powers[i]
