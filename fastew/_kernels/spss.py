"""SPSS's row compression: blocks of eight codes, each followed by the values that it lacks."""

from fastew._base.typing import Array
from fastew._kernels.jit import text_kernel

_PADDING, _END, LITERAL = 0, 252, 253


@text_kernel
def append_to_cases(
    codes: Array, words: Array, width: int, added: Array, out_codes: Array, out_words: Array
) -> int:
    """Copy cases of `width` values, each followed by its row of `added`. Returns the words written,
    or -1 if the data end early. Both streams are passed as bytes and as 8-byte words.
    """
    block, place, following = 0, 8, 0  # the codes being read, and the next word to read
    out_block, out_place, written = 0, 8, 0
    for case in range(len(added)):
        for value in range(width + added.shape[1]):
            code = LITERAL if value >= width else _PADDING
            while code == _PADDING:
                if place == 8:
                    block, place, following = following, 0, following + 1
                code = int(codes[8 * block + place]) if block < len(words) else _END
                place += 1
            if code == _END or (code == LITERAL and value < width and following >= len(words)):
                return -1
            if out_place == 8:
                out_block, out_place, written = written, 0, written + 1
                out_words[out_block] = _PADDING
            out_codes[8 * out_block + out_place] = code
            out_place += 1
            if code == LITERAL and value >= width:
                out_words[written], written = added[case, value - width], written + 1
            elif code == LITERAL:
                out_words[written] = words[following]
                written += 1
                following += 1
    return written
