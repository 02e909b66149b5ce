"""Weight to margins, in the whole sample or group by group: rake, calibrate, poststratify."""

from collections.abc import Iterator, Mapping, Sequence
from typing import get_args

import numpy as np

from fastew._base.arguments import NO_LIMITS, check_choice, require_above_zero
from fastew._base.errors import InputError, quoted
from fastew._base.typing import Distance, Total
from fastew._cells.cells import Cells, GroupingKey
from fastew._columns.categorical import joint_name, level_of, members_of, number_combinations
from fastew._columns.labels import match, merge_spellings
from fastew._steps.base import AppliedStep, Context, Step, require_positive
from fastew._steps.calibrate.estimated import estimated_terms
from fastew._steps.calibrate.groups import solved
from fastew._steps.calibrate.solver import CalibrationOptions, CalibrationProblem
from fastew._steps.rescale import small_total_notice
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher, UnmatchedRows
from fastew._targets.targets import TargetsByGroup, TargetSet


class CalibrateStep(Step):
    """Matches the cells to the targets, and solves one problem for each group."""

    def __init__(
        self,
        name: str,
        targets: TargetsByGroup,
        options: CalibrationOptions,
        *,
        total: Total = None,
        by: tuple[str, ...] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        check_choice("method", options.method, get_args(Distance))
        if options.method == "logit" and not np.isfinite(options.ratio_bounds).all():
            raise InputError("method='logit' needs both ratio_bounds, as in ratio_bounds=(0.3, 3).")
        if isinstance(total, Mapping) and not by:
            raise InputError("total can be a mapping only with by. Give one number.")
        if total is not None:
            for each in total.values() if isinstance(total, Mapping) else [total]:
                require_above_zero("total", each)
        self.name, self.targets, self.options = name, targets, options
        self.total, self.by, self.warnings = total, by, warnings
        self.keys = [GroupingKey(name) for name in (*by, *targets.names)]
        self.uses_reference = targets.sets[0].reference is not None
        self.bounds_each_record = options.bounds != NO_LIMITS

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells = context.cells
        if self.name != "poststratify":  # which only scales each level, whatever the signs in it
            require_positive(self.name, cells, previous)
        whole = LevelMatcher(cells.rows, np.flatnonzero(previous.has_weight))
        matchers, problems, sets = [whole], [], []
        for matcher, margins, total in self._groups(cells, whole):
            placed = [matcher.place([cells[n] for n in t.names], t) for t in margins.count_tables]
            base_weights, rows = matcher.select(cells.mean_base_weight), int(matcher.rows.sum())
            matchers.append(matcher)
            sets.append(margins)
            problems.append(CalibrationProblem(placed, total, self.options, rows, base_weights))
        if mismatches := [mismatch for matcher in matchers[1:] for mismatch in matcher.mismatches]:
            raise UnmatchedRows(mismatches)
        for matcher, problem in zip(matchers[1:], problems, strict=True):
            for margin in problem.margins:
                matcher.require_respondents(margin)
        names = dict.fromkeys(margin.name for problem in problems for margin in problem.margins)
        title = f"{self.name} on {', '.join(names)}" + (
            f" by {', '.join(self.by)}" if self.by else ""
        )
        return solved(
            title,
            problems,
            context,
            previous,
            estimated_terms(sets, problems) if sets[0].reference else None,
            self.total is None,
            warnings=[
                *self.warnings,
                *self._notices(problems),
                *(w for each in self.targets.sets for w in each.warnings),
            ],
            matches=[match for matcher in matchers for match in matcher.matches],
            target_levels={
                name: v for matcher in matchers for name, v in matcher.target_levels.items()
            },
            margins=[margin for problem in problems for margin in problem.margins],
        )

    def _notices(self, problems: Sequence[CalibrationProblem]) -> list[str]:
        """About totals that came from the targets, and that the user may not have meant."""
        total = problems[0].total
        if self.total is not None or total is None:
            return []
        found = small_total_notice(
            sum(each.total or 0 for each in problems), sum(each.rows for each in problems)
        )
        if len(problems) > 1 and not self.targets.groups:
            found.append(
                f"Each group of {quoted(self.by)} is weighted to the same total, {total:,.10g}, so "
                f"totals over all rows count the population {len(problems)} times, and the groups "
                "count equally in a mean. Estimate by group, or set total=."
            )
        return found

    def _groups(
        self, cells: Cells, whole: LevelMatcher
    ) -> Iterator[tuple[LevelMatcher, TargetSet, float | None]]:
        """Each group's cells, margins and total."""
        sets, known = self.targets.sets, self.targets.groups
        if not self.by:
            yield whole, sets[0], self._total(None) or sets[0].total
            return
        set_of = np.zeros(len(whole.cells), np.intp)
        if known:
            shares = CountTable(known, np.full(len(sets), 1 / len(sets)))
            placed = whole.place([cells[variable.name] for variable in known], shares)
            whole.raise_mismatches()
            whole.require_respondents(placed)
            set_of = placed.entries
        target_levels = whole.target_levels
        groups = [
            merge_spellings(cells[n], target_levels.get(n), from_text=cells.from_text)[0]
            for n in self.by
        ]
        groups = [variable.take(whole.cells) for variable in groups]
        for variable in groups:
            whole.require_present(variable.name, variable.codes < 0)
        whole.raise_mismatches()
        group_of, representatives = number_combinations(groups, len(whole.cells))
        for representative, inside in zip(representatives, members_of(group_of), strict=True):
            level, margins = level_of(groups, representative), sets[set_of[representative]]
            where = f" where {joint_name(groups)} is {level!r}"
            yield (
                LevelMatcher(cells.rows, whole.cells[inside], where),
                margins,
                self._total(level) or margins.total,
            )

    def _total(self, level: object) -> float | None:
        if not isinstance(self.total, Mapping):
            return self.total
        if (at := match([level], list(self.total), "a group")[0]) < 0:
            raise InputError(f"total has no entry for the group {level!r}. Add one.")
        return list(self.total.values())[at]
