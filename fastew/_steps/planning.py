"""Turn a user's arguments into steps, filling in the defaults that depend on the chain."""

from collections.abc import Sequence
from typing import get_args

from fastew._base.arguments import (
    Names,
    as_names,
    check_choice,
    parse_on,
    require_above_zero,
    require_whole,
)
from fastew._base.typing import Columns, Family, On, StandardDeviations, Total
from fastew._cells.source import Source
from fastew._models.formula import parse
from fastew._models.response import Response
from fastew._steps.base import AppliedStep
from fastew._steps.calibrate.solver import CalibrationOptions
from fastew._steps.calibrate.step import CalibrateStep
from fastew._steps.equivalent.model import latest_model
from fastew._steps.equivalent.step import EquivalentStep
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetsByGroup, TargetsInput, resolve


def equivalent(
    source: Source, text: str, population: TargetsInput, family: Family, sd: StandardDeviations
) -> EquivalentStep:
    """The step for a formula and a population, or margins."""
    check_choice("family", family, get_args(Family))
    formula, logistic = parse(text), family == "logistic"
    known = (
        population if isinstance(population, PopulationTable) else resolve(population, None).sets[0]
    )
    response = None
    if formula.response is not None:
        response = Response.of(source, formula.response, logistic=logistic)
    return EquivalentStep(formula, response, known, logistic=logistic, sd=sd)


def calibration(
    applied: Sequence[AppliedStep],
    name: str,
    targets: TargetsInput,
    on: On,
    options: CalibrationOptions,
    total: Total,
    by: Columns | None,
) -> CalibrateStep:
    """The step that rakes, calibrates or poststratifies, as `name` says."""
    require_above_zero("tol", options.tol)
    require_whole("max_iter", options.max_iter, 1)
    groups = as_names(by, "by")
    resolved, warnings = chosen_targets(applied, targets, on, groups, skip_empty=True)
    return CalibrateStep(name, resolved, options, total=total, by=groups, warnings=warnings)


def chosen_targets(
    applied: Sequence[AppliedStep],
    targets: TargetsInput,
    on: On,
    by: Names = (),
    *,
    skip_empty: bool = False,
) -> tuple[TargetsByGroup, list[str]]:
    """With a population, `on` defaults to the variables of the latest model."""
    margins, warnings = parse_on(on), []
    step = latest_model(applied)
    if margins is None and isinstance(targets, PopulationTable) and step:
        margins = []
        for name in step.fit.formula.categoricals:
            margin = next(m for m in step.margins if name in m.counts.names)
            # Only a pooled variable can have got this far with an empty level.
            if skip_empty and margin.empty.size:
                warnings.append(
                    f"{name!r} has levels with no respondents, so it is not among the margins. "
                    "The model accounts for it; use on= to choose the margins yourself."
                )
            elif name not in by:
                margins.append((name,))
    return resolve(targets, margins or None, by), warnings
