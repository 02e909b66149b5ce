"""Several statistics as one, on rows that they all share, so that they have covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fastew._base.errors import FastewError
from fastew._base.typing import Array, Floats
from fastew._design.stages import Stage
from fastew._influence.domain_sample import DomainSample, Units
from fastew._influence.fine_rows import FineRows
from fastew._influence.rows import RecordRows, Records, Rows
from fastew._influence.statistic import Replicate, Scores, Statistic
from fastew._influence.support import Support
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._kernels.stacks import sums_by
from fastew._kernels.tiles import as_array


class _Member(NamedTuple):
    """One of the statistics, as seen from the shared rows, each of which is a slot.

    Attributes:
        statistic: On its own rows.
        slot: Its own slot for each shared row.
        own_table: From the totals of the shared rows to those of its own table.
    """

    statistic: Statistic
    slot: Array
    own_table: Callable[[Floats], Floats]


def stacked(statistics: Sequence[Statistic], records: Records | None) -> Statistic:
    """The estimates of one statistic after those of another. They share the records, if at hand."""
    if len(statistics) == 1:
        return statistics[0]
    assert not any(each.model or each.inner for each in statistics)
    return _on_records(statistics, records) if records else _on_cells(statistics)


def _on_records(statistics: Sequence[Statistic], records: Records) -> Statistic:
    """Each record adds its score in each statistic to that one's totals."""
    count = len(records.source)
    each_rows = [each.rows.as_records() for each in statistics]
    members = [
        _Member(each, own.slot, partial(_of_weights, own))
        for each, own in zip(statistics, each_rows, strict=True)
    ]
    rows = RecordRows(records, np.arange(count, dtype=np.uint32), [], are_slots=True)

    def by_record(at: int, direct: Floats) -> Floats:
        return as_array(each_rows[at].linear(direct), count)[np.newaxis]

    if not all(each.scores for each in statistics):
        return replace(_together(members, rows), direct=partial(_direct, statistics, by_record))
    each_scores = list(map(_plain_scores, statistics))
    totals = []
    for at, scores in enumerate(each_scores):
        placed = each_rows[at].of_slots(scores.totals)
        totals.append(replace(placed, values=by_record(at, scores.coefficients) * placed.nonzeros))
    gradient = _block_diagonal([scores.gradient for scores in each_scores])
    scores = Scores(np.ones((1, count)), reduce(ModelMatrix.beside, totals), gradient)
    return replace(_together(members, rows), scores=scores)


def _of_weights(rows: RecordRows, totals: Floats) -> Floats:
    return rows.table_under(totals[0])


def _of_cells(places: list[int], slot: Array, slots: int, totals: Floats) -> Floats:
    return sums_by(totals[places], slot, slots)


def _direct(
    statistics: Sequence[Statistic], shared: Callable[[int, Floats], Floats], which: int
) -> Floats:
    """One estimate's slopes, which `shared` takes from its statistic's table to the shared rows."""
    starts = np.cumsum([0, *(len(each.estimates) for each in statistics)])
    at = int(np.searchsorted(starts, which, "right")) - 1
    own = statistics[at].direct or _plain_scores(statistics[at]).direct
    return shared(at, own(which - starts[at]))


def _on_cells(statistics: Sequence[Statistic]) -> Statistic:
    """One scan gives cells by all their keys, with the sums of all their values."""
    each_rows = [each.rows for each in statistics if isinstance(each.rows, FineRows)]
    first = each_rows[0]
    shared = first.split_by(
        [key for own in each_rows for key in own.cells.variables],
        [value for own in each_rows for value in own.cells.values],
    )
    cells = shared.cells
    rows = FineRows(first.chain, cells, np.arange(len(cells)), shared.unit, None)
    members = []
    places = []
    for each, own in zip(statistics, each_rows, strict=True):
        slot = own.slot[cells.within(own.cells)]
        places.append(place := [0, *map(cells.row_of, own.cells.values)])
        members.append(_Member(each, slot, partial(_of_cells, place, slot, own.slots)))

    def by_cell(at: int, direct: Floats) -> Floats:
        found = np.zeros((1 + len(cells.values), len(cells)))
        found[places[at]] = direct[:, members[at].slot]
        return found

    return replace(_together(members, rows), direct=partial(_direct, statistics, by_cell))


