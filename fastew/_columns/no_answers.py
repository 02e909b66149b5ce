"""Labels and codes that stand for no answer, such as "Don't know" or the 99 after 1 to 5."""

import re

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._columns.categorical import CellVariable

_NO_OPINION = re.compile(
    r"(?i)\b(?:don.?t|do not|doesn.?t|does not) (?:know|apply|remember|recall)|\bdk\b|\brefus"
    r"|\bn/a\b|^unfamiliar|\bnot sure|\bunsure|\bno (?:opinion|answer|response)|\b(?:prefer|rather)"
    r" not|\b(?:not |in)applicable|(?:not|never|n.?t) heard|\bcan(?:.?t|not) (?:say|choose|rate)"
    r"|^declined|^skipped|^missing$|\bnot (?:asked|stated|answered|ascertained)"
)
# Codes by which surveys mark a gap: -1 to -9, and the likes of 77, 88, 97, 998 and -99.
_GAP_CODE = re.compile(r"-[1-9]|-?(?:77+|88+|9+[5-9])")
_LAST_DIGITS = (7, 8, 9)  # which may be codes for a gap after a short scale


def is_no_opinion(label: object) -> bool:
    """Whether an English label says that the person gave no view."""
    return isinstance(label, str) and bool(_NO_OPINION.search(label))


def looks_like_gap_code(number: float) -> bool:
    return bool(_GAP_CODE.fullmatch(f"{number:.15g}"))


def stray_codes(numbers: Floats) -> Mask:
    """Which of a column's distinct numbers look like codes for a gap, and stand apart.

    A negative code stands apart unless the scale is symmetric, as -2 to 2 is. A high one must be
    twice the rest, except that 8 or 9 may follow a short scale from 1.
    """
    is_code = np.zeros(len(numbers), bool)
    whole = np.flatnonzero(numbers % 1 == 0)
    is_code[whole] = [looks_like_gap_code(number) for number in numbers[whole].tolist()]
    rest = numbers[~is_code & ~np.isnan(numbers)]
    if not rest.size or rest.min() < 0:
        return np.zeros(len(numbers), bool)
    is_symmetric = np.nanmin(numbers) == -rest.max() and 0 in rest and -1 in numbers
    below = is_code & (numbers < 0) & (not is_symmetric)
    highest = rest.max()
    for code in np.sort(numbers[is_code]):  # an age of 77 is no code, and then neither is 99
        highest = max(code, highest) if code <= 2 * highest else highest
    above = numbers > highest
    scale = rest[~np.isin(rest, _LAST_DIGITS)]
    if scale.size and scale.min() == 1 and not (scale % 1).any():
        top = 7 if scale.max() == 6 and 7 in rest else scale.max()
        last = rest[rest > top]
        if last.size and last.min() > top + 1 and last.max() > 7:
            above |= np.isin(numbers, last)
    return below | above


def labelled_gaps(variable: CellVariable) -> Mask:
    """Which of the labels belong to a file's codes for a gap, such as 99 "Refused".

    In any language, that is a label on a stray code, or on a likely one among unlabelled numbers.
    """
    codes, found = variable.value_codes, np.zeros(len(variable.labels), bool)
    if codes is None or codes.dtype.kind not in "iuf":
        return found
    labelled = np.flatnonzero([isinstance(label, str) for label in variable.labels.tolist()])
    is_stray, is_measure = stray_codes(codes.astype(float)), 2 * len(labelled) < len(codes)
    for at in labelled.tolist():
        label, code = variable.labels[at], float(codes[at])
        is_likely = is_stray[at] or (is_measure and code > 9 and looks_like_gap_code(code))
        # A label such as "97 or older" says that its code is a real number.
        found[at] = is_no_opinion(label) or (is_likely and f"{code:.15g}" not in label)
    return found


def codes_in_words(variable: CellVariable, which: Mask) -> str:
    """Such as `98 "Don't know" and 99 "Refused"`."""
    assert variable.value_codes is not None
    pairs = zip(variable.value_codes[which].tolist(), variable.labels[which], strict=True)
    return " and ".join(f'{code:.15g} "{label}"' for code, label in pairs)
