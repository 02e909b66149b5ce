"""What a calibration must meet, as a row of numbers for each cell and a target for each column."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.errors import ConvergenceError, InputError, pluralise
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import level_of
from fastew._kernels.arrays import stable_dot
from fastew._kernels.packed import Margin, PackedMatrix
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber
from fastew._targets.targets import ROUNDED_COUNTS, rounding_unit

_MOST_SKIPPABLE_LEVELS = 5_000  # skipped answers tie every two levels of their margin together
_MOST_ROUNDING = 0.0075  # of the total, which allows for tables in whole percentages


@dataclass(frozen=True, eq=False)
class Constraints:
    """A column for each level of each margin, one for each number, and then the skipped answers'.

    A number is in units of its spread, about its target. A row that skipped a margin counts as the
    target's own shares, so the target holds among the other rows. To keep the matrix sparse, such
    rows have a column of their own, which has no target and is shared out among the levels.
    """

    margins: Sequence[MatchedMargin]
    numbers: Sequence[MatchedNumber] = ()
    size: float = 1.0  # about what the weights will sum to
    stated_totals: Sequence[float] = ()  # of each margin, as the user gave it
    moves: Floats | None = None  # what reconciling added to each target, as a share of the total

    @property
    def cells(self) -> Array:
        return self.margins[0].cells

    @cached_property
    def _wanted(self) -> list[Mask]:
        return [margin.counts.sizes > 0 for margin in self.margins]

    @cached_property
    def starts(self) -> Array:
        """Of each margin's columns. The numbers' start at the last."""
        return np.cumsum([0, *map(np.count_nonzero, self._wanted)])

    @cached_property
    def skipped(self) -> dict[int, int]:
        """For each margin that some rows skipped, by its position, the column of those rows."""
        found = [at for at, margin in enumerate(self.margins) if margin.entries.min() < 0]
        for margin in (self.margins[at] for at in found):
            if len(margin.counts.sizes) > _MOST_SKIPPABLE_LEVELS:
                raise InputError(
                    f"{margin.name!r} has {len(margin.counts.sizes):,} levels, over the limit of "
                    f"{_MOST_SKIPPABLE_LEVELS:,} for a margin that some rows skipped. Fill it in, "
                    "or use missing='drop'."
                )
        first = int(self.starts[-1]) + len(self.numbers)
        return {at: first + count for count, at in enumerate(found)}

    @cached_property
    def centres(self) -> Floats:
        return np.array(
            [n.target.value / (self.size if n.target.is_total else 1) for n in self.numbers]
        )

    @cached_property
    def fixed(self) -> Floats:
        """The part of each target that does not grow with the total."""
        totals = [n.target.is_total * n.target.value / n.spread for n in self.numbers]
        return np.concatenate([np.zeros(self.starts[-1]), totals, np.zeros(len(self.skipped))])

    @cached_property
    def _shares(self) -> Floats:
        of_levels = (m.counts.sizes[own] for m, own in zip(self.margins, self._wanted, strict=True))
        return np.concatenate([*of_levels, np.zeros(len(self.numbers) + len(self.skipped))])

    def targets(self, total: float) -> Floats:
        shares = self._shares if self.moves is None else self._shares + self.moves
        return total * shares + self.fixed * (1 - total / self.size)

    def scales(self, total: float) -> Floats:
        """What each gap is relative to."""
        return total * np.where(self._shares > 0, self._shares, 1.0)

    @property
    def rounding(self) -> Floats:
        """How far the rounding of published tables could have moved each target, as a share."""
        units = [
            rounding_unit(margin.counts.sizes * total) / total
            for margin, total in zip(self.margins, self.stated_totals, strict=False)
        ]
        # Several rounded cells add up to each overlap, so allow for more than one's rounding.
        in_units = min(2 * max(units, default=0.0), _MOST_ROUNDING)
        return np.maximum(ROUNDED_COUNTS * self.scales(1.0), in_units)

    @cached_property
    def matrix(self) -> PackedMatrix:
        packed = []
        for at, (margin, wanted) in enumerate(zip(self.margins, self._wanted, strict=True)):
            columns, codes = np.arange(self.starts[at], self.starts[at + 1]), margin.entries
            if not wanted.all():
                codes = np.append(wanted.cumsum() - 1, -1)[codes]
            if at in self.skipped:
                packed.append(Margin(codes, np.append(self.skipped[at], columns), lowest=-1))
            else:
                packed.append(Margin(codes, columns))
        numbers = np.empty((len(self.numbers), len(self.cells)))
        for row, number, centre in zip(numbers, self.numbers, self.centres, strict=True):
            np.subtract(number.filled, centre, out=row)
            row /= number.spread
        return PackedMatrix(packed, numbers, int(self.starts[-1]), len(self._shares))

    def _levels(self, margin: int) -> slice:
        return slice(*self.starts[margin : margin + 2])

    @property
    def sharing(self) -> Any:
        """The sparse E that puts the shares in place of skipped answers, so X = matrix × E."""
        from scipy import sparse

        sharing = sparse.eye_array(len(self._shares), format="lil")
        for at, column in self.skipped.items():
            sharing[column, column] = 0.0
            sharing[[column], self._levels(at)] = self._shares[self._levels(at)]
        return sharing.tocsr()

    def for_skipped(self, multipliers: Floats) -> Floats:
        """E λ."""
        found = multipliers.copy()
        for at, column in self.skipped.items():
            found[column] = stable_dot(found[self._levels(at)], self._shares[self._levels(at)])
        return found

    def shared_out(self, totals: Floats) -> Floats:
        """Eᵀ t, for a vector or for each column of a table."""
        found = totals.copy()
        for at, column in self.skipped.items():
            levels = self._levels(at)
            found[levels] += np.multiply.outer(self._shares[levels], found[column])
            found[column] = 0.0
        return found

    def shared_out_gram(self, gram: Any) -> Any:
        """Eᵀ H E."""
        if not self.skipped:
            return gram
        if isinstance(gram, np.ndarray):
            return self.shared_out(self.shared_out(gram).T)
        sharing = self.sharing
        return sharing.T @ gram @ sharing

    def names_among(self, columns: Mask) -> list[str]:
        """The margins and numbers that have any of these columns."""
        names = [m.name for at, m in enumerate(self.margins) if columns[self._levels(at)].any()]
        chosen = zip(self.numbers, columns[self.starts[-1] :], strict=False)
        return [name or "the total" for name in names] + [n.name for n, has in chosen if has]

    def name(self, column: int) -> str:
        if column >= self.starts[-1]:
            number = self.numbers[column - self.starts[-1]]
            kind = "total" if number.target.is_total else "mean"
            return f"the {kind} of {number.name!r}{number.where}"
        at = int(np.searchsorted(self.starts, column, side="right")) - 1
        margin = self.margins[at]
        if not margin.counts.variables:
            return f"the total{margin.where}"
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
            low, high = number.range
            if not (low < centre < high or np.isclose([low, high], centre, 1e-9, 0).all()):
                raise ConvergenceError(
                    f"The target of {number.name!r}{number.where} is a mean of {centre:,.6g}, out "
                    f"of the sample's reach: its values run from {low:,.6g} to {high:,.6g}. Check "
                    "its units."
                )
