"""Divide respondents' weights by the weighted response rate of their class."""

import numpy as np

from fastew._base.errors import InputError, pluralise, quoted
from fastew._base.typing import Floats
from fastew._cells.cells import GroupingKey
from fastew._columns.categorical import joint_name, level_of, number_combinations
from fastew._columns.labels import merge_spellings
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._models.response import as_boolean
from fastew._steps.base import AppliedStep, Context, Hat, Step, refuse_negative
from fastew._steps.rescale import rescaled_change, weight_change
from fastew._steps.tangent import Tangent, Tape
from fastew._targets.matching import LevelMatcher


class NonresponseStep(Step):
    """Moves the weight of each class's nonrespondents to its respondents."""

    def __init__(self, responded: str, by: tuple[str, ...], keep: bool = False) -> None:
        self.responded, self.by, self.keep = responded, by, keep
        self.keys = [GroupingKey(name) for name in (responded, *by)]

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells = context.cells
        refuse_negative("nonresponse", cells, previous)
        responded = as_boolean(cells[self.responded])
        tidied = [
            merge_spellings(cells[name], None, from_text=cells.is_text(name)) for name in self.by
        ]
        variables = [variable for variable, _ in tidied]
        matcher = LevelMatcher(cells.rows, np.flatnonzero(previous.has_weight), keep=self.keep)
        matcher.require_present(self.responded, matcher.select(np.isnan(responded)))
        for variable in variables:
            # With missing="keep", a missing answer is a class of its own.
            matcher.require_answer(variable.name, matcher.select(variable.codes < 0))
        matcher.raise_mismatches()
        classes, representatives = number_combinations(variables, len(cells))
        has_weight = previous.has_weight & (responded == 1)

        indicators = ModelMatrix.indicators(classes, len(representatives))

        def forward(sums: Floats, factors: Floats) -> Floats:
            sampled = sums[0] * factors > 0
            silent = sum_by(classes, sampled & has_weight, len(representatives))[classes] == 0
            if (silent := silent & sampled).any():
                empty = [
                    level_of(variables, representatives[at]) for at in np.unique(classes[silent])
                ]
                where = f" in {quoted(empty)} of {joint_name(variables)!r}" if variables else ""
                raise InputError(
                    f"Nobody responded{where} ({pluralise(cells.rows[silent].sum())}). "
                    "Merge such a class with another, or use fewer variables in by."
                )
            return factors * has_weight * class_sums(sums[0] * factors) / answered(sums, factors)

        def class_sums(amounts: Floats) -> Floats:
            return sum_by(classes, amounts, len(representatives))[classes]

        def answered(sums: Floats, factors: Floats) -> Floats:
            found = class_sums(sums[0] * factors * has_weight)
            return np.where(found == 0, np.inf, found)

        def differentiate(change: Tangent, tape: Tape) -> Tangent:
            old = previous.factors
            total = class_sums(cells.sums[0] * old)
            total_change = weight_change(tape, old, change)
            tape.begin(self)
            return rescaled_change(
                tape,
                old * has_weight,
                (1.0 * has_weight) * change,
                total / answered(cells.sums, old),
                np.where(total == 0, np.inf, total),
                total_change,
                indicators,
            )

        title = f"nonresponse by {', '.join(self.by)}" if self.by else "nonresponse"
        matches = [f"{v.name}: {change}" for v, changes in tidied for change in changes]
        factors = forward(cells.sums, previous.factors)
        respondents = class_sums(cells.rows * has_weight)
        silence = 1 - np.divide(
            previous.factors, factors, out=np.ones(len(cells)), where=factors != 0
        )
        return AppliedStep(
            title,
            has_weight,
            forward,
            factors,
            differentiate,
            statement=f"The weights were adjusted for {title}.",
            matches=matches,
            hat=lambda: Hat(indicators, factors, levels=False),
            response=(self, silence * respondents / np.maximum(respondents - 1, 1)),
        )
