"""What the names and wordings of some columns say: which belong together, and under what title."""

import re
from collections.abc import Sequence
from itertools import takewhile

from fastew._columns.labels import normalise_text

_TYPED = re.compile(r"(?i)_text$|(?:\b|_)other\b|specify|open.ended|\botr[oa]s?\b|sonstig")
_SEPARATOR = re.compile(r" - |\s*\[(?=[^\[]*\]$)")
# Qualtrics puts this between a question and its option.
_FILLER = re.compile(r" - Selected Choice\b(?: -)?")


def name_stem(name: object) -> str | None:
    """The part of `q5_1`, `q5a` or `pets_cat` that its fellow columns share."""
    text = re.sub(r"(?i)_text$", "", str(name))
    for ending in (r"[_.]\d+$", r"\s*\[[^\[]*\]$", r"(?<=\d)(?:[a-z]|r\d+)$", r"[_.]\w+$"):
        if (stem := re.sub(ending, "", text)) != text:
            return stem or None
    return None


def is_numbered(name: object) -> bool:
    """Whether the name ends as an item of a question does, and not in a word of its own."""
    return bool(re.search(r"[_.]\d+$|\d(?:[a-z]|r\d+)$|\]$| - ", str(name)))


def wording_stem(wording: str) -> str:
    """The question in "Which pets? - Cat" or "[Cat] Which pets?", or else the whole wording."""
    text = re.sub(r"^\[[^]]*\]\s*", "", _FILLER.sub(" -", wording))
    return normalise_text(_SEPARATOR.split(text, maxsplit=1)[0])


def is_for_typing(name: object, wording: str) -> bool:
    """Whether the heading is like that of a box for text, as beside "Other (please specify)"."""
    option = _SEPARATOR.split(wording)[1:]
    return any(_TYPED.search(text) for text in (_SEPARATOR.split(str(name))[-1], *option))


def shared_start(texts: Sequence[str]) -> str:
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in same)


def title_and_items(wordings: Sequence[str]) -> tuple[str, list[str]] | None:
    """The question that the wordings share, and the rest of each. None if they share none."""
    texts = [_FILLER.sub(" -", wording) for wording in wordings]
    leading = [re.fullmatch(r"\[([^]]*)\]\s*(.+)", text) for text in texts]
    if all(leading) and len({each[2] for each in leading if each}) == 1:
        return wording_stem(texts[0]), [each[1] for each in leading if each]
    shared = len(shared_start(texts))
    cuts = [found for found in _SEPARATOR.finditer(texts[0]) if found.end() <= shared]
    if not cuts:
        return None
    start, end = cuts[-1].span()
    items = [text[end:].removesuffix("]" * ("[" in cuts[-1][0])).strip() for text in texts]
    # A header that came twice was numbered, and the twin of this one is the typed text.
    return texts[0][:start].strip(), [re.sub(r"(?<=\)) \(1\)$", "", item) for item in items]
