"""Phrases for the sentence in which a step says what it did."""

from collections.abc import Sequence

from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber


def targets_in_words(margins: Sequence[MatchedMargin], numbers: Sequence[MatchedNumber]) -> str:
    """Such as "age by sex, region and income"."""
    names = [*filter(None, map(_margin_in_words, margins)), *(number.name for number in numbers)]
    return joined(list(dict.fromkeys(names)) or ["the total"])


def _margin_in_words(margin: MatchedMargin) -> str:
    added = [margin.table.number or "households"] if margin.table else []
    return " by ".join([*added, *margin.counts.names])


def joined(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
