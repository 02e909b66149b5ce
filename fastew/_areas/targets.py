"""All areas' targets in the columns of the template's problem, as a step would read each one's."""

from dataclasses import replace

import numpy as np

from fastew._areas.each import EachArea, margin_name
from fastew._base.arguments import Names
from fastew._base.errors import pluralise, quoted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import number_combinations
from fastew._kernels.keys import occurring
from fastew._steps.calibrate.problem import CalibrationProblem
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import number_name
from fastew._targets.targets import ROUNDED_COUNTS, variables_of

_CLEARLY_OFF = 1e-7  # of a margin's sum; less is the rounding of a computer


class AreaTargets:
    """Each array has a row for every area, and each list an entry for every margin or number.

    Attributes:
        sizes: Shares of the persons, or totals of households or of a number.
        stated: What each margin summed to as it was given.
        has_margin: False where a soft margin counts nobody, and so says nothing.
        numbers: Each one's mean or total.
        is_sound: False where a step would refuse the targets, or would weight other rows.
    """

    def __init__(self, each: EachArea, problem: CalibrationProblem) -> None:
        constraints = problem.constraints
        self.totals = each.totals
        self._margins = [columns.example for columns in constraints.margins]
        keys = {margin_name(key): key for key in each.targets.levels if not number_name(key)}
        self.sizes = [
            _in_order(each, keys[margin.name], margin) if margin.name else self.totals[:, None]
            for margin in self._margins
        ]
        self.stated = [sizes.sum(axis=1) for sizes in self.sizes]
        self.has_margin: list[Array] = [
            np.logical_or(sizes.any(axis=1), margin.is_of_number)
            for margin, sizes in zip(self._margins, self.sizes, strict=True)
        ]
        by_name = {number_name(key): own[:, 0] for key, own in each.targets.sizes.items()}
        self.numbers = [by_name[columns.example.name] for columns in constraints.numbers]
        self.is_sound = (self.totals > 0) & self._have_respondents()
        if constraints.imputes:  # a margin that is left out would be no predictor either
            self.is_sound &= np.all(self.has_margin, axis=0)
        if each.options.method != "linear":
            self.is_sound &= self._are_in_reach(problem)
        self._rescaled: list[tuple[list[int], Mask]] = []
        self._rescale(of_persons=True)
        self._rescale(of_persons=False)

    def _have_respondents(self) -> Mask:
        """Whether the exact targets count somebody in just the levels that the sample has."""
        found = np.ones(len(self.totals), bool)
        for margin, sizes in zip(self._margins, self.sizes, strict=True):
            if not margin.is_of_number:
                found &= (sizes >= 0).all(axis=1)
            if not margin.is_soft:
                occurs = occurring(margin.entries, sizes.shape[1])
                found &= (sizes[:, ~occurs] == 0).all(axis=1)
                found &= (sizes[:, occurs] != 0).all(axis=1) | margin.is_of_number
        return found

    def _are_in_reach(self, problem: CalibrationProblem) -> Mask:
        found = np.ones(len(self.totals), bool)
        for columns, targets in zip(problem.constraints.numbers, self.numbers, strict=True):
            if columns.example.strength == np.inf:
                low, high = columns.example.range
                scale = self.totals if columns.is_total[0] else 1.0
                found &= (low * scale < targets) & (targets < high * scale)
        return found

    def _rescale(self, *, of_persons: bool) -> None:
        """The margins of persons, or of households, take the sum of the first exact one."""
        margins = self._margins
        kind = [
            at
            for at, margin in enumerate(margins)
            if not margin.is_of_number and (margin.table is None) == of_persons
        ]
        if not kind:
            return
        kind.sort(key=lambda at: margins[at].is_soft or not margins[at].name)
        sums = np.array([self.stated[at] for at in kind])
        first = sums[(sums > 0).argmax(axis=0), np.arange(sums.shape[1])]
        if len(exact := sums[[not margins[at].is_soft for at in kind]]):
            self.is_sound &= exact.max(axis=0) <= exact.min(axis=0) * (1 + ROUNDED_COUNTS + 1e-9)
        for at, own in zip(kind, sums, strict=True):
            shares = self.sizes[at] / np.where(own > 0, own, 1.0)[:, np.newaxis]
            self.sizes[at] = shares if of_persons else shares * first[:, np.newaxis]
        self._rescaled.append((kind, (sums > 0) & (np.abs(sums - first) > _CLEARLY_OFF * first)))

    def warn_of_rescaling(self, areas: Array) -> None:
        """Once for all these areas, since census tables seldom add up in any."""
        for kind, is_off in self._rescaled:
            differs = is_off[:, areas]
            if count := differs.any(axis=0).sum():
                names = np.array([self._margins[at].name for at in kind], object)
                warn(
                    f"In {pluralise(count, 'area')}, the targets of "
                    f"{quoted(names[differs.any(axis=1)])} do not sum to the total of "
                    f"{names[0]!r}, and were rescaled."
                )

    def stated_totals(self, areas: Array) -> list[list[float]]:
        """For each of these areas, those of its margins of persons."""
        persons = [at for at, m in enumerate(self._margins) if m.name and m.table is None]
        table = np.array([self.stated[at][areas] for at in persons]).T
        return [[total for total in own if total] for own in table.tolist()]

    def put_in(self, problem: CalibrationProblem, areas: Array) -> CalibrationProblem:
        """A problem that has a group for each of these areas, with their targets."""
        constraints = problem.constraints
        margins = [
            replace(own, sizes=sizes[areas], has_level=own.has_level & has[areas, np.newaxis])
            for own, sizes, has in zip(
                constraints.margins, self.sizes, self.has_margin, strict=True
            )
        ]
        numbers = [
            replace(own, targets=targets[areas])
            for own, targets in zip(constraints.numbers, self.numbers, strict=True)
        ]
        totals = self.totals[areas]
        constraints = replace(constraints, margins=margins, numbers=numbers, size=totals)
        return replace(problem, constraints=constraints, totals=totals)


def _in_order(each: EachArea, key: Names, margin: MatchedMargin) -> Floats:
    """One margin's sizes in the order of its matched table, which may have left out a total."""
    names = margin.counts.names
    levels = [x[: len(names)] if isinstance(x, tuple) else x for x in each.targets.levels[key]]
    given = variables_of(names, levels)
    both = []
    for own, known in zip(given, margin.counts.variables, strict=True):
        code_of = {label: code for code, label in enumerate(own.labels.tolist())}
        codes = np.array([code_of[label] for label in known.labels.tolist()], np.int32)
        both.append(replace(own, codes=np.concatenate([own.codes, codes[known.codes]])))
    numbers, firsts = number_combinations(both, len(both[0].codes))
    found = np.zeros((len(firsts), len(each.totals)))
    np.add.at(found, numbers[: len(levels)], each.targets.sizes[key].T)
    return found[numbers[len(levels) :]].T.copy()
