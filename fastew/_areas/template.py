"""The problem that some areas share but for their targets, on the cells of the survey's chain."""

from dataclasses import dataclass, replace

from fastew._areas.each import ONLY_MATCHING, EachArea
from fastew._base.errors import collected_warnings
from fastew._base.typing import Array
from fastew._state import SurveyState
from fastew._steps.calibrate.applied import AppliedCalibration
from fastew._steps.calibrate.problem import CalibrationProblem
from fastew._steps.chain import Chain


@dataclass(frozen=True, eq=False)
class Template:
    """A step to the mean targets of some areas, which has matched the cells to their levels.

    Attributes:
        chain: The survey's steps and then that one, on cells that serve all those areas.
        before: The survey without that step, on the same cells and less the same rows.
        applied: That step.
        problem: Its problem, with the areas' distance and bounds.
        warnings: What every one of the areas would warn of.
    """

    chain: Chain
    before: SurveyState
    applied: AppliedCalibration
    problem: CalibrationProblem
    warnings: list[str]

    @classmethod
    def of(cls, each: EachArea, areas: Array) -> "Template":
        """For the positions of some areas that are `alike`. Only that of one area is solved."""
        base = each.base.chain
        with collected_warnings():  # which the step to all areas has given
            step = each.step(areas)
        by_base_weight = False
        if len(areas) > 1:
            step.options = ONLY_MATCHING
            # Bounds on weights cut through other cells in each area, unless each has one weight.
            by_base_weight = bool(each.given.scheme) or sees_base_weights(each.problem)
        drop = each.given.missing == "drop"
        steps = [*base.steps, step]
        chain = Chain.run(base.source, steps, drop, base, by_base_weight=by_base_weight)
        chain = each.with_levels(chain)
        applied = chain.last
        assert isinstance(applied, AppliedCalibration)
        before = chain.up_to(len(base.steps))
        known = base.warnings
        warnings = [*each.softly[1], *(text for text in before.warnings if text not in known)]
        if step.within and applied.problem.households:
            warnings += step.within.warnings(chain.cells, applied.problem.households)
        constraints = replace(applied.problem.constraints, moves=None)
        problem = replace(applied.problem, constraints=constraints, options=each.options)
        return cls(chain, replace(each.base, ran=before), applied, problem, warnings)


def sees_base_weights(problem: CalibrationProblem) -> bool:
    """Whether its solution depends on more than each cell's total incoming weight."""
    imputes_under_base = problem.imputed_under is not None and problem.constraints.imputes
    return problem.options.bounds_weights or imputes_under_base