def _together(members: Sequence[_Member], rows: Rows) -> Statistic:
    """All but the influences."""

    def as_own(member: _Member, again: Replicate) -> Replicate:
        return again._replace(totals=member.own_table(again.totals))

    def recompute(again: Replicate) -> Floats:
        return np.concatenate([each.statistic.recompute(as_own(each, again)) for each in members])

    def recompute_batch(batch: Sequence[Replicate]) -> list[Floats | FastewError]:
        found = [each.statistic.recomputed([as_own(each, x) for x in batch]) for each in members]
        return [
            next((x for x in parts if isinstance(x, FastewError)), None) or np.hstack(parts)
            for parts in zip(*found, strict=True)
        ]

    return Statistic(
        rows,
        np.concatenate([each.statistic.estimates for each in members]),
        recompute,
        support=_StackedSupport(members),
        recompute_batch=recompute_batch,
    )


def _plain_scores(statistic: Statistic) -> Scores:
    """Its scores, with any transform taken into their gradient."""
    scores = statistic.scores
    assert scores and not scores.entries
    if (transform := statistic.transform) is None:
        return scores
    count = len(transform)
    columns = np.arange(count, dtype=np.uint32).repeat(count).reshape(count, count)
    return replace(scores, gradient=ModelMatrix(columns, count, transform.T.copy()))


def _block_diagonal(blocks: Sequence[ModelMatrix]) -> ModelMatrix:
    """The rows of each block, in columns of its own."""
    terms = max(block.terms for block in blocks)
    *starts, width = np.cumsum([0, *(block.width for block in blocks)]).tolist()
    columns = []
    values = []
    for block, start in zip(blocks, starts, strict=True):
        spare = (0, terms - block.terms), (0, 0)
        placed = np.where(block.columns < block.width, block.columns + start, width)
        columns.append(np.pad(placed, spare, constant_values=width))
        values.append(np.pad(block.nonzeros, spare))
    return ModelMatrix(np.hstack(columns).astype(np.uint32), width, np.hstack(values))


@dataclass(frozen=True, eq=False)
class _StackedSupport(Support):
    """Each estimate has the support that it had in its own statistic."""

    members: Sequence[_Member]

    @property
    def _supports(self) -> list[Support]:
        return [each.statistic.support for each in self.members if each.statistic.support]

    @property
    def samples(self) -> Sequence[DomainSample]:
        return [sample for each in self._supports for sample in each.samples]

    @property
    def may_be_skewed(self) -> bool:
        return any(each.may_be_skewed for each in self._supports)

    def _split(self, by_domain: Array) -> "zip[tuple[Support, Array]]":
        counts = [sum(len(sample.ess) for sample in each.samples) for each in self._supports]
        return zip(self._supports, np.split(by_domain, np.cumsum(counts)[:-1]), strict=True)

    def of_domains(self, by_domain: Array) -> Array:
        return np.concatenate([each.of_domains(own) for each, own in self._split(by_domain)])

    def of_base(self, by_domain: Array) -> Array:
        return np.concatenate([each.of_base(own) for each, own in self._split(by_domain)])

    def units(self, stage: Stage) -> Units:
        return Units(*np.hstack([each.units(stage) for each in self._supports]))

    def freedom(self, stage: Stage) -> Floats:
        return np.concatenate([each.freedom(stage) for each in self._supports])

    def skewness(self, stage: Stage) -> Floats:
        return np.concatenate([each.skewness(stage) for each in self._supports])

    def sizes(self, by_slot: Floats) -> Floats:
        return np.concatenate(
            [
                support.sizes(sum_by(slot, by_slot, statistic.rows.slots))
                for support, (statistic, slot, _) in zip(self._supports, self.members, strict=True)
            ]
        )
