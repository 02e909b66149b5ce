"""Population sizes by the levels of some variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.errors import InputError, counted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.groups import Groups, Key, sum_by
from fastew._columns.categorical import Variable, combine
from fastew._columns.labels import trimmed
from fastew._sources.opening import open_source

_TOTALS = frozenset({"total", "totals", "grand total", "subtotal", "sub-total", "sum"})
_PERHAPS_TOTALS = frozenset({"all", "overall", "both"})

# Subtotals in other columns count the same people again, on either side.
_REPEATS = [(1, 1), (1, 2), (1, 3), (1, 4), (2, 1), (3, 1), (4, 1)]


@dataclass(frozen=True, eq=False)
class Tally:
    """Distinct combinations of levels, and the size of each."""

    variables: Sequence[Variable]
    sizes: Floats
    _margins: dict[tuple[str, ...], "Tally"] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, variables: Sequence[Variable], sizes: Floats) -> "Tally":
        """Repeated combinations add up."""
        if len(variables) == 1:
            only = variables[0].keeping(variables[0].used())
            codes = np.arange(len(only.labels), dtype=np.int32)
            return cls(
                [Variable(only.name, codes, only.labels, only.stored)],
                sum_by(only.codes, sizes, len(codes)),
            )
        numbers, examples = combine(variables, len(sizes))
        distinct = [variable.at(examples) for variable in variables]
        return cls([v.keeping(v.used()) for v in distinct], sum_by(numbers, sizes, len(examples)))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    def __getitem__(self, name: str) -> Variable:
        return self.variables[self.names.index(name)]

    def over(self, names: Sequence[str], where: Array | None = None) -> "Tally":
        """The margin of these variables, in all or some of the combinations."""
        if where is not None:
            return Tally.of([self[name].at(where) for name in names], self.sizes[where])
        if tuple(names) not in self._margins:
            self._margins[tuple(names)] = Tally.of([self[name] for name in names], self.sizes)
        return self._margins[tuple(names)]


def total_rows(variable: Variable, sizes: Floats, where: str) -> Mask:
    """The rows whose label says that they add up the others."""
    words = [trimmed(label).lower() if isinstance(label, str) else "" for label in variable.labels]
    totals = np.array([word in _TOTALS for word in words], bool)
    others = len(words) - totals.sum()
    for at, word in enumerate(words):
        if word in _TOTALS or word in _PERHAPS_TOTALS:
            stated = sizes[variable.codes == at].sum()
            rest = sizes[(variable.codes != at) & ~variable.translate(totals, False)].sum()
            if word in _PERHAPS_TOTALS:
                totals[at] = others > 2 and _adds_up(stated, rest)
            elif others and not any(_adds_up(stated * a, rest * b) for a, b in _REPEATS):
                warn(
                    f"In {where}, the {variable.labels[at]!r} of {variable.name!r} is "
                    f"{stated:,.6g} but the other rows add up to {rest:,.6g}. It was left out as a "
                    "total; check that no row is missing."
                )
    return variable.translate(totals & bool(others), False)


def _adds_up(stated: float, rest: float) -> bool:
    return abs(stated - rest) <= 0.02 * rest


class Census:
    """A population table, collapsed to whichever variables are asked for."""

    def __init__(self, table: Any, count: str | None) -> None:
        self.source = open_source(table, "population")
        self.is_counted = count is None  # so its size is never a percentage
        self._tallies: dict[tuple[str, ...], Tally] = {}
        self._totals: dict[str, list[Any]] = {}
        if count is not None:
            self.source.weight_by(count, "population counts")
            self._find_totals(self.source.columns_holding(_TOTALS | _PERHAPS_TOTALS))

    def tally(self, names: Sequence[str]) -> Tally:
        names = tuple(names)
        if names not in self._tallies:
            groups = self.source.collapse(map(Key, [*names, *self._totals]))
            people = ~self._is_total(groups)
            tally = Tally([self._levels(groups, name, people) for name in names], groups.sums[0])
            # Otherwise the groups are already the distinct combinations of the levels.
            self._tallies[names] = (
                tally.over(names, people) if self._totals or groups.written else tally
            )
        return self._tallies[names]

    def margins(self, margins: Sequence[Sequence[str]]) -> list[Tally]:
        """A table of cells is collapsed once for them all. Units might all differ, so are not."""
        if self.is_counted:
            return [self.tally(names) for names in margins]
        joint = self.tally(list(dict.fromkeys(name for names in margins for name in names)))
        return [joint.over(names) for names in margins]

    def _find_totals(self, columns: list[str]) -> None:
        if columns:
            groups = self.source.collapse(map(Key, columns))
            for column in columns:
                rest = ~self._is_total(groups)
                # One "Total" row may be so labelled in every column: it is checked once.
                variable = groups[column].at(rest)
                variable = variable.keeping(variable.used())
                found = total_rows(variable, groups.sums[0][rest], "the population")
                self._totals[column] = variable.labels[variable.used(found)].tolist()

    def _is_total(self, groups: Groups) -> Mask:
        found = np.zeros(len(groups), bool)
        for column, labels in self._totals.items():
            named = np.array([label in labels for label in groups[column].labels.tolist()], bool)
            found |= groups[column].translate(named, False)
        return found

    def _levels(self, groups: Groups, name: str, people: Mask) -> Variable:
        variable = groups[name]
        if groups.written:
            spellings = np.array([trimmed(label) for label in variable.labels], object)
            labels, new_codes = np.unique(spellings, return_inverse=True)
            variable = Variable(name, variable.translate(new_codes), labels)
        blank = np.array([label == "" for label in variable.labels.tolist()], bool)
        suspect = blank.any() or variable.codes.min() < 0
        if suspect and (unlabelled := variable.translate(blank, True) & people).any():
            raise InputError(
                f"Column {name!r} of the population is missing in "
                f"{counted(groups.rows[unlabelled].sum())}. Label or remove them. If the label is "
                "NA or None, pass the file's path, or keep_default_na=False to pandas.read_csv."
            )
        return variable
