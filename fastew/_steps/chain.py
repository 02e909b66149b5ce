"""A chain of steps, run forward for the weights and backward for their derivative."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastew._base.errors import InputError, pluralise
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import EACH_RECORD, Cells, GroupingKey
from fastew._cells.source import Source, is_eligible
from fastew._cells.weights import CellWeights
from fastew._columns.categorical import CellVariable
from fastew._kernels.arrays import stable_dot
from fastew._steps.base import AppliedStep, Context, SplitCells, Step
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
    starts: Mapping[int, Floats]  # the solution of each step that split the cells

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
        keys = [key for step in steps for key in step.keys]
        keys += source.implied_weights[0].variables if source.implied_weights else ()
        keys += [GroupingKey(source.eligible)] if source.eligible else []
        values = [value for step in steps for value in step.values]
        from_bounded = list(itertools.dropwhile(lambda step: not step.bounds_each_record, steps))
        if (
            from_bounded
            and source.weights is not None
            and (by_base_weight or not all(step.handles_pinned for step in from_bounded))
        ):
            keys.append(GroupingKey(source.weights))
        new = set(keys) - set(known.cells.variables if known else ())
        if new and source.is_scattered(list(dict.fromkeys(keys))):
            keys.append(EACH_RECORD)
        cells = source.collapse(keys, values, reuse=known.cells if known else None)
        if known and cells is not known.cells and known.starts:
            known, cells = None, source.collapse(keys, values)  # its zones may no longer hold
        if known and cells is known.cells:
            applied = list(known.applied)
            dropped = known.dropped
            reasons = list(known.reasons)
            starts = dict(known.starts)
        else:
            dropped, reasons, starts = np.zeros(len(cells), bool), [], {}
            applied = [_start(source, cells, dropped)]
        while (position := len(applied) - 1) < len(steps):
            try:
                step = steps[position].apply(
                    Context(source, cells, starts.get(position), applied), applied[-1]
                )
                applied.append(
                    step if step.pinned is not None else replace(step, pinned=applied[-1].pinned)
                )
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
                assert source.weights is not None
                key = GroupingKey(source.weights, "zone" if split.zones else "label", split.zones)
                whole, cells = cells, source.collapse([key], reuse=cells)
                parent = cells.within(whole)
                found = starts if split.eta is None else {**starts, position: split.eta}
                dropped, starts = dropped[parent], {at: eta[parent] for at, eta in found.items()}
            applied = [_start(source, cells, dropped)]
        return cls(source, cells, steps, applied, dropped, reasons, starts)

    @cached_property
    def for_replicates(self) -> "Chain":
        """The same chain, on cells that hold under any other base weights."""
        if self.source.weights is None or not any(step.bounds_each_record for step in self.steps):
            return self
        return Chain.run(self.source, self.steps, bool(self.reasons), by_base_weight=True)

    def __reduce__(self) -> tuple[object, ...]:
        # Applied steps hold closures, so a copy in another process runs the steps again.
        return Chain.run, (self.source, self.steps, bool(self.reasons), None)

    @property
    def last(self) -> AppliedStep:
        return self.applied[-1]

    @property
    def total(self) -> float:
        return stable_dot(self.last.factors, self.cells.sums[0])

    @property
    def weighted_rows(self) -> int:
        return int(self.cells.rows[self.last.has_weight].sum())

    @property
    def sampled_rows(self) -> int:
        return int(self.cells.rows[~self.dropped].sum())

    @property
    def knows_population_size(self) -> bool:
        """Weights that were scaled to the sample's size say nothing about it."""
        return self.total > 1.001 * self.sampled_rows

    @property
    def warnings(self) -> list[str]:
        found = [warning for step in self.applied for warning in step.warnings]
        if self.reasons:
            rows = pluralise(self.cells.rows[self.dropped].sum())
            found.insert(
                0, f"Weight 0 was given to {rows}. {' '.join(dict.fromkeys(self.reasons))}"
            )
        return list(dict.fromkeys(found))

    @cached_property
    def target_levels(self) -> dict[str, CellVariable]:
        """The targets' levels, for each variable that a step has matched."""
        return {name: v for step in self.applied for name, v in step.target_levels.items()}

    def up_to(self, position: int) -> "Chain":
        """The chain as it was after so many steps."""
        return replace(self, steps=self.steps[:position], applied=self.applied[: position + 1])

    def weights(self, step: AppliedStep | None = None) -> CellWeights:
        """After a step, by default the last."""
        step = step or self.last
        return CellWeights(self.cells, step.factors, step.pinned)

    def recompute(self, sums: Floats, count: int | None = None) -> Floats:
        """The factors that the steps would give on other sums."""
        factors = self.applied[0].factors
        for step in self.applied[:count]:
            factors = step.forward(sums, factors)
        return factors


def _start(source: Source, cells: Cells, dropped: Mask) -> AppliedStep:
    has_weight = ~dropped & (cells.sums[0] > 0) & is_eligible(source, cells)
    start = has_weight.astype(float)
    if source.implied_weights:
        units, weights = source.implied_weights
        start *= weights[cells.within(units)]
    return AppliedStep(
        "base weights",
        has_weight,
        lambda sums, factors: factors,
        start,
        lambda change, tape: change,
    )
