"""Turn a user's arguments into steps, filling in the defaults that depend on the chain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from fastew._base.arguments import (
    Names,
    as_names,
    check_choice,
    parse_on,
    require_above_zero,
    require_whole,
)
from fastew._base.errors import InputError
from fastew._base.typing import Columns, Family, Missing, On, Soft, StandardDeviations, Total
from fastew._cells.source import Source
from fastew._kernels.families import FAMILIES
from fastew._models.formula import parse
from fastew._models.response import Response
from fastew._steps.base import AppliedStep, Step
from fastew._steps.calibrate.problem import CalibrationOptions
from fastew._steps.calibrate.step import CalibrateStep
from fastew._steps.calibrate.within import Within
from fastew._steps.equivalent.model import latest_model
from fastew._steps.equivalent.step import EquivalentStep
from fastew._steps.nonresponse import NonresponseStep
from fastew._steps.propensity import PropensityStep, ResponseModelStep
from fastew._targets.population_table import PopulationTable
from fastew._targets.softness import EXACT, Softness
from fastew._targets.targets import TargetsByGroup, TargetSet, TargetsInput, resolve
from fastew._targets.wide_table import read_wide

_Step = TypeVar("_Step", bound=Step)


@dataclass(frozen=True)
class Planner:
    """Plans the step that follows those `applied`."""

    source: Source
    applied: Sequence[AppliedStep]
    missing: Missing
    strata: Names
    cluster: Names

    @property
    def keep(self) -> bool:
        return self.missing in ("keep", "impute")

    def _imputing(self, step: _Step) -> _Step:
        step.impute = self.missing == "impute"
        return step

    def known(self, targets: TargetsInput) -> TargetsInput:
        return (
            targets.keeping_missing()
            if self.keep and isinstance(targets, PopulationTable)
            else targets
        )

    def nonresponse(self, responded: str, by: Columns | None, model: str | None) -> Step:
        if model is None:
            return NonresponseStep(responded, as_names(by, "by"), self.keep)
        if by is not None:
            raise InputError(
                "nonresponse takes by or model. Put the classes in the model, as in '~ a:b'."
            )
        return self._imputing(ResponseModelStep(responded, model, self.keep))

    def propensity(self, text: str, reference: TargetsInput) -> Step:
        return self._imputing(PropensityStep(text, self.known(reference), self.keep))

    def after_imputed_propensity(self) -> list[str]:
        """The margins to rake on, if any answer was imputed.

        A chance cannot correct those who skipped a question. Only meeting its margin does, by
        moving the weights of those who answered it further.
        """
        step, source = self.applied[-1], self.source
        numbers = [each.name for each in step.numbers]
        has_blanks = (source.has(name) and source.extent(name).has_missing for name in numbers)
        if self.missing != "impute" or not (
            any(m.expected for m in step.margins) or any(has_blanks)
        ):
            return []
        own = (f"numeric({name})" for name in numbers if source.has(name))
        return [*(margin.name for margin in step.margins), *own]

    def equivalent(
        self, text: str, population: TargetsInput, family: Family, sd: StandardDeviations
    ) -> EquivalentStep:
        """The step for a formula and a population, or margins."""
        if family == "poisson":
            raise InputError(
                "equivalent() has no weights for family='poisson', which is only for glm(). "
                "Use family='linear' for a count, or 'logistic' for a yes or no."
            )
        check_choice("family", family, ("logistic", "linear"))
        formula, population = parse(text), self.known(population)
        known = (
            population
            if isinstance(population, PopulationTable)
            else resolve(population, self.source, None).sets[0]
        )
        if isinstance(known, TargetSet) and known.amounts:
            raise InputError(
                f"A model cannot use {known.amounts[0].measure.name!r}. Use calibrate for that."
            )
        response = None
        if formula.response is not None:
            response = Response.of(self.source, formula.response, FAMILIES[family])
        step = EquivalentStep(
            formula, response, known, family=FAMILIES[family], sd=sd, keep=self.keep
        )
        return self._imputing(step)

    def calibration(
        self,
        name: str,
        targets: TargetsInput,
        on: On,
        options: CalibrationOptions,
        total: Total = None,
        by: Columns | None = None,
        within: str | None = None,
        model: Columns | None = None,
        soft: Soft = None,
    ) -> CalibrateStep:
        """The step that rakes, calibrates or poststratifies, as `name` says."""
        require_above_zero("tol", options.tol)
        require_whole("max_iter", options.max_iter, 1)
        groups, softness = as_names(by, "by"), Softness.of(soft)
        models = [
            self.equivalent(text, targets, "logistic", None) for text in as_names(model, "model")
        ]
        if models and groups:
            raise InputError(
                "model cannot go with by. Put the groups in the margins, as in on=[('wave', "
                "'sex')]."
            )
        if models and on is None:
            fixed = (term for each in models for term in each.formula.terms if not term.pooled)
            on = [*dict.fromkeys((name,) for term in fixed for name in term.categoricals)] or None
        resolved, warnings = self.targets(targets, on, groups, softness, skip_empty=not soft)
        # A linear model met its numbers, so the default margins include them.
        latest, model_numbers = latest_model(self.applied), None
        if latest and not groups:
            is_default = on is None and isinstance(targets, PopulationTable)
            model_numbers = is_default and latest.fit.model.family.is_linear
        step = CalibrateStep(
            name,
            resolved,
            options,
            total=total,
            by=groups,
            warnings=warnings,
            keep=self.keep,
            soft=softness,
            within=None
            if within is None
            else Within.of(within, self.source, self.strata, self.cluster),
            models=models,
            model_numbers=model_numbers,
        )
        return self._imputing(step)

    def targets(
        self,
        targets: TargetsInput,
        on: On,
        by: Names = (),
        soft: Softness = EXACT,
        *,
        skip_empty: bool = False,
    ) -> tuple[TargetsByGroup, list[str]]:
        """A calibration's targets. With a population, `on` defaults to the model's variables."""
        if isinstance(on, Mapping):
            targets, on = read_wide(targets, on, by).as_mapping(bool(by)), None
        margins, warnings = parse_on(on), []
        step = latest_model(self.applied)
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
            margins = margins or ([()] if step.numbers else None)
        return resolve(self.known(targets), self.source, margins, by, soft), warnings
