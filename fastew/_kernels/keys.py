"""From columns of codes to one cell key a record."""

import numpy as np

from fastew._kernels import Array, kernel


@kernel
def narrow(values: Array, out: Array) -> bool:
    """Copy integers into bytes, and tell whether all were in 0..127."""
    bits = np.int64(0)
    for i in range(len(values)):
        value = np.int64(values[i])
        bits |= value
        out[i] = value & 127
    return bool(0 <= bits <= 127)


@kernel
def append_digit(keys: Array, codes: Array, radix: int, shift: int, first: bool) -> None:
    """Extend mixed-radix keys by one digit, `code + shift`."""
    if first:
        for i in range(len(keys)):
            keys[i] = np.int64(codes[i]) + shift
    else:
        for i in range(len(keys)):
            keys[i] = np.int64(keys[i]) * radix + np.int64(codes[i]) + shift


@kernel
def recode(codes: Array, new_codes: Array) -> None:
    for i in range(len(codes)):
        codes[i] = new_codes[np.uint16(codes[i])]


@kernel
def number_keys(keys: Array, numbers: Array) -> Array:
    """Number the distinct keys as they appear, by hashing. Returns the first row of each."""
    first_rows = np.empty(len(keys), np.int64)
    bits, found = 16, 0
    table = np.zeros((1 << bits, 2), np.int64)  # a key, and its number plus one
    for row in range(len(keys)):
        slot = _probe(table, bits, keys[row])
        if table[slot, 1] == 0:
            first_rows[found] = row
            found += 1
            table[slot, 0], table[slot, 1] = keys[row], found
        numbers[row] = table[slot, 1] - 1
        if 2 * found > len(table):
            # Keys that have hardly repeated so far will need room for every row.
            bits = max(bits + 1, int(np.log2(len(keys))) + 2 if 10 * found > 9 * row else 0)
            table = np.zeros((1 << bits, 2), np.int64)
            for number in range(found):
                key = keys[first_rows[number]]
                slot = _probe(table, bits, key)
                table[slot, 0], table[slot, 1] = key, number + 1
    return first_rows[:found]


@kernel
def _probe(table: Array, bits: int, key: int) -> int:
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - bits))
    while table[slot, 1] != 0 and table[slot, 0] != key:
        slot = (slot + 1) & (len(table) - 1)
    return int(slot)
