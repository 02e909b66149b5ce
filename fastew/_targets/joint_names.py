"""Split text such as `age:sex` into names or labels, any of which may hold that mark itself."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations, islice, pairwise

from fastew._base.arguments import Names
from fastew._cells.cells import GroupingKey
from fastew._cells.source import Source
from fastew._columns.labels import fuzzy_key
from fastew._targets.numbers import number_name

_MOST_TRIES = 200  # ways to cut one name, which grow fast with its colons


def splits(text: str, mark: str, count: int) -> Iterator[Names]:
    """The ways to cut the text into so many parts, with the earliest cuts first."""
    pieces = text.split(mark)
    for cuts in islice(combinations(range(1, len(pieces)), count - 1), _MOST_TRIES):
        yield tuple(mark.join(pieces[a:b]) for a, b in pairwise([0, *cuts, len(pieces)]))


class JointNames:
    """Reads the names and levels of margins, as the columns of a sample have them."""

    def __init__(self, sample: Source) -> None:
        self._sample = sample
        self.names: Callable[[str], Names] = cache(self._names)
        self._labels = cache(self._labels_of)

    def _names(self, text: str) -> Names:
        """The fewest of the sample's columns that make up the text, or else all of its parts."""
        count = text.count(":") + 1
        if count > 1 and number_name((text.strip(),)):
            return (text.strip(),)
        ways = (way for parts in range(1, count) for way in splits(text, ":", parts))
        known = (way for way in islice(ways, _MOST_TRIES) if all(map(self._has, way)))
        return tuple(name.strip() for name in next(known, tuple(text.split(":"))))

    def _has(self, name: str) -> bool:
        return name in self._sample.derived or self._sample.has(name)

    def level(self, names: Names, text: str) -> Names:
        """A label for each of the names. Where there is a choice, the sample's labels decide."""
        ways = list(splits(text, ":", len(names))) or [tuple(text.split(":"))]

        def known(way: Names) -> int:
            pairs = zip(names, way, strict=True)
            return sum(fuzzy_key(label) in self._labels(name) for name, label in pairs)

        return tuple(label.strip() for label in (max(ways, key=known) if ways[1:] else ways[0]))

    def _labels_of(self, name: str) -> set[object]:
        if not self._has(name):
            return set()
        return set(map(fuzzy_key, self._sample.count([GroupingKey(name)])[name].labels.tolist()))
