"""Join margins into packs, so that a row needs one key for each pack and not for each margin."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.keys import append_digit
from fastew._kernels.partition import Partition
from fastew._kernels.threads import blocks, in_parallel, parts

LARGEST_PACK = 1024  # entries, so that a pass finds its tables in the first cache
LARGEST_SUMMED_PACK = 128  # for rows that are added up, which need a table by every two entries
_ROWS_PER_ENTRY = 32  # so that the tables cost less than the rows do
_ROWS_PER_PAIR = 2  # likewise for the tables by two keys


class Margin(NamedTuple):
    """A row with the code c has a 1, or else its entry of `values`, in `columns[c - lowest]`.

    The columns are those of the row's own group. One past the last of them stands for none.
    """

    codes: Array
    columns: Array
    lowest: int = 0
    values: Floats | None = None


class Pack(NamedTuple):
    """Margins that share their values. Its entries are the combinations of their codes."""

    margins: Sequence[Margin]

    @property
    def size(self) -> int:
        return math.prod(len(margin.columns) for margin in self.margins)

    @property
    def values(self) -> Floats | None:
        return self.margins[0].values

    def levels(self) -> Array:
        """Each margin's column for each entry. The last margin changes fastest."""
        sizes = [len(margin.columns) for margin in self.margins]
        digits = np.indices(sizes).reshape(len(sizes), -1)
        return np.array([m.columns[own] for m, own in zip(self.margins, digits, strict=True)])


def packs_of(margins: Sequence[Margin], rows: int, largest: int) -> list[Pack]:
    """The fewest packs whose tables are small beside a group's rows. Those with values are last."""
    room = min(rows // _ROWS_PER_ENTRY, largest)
    plain = [margin for margin in margins if margin.values is None]
    kinds = [plain] if plain else []
    for key in dict.fromkeys(id(m.values) for m in margins if m.values is not None):
        kinds.append([margin for margin in margins if id(margin.values) == key])
    while True:
        packs = [pack for kind in kinds for pack in _balanced(kind, room)]
        sizes = [pack.size for pack in packs if pack.size <= room]
        pairs = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
        if pairs * _ROWS_PER_PAIR <= rows:
            return packs
        room = max(sizes) - 1


def _balanced(margins: Sequence[Margin], room: int) -> list[Pack]:
    """The fewest packs of like sizes that have at most `room` entries, or one margin."""
    alone = [Pack([margin]) for margin in margins if len(margin.columns) > room]
    rest = sorted((m for m in margins if len(m.columns) <= room), key=lambda m: -len(m.columns))
    for count in range(1, len(rest) + 1):
        members: list[list[Margin]] = [[margin] for margin in rest[:count]]
        sizes = [len(margin.columns) for margin in rest[:count]]
        for margin in rest[count:]:
            smallest = sizes.index(min(sizes))
            members[smallest].append(margin)
            sizes[smallest] *= len(margin.columns)
        if max(sizes) <= room:
            return [*map(Pack, members), *alone]
    return alone


def keys_of(packs: Sequence[Pack], firsts: Array, groups: Partition) -> Array:
    """Each row's entry in each pack, as packs × rows.

    A pack's entries start at its place in `firsts`, and come once for each group in turn.
    """
    kind = np.uint16 if firsts[-1] < 1 << 16 else np.uint32
    keys = np.empty((len(packs), groups.rows), kind)
    digits = []
    for pack, own, first in zip(packs, keys, firsts, strict=False):
        terms = [(m.codes, len(m.columns), -m.lowest) for m in pack.margins]
        if groups.of_row is not None:
            terms.insert(0, (groups.of_row, groups.width, 0))
        for at, (codes, size, shift) in enumerate(terms):
            is_last = at == len(terms) - 1
            numbers = np.array([size if at else 0, shift + first * is_last]).astype(kind)
            digits.append((own, codes, *numbers))

    def fill(part: slice) -> None:
        for block in blocks(part):
            for own, codes, radix, shift in digits:
                append_digit(own[block], readonly(codes[block]), radix, shift)

    in_parallel(fill, parts(groups.rows))
    return keys
