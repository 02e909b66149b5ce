"""What English answers say about their order, and whether they surely form a scale."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from fastew._columns.labels import normalise_text
from fastew._columns.no_answers import is_no_opinion
from fastew._columns.selectors import Range

_LAST = re.compile(r"(?i)^other\b|^something else|^none\b")
_MIDDLE = re.compile(r"^neither\b|^neutral|no change|the same$|no difference|^average$|^fair$")
# How strong each word makes a side of a two-sided scale. With no such word, a side has 2.
_STRENGTHS = {
    **dict.fromkeys(("extremely", "completely", "totally", "entirely"), 4.0),
    **dict.fromkeys(("strongly", "very", "much", "highly", "definitely", "a lot"), 3.0),
    **dict.fromkeys(("somewhat", "fairly", "quite", "moderately", "mostly", "rather"), 1.5),
    **dict.fromkeys(("tend to", "probably"), 1.5),
    **dict.fromkeys(("slightly", "a little", "a bit"), 1.0),
}
_STRENGTH = re.compile(rf"\b({'|'.join(_STRENGTHS)})\b")
_OPPOSITES = {
    "support": ("oppose",),
    "favor": ("oppose",),
    "favour": ("oppose",),
    "good": ("bad", "poor"),
    "better": ("worse",),
    "positive": ("negative",),
    "easy": ("difficult", "hard"),
    "yes": ("no", "not"),
}
# The rungs of a one-sided scale, as in "Not very safe". The empty one is the word alone.
_RUNGS = {
    **dict.fromkeys(("not at all", "not"), 0),
    **dict.fromkeys(("not very", "not too", "not so", "not that", "slightly", "a little"), 1),
    **dict.fromkeys(("somewhat", "moderately", "fairly"), 2),
    **dict.fromkeys(("quite", ""), 3),
    "very": 4,
    **dict.fromkeys(("extremely", "completely"), 5),
}
_RUNG = re.compile(rf"^({'|'.join(sorted(_RUNGS, key=len, reverse=True))})\b ?(.+)$")
_QUALITY = ("very poor", "poor", "only fair", "fair", "average", "good", "very good", "excellent")
# Other stock answers, from the least to the most. Their steps are unequal, so they get no scores.
_LADDERS = (
    _QUALITY,
    (
        *("never", "almost never", "hardly ever", "rarely", "seldom", "occasionally", "sometimes"),
        *("some of the time", "about half the time", "often", "frequently", "very often"),
        *("usually", "most of the time", "almost always", "always", "all of the time"),
    ),
    ("never", "less often", "yearly", "quarterly", "monthly", "fortnightly", "weekly", "daily"),
    (
        *("none", "nothing", "not at all", "not much", "only a little", "a little", "some"),
        *("a moderate amount", "a fair amount", "a lot", "a great deal"),
    ),
)
# A number, and any "k" that applies to it, as to both ends of "$40-75k".
_AMOUNT = re.compile(r"(\d{1,3}(?:[,.]\d{3})+|\d+(?:\.\d+)?)(?=(?:\s*-\s*\$?\d+)?(k\b)|)")


def lateness(label: object) -> int:
    """0 for most answers. "Other" and "None" come after those, and "Don't know" last."""
    return 2 if is_no_opinion(label) else int(bool(_LAST.search(str(label))))


def scale_points(labels: Sequence[Any]) -> list[int] | None:
    """Each label's point, from 1 at the negative end. None unless they are a whole scale."""
    ranks, is_whole = _ranks(_texts(labels))
    if not is_whole or len(ranks) < 4:
        return None
    return [sorted(ranks).index(rank) + 1 for rank in ranks]


def ranks_of(labels: Sequence[Any]) -> Sequence[float]:
    """A number for each label that rises with its meaning. None at all if they have no order."""
    return _ranks(_texts(labels))[0]


def _texts(labels: Sequence[Any]) -> tuple[str, ...]:
    return tuple(normalise_text(label).casefold() for label in labels)


@lru_cache(maxsize=256)  # since the questions of a survey share a few scales
def _ranks(texts: tuple[str, ...]) -> tuple[Sequence[float], bool]:
    """Also says whether no point of the scale is absent."""
    for reading in (_two_sided, _one_sided, _on_a_ladder):
        if len(texts) > 1 and (found := reading(texts)):
            ranks, is_whole = found
            return ranks, is_whole and len(set(ranks)) == len(ranks)
    return (), False


def _two_sided(texts: Sequence[str]) -> tuple[Sequence[float], bool] | None:
    """Such as agree and disagree. It is whole if the two sides mirror each other."""
    sides = [
        None if _MIDDLE.search(text) else " ".join(_STRENGTH.sub("", text).split()).strip(" ,;")
        for text in texts
    ]
    words = {side for side in sides if side is not None}
    good = next((a for a in words for b in words if _is_opposite(a, b)), None)
    if good is None or len(words) != 2:
        return None
    ranks = []
    for text, side in zip(texts, sides, strict=True):
        strength = _STRENGTHS[word[0]] if (word := _STRENGTH.search(text)) else 2.0
        ranks.append(0.0 if side is None else strength if side == good else -strength)
    return ranks, sorted(ranks) == sorted(-rank for rank in ranks)


def _is_opposite(good: str, bad: str) -> bool:
    return bad in (f"un{good}", f"dis{good}", f"in{good}", *_OPPOSITES.get(good, ()))


def _one_sided(texts: Sequence[str]) -> tuple[Sequence[float], bool] | None:
    """From "Not at all safe" to "Very safe". It is whole if it has both ends and those between."""
    found = [_RUNG.match(re.sub(r"^not (.+) at all$", r"not at all \1", text)) for text in texts]
    if not all(found) or len({each[2] for each in found if each}) > 1:
        return None
    ranks = [_RUNGS[each[1]] for each in found if each]
    is_whole = {0, 1, 4} <= set(ranks) and bool({2, 3} & set(ranks))
    return ranks, is_whole


def _on_a_ladder(texts: Sequence[str]) -> tuple[Sequence[float], bool] | None:
    """An answer may go on after its rung, as "Never, but open to it" does."""
    heads = [re.split(r",| at all$", text)[0] if text != "not at all" else text for text in texts]
    for ladder in _LADDERS:
        if set(heads) <= set(ladder):
            ends = {"excellent", "good", "poor"}, {"fair", "only fair", "average"}
            is_whole = ladder is _QUALITY and ends[0] <= set(heads) and bool(ends[1] & set(heads))
            return [ladder.index(head) for head in heads], is_whole
    return None


def amounts_in(label: object) -> tuple[float, ...]:
    """The numbers in a label, by which bands sort in any language: "$25k-$50k" has two."""
    if isinstance(label, int | float):
        return (label,)
    return _amounts(normalise_text(label).casefold())


@lru_cache(maxsize=1024)
def _amounts(text: str) -> tuple[float, ...]:
    if span := Range.of(text):
        return span.low, span.high
    return tuple(
        float(re.sub(r"[,.](?=\d{3})", "", digits)) * (1000 if thousands else 1)
        for digits, thousands in _AMOUNT.findall(text)
    )


def point_in(label: object) -> float | None:
    """The number of a label such as "7" or "10 - Extremely likely"."""
    if isinstance(label, int | float):
        return None if isinstance(label, bool) else label
    return _point(str(label))


@lru_cache(maxsize=1024)
def _point(label: str) -> float | None:
    numbers = re.findall(r"(?<!\w)-?\d+(?:\.\d+)?", text := normalise_text(label))
    return float(numbers[0]) if len(numbers) == 1 and not Range.of(text) else None
