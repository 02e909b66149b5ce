"""Divide respondents' weights by the weighted response rate of their class."""

import numpy as np

from fastew._base.errors import InputError, pluralise, quoted
from fastew._base.typing import Floats
from fastew._cells.cells import Cells, GroupingKey, sum_by
from fastew._columns.categorical import joint_name, level_of, number_combinations
from fastew._columns.labels import merge_spellings
from fastew._models.response import as_boolean
from fastew._steps.base import AppliedStep, Backward, Step, require_positive
from fastew._steps.rescale import keeping_totals
from fastew._targets.matching import LevelMatcher


class NonresponseStep(Step):
    """Moves the weight of each class's nonrespondents to its respondents."""

    def __init__(self, responded: str, by: tuple[str, ...]) -> None:
        self.responded, self.by = responded, by
        self.keys = [GroupingKey(name) for name in (responded, *by)]

    def apply(self, cells: Cells, previous: AppliedStep) -> AppliedStep:
        require_positive("nonresponse", cells, previous)
        responded = as_boolean(cells[self.responded])
        tidied = [merge_spellings(cells[name], None, from_text=cells.from_text) for name in self.by]
        variables = [variable for variable, _ in tidied]
        matcher = LevelMatcher(cells.rows, np.flatnonzero(previous.has_weight))
        matcher.require_present(self.responded, matcher.select(np.isnan(responded)))
        for variable in variables:
            matcher.require_present(variable.name, matcher.select(variable.codes < 0))
        matcher.raise_mismatches()
        classes, representatives = number_combinations(variables, len(cells))
        has_weight = previous.has_weight & (responded == 1)

        def forward(sums: Floats, factors: Floats) -> tuple[Floats, Backward]:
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
            result, unscale = keeping_totals(
                sums[0], factors, factors * has_weight, classes, len(representatives)
            )

            def backward(result_bar: Floats, sums_bar: Floats) -> Floats:
                factors_bar, respondents_bar = unscale(result_bar, sums_bar[0])
                return factors_bar + respondents_bar * has_weight

            return result, backward

        title = f"nonresponse by {', '.join(self.by)}" if self.by else "nonresponse"
        matches = [f"{v.name}: {change}" for v, changes in tidied for change in changes]
        return AppliedStep(
            title, has_weight, forward, *forward(cells.sums, previous.factors), matches=matches
        )
