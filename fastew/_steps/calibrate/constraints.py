"""What a calibration must meet, as a row of numbers for each cell and a target for each column."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.arrays import stacked_product
from fastew._kernels.packed import Number, PackedMatrix
from fastew._kernels.packs import LARGEST_PACK, LARGEST_SUMMED_PACK, Margin
from fastew._kernels.partition import Partition, Selection, sum_by
from fastew._kernels.sparse import diagonal
from fastew._kernels.system import LowRank
from fastew._kernels.tiles import compact, whole
from fastew._models.imputation import Imputer, Predictors, level_responses, number_responses
from fastew._steps.calibrate.groups import Answers, Group, MarginColumns, NumberColumn, by_name
from fastew._steps.calibrate.stand_ins import StandIn, patterns


@dataclass(frozen=True, eq=False)
class Constraints:
    """In each group: a column for each level of each margin, each number, and the stand-ins.

    A number is in units of its spread, about its target. Under missing="keep", a row that skipped a
    margin counts as the target's own shares, so the target holds among the other rows. The rows of
    the problem are X = `matrix` × a sharing matrix E. Whatever has an entry for each column comes
    as groups × columns.

    Attributes:
        groups: The group of each cell. One without weight may be in any.
        records: The number of records in each cell, or 0 if it has no weight.
        size: About what each group's weights will sum to.
        answers: What to impute from, or None for missing="keep".
        moves: What reconciling added to each target, as a share of the total.
    """

    groups: Partition
    records: Array
    margins: Sequence[MarginColumns]
    numbers: Sequence[NumberColumn]
    size: Floats
    answers: Answers | None = None
    moves: Floats | None = None
    has_households: bool = False

    @classmethod
    def of(
        cls,
        each: Sequence[Group],
        groups: Partition,
        records: Array,
        size: Floats,
        *,
        impute: bool = False,
    ) -> "Constraints":
        margins = by_name([group.margins for group in each])
        numbers = by_name([group.numbers for group in each])
        return cls(
            groups,
            records,
            [MarginColumns.of(own, groups, compact(records)) for own in margins],
            [NumberColumn.of(own, groups.rows) for own in numbers],
            size,
            Answers.of(each, groups.rows) if impute else None,
        )

    def picked(self, chosen: Selection) -> "Constraints":
        """Those of some groups, or of copies of them."""
        return Constraints(
            chosen.partition,
            chosen.of_rows(self.records),
            [each.picked(chosen) for each in self.margins],
            [each.picked(chosen) for each in self.numbers],
            self.size[chosen.classes],
            self.answers and self.answers.picked(chosen),
            None if self.moves is None else self.moves[chosen.classes],
            self.has_households,
        )

    @cached_property
    def starts(self) -> Array:
        """Of each margin's columns. The numbers' start at the last."""
        return np.cumsum([0, *(each.levels for each in self.margins)])

    def levels(self, margin: int) -> slice:
        return slice(*self.starts[margin : margin + 2].tolist())

    @property
    def of_numbers(self) -> slice:
        return slice(int(self.starts[-1]), int(self.starts[-1]) + len(self.numbers))

    @cached_property
    def places(self) -> list[slice]:
        """Of each stand-in's own columns."""
        ends = self.of_numbers.stop + np.cumsum([0, *(x.own_columns for x in self.stand_ins)])
        return list(map(slice, ends, ends[1:]))

    @property
    def columns(self) -> int:
        return int(self.places[-1].stop) if self.places else self.of_numbers.stop

    @cached_property
    def stand_ins(self) -> list[StandIn]:
        found = [each for at in range(len(self.margins)) for each in self._stand_ins(at)]
        for at, number in enumerate(self.numbers if self.answers else ()):
            if number.has_blanks:
                skipped, column = np.isnan(number.values), self.of_numbers.start + at
                centred = number.values - self.groups.times(self.centres[:, at])
                responses = number_responses(whole(centred / self.groups.times(number.spreads)))
                imputer = Imputer(self._predictors, [number.example.name], responses, ~skipped)
                found.append(StandIn.imputed(skipped, slice(column, column + 1), imputer))
        return found

    def _stand_ins(self, at: int) -> Iterator[StandIn]:
        margin, columns = self.margins[at], self.levels(at)
        is_share = margin.basis == "share"
        if margin.entries.min() >= 0 and not is_share.any():
            return
        sizes = np.abs(margin.sizes)[:, np.newaxis]
        totals = sizes.sum(axis=2, keepdims=True)
        shares = sizes / np.where(totals > 0, totals, 1.0)
        skipped = margin.entries < 0
        if self.answers:
            responses = level_responses(self._codes(margin), margin.levels)
            own = {name: self.answers.codes[name] for name in margin.example.counts.names}
            for lacking, cells in patterns(own, skipped):
                imputer = Imputer(self._predictors, lacking, responses, ~skipped)
                yield StandIn.imputed(cells, columns, imputer, margin.amounts)
        elif not is_share.all():
            yield StandIn(skipped, columns, shares * ~is_share[:, None, None], margin.amounts)
        if is_share.any():  # of a total that is free: each row is less the shares, and the target 0
            cells = ~skipped | bool(self.answers)
            yield StandIn(cells, columns, -shares * is_share[:, None, None], margin.amounts)

    @cached_property
    def _predictors(self) -> Predictors:
        """A model's predictions are no answers, and move with the weights."""
        assert self.answers
        pairs = ((each.example, each.values) for each in self.numbers)
        numbers = {own.name: values for own, values in pairs if own.needs == (own.name,)}
        return Predictors(self.answers.predictors, numbers, self.records, self.groups)

    @property
    def imputes(self) -> bool:
        return any(each.imputer for each in self.stand_ins)

    def under(self, weights: Floats) -> "Constraints":
        """With the imputations fitted under these incoming weights."""
        stand_ins = [each.under(weights) for each in self.stand_ins]
        pairs = zip(stand_ins, self.places, strict=True)
        patches = [each.patch(place.start, self.columns) for each, place in pairs if each.imputer]
        found = copy.copy(self)
        vars(found).update(matrix=self.matrix.patched(patches), stand_ins=stand_ins)
        return found

    @cached_property
    def centres(self) -> Floats:
        """Each number's target as a mean, as groups × numbers."""
        means = [each.targets / np.where(each.is_total, self.size, 1) for each in self.numbers]
        return np.reshape(means, (len(means), len(self.size))).T

    def _by_column(self, of_margins: Iterable[Any], of_numbers: Iterable[Any] = ()) -> Floats:
        """From groups × levels for each margin, and an entry by group for each number."""
        found = np.zeros((self.groups.width, self.columns))
        for at, own in enumerate(of_margins):
            found[:, self.levels(at)] = own * self.margins[at].has_level
        for column, own in enumerate(of_numbers, self.of_numbers.start):
            found[:, column] = own
        return found

    @property
    def is_plain_level(self) -> Mask:
        """Which columns are levels in which each row counts as one, in every group."""
        found = np.zeros((self.groups.width, self.columns), bool)
        for at, margin in enumerate(self.margins):
            found[:, self.levels(at)] = margin.amounts is None
        return found

    def _sizes_on(self, basis: str) -> Iterator[Floats]:
        return (m.sizes * ((m.basis == basis) / m.units)[:, np.newaxis] for m in self.margins)

    @cached_property
    def _fixed(self) -> Floats:
        totals = (each.is_total * each.targets / each.spreads for each in self.numbers)
        return self._by_column(self._sizes_on("total"), totals)

    @cached_property
    def growth(self) -> Floats:
        """The slope of each target in the weights' total."""
        shares, numbers = self._by_column(self._sizes_on("person")), self.of_numbers
        # A stated total, less its centre's.
        shares[:, numbers] = -self._fixed[:, numbers] / self.size[:, np.newaxis]
        return shares if self.moves is None else shares + self.moves

    @property
    def has_fixed_targets(self) -> bool:
        return bool(self._fixed.any())

    def targets(self, totals: Floats) -> Floats:
        return self._fixed + totals[:, np.newaxis] * self.growth

    @cached_property
    def scales(self) -> Floats:
        """What each gap is relative to, as a share: its target, or about the size of its column."""

        def of_margin(margin: MarginColumns) -> Floats:
            if margin.amounts is None:
                return margin.sizes
            groups, width = self.groups, margin.levels + 1
            places = groups.classes.astype(np.int64) * width + margin.entries + 1
            sums = sum_by(places, self.records * np.abs(margin.amounts), groups.width * width)
            return sums.reshape(-1, width)[:, 1:] / groups.totals(self.records)[:, np.newaxis]

        shares = self._by_column(map(of_margin, self.margins))
        return np.where(shares > 0, shares, 1.0)

    @cached_property
    def matrix(self) -> PackedMatrix:
        """It lacks the imputed answers until it is put `under` some weights."""
        pairs = zip(self.stand_ins, self.places, strict=True)
        constant = [each.margin(at.start, self.columns) for each, at in pairs if not each.imputer]
        margins = [*self._margins(), *constant]
        largest = LARGEST_SUMMED_PACK if self.has_households else LARGEST_PACK
        return PackedMatrix(margins, self.columns, self.groups, self._numbers, largest)

    def _margins(self) -> Iterator[Margin]:
        for at, margin in enumerate(self.margins):
            columns, codes = np.arange(*self.starts[at : at + 2]), self._codes(margin)
            if codes.min() < 0:
                yield Margin(codes, np.append(self.columns, columns), -1, margin.amounts)
            else:
                yield Margin(codes, columns, 0, margin.amounts)

    def _codes(self, margin: MarginColumns) -> Array:
        """Each cell's column among those of a margin, or -1."""
        if (has_margin := margin.has_level[:, 0]).all():
            return margin.entries
        return np.where(has_margin[self.groups.classes], margin.entries, -1)

    @cached_property
    def _numbers(self) -> list[Number]:
        """A blank is at the centre, where a stand-in will serve, or else adds nothing."""
        found = []
        for at, (number, centre) in enumerate(zip(self.numbers, self.centres.T, strict=True)):
            values = number.values
            if number.has_blanks:
                filler = self.groups.times(centre * (~number.is_total | bool(self.answers)))
                values = whole(np.where(np.isnan(values), filler, values))
            found.append(Number(values, self.of_numbers.start + at, centre, number.spreads))
        return found

    @cached_property
    def squared(self) -> PackedMatrix:
        """The answers that were given, with each entry squared."""
        if not (self.numbers or self.imputes or any(m.amounts is not None for m in self.margins)):
            return self.matrix
        margins = [
            m if m.values is None else m._replace(values=m.values**2) for m in self._margins()
        ]
        zeros, ones = np.zeros(len(self.size)), np.ones(len(self.size))
        numbers = [
            Number(whole(each.standard(self.groups) ** 2), each.column, zeros, ones)
            for each in self._numbers
        ]
        return PackedMatrix(margins, self.columns, self.groups, numbers)

    @property
    def _shared(self) -> list[tuple[StandIn, slice]]:
        """The stand-ins that have columns of their own, and those."""
        return [
            pair for pair in zip(self.stand_ins, self.places, strict=True) if pair[0].own_columns
        ]

    def for_skipped(self, multipliers: Floats) -> Floats:
        """E λ."""
        found = multipliers.copy()
        for each, place in self._shared:
            found[:, place] = np.einsum("gpl,gl->gp", each.table, found[:, each.columns])
        return found

    def shared_out(self, totals: Floats) -> Floats:
        """Eᵀ t, which overwrites t. That may have a third axis."""
        table = totals if totals.ndim == 3 else totals[..., np.newaxis]
        for each, place in self._shared:
            table[:, each.columns] += stacked_product(
                each.table.transpose(0, 2, 1), table[:, place]
            )
            table[:, place] = 0.0
        return totals

    def shared_out_gram(self, gram: Any) -> tuple[Any, list[LowRank]]:
        """Eᵀ H E. A sparse one comes as its part without stand-ins, and each group's update."""
        if not self._shared:
            return gram, []
        if isinstance(gram, np.ndarray):
            return self.shared_out(self.shared_out(gram).transpose(0, 2, 1)), []
        first, updates = self.of_numbers.stop, []
        count = self.columns - first
        for group in range(self.groups.width):
            own = slice(group * self.columns, (group + 1) * self.columns)
            crossed = gram[own.start + first : own.stop][:, own].toarray()
            size = np.sqrt(np.abs(crossed).max()) or 1.0  # which puts both halves on one scale
            tables = np.zeros(crossed.shape)
            for each, place in self._shared:
                tables[place.start - first : place.stop - first, each.columns] = each.table[group]
            identity = np.eye(count)
            middle = np.block([[crossed[:, first:] / size**2, identity], [identity, 0 * identity]])
            crossed[:, first:] = 0.0
            updates.append(LowRank(np.vstack([tables * size, crossed / size]).T.copy(), middle))
        kept = diagonal(np.tile(np.arange(self.columns) < first, self.groups.width) * 1.0)
        return kept @ gram @ kept, updates

    @property
    def sharing(self) -> Any:
        """E, as a sparse matrix over all groups' columns."""
        from scipy import sparse

        count, first = self.groups.width, self.of_numbers.stop
        found = diagonal(np.tile(np.arange(self.columns) < first, count) * 1.0)
        for each, place in self._shared:
            group, own, level = each.table.nonzero()
            start = group * self.columns
            places = start + place.start + own, start + each.columns.start + level
            found = found + sparse.csr_array((each.table[group, own, level], places), found.shape)
        return found

    @cached_property
    def counts_persons(self) -> Mask:
        """Which columns are levels whose exact targets count some persons."""
        kinds = ((m.sizes > 0) & (m.example.table is None) for m in self.margins)
        return (self._by_column(kinds) > 0) & ~self.is_soft

    @cached_property
    def weakness(self) -> Floats:
        """One over each column's strength, which is 0 for an exact target."""
        margins, numbers = (
            (1 / each.example.strength for each in own) for own in (self.margins, self.numbers)
        )
        return self._by_column(margins, numbers)

    @cached_property
    def is_soft(self) -> Mask:
        return self.weakness > 0

    @cached_property
    def has_only_classes(self) -> bool:
        """Whether each margin puts every person in one level, as sweeps need."""
        return not (self.stand_ins or any(margin.example.table for margin in self.margins))
