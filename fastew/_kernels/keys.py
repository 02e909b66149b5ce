"""From columns of codes to one cell key a record."""

from typing import Any

import numpy as np

from fastew._base.typing import Array
from fastew._kernels.jit import kernel


@kernel
def narrow(values: Array, out: Array) -> tuple[int, int]:
    """Find the smallest and the largest integer. If both are in 0..127, `out` has all as bytes."""
    low = high = values[0]
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
        out[i] = np.int64(values[i]) & 127
    return low, high


@kernel
def append_digit(keys: Array, codes: Array, radix: Any, shift: Any) -> None:
    """Extend mixed-radix keys by the digit `code + shift`. A radix of 0 starts them afresh.

    The arithmetic wraps around in the keys' own type, so that narrow keys fill wide vectors.
    """
    kind = keys.dtype.type
    for i in range(len(keys)):
        keys[i] = kind(keys[i] * radix) + kind(kind(codes[i]) + shift)


@kernel
def recode(codes: Array, new_codes: Array) -> None:
    for i in range(len(codes)):
        codes[i] = new_codes[np.uint16(codes[i])]


@kernel
def translate_codes(codes: Array, lowest: int, lookup: Array, out: Array) -> None:
    """Each code's entry of `lookup`, whose last entry is for a missing value."""
    for i in range(len(codes)):
        out[i] = lookup[np.int64(codes[i]) - lowest]


@kernel
def number_keys(keys: Array, numbers: Array) -> Array:
    """Number the distinct keys as they appear, by hashing. Returns the first row of each."""
    first_rows, distinct = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    bits, found = 12, 0
    table = np.zeros(1 << bits, np.uint32)  # a key's number plus one
    for row in range(len(keys)):
        slot = _home(keys[row], bits)
        while table[slot] != 0 and distinct[table[slot] - 1] != keys[row]:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] == 0:
            first_rows[found], distinct[found] = row, keys[row]
            found += 1
            table[slot] = found
        numbers[row] = table[slot] - 1
        if 4 * found > len(table):
            # Keys that have hardly repeated so far will need room for every row.
            unique = bits >= 18 and 10 * found > 9 * row
            bits = max(bits + 2, int(np.log2(len(keys))) + 3 if unique else 0)
            table = np.zeros(1 << bits, np.uint32)
            for number in range(found):
                slot = _home(distinct[number], bits)
                while table[slot] != 0:
                    slot = (slot + 1) & (len(table) - 1)
                table[slot] = number + 1
    return first_rows[:found]


@kernel
def _home(key: int, bits: int) -> np.int64:
    return np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - bits))


@kernel
def rank_slots(slots: Array, size: int) -> tuple[Array, Array]:
    """Number the occupied slots in order. Returns each row's number, and a row of each number."""
    table = np.full(size, -1, np.int64)
    for row in range(len(slots)):
        table[slots[row]] = row
    representatives, found = np.empty(min(size, len(slots)), np.int64), 0
    for slot in range(size):
        if table[slot] >= 0:
            representatives[found], table[slot] = table[slot], found
            found += 1
    numbers = np.empty(len(slots), np.int64)
    for row in range(len(slots)):
        numbers[row] = table[slots[row]]
    return numbers, representatives[:found]


@kernel
def split_digits(keys: Array, radices: Array, shifts: Array) -> Array:
    """Undo `append_digit` for keys that increase, as an odometer would, with few divisions."""
    codes = np.empty((len(radices), len(keys)), np.int32)
    digits, previous = np.zeros(len(radices), np.int64), 0
    for i in range(len(keys)):
        carry, previous = keys[i] - previous, keys[i]
        for at in range(len(radices) - 1, -1, -1):
            digit, carry = digits[at] + carry, 0
            if digit >= radices[at]:
                carry, digit = divmod(digit, radices[at])
            digits[at], codes[at, i] = digit, digit - shifts[at]
    return codes


@kernel
def occurring(codes: Array, count: int) -> Array:
    """Which of the codes 0..count-1 occur. It stops as soon as all have."""
    seen, found = np.zeros(count, np.bool_), 0
    for code in codes:
        if code >= 0 and not seen[code]:
            seen[code] = True
            found += 1
            if found == count:
                break
    return seen
