"""A chain of steps, run forward for the weights and backward for their derivative."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.errors import InputError, pluralise
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable
from fastew._kernels.jit import stable_dot
from fastew._steps.base import AppliedStep, Backward, Step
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

    @classmethod
    def run(
        cls, source: Source, steps: Sequence[Step], drop: bool, known: "Chain | None"
    ) -> "Chain":
        """Run the steps, building on `known` if that ran the first of them on the same cells."""
        keys = [key for step in steps for key in step.keys]
        if source.weights is not None and any(step.bounds_each_record for step in steps):
            keys.append(GroupingKey(source.weights))
        values = [value for step in steps for value in step.values]
        cells = source.collapse(keys, values, reuse=known.cells if known else None)
        if known and cells is known.cells:
            applied, dropped, reasons = list(known.applied), known.dropped, list(known.reasons)
        else:
            dropped, reasons = np.zeros(len(cells), bool), []
            applied = [_start(cells, dropped)]
        while len(applied) <= len(steps):
            try:
                applied.append(steps[len(applied) - 1].apply(cells, applied[-1]))
            except UnmatchedRows as error:
                if not drop:
                    raise InputError(str(error)) from None
                dropped = dropped.copy()
                for mismatch in error.mismatches:
                    dropped[mismatch.cells] = True
                    reasons.append(mismatch.problem)
                applied = [_start(cells, dropped)]
                if not applied[0].has_weight.any():
                    problems = " ".join(f"{f.problem} {f.remedy}" for f in error.mismatches)
                    raise InputError(f"No row is left to weight. {problems}") from None
        return cls(source, cells, steps, applied, dropped, reasons)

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

    def sampled(self, fine_cells: Cells) -> Mask:
        """Which of some finer cells were not dropped."""
        return (
            ~self.dropped[fine_cells.within(self.cells)]
            if self.reasons
            else np.ones(len(fine_cells), bool)
        )

    def ess(self, step: AppliedStep) -> float:
        cells = self.cells
        return stable_dot(step.factors, cells.sums[0]) ** 2 / stable_dot(
            step.factors**2, cells.squared_weight_moments[0, 0]
        )

    def backward(self, factors_bar: Floats, sums_bar: Floats, count: int | None = None) -> None:
        """Send a derivative back through all the steps, or the first few, into `sums_bar`."""
        for step in reversed(self.applied[:count]):
            factors_bar = step.backward(factors_bar, sums_bar)

    def recompute(self, sums: Floats, count: int | None = None) -> Floats:
        """The factors that the steps would give on other sums."""
        factors = self.applied[0].factors
        for step in self.applied[:count]:
            factors = step.forward(sums, factors)[0]
        return factors


def _start(cells: Cells, dropped: Mask) -> AppliedStep:
    def unchanged(sums: Floats, factors: Floats) -> tuple[Floats, Backward]:
        return factors, lambda factors_bar, sums_bar: factors_bar

    has_weight = ~dropped & (cells.sums[0] > 0)
    return AppliedStep(
        "base weights", has_weight, unchanged, *unchanged(cells.sums, has_weight.astype(float))
    )
