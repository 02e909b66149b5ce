"""What a calibration must meet, as a row of numbers for each cell and a target for each column."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.errors import ConvergenceError, pluralise
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import level_of
from fastew._kernels.model_matrix import ModelMatrix
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber


@dataclass(frozen=True, eq=False)
class Constraints:
    """A column for each level of each margin, and then one for each number.

    A number is in units of its spread, about its target. A row that lacks an answer has the
    target's own shares or mean in its place, so the target holds among the other rows.
    """

    margins: Sequence[MatchedMargin]
    numbers: Sequence[MatchedNumber] = ()
    size: float = 1.0  # about what the weights will sum to

    @property
    def cells(self) -> Array:
        return self.margins[0].cells

    @cached_property
    def _wanted(self) -> list[Mask]:
        return [margin.counts.sizes > 0 for margin in self.margins]

    @cached_property
    def starts(self) -> Array:
        """Of each margin's columns. The numbers' start at the last."""
        return np.concatenate([[0], np.cumsum([wanted.sum() for wanted in self._wanted])])

    @cached_property
    def centres(self) -> Floats:
        return np.array(
            [n.target.value / (self.size if n.target.is_total else 1) for n in self.numbers]
        )

    @cached_property
    def fixed(self) -> Floats:
        """The part of each target that does not grow with the total."""
        totals = [n.target.is_total * n.target.value / n.spread for n in self.numbers]
        return np.append(np.zeros(self.starts[-1]), totals)

    @cached_property
    def _shares(self) -> Floats:
        of_levels = (m.counts.sizes[m.counts.sizes > 0] for m in self.margins)
        return np.concatenate([*of_levels, np.zeros(len(self.numbers))])

    def targets(self, total: float) -> Floats:
        return total * self._shares + self.fixed * (1 - total / self.size)

    def scales(self, total: float) -> Floats:
        """What each gap is relative to."""
        return total * np.where(self._shares > 0, self._shares, 1.0)

    @cached_property
    def matrix(self) -> ModelMatrix:
        return self.rows([m.entries for m in self.margins], [n.values for n in self.numbers])

    def rows(self, entries: Sequence[Array], numbers: Sequence[Floats]) -> ModelMatrix:
        """For any cells, given their entry of each margin and their value of each number."""
        columns: list[Array | int] = []
        values: list[Floats | float] = []
        for own, wanted, start in zip(entries, self._wanted, self.starts, strict=False):
            level = own if wanted.all() else np.append(wanted.cumsum() - 1, -1)[own]
            if level.min() >= 0:
                columns.append(level + start)
                values.append(1.0)
                continue
            for at in range(wanted.sum()):
                columns.append(start + at)
                values.append(np.where(level < 0, self._shares[start + at], level == at))
        for at, (number, own) in enumerate(zip(self.numbers, numbers, strict=True)):
            columns.append(self.starts[-1] + at)
            values.append(np.nan_to_num((own - self.centres[at]) / number.spread, copy=False))
        shape = len(columns), len(entries[0])
        has_values = any(isinstance(each, np.ndarray) for each in values)
        return ModelMatrix(
            _stacked(columns, shape, np.uint32),
            len(self._shares),
            _stacked(values, shape, float) if has_values else None,
        )

    def name(self, column: int) -> str:
        if column >= self.starts[-1]:
            number = self.numbers[column - self.starts[-1]]
            kind = "total" if number.target.is_total else "mean"
            return f"the {kind} of {number.name!r}{number.where}"
        at = int(np.searchsorted(self.starts, column, side="right")) - 1
        margin = self.margins[at]
        if not margin.counts.variables:
            return "the total"
        entry = np.flatnonzero(self._wanted[at])[column - self.starts[at]]
        rows = pluralise(margin.rows[margin.entries == entry].sum())
        label = level_of(margin.counts.variables, entry)
        return f"{label!r} of {margin.name!r}{margin.where} ({rows})"

    def in_own_units(self, column: int, amount: float, total: float) -> float:
        """A column's weighted total, as the user would state it."""
        if (at := column - self.starts[-1]) < 0:
            return amount
        mean = self.centres[at] + self.numbers[at].spread * amount / total
        return float(mean * total if self.numbers[at].target.is_total else mean)

    def require_reach(self) -> None:
        """Positive weights keep a mean inside the range of the values."""
        for number, centre in zip(self.numbers, self.centres, strict=True):
            low, high = np.nanmin(number.values), np.nanmax(number.values)
            if not (low < centre < high or np.isclose([low, high], centre, 1e-9, 0).all()):
                raise ConvergenceError(
                    f"The target of {number.name!r}{number.where} is a mean of {centre:,.6g}, out "
                    f"of the sample's reach: its values run from {low:,.6g} to {high:,.6g}. Check "
                    "its units."
                )


def _stacked(rows: Sequence[Any], shape: tuple[int, int], dtype: type) -> Array:
    out: Array = np.empty(shape, dtype)
    for at, row in enumerate(rows):
        out[at] = row
    return out
