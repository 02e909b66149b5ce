"""The areas as batches of the solver, in chunks of bounded size."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastew._areas.each import AreaMessages, EachArea
from fastew._areas.shared_cells import SharedCells
from fastew._areas.targets import AreaTargets
from fastew._areas.template import Template
from fastew._base.errors import FastewError, TooManyCells
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import GroupingKey
from fastew._kernels import methods
from fastew._kernels.tiles import as_array
from fastew._state import SurveyState
from fastew._steps.base import AppliedStep, Context
from fastew._steps.calibrate.applied import solved
from fastew._steps.calibrate.derivative import CalibrationDerivative, Origins
from fastew._steps.calibrate.failures import has_overlap, reconciled
from fastew._steps.calibrate.problem import CalibrationProblem, Weighting
from fastew._steps.chain import Chain
from fastew._targets.counts import CountTable
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber

_SET_UP = ("template", "cells", "targets", "_copies", "_kept")
_ROWS_PER_BATCH = 1000  # which take as much memory as its objects
_RECORDS_PER_WEIGHT = 10  # from which cells by base weight are few


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some areas, and the weighting that has a group for each."""

    areas: Array
    weighting: Weighting

    @cached_property
    def factors(self) -> Floats:
        """As areas × shared cells."""
        weighting = self.weighting
        return as_array(weighting.factors, weighting.groups.rows).reshape(len(self.areas), -1)

    @cached_property
    def derivative(self) -> CalibrationDerivative:
        return CalibrationDerivative(self.weighting, None, Origins())


class Batch:
    """Some areas that share a template. Of their solution it keeps little but the multipliers.

    Attributes:
        areas: Their positions among all areas, in order.
        multipliers: A row for each of them.
        moves: Likewise, what reconciling added to the targets.
        is_kept: Whether there is room to keep it set up between uses.
    """

    multipliers: Floats
    moves: Floats

    def __init__(self, each: EachArea, areas: Array) -> None:
        self._each = each
        self.areas = areas
        self.is_kept = True

    def __getstate__(self) -> dict[str, Any]:
        # Applied steps hold closures, so a copy in another process is set up again.
        return {name: value for name, value in vars(self).items() if name not in _SET_UP}

    def put_away(self) -> None:
        """After a use, forget what can be set up again, unless it `is_kept`."""
        for name in () if self.is_kept else _SET_UP:
            vars(self).pop(name, None)

    @cached_property
    def template(self) -> Template:
        return Template.of(self._each, self.areas)

    @cached_property
    def cells(self) -> SharedCells:
        return SharedCells(self.template, len(self.areas))

    @cached_property
    def targets(self) -> AreaTargets:
        return AreaTargets(self._each, self.template.problem, self.areas)

    @cached_property
    def _copies(self) -> CalibrationProblem:
        """As many as the last chunk had, for the next to reuse."""
        return self.cells.problem

    @cached_property
    def _kept(self) -> dict[bytes, Chunk]:
        """A few chunks. The others are set up again from their multipliers."""
        return {}

    @property
    def kept_rows(self) -> int:
        return sum(chunk.weighting.groups.rows for chunk in self._kept.values())

    def rows_of(self, areas: Array | int) -> Array:
        """Where some of its areas are among all of them."""
        return np.searchsorted(self.areas, areas)

    def solve(self, show: Callable[..., None]) -> Mask:
        """Returns which areas were met. `show` is told the number of the latest."""
        applied = self.template.applied
        assert applied.multipliers is not None
        self.multipliers = np.zeros((len(self.areas), applied.multipliers.shape[1]))
        self.moves = np.zeros(self.multipliers.shape)
        if len(self.areas) == 1:  # its template has done that, on cells that fit its bounds
            self._note(self.areas, applied.multipliers, applied.problem)
            return np.ones(1, bool)
        is_met = np.zeros(len(self.areas), bool)
        for areas in self._runs(self.areas[self.targets.is_sound]):
            rows = self.rows_of(areas)
            stated = self.targets.stated_totals(rows)
            weighting = reconciled(self._weighting(areas), None, stated)[0]
            self._note(areas, weighting.multipliers, weighting.problem)
            incoming = weighting.base * weighting.old
            is_met[rows] = weighting.is_met & has_overlap(weighting, [incoming])
            if is_met[rows].all() and methods.keeps_areas(self.kept_rows + weighting.groups.rows):
                weighting.settle()
                self._kept[areas.tobytes()] = Chunk(areas, weighting)
            show(areas[-1] + 1)
        return is_met

    def _note(self, areas: Array, multipliers: Floats, problem: CalibrationProblem) -> None:
        self.multipliers[self.rows_of(areas)] = multipliers
        if problem.constraints.moves is not None:
            self.moves[self.rows_of(areas)] = problem.constraints.moves

    def _runs(self, areas: Array, most: float = np.inf) -> Iterator[Array]:
        count = methods.areas_at_once(len(self.cells), self.multipliers.shape[1])
        count = int(max(min(count, most), 1))
        return (areas[at : at + count] for at in range(0, len(areas), count))

    def _problem(self, copies: CalibrationProblem, areas: Array) -> CalibrationProblem:
        rows = self.rows_of(areas)
        problem = self.targets.put_in(copies, rows)
        if not self.moves[rows].any():
            return problem
        return replace(problem, constraints=replace(problem.constraints, moves=self.moves[rows]))

    def _weighting(self, areas: Array) -> Weighting:
        cells = self.cells
        if (copies := self._copies).groups.width != len(areas):
            copies = self._copies = cells.problem.picked(cells.problem.groups.repeat(len(areas)))
        problem = self._problem(copies, areas)
        own = problem.constraints
        if not (own.numbers or own.stand_ins):  # through which alone targets enter the rows
            vars(own).update(matrix=copies.constraints.matrix)
        return weighting_of(problem, cells.size, cells.old)

    def chunks(self, areas: Array, most: float = np.inf) -> Iterator[Chunk]:
        """Some of its areas in the order given, at `most` so many at a time."""
        for some in self._runs(areas, most):
            yield self._kept.get(some.tobytes()) or self._chunk(some)

    def _chunk(self, areas: Array) -> Chunk:
        weighting = self._weighting(areas)
        weighting.move_to(self.multipliers[self.rows_of(areas)])
        weighting.settle()
        return Chunk(areas, weighting)

    def chains(self, areas: Array) -> Iterator[Chain]:
        """The chain of each of some solved areas. It has their weights, but not their errors."""
        for chunk in self.chunks(areas):
            for factors in chunk.factors:
                last = replace(self.template.applied, factors=self.cells.chain_factors(factors))
                yield self._ending_in(last)

    def survey(self, at: int) -> SurveyState:
        """A solved area as a survey of its own, whose last step starts from the solution."""
        template = self.template
        before = template.before.chain
        areas = np.array([at])
        start = self.multipliers[self.rows_of(areas)]
        context = Context(before.source, before.cells, start, before.applied)
        margins, numbers = self.matched(at)
        last = solved(
            template.applied.title,
            self._problem(template.problem, areas),
            template.applied.groups,
            context,
            before.last,
            margins=margins,
            numbers=numbers,
            target_levels=template.applied.target_levels,
        )
        return replace(template.before, ran=self._ending_in(last))

    def _ending_in(self, last: AppliedStep) -> Chain:
        chain = self.template.chain
        return replace(chain, applied=[*chain.applied[:-1], last])

    def matched(self, at: int) -> tuple[list[MatchedMargin], list[MatchedNumber]]:
        """The margins and numbers that one area's step would show."""
        applied = self.template.applied
        row = self.rows_of(at)
        named = [i for i, m in enumerate(applied.problem.constraints.margins) if m.example.name]
        margins = [
            replace(margin, counts=CountTable(margin.counts.variables, self.targets.sizes[i][row]))
            for margin, i in zip(applied.margins, named, strict=True)
        ]
        numbers = list(applied.numbers)  # which end in any that are only watched
        for i, targets in enumerate(self.targets.numbers):
            numbers[i] = replace(numbers[i], target=replace(numbers[i].target, value=targets[row]))
        return margins, numbers


