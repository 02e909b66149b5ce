"""Match labels between tables: exactly where possible, loosely where that is unambiguous."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array
from fastew._columns.categorical import CellVariable, find_cells
from fastew._columns.missing import is_missing_word

TRUTH = {"false": 0, "true": 1, "no": 0, "yes": 1}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+|\d+,(\d{1,2}|\d{4,}))(e[+-]\d{1,2})?")
_TYPOGRAPHY = str.maketrans("‐‑–—−‘’“”", "-----''\"\"", "\u200b\ufeff")


def normalise_text(label: object) -> str:
    """The label as text, with accents composed and spaces made regular."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    return " ".join(text.split())


def fuzzy_key(label: object) -> Hashable:
    """What remains when case and the spelling of numbers are also set aside."""
    text = normalise_text(label).casefold()
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text


def code_key(label: object) -> Hashable:
    """What labels of one column share if they are one level: 9.0 is 9, but 09 is not."""
    text = normalise_text(label).casefold()
    return re.sub(r"\.0+$", "", text) if _NUMBER.fullmatch(text) else text


def _truth(label: object) -> Hashable:
    key = fuzzy_key(label)
    return TRUTH.get(key, key) if isinstance(key, str) else key


def match(labels: Sequence[Any], known: Sequence[Any], what: str) -> Array:
    """The position in `known` of each label, or -1. The strictest reading that fits wins."""
    exact = {label: at for at, label in enumerate(known)}
    found = np.array([exact.get(label, -1) for label in labels], np.intp)
    readings: list[Callable[[Any], Hashable]] = [normalise_text, fuzzy_key, _truth]
    for reading in readings:
        if (found >= 0).all():
            break
        candidates: dict[Hashable, list[int]] = {}
        for position, label in enumerate(known):
            candidates.setdefault(reading(label), []).append(position)
        for at in np.flatnonzero(found < 0).tolist():
            fits = candidates.get(reading(labels[at]), [-1])
            if len(fits) > 1:
                raise InputError(
                    f"{labels[at]!r} is ambiguous as {what}: it could be any of "
                    f"{quoted(known[fit] for fit in fits)}, which differ only in case, spacing "
                    "or spelling. Write it exactly as one of them, or merge those."
                )
            found[at] = fits[0]
    return found


def _match_apart(labels: Sequence[Any], known: Sequence[Any], what: str) -> Array:
    """As `match`, but codes that are equal only as numbers, such as 1.1 and 1.10, stay apart."""
    found = match(labels, known, what)
    for level in np.flatnonzero(np.bincount(found + 1)[1:] > 1).tolist():
        members = np.flatnonzero(found == level).tolist()
        codes = {
            at: code_key(labels[at]) for at in members if isinstance(fuzzy_key(labels[at]), Decimal)
        }
        if len(set(codes.values())) > 1:
            found[[at for at, code in codes.items() if code != code_key(known[level])]] = -1
    return found


def match_levels(variable: CellVariable, target: CellVariable) -> Array:
    """Match by value labels or by the codes behind them, whichever places more levels."""
    if variable.labels.tolist() == target.labels.tolist():
        return np.arange(len(variable.labels))
    what = f"a level of {variable.name!r}"
    attempts = [
        _match_apart(ours.tolist(), theirs.tolist(), what)
        for ours in (variable.labels, variable.value_codes)
        for theirs in (target.labels, target.value_codes)
        if ours is not None and theirs is not None
    ]
    return max(attempts, key=lambda found: int((found >= 0).sum()))


def match_cells(
    variables: Sequence[CellVariable], among: Sequence[CellVariable], length: int
) -> Array:
    """For each cell of `variables`, the cell of `among` whose labels match, or -1."""
    if not among:
        return np.zeros(length, np.intp)
    aligned = [
        CellVariable(theirs.name, ours.map_levels(match_levels(ours, theirs)), theirs.labels)
        for ours, theirs in zip(variables, among, strict=True)
    ]
    return find_cells(aligned, among)


def nearest(label: object, known: Iterable[object]) -> str:
    """A remark that offers the closest spelling, or nothing if none is close."""
    spellings = {str(candidate).casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(label).casefold(), spellings, n=1, cutoff=0.6)
    return f"; nearest: {spellings[close[0]]!r}" if close else ""


def merge_spellings(
    variable: CellVariable,
    target: CellVariable | None,
    *,
    from_text: bool,
    rows: Array | None = None,
    real_words: Collection[str] = (),
) -> tuple[CellVariable, list[str]]:
    """Merge the spellings of one level, for reporting by it. Also returns what it changed.

    Levels of the `target` decide which spellings belong together. Without one, only labels
    in a text file are merged, or read as missing. The `real_words`, in lower case, never are.
    """
    labels = variable.labels.tolist()
    if variable.labels.dtype != object or (target is None and not from_text):
        return variable, []
    found = np.full(len(labels), -1) if target is None else match_levels(variable, target)
    levels: dict[Hashable, list[int]] = {}
    changes = []
    for at, label in enumerate(labels):
        if found[at] >= 0:
            levels.setdefault(("target", found[at]), []).append(at)
        elif not is_missing_word(label) or label.strip().casefold() in real_words:
            levels.setdefault(code_key(label) if from_text else label, []).append(at)
        elif label.strip().casefold() in ("none", "null"):
            changes.append(f"{label!r} as missing")

    sizes = np.bincount(variable.codes + 1, rows, len(labels) + 1)[1:]
    names = []
    for members in levels.values():
        commonest = max(members, key=lambda at: sizes[at])
        name = labels[commonest]
        if target is not None and found[commonest] >= 0:
            official = target.labels.item(found[commonest])
            same = isinstance(official, str) and fuzzy_key(official) == fuzzy_key(name)
            same = same and (from_text or len(members) > 1)
            names.append(official if same and isinstance(name, str) else name)
        else:
            names.append(name.strip() if from_text else name)
            changes += [f"{labels[at]!r} as {names[-1]!r}" for at in members if at != commonest]

    new_codes = np.full(len(labels), -1, np.int32)
    for code, members in enumerate(levels.values()):
        new_codes[members] = code
    stored = variable.value_codes
    if stored is not None:
        stored = stored[[members[0] for members in levels.values()]]
    spelled = np.fromiter(names, object, len(names))
    merged = CellVariable(variable.name, variable.map_levels(new_codes), spelled, stored)
    return (in_natural_order(merged) if from_text else merged), changes


def in_natural_order(variable: CellVariable) -> CellVariable:
    """Sort written labels, numbers by value, and make whole-number codes integers."""
    keys: list[Any] = [fuzzy_key(label) for label in variable.labels]
    order = sorted(range(len(keys)), key=lambda at: (isinstance(keys[at], str), keys[at]))
    variable = variable.select_levels(np.array(order, np.intp))
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,17})(\.0+)?", label) for label in variable.labels):
        whole = np.array([int(Decimal(label)) for label in variable.labels], np.int64)
        if len(set(whole)) == len(whole):
            return CellVariable(variable.name, variable.codes, whole)
    return variable
