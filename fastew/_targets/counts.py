"""Sizes by the levels of some variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import CellVariable, is_complete, number_combinations
from fastew._columns.labels import match_cells, normalise_text
from fastew._kernels.partition import sum_by

_TOTALS = frozenset({"total", "totals", "grand total", "subtotal", "sub-total", "sum"})
_PERHAPS_TOTALS = frozenset({"all", "overall", "both"})
TOTAL_WORDS = _TOTALS | _PERHAPS_TOTALS


# Subtotals in other columns count the same people again, on either side.
_REPEATS = [(1, 1), (1, 2), (1, 3), (1, 4), (2, 1), (3, 1), (4, 1)]


@dataclass(frozen=True, eq=False)
class CountTable:
    """Distinct combinations of levels, and the size of each."""

    variables: Sequence[CellVariable]
    sizes: Floats
    _margins: dict[tuple[str, ...], "CountTable"] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def of(cls, variables: Sequence[CellVariable], sizes: Floats) -> "CountTable":
        """Repeated combinations add up."""
        if len(variables) == 1 and variables[0].codes.min(initial=0) >= 0:
            only = variables[0].select_levels(variables[0].used())
            codes = np.arange(len(only.labels), dtype=np.int32)
            return cls(
                [CellVariable(only.name, codes, only.labels, only.value_codes)],
                sum_by(only.codes, sizes, len(codes)),
            )
        numbers, representatives = number_combinations(variables, len(sizes))
        distinct = [variable.take(representatives) for variable in variables]
        return cls(
            [v.select_levels(v.used()) for v in distinct],
            sum_by(numbers, sizes, len(representatives)),
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    def __getitem__(self, name: str) -> CellVariable:
        return self.variables[self.names.index(name)]

    def answered(self) -> "CountTable":
        """Without the combinations that lack a level. The others grow to keep the total."""
        if all(variable.codes.min() >= 0 for variable in self.variables):
            return self
        complete = is_complete(self.variables)
        if not self.sizes[complete].any():
            raise InputError(
                f"No row of the population has {quoted(self.names)}. Choose another margin."
            )
        found = self.over(self.names, complete)
        return CountTable(found.variables, found.sizes * self.sizes.sum() / found.sizes.sum())

    def entries_in(self, variables: Sequence[CellVariable]) -> Array:
        """For each of these combinations, the cell of `variables` that it falls in, or -1."""
        return match_cells([self[v.name] for v in variables], variables, len(self.sizes))

    def over(self, names: Sequence[str], where: Array | None = None) -> "CountTable":
        """The margin of these variables, in all or some of the combinations."""
        if where is not None:
            return CountTable.of([self[name].take(where) for name in names], self.sizes[where])
        if tuple(names) not in self._margins:
            self._margins[tuple(names)] = CountTable.of([self[name] for name in names], self.sizes)
        return self._margins[tuple(names)]


def _words(variable: CellVariable) -> list[str]:
    return [
        normalise_text(label).lower() if isinstance(label, str) else "" for label in variable.labels
    ]


def may_have_totals(variable: CellVariable) -> bool:
    """Whether `total_rows` could find any, under some sizes."""
    return not TOTAL_WORDS.isdisjoint(_words(variable))


def total_rows(variable: CellVariable, sizes: Floats, where: str) -> Mask:
    """The rows whose label says that they add up the others."""
    words = _words(variable)
    if TOTAL_WORDS.isdisjoint(words):
        return np.zeros(len(sizes), bool)
    totals = np.array([word in _TOTALS for word in words], bool)
    others = len(words) - totals.sum()
    for at, word in enumerate(words):
        if word in _TOTALS or word in _PERHAPS_TOTALS:
            stated = sizes[variable.codes == at].sum()
            rest = sizes[(variable.codes != at) & ~variable.map_levels(totals, False)].sum()
            if word in _PERHAPS_TOTALS:
                totals[at] = others > 2 and _adds_up(stated, rest)
            elif others and not any(_adds_up(stated * a, rest * b) for a, b in _REPEATS):
                warn(
                    f"In {where}, the {variable.labels[at]!r} of {variable.name!r} is "
                    f"{stated:,.6g} but the other rows add up to {rest:,.6g}. It was left out as a "
                    "total; check that no row is missing."
                )
    return variable.map_levels(totals & bool(others), False)


def _adds_up(stated: float, rest: float) -> bool:
    return abs(stated - rest) <= 0.02 * rest
