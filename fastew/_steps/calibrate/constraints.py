"""What a calibration must meet, as a row of numbers for each cell and a target for each column."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastew._base.errors import ConvergenceError, InputError, pluralise
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import sum_by
from fastew._columns.categorical import CellVariable, level_of
from fastew._kernels.arrays import stable_product
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import Margin, PackedMatrix
from fastew._models.imputation import (
    Imputer,
    Predictor,
    level_responses,
    number_responses,
    predictors_of,
)
from fastew._steps.calibrate.stand_ins import StandIn, patterns
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber
from fastew._targets.targets import ROUNDED_COUNTS, rounding_unit

_MOST_SKIPPABLE_LEVELS = 5_000  # skipped answers tie every two levels of their margin together
_MOST_ROUNDING = 0.0075  # of the total, which allows for tables in whole percentages


@dataclass(frozen=True, eq=False)
class Constraints:
    """A column for each level of each margin, one for each number, and then the stand-ins'.

    The first margin counts persons. A number is in units of its spread, about its target. Under
    missing="keep", a row that skipped a margin counts as the target's own shares, so the target
    holds among the other rows. The rows of the problem are X = `matrix` × `sharing`.
    """

    margins: Sequence[MatchedMargin]
    numbers: Sequence[MatchedNumber] = ()
    size: float = 1.0  # about what the weights will sum to
    stated_totals: Sequence[float] = ()  # of each margin, as the user gave it
    moves: Floats | None = None  # what reconciling added to each target, as a share of the total
    answers: Mapping[str, CellVariable] | None = None  # to impute from, or None for missing="keep"

    @property
    def cells(self) -> Array:
        return self.margins[0].cells

    @cached_property
    def wanted(self) -> list[Mask]:
        """Which entries of each margin have a column."""
        return [(m.counts.sizes > 0) | m.is_of_number | m.is_soft for m in self.margins]

    @cached_property
    def starts(self) -> Array:
        """Of each margin's columns. The numbers' start at the last."""
        return np.cumsum([0, *map(np.count_nonzero, self.wanted)])

    @property
    def targeted(self) -> int:
        """The number of columns that have a target."""
        return int(self.starts[-1]) + len(self.numbers)

    @cached_property
    def width(self) -> int:
        return self.targeted + sum(len(each.table) for each in self.stand_ins)

    @cached_property
    def units(self) -> list[float]:
        """What each margin's amounts are divided by, so that its columns have the usual size."""
        return [
            float(np.sqrt(np.average(np.square(m.amounts), weights=m.rows))) or 1.0
            if m.is_of_number and m.amounts is not None
            else 1.0
            for m in self.margins
        ]

    def amounts(self, at: int) -> Floats | None:
        amounts = self.margins[at].amounts
        return amounts if amounts is None or self.units[at] == 1 else amounts / self.units[at]

    @cached_property
    def stand_ins(self) -> list[StandIn]:
        found = []
        for at, margin in enumerate(self.margins):
            is_share = margin.table is not None and margin.table.basis == "share"
            if margin.entries.min() >= 0 and not is_share:
                continue
            if len(margin.counts.sizes) > _MOST_SKIPPABLE_LEVELS:
                raise InputError(
                    f"{margin.name!r} has {len(margin.counts.sizes):,} levels, over the limit of "
                    f"{_MOST_SKIPPABLE_LEVELS:,} for a margin that some rows skipped. Fill it in, "
                    "or use missing='drop'."
                )
            shares, skipped = margin.stand_in_shares[self.wanted[at]], margin.entries < 0
            columns, amounts = self.levels(at), self.amounts(at)
            if self.answers is not None:
                responses = level_responses(self._codes(at), len(shares))
                own = {name: self.answers[name] for name in margin.counts.names}
                for lacking, cells in patterns(own, skipped):
                    imputer = Imputer(self._predictors, lacking, responses, ~skipped)
                    found.append(StandIn.imputed(cells, columns, imputer, amounts))
            elif not is_share:
                found.append(StandIn.constant(skipped, columns, shares, amounts))
            if is_share:  # of a total that is free: each row is less the shares, and the target 0
                cells = ~skipped | (self.answers is not None)
                found.append(StandIn.constant(cells, columns, -shares, amounts))
        for at, number in enumerate(self.numbers if self.answers is not None else ()):
            if not number.answered.all():
                responses, column = number_responses(self._standard[at]), self.starts[-1] + at
                imputer = Imputer(self._predictors, [number.name], responses, number.answered)
                found.append(StandIn.imputed(~number.answered, slice(column, column + 1), imputer))
        return found

    @cached_property
    def _predictors(self) -> dict[str, Predictor]:
        """A model's predictions are no answers, and move with the weights."""
        numbers = {each.name: each.values for each in self.numbers if each.needs == (each.name,)}
        return predictors_of(self.answers or {}, numbers, self.margins[0].rows)

    @property
    def imputes(self) -> bool:
        return any(each.imputer for each in self.stand_ins)

    def under(self, weights: Floats) -> "Constraints":
        """With the imputations fitted under these incoming weights, and the same matrix."""
        found = copy.copy(self)
        vars(found).update(matrix=self.matrix, stand_ins=[s.under(weights) for s in self.stand_ins])
        return found

    @cached_property
    def places(self) -> list[slice]:
        """Of each stand-in's own columns."""
        ends = self.targeted + np.cumsum([0, *(len(each.table) for each in self.stand_ins)])
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def centres(self) -> Floats:
        return np.array(
            [n.target.value / (self.size if n.target.is_total else 1) for n in self.numbers]
        )

    def _by_column(self, of_margins: Iterable[Floats], of_numbers: ArrayLike = 0.0) -> Floats:
        """From a value for each entry of each margin, and one for each number."""
        found = np.zeros(self.width)
        of_levels = (each[own] for each, own in zip(of_margins, self.wanted, strict=True))
        found[: self.starts[-1]] = np.concatenate(list(of_levels))
        found[self.starts[-1] : self.targeted] = of_numbers
        return found

    def _sizes_on(self, basis: str) -> Iterator[Floats]:
        for margin, unit in zip(self.margins, self.units, strict=True):
            own = margin.table.basis if margin.table else "person"
            yield margin.counts.sizes * (own == basis) / unit

    @cached_property
    def _fixed(self) -> Floats:
        totals = [n.target.is_total * n.target.value / n.spread for n in self.numbers]
        return self._by_column(self._sizes_on("total"), totals)

    @cached_property
    def growth(self) -> Floats:
        """The slope of each target in the weights' total."""
        shares = self._by_column(self._sizes_on("person"))
        numbers = slice(self.starts[-1], self.targeted)
        shares[numbers] = -self._fixed[numbers] / self.size  # a stated total, less its centre's
        return shares if self.moves is None else shares + self.moves

    @property
    def has_fixed_targets(self) -> bool:
        return bool(self._fixed.any())

    def targets(self, total: float) -> Floats:
        return self._fixed + total * self.growth

    @cached_property
    def _scales(self) -> Floats:
        def of_margin(at: int, margin: MatchedMargin) -> Floats:
            if (amounts := self.amounts(at)) is None:
                return margin.counts.sizes
            sums = sum_by(
                margin.entries + 1, margin.rows * np.abs(amounts), len(self.wanted[at]) + 1
            )
            return sums[1:] / margin.rows.sum()

        shares = self._by_column(itertools.starmap(of_margin, enumerate(self.margins)))
        return np.where(shares > 0, shares, 1.0)

    def scales(self, total: float) -> Floats:
        """What each gap is relative to: its target, or else about the size of its column."""
        return total * self._scales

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
        for at in range(len(self.margins)):
            columns, codes = np.arange(self.starts[at], self.starts[at + 1]), self._codes(at)
            if codes.min() < 0:
                packed.append(Margin(codes, np.append(self.width, columns), -1, self.amounts(at)))
            else:
                packed.append(Margin(codes, columns, 0, self.amounts(at)))
        for each, place in zip(self.stand_ins, self.places, strict=True):
            packed += each.margins(place.start, self.width)
        return PackedMatrix(packed, self._standard, int(self.starts[-1]), self.width)

    def _codes(self, at: int) -> Array:
        """Each cell's column among those of a margin, or -1."""
        entries, wanted = self.margins[at].entries, self.wanted[at]
        return entries if wanted.all() else np.append(wanted.cumsum() - 1, -1)[entries]

    @cached_property
    def _standard(self) -> Floats:
        """The numbers' columns, with 0 where a stand-in will serve."""
        numbers = np.empty((len(self.numbers), len(self.cells)))
        for row, number, centre in zip(numbers, self.numbers, self.centres, strict=True):
            np.subtract(number.filled, centre, out=row)
            row /= number.spread
            if self.answers is not None:
                row *= number.answered
        return numbers

    def as_imputed(self) -> tuple[list[MatchedMargin], list[MatchedNumber]]:
        """The margins and numbers as the targets see them, for the balance."""
        if not self.imputes:
            return list(self.margins), list(self.numbers)

        def totals(at: int, weights: Floats) -> Floats:
            sums, found = self.matrix.totals(weights), np.zeros(len(self.wanted[at]))
            for each, place in zip(self.stand_ins, self.places, strict=True):
                sums[place] *= each.imputer is not None
            found[self.wanted[at]] = self.units[at] * self.shared_out(sums)[self.levels(at)]
            return found

        def filled(at: int, number: MatchedNumber) -> MatchedNumber:
            column = 1.0 * (np.arange(self.width) == self.starts[-1] + at)
            values = self.centres[at] + number.spread * self.matrix.times(self.for_skipped(column))
            return replace(number, values=values)

        margins = [replace(m, expected=partial(totals, at)) for at, m in enumerate(self.margins)]
        return margins, list(itertools.starmap(filled, enumerate(self.numbers)))

    def levels(self, margin: int) -> slice:
        return slice(*self.starts[margin : margin + 2])

    @property
    def sharing(self) -> Any:
        """The sparse E that shares the stand-ins' columns out among the targets'."""
        from scipy import sparse

        has_target = np.arange(self.width) < self.targeted
        sharing = sparse.diags_array(has_target.astype(float), format="lil")
        for each, place in zip(self.stand_ins, self.places, strict=True):
            sharing[place, each.columns] = each.table
        return sharing.tocsr()

    def for_skipped(self, multipliers: Floats) -> Floats:
        """E λ."""
        found = multipliers.copy()
        for each, place in zip(self.stand_ins, self.places, strict=True):
            found[place] = stable_product(each.table, found[each.columns, np.newaxis])[:, 0]
        return found

    def shared_out(self, totals: Floats) -> Floats:
        """Eᵀ t, for a vector or for each column of a table."""
        found = totals.copy()
        for each, place in zip(self.stand_ins, self.places, strict=True):
            found[each.columns] += np.einsum("pl,p...->l...", each.table, found[place])
            found[place] = 0.0
        return found

    def shared_out_gram(self, gram: Any) -> Any:
        """Eᵀ H E."""
        if not self.stand_ins:
            return gram
        if isinstance(gram, np.ndarray):
            return self.shared_out(self.shared_out(gram).T)
        sharing = self.sharing
        return sharing.T @ gram @ sharing

    @cached_property
    def counts_persons(self) -> Mask:
        """Which columns are levels whose exact targets count persons."""
        kinds = (np.full(len(m.counts.sizes), m.table is None, float) for m in self.margins)
        return (self._by_column(kinds) > 0) & ~self.is_soft

    @cached_property
    def weakness(self) -> Floats:
        """One over each column's strength, which is 0 for an exact target."""
        of_margins = (np.full(len(m.counts.sizes), 1 / m.strength) for m in self.margins)
        return self._by_column(of_margins, [1 / number.strength for number in self.numbers])

    @cached_property
    def is_soft(self) -> Mask:
        return self.weakness > 0

    @cached_property
    def squared(self) -> ModelMatrix | None:
        """The matrix with each entry squared, or None if that is the same."""
        if not self.numbers and not any(margin.table for margin in self.margins):
            return None
        own = self.matrix.unpacked
        return ModelMatrix(own.columns, own.width, own.nonzeros**2)

    @property
    def has_only_classes(self) -> bool:
        """Whether each margin puts every person in one level, as sweeps need."""
        return not (self.stand_ins or any(margin.table for margin in self.margins))

    def names_among(self, columns: Mask) -> list[str]:
        """The margins and numbers that have any of these columns."""
        names = [m.name for at, m in enumerate(self.margins) if columns[self.levels(at)].any()]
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
        entry = np.flatnonzero(self.wanted[at])[column - self.starts[at]]
        rows = pluralise(margin.rows[margin.entries == entry].sum())
        label = level_of(margin.counts.variables, entry)
        return f"{label!r} of {margin.name!r}{margin.where} ({rows})"

    def in_own_units(self, column: int, amount: float, total: float) -> float:
        """A column's weighted total, as the user would state it."""
        if (at := column - self.starts[-1]) < 0:
            return amount * self.units[np.searchsorted(self.starts, column, side="right") - 1]
        mean = self.centres[at] + self.numbers[at].spread * amount / total
        return float(mean * total if self.numbers[at].target.is_total else mean)

    def require_reach(self) -> None:
        """Positive weights keep a mean inside the range of the values."""
        for number, centre in zip(self.numbers, self.centres, strict=True):
            low, high = number.range
            if number.strength == np.inf and not (
                low < centre < high or np.isclose([low, high], centre, 1e-9, 0).all()
            ):
                raise ConvergenceError(
                    f"The target of {number.name!r}{number.where} is a mean of {centre:,.6g}, out "
                    f"of the sample's reach: its values run from {low:,.6g} to {high:,.6g}. Check "
                    "its units."
                )
