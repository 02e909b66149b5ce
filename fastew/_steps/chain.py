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
from fastew._steps.base import Backward, Stage, Step
from fastew._targets.matching import UnmatchedRows


@dataclass(frozen=True, eq=False)
class Chain:
    """`stages[0]` is the base weights. Dropped cells are treated as never sampled."""

    source: Source
    cells: Cells
    steps: Sequence[Step]
    stages: Sequence[Stage]
    dropped: Mask
    reasons: Sequence[str]

    @classmethod
    def run(
        cls, source: Source, steps: Sequence[Step], drop: bool, known: "Chain | None"
    ) -> "Chain":
        """Run the steps, building on `known` if that ran the first of them on the same cells."""
        keys = [key for step in steps for key in step.keys]
        if source.weights is not None and any(step.limits_records for step in steps):
            keys.append(GroupingKey(source.weights))
        values = [value for step in steps for value in step.values]
        cells = source.collapse(keys, values, reuse=known.cells if known else None)
        if known and cells is known.cells:
            stages, dropped, reasons = list(known.stages), known.dropped, list(known.reasons)
        else:
            dropped, reasons = np.zeros(len(cells), bool), []
            stages = [_start(cells, dropped)]
        while len(stages) <= len(steps):
            try:
                stages.append(steps[len(stages) - 1].apply(cells, stages[-1]))
            except UnmatchedRows as error:
                if not drop:
                    raise InputError(str(error)) from None
                dropped = dropped.copy()
                for mismatch in error.mismatches:
                    dropped[mismatch.cells] = True
                    reasons.append(mismatch.problem)
                stages = [_start(cells, dropped)]
                if not stages[0].live.any():
                    problems = " ".join(f"{f.problem} {f.remedy}" for f in error.mismatches)
                    raise InputError(f"No row is left to weight. {problems}") from None
        return cls(source, cells, steps, stages, dropped, reasons)

    def __reduce__(self) -> tuple[object, ...]:
        # Stages hold closures, so a copy in another process runs the steps again.
        return Chain.run, (self.source, self.steps, bool(self.reasons), None)

    @property
    def last(self) -> Stage:
        return self.stages[-1]

    @property
    def total(self) -> float:
        return stable_dot(self.last.factors, self.cells.sums[0])

    @property
    def weighted_rows(self) -> int:
        return int(self.cells.rows[self.last.live].sum())

    @property
    def sampled_rows(self) -> int:
        return int(self.cells.rows[~self.dropped].sum())

    @property
    def warnings(self) -> list[str]:
        found = [warning for stage in self.stages for warning in stage.warnings]
        if self.reasons:
            rows = pluralise(self.cells.rows[self.dropped].sum())
            found.insert(
                0, f"Weight 0 was given to {rows}. {' '.join(dict.fromkeys(self.reasons))}"
            )
        return list(dict.fromkeys(found))

    @cached_property
    def vocabulary(self) -> dict[str, CellVariable]:
        """The targets' levels, for each variable that a step has matched."""
        return {name: v for stage in self.stages for name, v in stage.vocabulary.items()}

    def sampled(self, fine_cells: Cells) -> Mask:
        """Which of some finer cells were not dropped."""
        return (
            ~self.dropped[fine_cells.within(self.cells)]
            if self.reasons
            else np.ones(len(fine_cells), bool)
        )

    def ess(self, stage: Stage) -> float:
        cells = self.cells
        return stable_dot(stage.factors, cells.sums[0]) ** 2 / stable_dot(
            stage.factors**2, cells.squared_weight_moments[0, 0]
        )

    def backward(self, factors_bar: Floats, sums_bar: Floats, stages: int | None = None) -> None:
        """Send a derivative back through all the stages, or the first few, into `sums_bar`."""
        for stage in reversed(self.stages[:stages]):
            factors_bar = stage.backward(factors_bar, sums_bar)

    def redo(self, sums: Floats, stages: int | None = None) -> Floats:
        """The factors that the stages would give on other sums."""
        factors = self.stages[0].factors
        for stage in self.stages[:stages]:
            factors = stage.forward(sums, factors)[0]
        return factors


def _start(cells: Cells, dropped: Mask) -> Stage:
    def unchanged(sums: Floats, factors: Floats) -> tuple[Floats, Backward]:
        return factors, lambda factors_bar, sums_bar: factors_bar

    live = ~dropped & (cells.sums[0] > 0)
    return Stage("base weights", live, unchanged, *unchanged(cells.sums, live.astype(float)))
