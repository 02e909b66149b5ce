"""Number the labels of an Arrow string array, reading its buffers in place."""

from typing import Any

import numpy as np

from fastew._base.typing import Array
from fastew._kernels.jit import kernel

MOST_LABELS = 2048  # a quarter of the slots, so that few labels collide
_SLOTS, _SHIFT = 1 << 13, np.uint64(64 - 13)
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_KEEP = np.array([(1 << 8 * length) - 1 for length in range(9)], np.uint64)
_TAGS = np.array([(length + 1) << 56 for length in range(8)], np.uint64)


def as_words(data: Array) -> Array:
    """View bytes as overlapping 8-byte words, one starting at each byte that has room for it."""
    if len(data) < 8:
        data = np.concatenate([data, np.zeros(8, np.uint8)])
    words: Array = np.ndarray((len(data) - 7,), "<u8", data.data, strides=(1,))
    words.flags.writeable = False
    return words


@kernel
def _recognise(
    offsets: Array, words: Array, codes: Array, row: int, known: Array, numbers: Array
) -> Any:
    """Code rows for as long as they hold known labels that fit one word along with their length."""
    last, stop = len(words) - 1, np.int64(offsets[row])
    for at in range(np.uint64(row), np.uint64(len(codes))):
        start, stop = stop, np.int64(offsets[at + np.uint64(1)])
        length = np.uint64(stop - start)
        if length >= 8 or start > last:
            return np.int64(at)
        packed = (words[np.uint64(start)] & _KEEP[length]) | _TAGS[length]
        place = (packed * _MIXER) >> _SHIFT
        if known[place] != packed:
            return np.int64(at)
        codes[at] = numbers[place]
    return np.int64(len(codes))


@kernel
def number_strings(offsets: Array, words: Array, codes: Array, first_rows: Array) -> int:
    """Fill `codes` and each label's first row. Returns the label count, or -1 for too many.

    Labels are compared by their length, their first and last 8 bytes, and any bytes between.
    For "no", "yes", "no", the first two rows miss in the hash table and get the codes 0 and 1.
    Both are under 8 bytes, so they also enter the table of short labels, in which `_recognise`
    finds the third row with one comparison. The result is 2, with `first_rows` starting 0, 1.
    """
    lengths, numbers = np.full(_SLOTS, -1, np.int64), np.zeros(_SLOTS, np.int16)
    heads, tails = np.zeros(_SLOTS, np.uint64), np.zeros(_SLOTS, np.uint64)
    short, short_numbers = np.zeros(_SLOTS, np.uint64), np.zeros(_SLOTS, np.int16)
    found, last, row, all_short = 0, len(words) - 1, 0, True
    while row < len(codes):
        start, stop = np.int64(offsets[row]), np.int64(offsets[row + 1])
        length = stop - start
        if start <= last:
            head = words[np.uint64(start)]
        else:  # near the end of the buffer, shift the last whole word down instead
            head = words[last] >> np.uint64(8 * min(int(start - last), 7))
        head &= _KEEP[np.uint64(min(int(length), 8))]
        tail = words[np.uint64(stop - 8)] if length > 8 else head
        slot = ((head * _MIXER + tail) * _MIXER) >> _SHIFT
        while True:
            if heads[slot] == head and lengths[slot] == length and tails[slot] == tail:
                if length <= 16:
                    break
                first, differences = np.int64(offsets[first_rows[numbers[slot]]]), np.uint64(0)
                for at in range(8, length - 8, 8):
                    differences |= words[start + at] ^ words[first + at]
                if differences == 0:
                    break
            elif lengths[slot] < 0:
                if found == MOST_LABELS:
                    return -1
                heads[slot], tails[slot], lengths[slot], numbers[slot] = head, tail, length, found
                first_rows[found] = row
                found += 1
                all_short &= bool(length < 8)
                break
            slot = (slot + np.uint64(1)) & np.uint64(_SLOTS - 1)
        codes[row] = numbers[slot]
        row += 1
        if all_short:
            packed = head | _TAGS[length]
            place = (packed * _MIXER) >> _SHIFT
            short[place], short_numbers[place] = packed, numbers[slot]
            row = _recognise(offsets, words, codes, row, short, short_numbers)
    return found
