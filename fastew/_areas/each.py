"""What it means to weight a survey to each area, and how messages name the areas."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from fastew._base.arguments import Names
from fastew._base.errors import FastewError, InputError, collected_warnings, quoted, warn
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats
from fastew._state import SurveyState
from fastew._steps.calibrate.problem import CalibrationOptions
from fastew._steps.calibrate.step import CalibrateStep
from fastew._steps.chain import Chain
from fastew._targets.amounts import Measure
from fastew._targets.numbers import number_name
from fastew._targets.softness import Softness
from fastew._targets.targets import Counts
from fastew._targets.wide_table import WideTargets

_Result = TypeVar("_Result")
_MOST_WARNINGS = 3


def margin_name(margin: Names) -> str:
    """As `soft` and `balance` know it."""
    measure = Measure.of(margin)
    return measure.name if measure else number_name(margin) or ":".join(margin)


@dataclass(frozen=True, eq=False)
class EachArea:
    """A survey, and how to weight it to each area."""

    given: SurveyState
    each: Names
    targets: WideTargets
    options: CalibrationOptions
    soft: Softness
    within: str | None

    @cached_property
    def of_persons(self) -> list[Names]:
        """The margins that count persons, with the exact ones first."""
        found = [m for m in self.targets.levels if not (Measure.of(m) or number_name(m))]
        if not found:
            raise InputError("areas needs a margin that counts persons, for each area's total.")
        return sorted(found, key=lambda margin: self.soft.is_soft(margin_name(margin)))

    @cached_property
    def sums(self) -> Floats:
        """What each of those adds up to, as margins × areas."""
        for margin in self.of_persons:
            if not (is_sound := (self.targets.sizes[margin] >= 0).all(axis=1)).all():
                raise InputError(
                    f"The targets of {margin_name(margin)!r} must be numbers, 0 or more. Correct "
                    f"those of {self.targets.groups[int(is_sound.argmin())]!r}."
                )
        return np.array([self.targets.sizes[margin].sum(axis=1) for margin in self.of_persons])

    @cached_property
    def totals(self) -> Floats:
        """Each area's, which is that of its first margin that has any people."""
        totals = self.sums[(self.sums > 0).argmax(axis=0), np.arange(self.sums.shape[1])]
        if not totals.any():
            raise InputError("No area has any people. Check the targets' columns.")
        return totals

    def soft_step(self) -> CalibrateStep:
        """A weighting to all areas together, which any sample can meet."""
        self.soft.require_among(map(margin_name, self.targets.levels))
        sizes = {
            m: own[self.totals > 0].mean(axis=0)[np.newaxis]
            for m, own in self.targets.sizes.items()
        }
        together = Counts(WideTargets([None], self.targets.levels, sizes).of_group(0))
        return self.given.planner.calibration(
            "calibrate", together, None, CalibrationOptions("linear"), within=self.within, soft=True
        )

    @cached_property
    def softly(self) -> tuple[Chain, list[str]]:
        """The chain with that step, and its warnings that would hold for any targets."""
        with collected_warnings() as raised:
            chain = self.given.then(self.soft_step()).chain
        return chain, [message for message in raised if message not in chain.warnings]

    @cached_property
    def base(self) -> SurveyState:
        """The survey on the areas' cells, less any rows that are dropped for lack of a level.

        The soft weighting finds those, and any fault that all areas share.
        """
        chain = self.softly[0]
        chain = chain.up_to(len(chain.steps) - 1)
        for message in set(chain.warnings) - set(self.given.ran.warnings if self.given.ran else ()):
            warn(message)
        return replace(self.given, ran=chain)

    def alone(self, at: int) -> SurveyState:
        """One area as a step. A soft margin that counts nobody there says nothing about it."""
        own, strengths = Counts(), dict[str, float]()
        for margin, levels in self.targets.of_group(at).items():
            strength = self.soft.strength(name := margin_name(margin))
            is_count = not any(number_name((each,)) for each in margin)
            if strength == np.inf or not is_count or any(levels.values()):
                own[margin] = levels
                strengths |= {name: strength} if strength < np.inf else {}
        step = self.base.planner.calibration(
            "calibrate",
            own,
            None,
            self.options,
            self.totals[at],
            None,
            self.within,
            None,
            strengths,
        )
        return self.base.then(step)


class AreaMessages:
    """Makes errors and warnings say which areas they are about."""

    def __init__(self, each: EachArea) -> None:
        self._labels = each.targets.groups
        self._areas: dict[str, list[int]] = {}

    def add(self, messages: Iterable[str], areas: Sequence[int]) -> None:
        for message in messages if areas else ():
            self._areas.setdefault(message, []).extend(areas)

    def of_each(self, work: Callable[[int], _Result], areas: Array) -> list[_Result]:
        """The work on each of some areas. Its warnings are kept for `issue`."""
        found = []
        with status_line("Weighting: area {:,} of {:,}") as show:
            for at in areas.tolist():
                try:
                    with collected_warnings() as raised:
                        found.append(work(at))
                except FastewError as error:
                    kind = InputError if isinstance(error, InputError) else type(error)
                    raise kind(f"In the area {self._labels[at]!r}: {error}") from None
                self.add(raised, [at])
                show(len(found), len(areas))
        return found

    def issue(self) -> None:
        areas = {message: sorted(set(own)) for message, own in self._areas.items()}
        commonest = sorted(areas, key=lambda message: (-len(areas[message]), areas[message][0]))
        for message in commonest[:_MOST_WARNINGS]:
            warn(f"{message} This holds for the areas {self._named(areas[message])}.")
        if others := {at: None for each in commonest[_MOST_WARNINGS:] for at in areas[each]}:
            warn(f"There are more such warnings, for the areas {self._named(others)}.")

    def _named(self, areas: Iterable[int]) -> str:
        return quoted((self._labels[at] for at in areas), 3)
