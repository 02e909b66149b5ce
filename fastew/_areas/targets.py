"""Some areas' targets in the columns of their template's problem, as a step would read them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fastew._areas.each import EachArea, margin_name
from fastew._base.arguments import Names
from fastew._base.errors import pluralise, quoted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import number_combinations
from fastew._steps.calibrate.problem import CalibrationProblem
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import number_name
from fastew._targets.targets import ROUNDED_COUNTS, variables_of

_CLEARLY_OFF = 1e-7  # of a margin's sum; less is the rounding of a computer


class AreaTargets:
    """Each array has a row for each of the `areas`, and each list one for each margin or number.

    Attributes:
        sizes: Shares of the persons, or totals of households or of a number.
        stated: What each margin summed to as it was given.
        numbers: Each one's mean or total.
        is_sound: False where a step might refuse the targets.
        rescaled: The margin that set the total, one that did not sum to it, and in which areas.
    """

    def __init__(self, each: EachArea, problem: CalibrationProblem, areas: Array) -> None:
        constraints = problem.constraints
        self._areas = areas
        self.totals = each.totals[areas]
        self._margins = [columns.example for columns in constraints.margins]
        keys = {margin_name(key): key for key in each.targets.levels if not number_name(key)}
        self.sizes = [
            _in_order(each, keys[m.name], m, areas) if m.name else self.totals[:, np.newaxis]
            for m in self._margins
        ]
        self.stated = [sizes.sum(axis=1) for sizes in self.sizes]
        by_name = {number_name(key): own[areas, 0] for key, own in each.targets.sizes.items()}
        self.numbers = [by_name[columns.example.name] for columns in constraints.numbers]
        self.is_sound = np.ones(len(areas), bool)
        for margin, sizes in zip(self._margins, self.sizes, strict=True):
            self.is_sound &= (sizes >= 0).all(axis=1) | margin.is_of_number
        if each.options.method != "linear":
            self.is_sound &= self._are_in_reach(problem)
        self.rescaled: list[tuple[str, str, Array]] = []
        self._rescale(of_persons=True)
        self._rescale(of_persons=False)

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
        first = sums[0]
        if len(exact := sums[[not margins[at].is_soft for at in kind]]):
            self.is_sound &= exact.max(axis=0) <= exact.min(axis=0) * (1 + ROUNDED_COUNTS + 1e-9)
        for at, own in zip(kind, sums, strict=True):
            shares = self.sizes[at] / np.where(own > 0, own, 1.0)[:, np.newaxis]
            self.sizes[at] = shares if of_persons else shares * first[:, np.newaxis]
            if (is_off := np.abs(own - first) > _CLEARLY_OFF * first).any():
                self.rescaled.append((margins[kind[0]].name, margins[at].name, self._areas[is_off]))

    def stated_totals(self, rows: Array) -> list[list[float]]:
        """For the areas in these rows, those of their margins of persons."""
        persons = [at for at, m in enumerate(self._margins) if m.name and m.table is None]
        return np.array([self.stated[at][rows] for at in persons]).T.tolist()

    def put_in(self, problem: CalibrationProblem, rows: Array) -> CalibrationProblem:
        """A problem that has a group for the area in each of these rows, with its targets."""
        constraints = problem.constraints
        margins = [
            replace(own, sizes=sizes[rows])
            for own, sizes in zip(constraints.margins, self.sizes, strict=True)
        ]
        numbers = [
            replace(own, targets=targets[rows])
            for own, targets in zip(constraints.numbers, self.numbers, strict=True)
        ]
        totals = self.totals[rows]
        constraints = replace(constraints, margins=margins, numbers=numbers, size=totals)
        return replace(problem, constraints=constraints, totals=totals)


def warn_of_rescaling(rescaled: Iterable[tuple[str, str, Array]]) -> None:
    """Once for all areas, since census tables seldom add up in any."""
    names: dict[str, list[str]] = defaultdict(list)
    areas: dict[str, set[int]] = defaultdict(set)
    for first, name, own in rescaled:
        names[first].append(name)
        areas[first].update(own.tolist())
    for first, others in names.items():
        warn(
            f"In {pluralise(len(areas[first]), 'area')}, the targets of "
            f"{quoted(dict.fromkeys(others))} do not sum to the total of {first!r}, and were "
            "rescaled."
        )


def _in_order(each: EachArea, key: Names, margin: MatchedMargin, areas: Array) -> Floats:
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
    found = np.zeros((len(firsts), len(areas)))
    np.add.at(found, numbers[: len(levels)], each.targets.sizes[key][areas].T)
    return found[numbers[len(levels) :]].T.copy()
