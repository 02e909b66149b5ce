"""Number the labels of an Arrow string array, reading its buffers in place."""

import numpy as np

from fastew._kernels import Array, kernel

MOST_LABELS = 2048
_SLOTS = 8192
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_KEEP = np.array([(1 << 8 * length) - 1 for length in range(9)], np.uint64)


def as_words(data: Array) -> Array:
    """View bytes as overlapping 8-byte words, one starting at each byte that has room for it."""
    if len(data) < 8:
        data = np.concatenate([data, np.zeros(8, np.uint8)])
    words: Array = np.ndarray((len(data) - 7,), "<u8", data.data, strides=(1,))
    words.flags.writeable = False
    return words


@kernel
def _word(words: Array, start: int, length: int) -> np.uint64:
    """Up to 8 bytes from `start`. Near the end, the last whole word is shifted down instead."""
    last = len(words) - 1
    keep = _KEEP[np.uint64(min(length, 8))]
    if start <= last:
        return words[np.uint64(start)] & keep
    return (words[last] >> np.uint64(8 * min(start - last, 7))) & keep


@kernel
def _same_tail(words: Array, one: int, other: int, length: int) -> bool:
    for at in range(8, length, 8):
        if _word(words, one + at, length - at) != _word(words, other + at, length - at):
            return False
    return True


@kernel
def number_strings(offsets: Array, words: Array, codes: Array, first_rows: Array) -> int:
    """Fill `codes` and each label's first row. Returns the label count, or -1 for too many."""
    heads = np.zeros(_SLOTS, np.uint64)
    lengths = np.full(_SLOTS, -1, np.int64)
    numbers = np.zeros(_SLOTS, np.int16)
    found = 0
    stop = int(offsets[0])
    for row in range(len(codes)):
        start, stop = stop, int(offsets[row + 1])
        length = stop - start
        head = _word(words, start, length)
        mixed = head * _MIXER
        if length > 8:
            mixed = (mixed ^ words[np.uint64(stop - 8)]) * _MIXER
        slot = mixed >> np.uint64(51)
        while not (
            heads[slot] == head
            and lengths[slot] == length
            and (
                length <= 8 or _same_tail(words, start, offsets[first_rows[numbers[slot]]], length)
            )
        ):
            if lengths[slot] >= 0:
                slot = (slot + np.uint64(1)) & np.uint64(_SLOTS - 1)
                continue
            if found == MOST_LABELS:
                return -1
            heads[slot], lengths[slot], numbers[slot] = head, length, found
            first_rows[found] = row
            found += 1
        codes[row] = numbers[slot]
    return found
