"""The passes over the slots that a question makes under all its banner columns."""

from functools import reduce
from operator import iadd

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.threads import in_parallel, parts

_SMALLEST_PART = 1 << 15  # slots, below which a thread costs more than it saves
_SLOTS_AT_ONCE = 1 << 11  # which stay in the processor's cache between terms


def entries_and_sums(
    members: ModelMatrix, answer: Array, answers: int, amounts: tuple[Floats, Floats, Floats]
) -> tuple[ModelMatrix, Floats]:
    """Each slot's entry, `column * answers + answer`, in each term of `members`.

    An answer of -1 has no entry. Also returns the sums of the amounts, as 3 × entries.
    """
    width, entries = members.width * answers, np.empty_like(members.columns)
    given = readonly(members.columns), readonly(answer.astype(np.int32, copy=False))
    first, second, third = map(readonly, amounts)

    def of_part(part: slice) -> Floats:
        sums = np.zeros((width + 1, 3))
        _fill(*given, answers, first, second, third, part.start, part.stop, entries, sums)
        return sums

    sums = reduce(iadd, in_parallel(of_part, parts(len(answer), width, _SMALLEST_PART)))
    return ModelMatrix(entries, width), sums[:-1].T


@kernel
def _fill(
    columns: Array,
    answer: Array,
    answers: int,
    first: Floats,
    second: Floats,
    third: Floats,
    start: int,
    stop: int,
    entries: Array,
    sums: Floats,
) -> None:
    none = len(sums) - 1
    for low in range(start, stop, _SLOTS_AT_ONCE):
        high = min(low + _SLOTS_AT_ONCE, stop)
        given, a, b, c = answer[low:high], first[low:high], second[low:high], third[low:high]
        for term in range(len(columns)):
            column, own = columns[term, low:high], entries[term, low:high]
            # Two loops, since the processor can do the first for several slots at a time.
            for at in range(len(own)):
                own[at] = min(column[at] * answers + given[at], none) if given[at] >= 0 else none
            for at in range(len(own)):
                entry = own[at]
                sums[entry, 0] += a[at]
                sums[entry, 1] += b[at]
                sums[entry, 2] += c[at]
