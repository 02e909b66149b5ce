"""What it means to weight a survey to each area, and how messages name the areas."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.arguments import Names
from fastew._base.errors import FastewError, InputError, collected_warnings, quoted, warn
from fastew._base.typing import Array, Floats
from fastew._columns.categorical import members_of
from fastew._state import SurveyState
from fastew._steps.calibrate.applied import AppliedCalibration
from fastew._steps.calibrate.problem import CalibrationOptions, CalibrationProblem
from fastew._steps.calibrate.step import CalibrateStep
from fastew._steps.chain import Chain
from fastew._targets.amounts import Measure
from fastew._targets.numbers import number_name
from fastew._targets.softness import Softness
from fastew._targets.targets import Counts
from fastew._targets.wide_table import WideTargets

# Any weights meet this tolerance, so a step with these options stops once its cells are matched.
ONLY_MATCHING = CalibrationOptions("linear", tol=np.inf, max_iter=1)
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

    def __getstate__(self) -> dict[str, Any]:
        # A pickled chain runs its steps again, so `base` would get its dropped rows back.
        return {name: value for name, value in vars(self).items() if name != "base"}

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

    def _mean_targets(self, areas: Array) -> Counts:
        sizes = {m: own[areas].mean(axis=0, keepdims=True) for m, own in self.targets.sizes.items()}
        return Counts(WideTargets([None], self.targets.levels, sizes).of_group(0))

    @cached_property
    def softly(self) -> tuple[Chain, list[str]]:
        """The chain with a soft step to all areas, and its warnings that hold for any targets."""
        self.soft.require_among(map(margin_name, self.targets.levels))
        together = self._mean_targets(np.flatnonzero(self.totals))
        with collected_warnings() as raised:
            step = self.given.planner.calibration(
                "calibrate", together, None, CalibrationOptions(), within=self.within, soft=True
            )
            step.options = ONLY_MATCHING
            chain = self.given.then(step).chain
        return chain, [message for message in raised if message not in chain.warnings]

    @cached_property
    def base(self) -> SurveyState:
        """The survey on the areas' cells, less any rows that are dropped for lack of a level.

        The soft step finds those, and any fault that all areas share.
        """
        chain = self.softly[0]
        return replace(self.given, ran=chain.up_to(len(chain.steps) - 1))

    def with_levels(self, chain: Chain) -> Chain:
        """A chain that starts with the survey's steps, told of the levels in the areas' targets.

        Those decide how labels are read, as they do after a step: "None" is then a level.
        """
        applied = list(chain.applied)
        last = len(self.base.chain.steps)
        applied[last] = replace(applied[last], target_levels=self.softly[0].target_levels)
        return replace(chain, applied=applied)

    @property
    def problem(self) -> CalibrationProblem:
        """That of the soft step, with the areas' distance and bounds."""
        applied = self.softly[0].last
        assert isinstance(applied, AppliedCalibration)
        return replace(applied.problem, options=self.options)

    def warn_of_base(self) -> None:
        known = self.given.ran.warnings if self.given.ran else ()
        for message in self.base.chain.warnings:
            if message not in known:
                warn(message)

    def alike(self) -> list[Array]:
        """The areas that have people, in sets that weight the same rows by the same margins.

        An exact target of 0 rules out its level's rows. A soft margin that counts nobody is left
        out, and so is no help in imputing either.
        """
        areas = np.flatnonzero(self.totals)
        traits = []
        for margin, sizes in self.targets.sizes.items():
            if not self.soft.is_soft(margin_name(margin)):
                traits += [] if number_name(margin) else [sizes[areas] == 0]
            elif _is_count(margin):
                traits.append(sizes[areas].any(axis=1, keepdims=True))
        packed = np.packbits(np.hstack(traits), axis=1)
        kinds: dict[bytes, int] = {}
        kind_of = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in packed])
        return [areas[members] for members in members_of(kind_of)]

    def step(self, areas: Array) -> CalibrateStep:
        """The step to the mean targets of some areas that are `alike`."""
        own = Counts()
        strengths = {}
        for margin, levels in self._mean_targets(areas).items():
            strength = self.soft.strength(name := margin_name(margin))
            if strength == np.inf or not _is_count(margin) or any(levels.values()):
                own[margin] = levels
                if strength < np.inf:
                    strengths[name] = strength
        total = self.totals[areas].mean()
        return self.base.planner.calibration(
            "calibrate", own, None, self.options, total, within=self.within, soft=strengths
        )


def _is_count(margin: Names) -> bool:
    return not any(number_name((each,)) for each in margin)


class AreaMessages:
    """Makes errors and warnings say which areas they are about."""

    def __init__(self, each: EachArea) -> None:
        self._labels = each.targets.groups
        self._areas: dict[str, list[int]] = {}

    def add(self, messages: Iterable[str], areas: Sequence[int]) -> None:
        for message in messages if areas else ():
            self._areas.setdefault(message, []).extend(areas)

    @contextmanager
    def about(self, areas: Sequence[int]) -> Iterator[None]:
        """Meanwhile, warnings are kept for `issue`, and an error names the first of the areas."""
        try:
            with collected_warnings() as raised:
                yield
        except FastewError as error:
            kind = InputError if isinstance(error, InputError) else type(error)
            raise kind(f"In the area {self._labels[areas[0]]!r}: {error}") from None
        self.add(raised, areas)

    def issue(self) -> None:
        areas = {message: sorted(set(own)) for message, own in self._areas.items()}
        commonest = sorted(areas, key=lambda message: (-len(areas[message]), areas[message][0]))
        for message in commonest[:_MOST_WARNINGS]:
            warn(f"{message} This holds for the areas {self._named(areas[message])}.")
        if others := {at: None for each in commonest[_MOST_WARNINGS:] for at in areas[each]}:
            warn(f"There are more such warnings, for the areas {self._named(others)}.")

    def _named(self, areas: Iterable[int]) -> str:
        return quoted((self._labels[at] for at in areas), 3)
