"""The areas as a batch of the solver, in chunks of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastew._areas.each import EachArea
from fastew._areas.shared_cells import SharedCells
from fastew._areas.targets import AreaTargets
from fastew._areas.template import Template
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats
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

ROWS_AT_ONCE = 1 << 16  # few enough for the cache, and enough to outweigh the calls from Python
_GRAM_ENTRIES_AT_ONCE = 1 << 20
_CHUNKS_KEPT = 4  # the others are set up again from their multipliers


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
    """Solves the areas, and keeps little more than their multipliers.

    Attributes:
        areas: Those that it solved. Any other has no people, or needs a step of its own.
        multipliers: A row for every area.
        moves: Likewise, what reconciling added to the targets.
    """

    def __init__(self, each: EachArea, template: Template) -> None:
        self._each = each
        self.template = template
        self.cells = SharedCells(template)
        self._copies = self.cells.problem  # as many as the last chunk had, for the next to reuse
        self.targets = AreaTargets(each, template.problem)
        columns = self.cells.problem.constraints.columns
        self._at_once = min(ROWS_AT_ONCE // len(self.cells), _GRAM_ENTRIES_AT_ONCE // columns**2)
        self.multipliers = np.zeros((len(each.totals), columns))
        self.moves = np.zeros(self.multipliers.shape)
        self._kept: dict[bytes, Chunk] = {}
        is_solved = np.zeros(len(each.totals), bool)
        with status_line("Weighting: area {:,} of {:,}") as show:
            for areas in self._runs(np.flatnonzero(self.targets.is_sound)):
                is_solved[areas] = self._solve(areas)
                show(areas[-1] + 1, len(is_solved))
        self.areas = np.flatnonzero(is_solved)

    @classmethod
    def of(cls, each: EachArea) -> "Batch | None":
        template = Template.of(each)
        return None if template is None else cls(each, template)

    def __reduce__(self) -> tuple[object, ...]:
        # Applied steps hold closures, so a copy in another process solves again.
        return Batch.of, (self._each,)

    def _runs(self, areas: Array, most: int = ROWS_AT_ONCE) -> Iterator[Array]:
        count = max(min(self._at_once, most), 1)
        return (areas[at : at + count] for at in range(0, len(areas), count))

    def _problem(self, copies: CalibrationProblem, areas: Array) -> CalibrationProblem:
        problem = self.targets.put_in(copies, areas)
        if not self.moves[areas].any():
            return problem
        return replace(problem, constraints=replace(problem.constraints, moves=self.moves[areas]))

    def _weighting(self, areas: Array) -> Weighting:
        cells = self.cells
        if (copies := self._copies).groups.width != len(areas):
            copies = self._copies = cells.problem.picked(cells.problem.groups.repeat(len(areas)))
        problem = self._problem(copies, areas)
        own = problem.constraints
        # Targets enter the rows only through numbers, stand-ins and margins that are left out.
        if not (own.numbers or own.stand_ins) and all(m.has_level.all() for m in own.margins):
            vars(own).update(matrix=copies.constraints.matrix)
        return weighting_of(problem, cells.size, cells.old)

    def _solve(self, areas: Array) -> Array:
        """Returns which of them were met."""
        stated = self.targets.stated_totals(areas)
        weighting = reconciled(self._weighting(areas), None, stated)[0]
        self.multipliers[areas] = weighting.multipliers
        if (moves := weighting.problem.constraints.moves) is not None:
            self.moves[areas] = moves
        is_met = weighting.is_met & has_overlap(weighting, [weighting.base * weighting.old])
        has_room = len(self._kept) < _CHUNKS_KEPT and weighting.groups.rows <= ROWS_AT_ONCE
        if has_room and is_met.all():
            weighting.settle()
            self._kept[areas.tobytes()] = Chunk(areas, weighting)
        return is_met

    def chunks(self, areas: Array, most: int = ROWS_AT_ONCE) -> Iterator[Chunk]:
        """Some of the solved areas in the order given, at `most` so many at a time."""
        for some in self._runs(areas, most):
            yield self._kept.get(some.tobytes()) or self._chunk(some)

    def _chunk(self, areas: Array) -> Chunk:
        weighting = self._weighting(areas)
        weighting.move_to(self.multipliers[areas])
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
        context = Context(before.source, before.cells, self.multipliers[areas], before.applied)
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
        named = [i for i, m in enumerate(self.cells.problem.constraints.margins) if m.example.name]
        margins = [
            replace(margin, counts=CountTable(margin.counts.variables, self.targets.sizes[i][at]))
            for margin, i in zip(applied.margins, named, strict=True)
            if self.targets.has_margin[i][at]
        ]
        numbers = list(applied.numbers)  # which end in any that are only watched
        for i, targets in enumerate(self.targets.numbers):
            numbers[i] = replace(numbers[i], target=replace(numbers[i].target, value=targets[at]))
        return margins, numbers


def weighting_of(copies: CalibrationProblem, size: Floats, old: Floats) -> Weighting:
    """That of some copies of the cells, which all come with the same weights."""
    count = copies.groups.width
    return Weighting(copies, np.tile(size, count), np.tile(old, count))
