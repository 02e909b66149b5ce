"""Soft targets so strong that they are nearly exact, and yet conflict with others.

Their misses are r λ with a tiny r, so λ is huge, in directions that change no row's η. Rounding
would then swamp η itself. So that part of λ is found first and kept apart.
"""

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.tiles import Vector, whole
from fastew._steps.calibrate.rows import PersonRows

_STRONG = 2e4  # a strength up to which the multipliers stay small enough
# Ridges, relative to a column's size: of the strongest target, of an exact one, and of a weak one.
_STRONGEST, _EXACT, _ABSENT = 1e-6, 1e-13, 1e15
_ROUNDS = 4  # each gains about six digits


def idle_multipliers(
    rows: PersonRows,
    incoming: Vector,
    mean: Floats,
    targets: Floats,
    scales: Floats,
    softness: Floats,
) -> Floats:
    """The λ with X λ = 0 whose misses leave the strong targets consistent with the exact ones.

    `mean` is the ratio that scales each group's `incoming` weights to its total.
    """
    weakness, idle = rows.constraints.weakness, np.zeros(targets.shape)
    is_strong = (weakness > 0) & (weakness < 1 / _STRONG)
    if not is_strong.any():
        return idle
    # A level without respondents is soft beyond any strength, and has left the problem.
    is_absent = (weakness > 0) & ~is_strong | (softness > scales)
    absent = is_absent * _ABSENT * scales
    stretch = _STRONGEST / weakness[is_strong].min()
    ridge = np.where(is_strong & ~is_absent, stretch * softness, _EXACT * scales)
    incoming = np.abs(whole(incoming * rows.groups.times(mean)))
    plain, ridged = rows.system(incoming, absent), rows.system(incoming, absent, ridge)
    weights = incoming
    for _ in range(_ROUNDS):
        wanted = targets - softness * idle
        weights = weights + incoming * whole(rows.times(plain.solve(wanted - rows.totals(weights))))
        found = ridged.solve(wanted - rows.totals(weights))
        found -= plain.solve(rows.totals(incoming * rows.times(found)))
        idle += stretch * found * ~is_absent
    return idle
