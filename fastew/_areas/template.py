"""The problem that all areas share but for their targets, on the cells of the survey's chain."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from fastew._areas.each import EachArea
from fastew._base.errors import FastewError
from fastew._cells.cells import GroupingKey
from fastew._state import SurveyState
from fastew._steps.calibrate.applied import AppliedCalibration
from fastew._steps.calibrate.groups import MarginColumns, NumberColumn
from fastew._steps.calibrate.problem import CalibrationProblem
from fastew._steps.calibrate.step import CalibrateStep
from fastew._steps.chain import Chain

_Columns = TypeVar("_Columns", MarginColumns, NumberColumn)
# Past so many records in all and in each cell, a step splits the cells at its bounds in less time
# than it takes to solve on a cell for each base weight.
_MANY_RECORDS = 100_000
_RECORDS_PER_SPLIT_CELL = 150
_RECORDS_PER_WEIGHT = 10  # from which cells by base weight are few enough all the same


@dataclass(frozen=True, eq=False)
class Template:
    """The soft weighting to all areas together, which has matched the cells to the targets.

    Attributes:
        chain: The survey's steps and then that one, on cells that serve every area.
        before: The survey without that step, on the same cells.
        applied: That step.
        problem: Its problem, but with the areas' own distance, bounds and strengths.
        warnings: What every area's step would warn of.
    """

    chain: Chain
    before: SurveyState
    applied: AppliedCalibration
    problem: CalibrationProblem
    warnings: list[str]

    @classmethod
    def of(cls, each: EachArea) -> "Template | None":
        """None if the areas cannot share cells, or have a fault that a step must put in words."""
        options = each.options
        if options.method == "logit" and not np.isfinite(options.ratio_bounds).all():
            return None
        try:
            chain = _on_shared_cells(each)
        except FastewError:
            return None
        if chain is None:
            return None
        step = chain.steps[-1]
        applied = chain.last
        assert isinstance(step, CalibrateStep) and isinstance(applied, AppliedCalibration)
        warnings = [*each.softly[1], *step.warnings]
        if step.within and applied.problem.households:
            warnings += step.within.warnings(chain.cells, applied.problem.households)
        before = replace(each.base, ran=chain.up_to(len(chain.steps) - 1))
        return cls(chain, before, applied, _as_asked(applied.problem, each), warnings)


def sees_base_weights(problem: CalibrationProblem) -> bool:
    """Whether its solution depends on more than each cell's total incoming weight."""
    imputes_under_base = problem.imputed_under is not None and problem.constraints.imputes
    return problem.options.bounds_weights or imputes_under_base


def _on_shared_cells(each: EachArea) -> Chain | None:
    """Bounds on weights split cells differently in each area, unless each has one base weight."""
    chain = each.softly[0]
    assert isinstance(chain.last, AppliedCalibration)
    is_bounded = each.options.bounds_weights
    if not (each.given.scheme or is_bounded or sees_base_weights(chain.last.problem)):
        return chain
    if is_bounded and not each.given.scheme and _is_better_split(chain):
        return None
    step = each.soft_step()
    step.bounds_each_record = is_bounded
    steps = [*chain.steps[:-1], step]
    drop = each.given.missing == "drop"
    return Chain.run(chain.source, steps, drop, each.base.chain, by_base_weight=True)


def _is_better_split(chain: Chain) -> bool:
    source = chain.source
    records = chain.cells.rows.sum()
    is_large = records > max(_MANY_RECORDS, _RECORDS_PER_SPLIT_CELL * len(chain.cells))
    if not (is_large and source.weights):
        return False
    keys = [*chain.cells.variables, GroupingKey(source.weights, "number")]
    return source.is_scattered(keys, _RECORDS_PER_WEIGHT)


def _as_asked(problem: CalibrationProblem, each: EachArea) -> CalibrationProblem:
    def strengthened(columns: _Columns) -> _Columns:
        strength = each.soft.strength(columns.example.name)
        return replace(columns, matched=[replace(columns.example, strength=strength)])

    # The total is a margin without a name, which is needed only if all counts of persons are soft.
    needs_total = each.soft.is_soft(":".join(each.of_persons[0]))
    constraints = problem.constraints
    margins = [strengthened(m) for m in constraints.margins if m.example.name or needs_total]
    numbers = [strengthened(number) for number in constraints.numbers]
    constraints = replace(constraints, margins=margins, numbers=numbers, moves=None)
    return replace(problem, constraints=constraints, options=each.options)
