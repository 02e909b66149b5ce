"""The columns of a book: the total, and then the levels of each banner variable."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastew._base.arguments import as_names
from fastew._base.errors import InputError
from fastew._base.typing import Array
from fastew._columns.categorical import CellVariable, is_complete, level_of, number_combinations
from fastew._inference.weighted_design import WeightedDesign
from fastew._kernels.model_matrix import ModelMatrix
from fastew._questions.column import MOST_ANSWERS, Column, SurveyColumns
from fastew._tables.slots import CellSlots, Slots

TOTAL = "Total"
MOST_LEVELS = 60


class Heading(NamedTuple):
    wording: str
    columns: Sequence[Column]


def banner_headings(banner: Any, columns: SurveyColumns) -> dict[str, Heading]:
    """By the name that the frame gives each. A list, or a name such as "sex:age", nests."""
    items = [banner] if isinstance(banner, str) or not isinstance(banner, Iterable) else banner
    found = {}
    for item in [] if banner is None else items:
        is_joint = isinstance(item, str) and ":" in item and not columns.source.has(item)
        names = as_names(item.split(":") if is_joint else item, "banner")
        if not names or ":".join(names) in found:
            raise InputError(f"banner takes a column name or a list of different ones: {banner!r}.")
        wording = " by ".join(map(columns.wording, names))
        found[":".join(names)] = Heading(wording, [_in_order(columns, name) for name in names])
    return found


def _in_order(columns: SurveyColumns, name: str) -> Column:
    column = columns[name]
    if len(column.answers.labels) > MOST_ANSWERS:  # though a subset may have few enough of them
        return column
    return column.arranged(columns.answers(name).in_reading_order())


@dataclass(frozen=True, eq=False)
class BannerVariable:
    """One heading of the banner. It nests several `columns`, or has one, or none for the total.

    Its `levels` are the book's columns from `start` on. `keys` has their answers as numbers.
    """

    name: str
    columns: Sequence[Column]
    levels: Sequence[Any]
    keys: Array
    start: int

    @classmethod
    def of(
        cls, weighted: WeightedDesign, name: str, columns: Sequence[Column], start: int
    ) -> "BannerVariable":
        """With the combinations of answers that have weight."""
        slots = CellSlots(weighted.cells_by([column.name for column in columns]))
        variables = [CellVariable(name, slots.answers(c), c.answers.labels) for c in columns]
        inside = np.flatnonzero(slots.has_weight & is_complete(variables))
        if not inside.size:
            raise InputError(f"No weighted row has a value of {name!r}. Choose another banner.")
        firsts = inside[number_combinations([v.take(inside) for v in variables], len(inside))[1]]
        if len(firsts) > MOST_LEVELS:
            raise InputError(
                f"The banner variable {name!r} has {len(firsts):,} levels, over the limit of "
                f"{MOST_LEVELS}. Band it with recode, or for a date write month({name})."
            )
        levels = [level_of(variables, slot) for slot in firsts]
        return cls(name, columns, levels, _keys(slots, columns)[firsts], start)

    @cached_property
    def places(self) -> Array:
        return np.arange(self.start, self.start + len(self.levels))

    def level_of_slots(self, slots: Slots) -> Array:
        """The position among its levels, or their number for a slot in none."""
        keys = _keys(slots, self.columns)
        found = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[found] == keys, found, len(self.keys))


def _keys(slots: Slots, columns: Sequence[Column]) -> Array:
    keys = np.zeros(len(slots.has_weight), np.int64)
    for column in columns:
        keys = keys * (len(column.answers.labels) + 1) + slots.answers(column) + 1
    return keys


class Banner:
    """All the banner variables, after the total."""

    def __init__(self, weighted: WeightedDesign, headings: Mapping[str, Sequence[Column]]) -> None:
        self.variables = [BannerVariable(TOTAL, (), [TOTAL], np.zeros(1, np.int64), 0)]
        self.width = 1
        for name, columns in headings.items():
            self.variables.append(BannerVariable.of(weighted, name, columns, self.width))
            self.width += len(self.variables[-1].levels)

    @cached_property
    def letters(self) -> dict[tuple[str, Any], str]:
        """Of each pair of a variable and a level. The total has none."""
        columns = [(each.name, level) for each in self.variables for level in each.levels]
        return {column: _letter(at - 1) if at else "" for at, column in enumerate(columns)}

    def members(self, slots: Slots, variables: Sequence[BannerVariable]) -> ModelMatrix:
        """The column of each slot under each of these variables, as slots × all the columns."""
        terms = [np.append(v.places, self.width)[v.level_of_slots(slots)] for v in variables]
        return ModelMatrix(np.array(terms, np.uint32), self.width)


def _letter(number: int) -> str:
    return (_letter(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)
