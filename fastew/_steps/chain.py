"""A chain of steps, run forward for the weights and backward for their derivative."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fastew._base.errors import FastewError, InputError, attempt, pluralise
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells
from fastew._cells.source import Source, is_eligible
from fastew._cells.weights import CellWeights
from fastew._columns.categorical import CellVariable
from fastew._kernels import methods
from fastew._steps.base import AppliedStep, Context, SplitCells, Step
from fastew._steps.collapsing import Splitter, cells_for
from fastew._steps.skipping import keep_warnings
from fastew._targets.matching import UnmatchedRows


@dataclass(frozen=True, eq=False)
class Chain:
    """`applied[0]` is the base weights. Dropped cells are treated as never sampled."""

    source: Source
    cells: Cells
    steps: Sequence[Step]
    applied: Sequence[AppliedStep]
    dropped: Mask
    reasons: Sequence[str]

    @property
    def inputs(self) -> list[Path]:
        """Every file that the weights came from."""
        return [*self.source.inputs, *(path for step in self.steps for path in step.inputs)]

    @classmethod
    def run(
        cls,
        source: Source,
        steps: Sequence[Step],
        drop: bool,
        known: "Chain | None" = None,
        *,
        by_base_weight: bool = False,
    ) -> "Chain":
        """Run the steps, building on `known` if that ran the first of them on the same cells.

        With `by_base_weight`, bounded steps get a cell for each base weight, as replicates need.
        """
        cells = cells_for(source, steps, known.cells if known else None, by_base_weight)
        starts = dict(enumerate(step.multipliers for step in known.applied[1:])) if known else {}
        if known and cells is known.cells:
            applied, dropped, reasons = list(known.applied), known.dropped, list(known.reasons)
        else:
            dropped, reasons = np.zeros(len(cells), bool), []
            applied = [_start(source, cells, dropped)]
            starts = {} if known and known.reasons else starts  # they were for fewer rows
        splitter = Splitter(source)
        while (position := len(applied) - 1) < len(steps):
            try:
                context = Context(source, cells, starts.get(position), applied)
                step = steps[position].apply(context, applied[-1])
                applied.append(
                    step if step.pinned is not None else replace(step, pinned=applied[-1].pinned)
                )
                starts[position] = step.multipliers
                continue
            except UnmatchedRows as error:
                if not drop:
                    raise InputError(str(error)) from None
                dropped, starts = dropped.copy(), {}
                for mismatch in error.mismatches:
                    dropped[mismatch.cells] = True
                    reasons.append(mismatch.problem)
                if not _start(source, cells, dropped).has_weight.any():
                    problems = " ".join(f"{f.problem} {f.remedy}" for f in error.mismatches)
                    raise InputError(f"No row is left to weight. {problems}") from None
            except SplitCells as split:
                starts[position] = split.multipliers
                cells, dropped = splitter.split(position, cells, split.limits, dropped)
            applied = [_start(source, cells, dropped)]
        return cls(source, cells, steps, applied, dropped, reasons)

    @property
    def for_replicates(self) -> "Chain":
        """The same chain, on cells that hold under any other base weights."""
        if not (any(step.bounds_each_record for step in self.steps) and self.cells.has_mixed):
            return self
        return self._by_base_weight

    @cached_property
    def _by_base_weight(self) -> "Chain":
        return Chain.run(self.source, self.steps, bool(self.reasons), self, by_base_weight=True)

    def __reduce__(self) -> tuple[object, ...]:
        # Applied steps hold closures, so a copy in another process runs the steps again.
        return Chain.run, (self.source, self.steps, bool(self.reasons), None)

    @property
    def last(self) -> AppliedStep:
        return self.applied[-1]

    @cached_property
    def final(self) -> CellWeights:
        return self.weights(self.last)

    @property
    def total(self) -> float:
        return self.final.sums.total

    @property
    def weighted_rows(self) -> int:
        return self.cells.count(self.last.has_weight)

    @property
    def sampled_rows(self) -> int:
        return self.cells.count(~self.dropped)

    @property
    def knows_population_size(self) -> bool:
        """Whether the weights add up to the population's size, and not just to the sample's."""
        return self.total > 1.001 * self.sampled_rows

    @property
    def warnings(self) -> list[str]:
        found = [warning for step in self.applied for warning in step.warnings]
        found += self._keep_warnings
        if self.reasons:
            rows = pluralise(self.cells.rows[self.dropped].sum())
            found.insert(
                0, f"Weight 0 was given to {rows}. {' '.join(dict.fromkeys(self.reasons))}"
            )
        return list(dict.fromkeys(found))

    @cached_property
    def _keep_warnings(self) -> list[str]:
        found = []
        for step, before, after in zip(self.steps, self.applied, self.applied[1:], strict=False):
            if step.keep and not step.impute:
                incoming = before.factors * self.cells.sums[0]
                found += keep_warnings(after, incoming, self.weights(after).ess)
        return found

    @cached_property
    def target_levels(self) -> dict[str, CellVariable]:
        """The targets' levels, for each variable that a step has matched."""
        return {name: v for step in self.applied for name, v in step.target_levels.items()}

    def up_to(self, position: int) -> "Chain":
        """The chain as it was after so many steps."""
        return replace(self, steps=self.steps[:position], applied=self.applied[: position + 1])

    def weights(self, step: AppliedStep) -> CellWeights:
        """The weights of the cells after a step."""
        return CellWeights(self.cells, step.factors, step.pinned)

    def recompute(self, sums: Floats, count: int | None = None) -> Floats:
        """The factors that the steps would give on other sums."""
        factors = self.applied[0].factors
        for step in self.applied[:count]:
            factors = step.forward(sums, factors)
        return factors

    def recompute_batch(self, sums: Sequence[Floats]) -> list[Floats | FastewError]:
        """As `recompute` for several replicates. One that fails has an error for its factors."""
        factors = dict.fromkeys(range(len(sums)), self.applied[0].factors)
        errors: dict[int, FastewError] = {}
        for step in self.applied[1:]:
            given = [sums[at] for at in factors], list(factors.values())
            if step.forward_batch:
                found = step.forward_batch(*given)
            else:
                found = [attempt(step.forward, *each) for each in zip(*given, strict=True)]
            for at, new in zip(list(factors), found, strict=True):
                if isinstance(new, FastewError):
                    errors[at] = new
                    del factors[at]
                else:
                    factors[at] = new
        return [errors[at] if at in errors else factors[at] for at in range(len(sums))]


def _start(source: Source, cells: Cells, dropped: Mask) -> AppliedStep:
    has_weight = ~dropped & is_eligible(source, cells)
    if source.weights is not None and source.extent(source.weights).low <= 0:
        has_weight &= cells.sums[0] != 0
    is_long = cells.are_records and methods.goes_by_tiles(len(cells))
    start: Floats = np.broadcast_to(1.0, len(cells))
    if not (is_long and has_weight.all()):
        start = has_weight.astype(float)
    if source.implied_weights:
        units, weights = source.implied_weights
        start = start * weights[cells.within(units)]
    return AppliedStep(
        "base weights",
        has_weight,
        lambda sums, factors: factors,
        start,
        lambda change, tape: change,
    )
