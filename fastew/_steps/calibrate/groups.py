"""Each group's targets as they were matched to its cells, and all groups' laid side by side."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import CellVariable
from fastew._kernels.partition import Partition, Selection
from fastew._kernels.tiles import Vector, whole
from fastew._models.imputation import MOST_LEVELS
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber

_Matched = TypeVar("_Matched", MatchedMargin, MatchedNumber)


@dataclass(frozen=True, eq=False)
class Group:
    """One group of `by`, or the whole sample.

    Attributes:
        margins: The first of them counts persons.
        stated_totals: Of each margin, as the user gave it.
        answers: Its cells' levels in the targets' labels, to impute from.
    """

    margins: Sequence[MatchedMargin]
    numbers: Sequence[MatchedNumber] = ()
    stated_totals: Sequence[float] = ()
    answers: Mapping[str, CellVariable] = field(default_factory=dict)

    @property
    def cells(self) -> Array:
        return self.margins[0].cells

    @property
    def where(self) -> str:
        return self.margins[0].where


@dataclass(frozen=True, eq=False)
class MarginColumns:
    """One margin in all groups. It has as many columns as its most levels in any of them.

    Attributes:
        matched: The margin of each group, or None for a group that lacks it.
        entries: Each row's level in its group's table, or -1 if it skipped the question.
        amounts: What each row counts as, in `units`, if not as one person.
        sizes: The targets, as groups × levels.
        has_level: Which of those are in the group's table.
        basis: What each group's sizes are, as in `AmountTable`.
        units: What each group's amounts were divided by, so that they have the usual size.
    """

    matched: Sequence[MatchedMargin | None]
    entries: Array
    amounts: Floats | None
    sizes: Floats
    has_level: Mask
    basis: Array
    units: Floats

    @classmethod
    def of(
        cls, matched: Sequence[MatchedMargin | None], groups: Partition, records: Vector
    ) -> "MarginColumns":
        present = [each for each in matched if each]
        counts = np.array([len(each.counts.sizes) if each else 0 for each in matched])
        has_level = np.arange(counts.max()) < counts[:, np.newaxis]
        sizes = np.zeros(has_level.shape)
        sizes[has_level] = np.concatenate([each.counts.sizes for each in present])
        basis = np.array(
            [each.table.basis if each and each.table else "person" for each in matched]
        )
        entries = gathered(((each.cells, each.entries) for each in present), groups.rows)
        amounts, units = None, np.ones(len(matched))
        if present[0].amounts is not None:
            amounts = gathered(((each.cells, each.amounts) for each in present), groups.rows)
            if present[0].is_of_number:
                squares = groups.totals(records * amounts**2) / groups.totals(records)
                units = np.sqrt(np.where(squares > 0, squares, 1.0))
                amounts = whole(amounts / groups.times(units))
        return cls(matched, entries, amounts, sizes, has_level, basis, units)

    @property
    def example(self) -> MatchedMargin:
        """For what all groups' have in common, such as the name and the strength."""
        return next(each for each in self.matched if each)

    @property
    def levels(self) -> int:
        return self.sizes.shape[1]

    def picked(self, chosen: Selection) -> "MarginColumns":
        rows = map(chosen.of_rows, (self.entries, self.amounts))
        groups = (x[chosen.classes] for x in (self.sizes, self.has_level, self.basis, self.units))
        # A group that lacks the margin still needs its name.
        matched = [self.matched[at] or self.example for at in chosen.classes]
        return MarginColumns(matched, *rows, *groups)


@dataclass(frozen=True, eq=False)
class NumberColumn:
    """One number in all groups.

    Attributes:
        matched: The number of each group, or None for a group that lacks it.
        values: Each row's, or NaN.
        targets: Each group's mean or total.
        is_total: Which of those it is.
        spreads: The unit of each group's gap.
    """

    matched: Sequence[MatchedNumber | None]
    values: Floats
    targets: Floats
    is_total: Mask
    spreads: Floats

    @classmethod
    def of(cls, matched: Sequence[MatchedNumber | None], rows: int) -> "NumberColumn":
        """Where it is lacking, its values are 0 and so meet a mean of 0."""
        return cls(
            matched,
            gathered(((each.cells, each.values) for each in matched if each), rows),
            np.array([each.target.value if each else 0.0 for each in matched], float),
            np.array([bool(each and each.target.is_total) for each in matched]),
            np.array([each.spread if each else 1.0 for each in matched], float),
        )

    @property
    def example(self) -> MatchedNumber:
        return next(each for each in self.matched if each)

    @property
    def has_blanks(self) -> bool:
        return any(each.has_blanks for each in self.matched if each)

    def picked(self, chosen: Selection) -> "NumberColumn":
        groups: list[Array] = [
            x[chosen.classes] for x in (self.targets, self.is_total, self.spreads)
        ]
        matched = [self.matched[at] or self.example for at in chosen.classes]
        return NumberColumn(matched, chosen.of_rows(self.values), *groups)


class Answers(NamedTuple):
    """Each row's code in each variable of its group's margins, or -1, and the short variables."""

    codes: Mapping[str, Array]
    predictors: Mapping[str, Array]

    @classmethod
    def of(cls, groups: Sequence[Group], rows: int) -> "Answers":
        codes, predictors = {}, {}
        for name in dict.fromkeys(name for group in groups for name in group.answers):
            own = [(each.cells, each.answers[name]) for each in groups if name in each.answers]
            codes[name] = gathered(((cells, variable.codes) for cells, variable in own), rows)
            if short := [(cells, v.codes) for cells, v in own if len(v.labels) <= MOST_LEVELS]:
                predictors[name] = codes[name] if len(short) == len(own) else gathered(short, rows)
        return cls(codes, predictors)

    def picked(self, chosen: Selection) -> "Answers":
        return Answers(*({n: chosen.of_rows(x) for n, x in each.items()} for each in self))


def by_name(of_groups: Sequence[Sequence[_Matched]]) -> list[list[_Matched | None]]:
    """For each margin or number that any group has, that of every group or None."""
    found: dict[tuple[str, int], list[_Matched | None]] = defaultdict(
        lambda: [None] * len(of_groups)
    )
    for group, own in enumerate(of_groups):
        for each in own:
            name, repeat = each.name, 0
            while found[name, repeat][group]:
                repeat += 1
            found[name, repeat][group] = each
    return list(found.values())


def gathered(pieces: Iterable[tuple[Array, Any]], rows: int) -> Array:
    """One array over all rows, from some cells and their values. It is 0 in any other row."""
    cells, values = zip(*pieces, strict=True)
    if len(cells[0]) == rows:
        return values[0]
    joined = np.concatenate(values)
    found = np.zeros(rows, joined.dtype)
    found[np.concatenate(cells)] = joined
    return found