def solved_batches(each: EachArea, messages: AreaMessages) -> Iterator[Batch]:
    """Batches that hold each area with people once, in the order of their first areas.

    A batch that fails is tried again in parts. So the error is that of the first area at fault.
    """
    sets = each.alike()
    if _is_better_split(each):
        sets = list(np.concatenate(sets)[:, np.newaxis])
    waiting = sorted((areas[0], areas) for areas in sets)
    chain = each.base.chain
    rows = chain.sampled_rows if chain.source.holds_records else len(chain.cells)
    held = 0
    with status_line(f"Weighting: area {{:,}} of {len(each.totals):,}") as show:
        while waiting:
            batch = Batch(each, heapq.heappop(waiting)[1])
            show(batch.areas[0] + 1)
            with messages.about(batch.areas.tolist()):
                parts = _parts_left(batch, show)
            for areas in parts:
                heapq.heappush(waiting, (areas[0], areas))
            if not parts:
                size = rows + batch.kept_rows + _ROWS_PER_BATCH
                batch.is_kept = not held or methods.keeps_areas(held + size)
                held += size
                yield batch


def _parts_left(batch: Batch, show: Callable[..., None]) -> list[Array]:
    """Solve a batch, or else say into which smaller ones to divide its areas."""
    areas = batch.areas
    try:
        is_met = batch.solve(show)
    except FastewError as error:
        if len(areas) == 1:
            raise
        # An engine may be unable to send a cell for each base weight, but can split at one bound.
        return np.array_split(areas, len(areas) if isinstance(error, TooManyCells) else 2)
    if is_met.all():
        return []
    return [*areas[~is_met, np.newaxis], *([areas[is_met]] if is_met.any() else [])]


def _is_better_split(each: EachArea) -> bool:
    """Whether each area had better be a batch of its own, with cells split at its bounds."""
    chain = each.base.chain
    source = chain.source
    if each.given.scheme or not (each.options.bounds_weights and source.weights):
        return False
    keys = [*chain.cells.variables, GroupingKey(source.weights, "number")]
    are_distinct = partial(source.is_scattered, keys, _RECORDS_PER_WEIGHT)
    return methods.areas_split_cells(int(chain.cells.rows.sum()), len(chain.cells), are_distinct)


def weighting_of(copies: CalibrationProblem, size: Floats, old: Floats) -> Weighting:
    """That of some copies of the cells, which all come with the same weights."""
    count = copies.groups.width
    return Weighting(copies, np.tile(size, count), np.tile(old, count))
