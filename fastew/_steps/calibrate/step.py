"""Weight to margins, in the whole sample or group by group: rake, calibrate, poststratify."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np

from fastew._base.arguments import check_choice, require_above_zero
from fastew._base.errors import ConvergenceError, InputError, quoted
from fastew._base.typing import Array, Distance, Floats, Total
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.weights import CellWeights
from fastew._columns.categorical import joint_name, level_of, members_of, number_combinations
from fastew._columns.labels import match, merge_spellings
from fastew._columns.number_parsing import numbers_of
from fastew._kernels.arrays import stable_dot
from fastew._models.regression import Prediction
from fastew._steps.base import AppliedStep, Context, Step, refuse_negative
from fastew._steps.calibrate.applied import solved
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.derivative import Origins
from fastew._steps.calibrate.problem import CalibrationOptions, CalibrationProblem
from fastew._steps.calibrate.rows import Households
from fastew._steps.calibrate.within import Within
from fastew._steps.equivalent.cautions import fit_warnings
from fastew._steps.equivalent.model import EquivalentFit, latest_model
from fastew._steps.equivalent.step import EquivalentStep
from fastew._steps.rescale import small_total_notice
from fastew._steps.wording import targets_in_words
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher, MatchedMargin, UnmatchedRows
from fastew._targets.numbers import MatchedNumber, NumberTarget
from fastew._targets.softness import EXACT, SOFT_OFFER, Softness
from fastew._targets.targets import TargetsByGroup, TargetSet, require_few_levels

_DONE = {
    "rake": "raked to targets for",
    "calibrate": "calibrated to targets for",
    "poststratify": "poststratified by",
}


class _Group(NamedTuple):
    """One group of `by`. A `total` of None keeps that of the incoming weights."""

    matcher: LevelMatcher
    targets: TargetSet
    total: float | None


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
        keep: bool = False,
        soft: Softness = EXACT,
        within: Within | None = None,
        models: Sequence[EquivalentStep] = (),
        model_numbers: bool | None = None,
    ) -> None:
        """`model_numbers` says whether to meet the latest model's numbers, or just watch them."""
        check_choice("method", options.method, get_args(Distance))
        if options.method == "logit" and not np.isfinite(options.ratio_bounds).all():
            raise InputError("method='logit' needs both ratio_bounds, as in ratio_bounds=(0.3, 3).")
        if isinstance(total, Mapping) and not by:
            raise InputError("total can be a mapping only with by. Give one number.")
        if total is not None:
            # A group that has no rows may have no people either.
            for each in filter(None, total.values()) if isinstance(total, Mapping) else [total]:
                require_above_zero("total", each)
        for margins in targets.sets:
            tables = [*margins.count_tables, *(table.counts for table in margins.amounts)]
            require_few_levels([len(counts.sizes) for counts in tables])
            homes = [table.measure.name for table in margins.amounts if not table.number]
            if homes and not within:
                raise InputError(f"{homes[0]!r} needs the households' ids. Name them with within=.")
        self.name, self.targets, self.options = name, targets, options
        self.total, self.by, self.warnings = total, by, warnings
        self.keys = [GroupingKey(name) for name in (*by, *targets.names)]
        self.keep, self.soft = keep, soft
        soft.require_among(name for each in targets.sets for name in each.names)
        can_soften = name != "poststratify" and soft.others == np.inf
        self._offer = SOFT_OFFER if can_soften else ""
        self.within = within
        self.models = models
        self.model_numbers = model_numbers
        self.keys += [GroupingKey(name, "number") for name in targets.numbers]
        self.keys += [
            *(key for model in models for key in model.keys),
            *(within.keys if within else []),
        ]
        self.values = [value for model in models for value in model.values]
        self.handles_pinned = not (within or self.values)
        self.uses_reference = targets.sets[0].reference is not None
        self.bounds_each_record = options.bounds_weights

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        try:
            return self._applied(context, previous)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}{self._offer}") from None

    def _applied(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells = context.cells
        if self.name != "poststratify":  # which only scales each level, whatever the signs in it
            refuse_negative(self.name, cells, previous)
        whole = LevelMatcher(cells.rows, np.flatnonzero(previous.has_weight))
        fits = [model.fit(cells, previous)[0] for model in self.models]
        latest = latest_model(context.earlier)
        watched = latest.numbers if latest and self.model_numbers is not None else []
        watched = [
            each.among(whole.cells) for each in watched if each.name not in self.targets.numbers
        ]
        groups = list(self._groups(cells, whole))
        matchers, sets = [whole, *(group.matcher for group in groups)], [g.targets for g in groups]
        placed = [self._placed(cells, group) for group in groups]
        of_numbers = [
            [
                *(
                    replace(
                        _matched(target, cells, group.matcher),
                        strength=self.soft.strength(target.name),
                    )
                    for target in group.targets.numbers
                ),
                *(watched if self.model_numbers else ()),
                *(_predictions(fit, fit.prediction, group.matcher) for fit in fits),
            ]
            for group in groups
        ]
        if mismatches := [mismatch for matcher in matchers[1:] for mismatch in matcher.mismatches]:
            is_zero = any("target is zero" in each.problem for each in mismatches)
            raise UnmatchedRows(mismatches, self._offer * is_zero)
        households, of_households = self._households(
            groups, whole, CellWeights(cells, previous.factors)
        )
        problems = [
            self._problem(context, previous, *each)
            for each in zip(groups, placed, of_numbers, households, strict=True)
        ]
        shown = [each.constraints.as_imputed() for each in problems]
        matched = [margin for own, _ in shown for margin in own if margin.name]
        numbers = [number for _, own in shown for number in own]
        names = dict.fromkeys(
            [*(margin.name for margin in matched), *(number.name for number in numbers)]
        )
        title = f"{self.name} on {', '.join(names)}"
        title += f" by {', '.join(self.by)}" if self.by else ""
        title += f" within {self.within.column}" if self.within else ""

        def refitted(
            problem: CalibrationProblem, sums: Floats, factors: Floats
        ) -> list[CalibrationProblem]:
            again = [
                _predictions(fit, fit.model.predict(sums, factors), matchers[1]) for fit in fits
            ]
            return [
                replace(
                    problem,
                    constraints=replace(
                        problem.constraints, numbers=[*of_numbers[0][: -len(fits)], *again]
                    ),
                )
            ]

        applied = solved(
            title,
            problems,
            context,
            previous,
            Origins(
                sets if self.uses_reference else (),
                self.total is None,
                fits,
                refitted if fits else None,
            ),
            warnings=[
                *self.warnings,
                *self._notices(problems),
                *of_households,
                *(w for fit in fits for w in fit_warnings(fit.model, fit.regression)),
                *(w for each in self.targets.sets for w in each.warnings),
            ],
            matches=[match for matcher in matchers for match in matcher.matches],
            target_levels={
                name: v for matcher in matchers for name, v in matcher.target_levels.items()
            },
            margins=matched,
            by=self.by,
            numbers=[*numbers, *(() if self.model_numbers else watched)],
        )
        return replace(applied, statement=self._statement(applied))

    def _statement(self, applied: AppliedStep) -> str:
        targets = targets_in_words(applied.margins, applied.numbers)
        sentences = [f"The sample was {_DONE[self.name]} {targets}."]
        if applied.at_bound is not None and applied.at_bound.any():
            sentences.append("Weights were held within limits.")
        if applied.soft_targets:
            sentences.append("Some targets were soft, and are met only approximately.")
        return " ".join(sentences)

    def _placed(self, cells: Cells, group: _Group) -> list[MatchedMargin]:
        """Those that count persons come first."""
        matcher, targets, found = group.matcher, group.targets, []
        tables = [(counts, None) for counts in targets.count_tables]
        if all(self.soft.is_soft(":".join(counts.names)) for counts in targets.count_tables):
            tables.append((CountTable([], np.ones(1)), None))  # the total stays exact
        for counts, table in [*tables, *((each.counts, each) for each in targets.amounts)]:
            strength = self.soft.strength(table.measure.name if table else ":".join(counts.names))
            number, amounts = table and table.number, None
            variables = [cells[name] for name in counts.names]
            margin = matcher.place(variables, counts, allow_zero=bool(number) or strength < np.inf)
            if number:  # a blank adds nothing
                values = matcher.select(cells.numbers(number))
                matcher.require_answer(number, np.isnan(values))
                if self.impute and np.isnan(values).any():
                    raise InputError(
                        f"{number!r} has blanks, which cannot be imputed for its totals by domain. "
                        'Fill them in, or use missing="keep", under which they add nothing.'
                    )
                amounts = np.nan_to_num(values)
            found.append(replace(margin, table=table, amounts=amounts, strength=strength))
        return found

    def _households(
        self, groups: Sequence[_Group], whole: LevelMatcher, weights: CellWeights
    ) -> tuple[Sequence[Households | None], list[str]]:
        """Those of each group, and any warnings about them."""
        if self.within is None:
            return [None] * len(groups), []
        members = [each.matcher.cells for each in groups]
        households = self.within.households(weights.cells, whole, members, self.by)
        if self.bounds_each_record:
            ends = weights.ends
            for inside, each in zip(members, households, strict=True):
                self.within.require_equal_weights(each, ends[:, inside])
        return households, self.within.warnings(weights.cells, members, households)

    def _problem(
        self,
        context: Context,
        previous: AppliedStep,
        group: _Group,
        margins: Sequence[MatchedMargin],
        numbers: Sequence[MatchedNumber],
        households: Households | None,
    ) -> CalibrationProblem:
        (matcher, targets, total), cells = group, context.cells
        if self.within and households:
            margins = self.within.counting(margins, households, cells)
        for margin in (each for each in margins if not each.is_soft):
            matcher.require_respondents(margin, self._offer)
        counted = [t.measure.name for t in targets.amounts if not t.number and t.basis == "total"]
        if total is None and counted:
            raise InputError(
                f"{counted[0]!r} counts households, but no target counts the persons. Add "
                "one, or total=. If each row is a household, leave out households()."
            )
        incoming = [matcher.select(each) for each in (cells.sums[0], previous.factors)]
        size, answers = total or stable_dot(*incoming), matcher.aligned if self.impute else None
        constraints = Constraints(margins, numbers, size, targets.stated_totals, answers=answers)
        # Once a step has corrected a variable, those who answered it are unlike those who did not.
        earlier = (s.numbers or any(m.expected for m in s.margins) for s in context.earlier)
        base = matcher.select(context.earlier[0].factors) if self.impute and any(earlier) else None
        if self.impute:
            constraints = constraints.under(incoming[0] * (incoming[1] if base is None else base))
        return CalibrationProblem(
            constraints,
            total,
            self.options,
            int(matcher.rows.sum()),
            matcher.select(cells.mean_base_weight),
            households,
            base,
        )

    def _notices(self, problems: Sequence[CalibrationProblem]) -> list[str]:
        """About totals that came from the targets, and that the user may not have meant."""
        total = problems[0].total
        if self.total is not None or total is None:
            return []
        found = small_total_notice(
            sum(each.total or 0 for each in problems), sum(each.records for each in problems)
        )
        if len(problems) > 1 and not self.targets.groups:
            found.append(
                f"Each group of {quoted(self.by)} is weighted to the same total, {total:,.10g}, so "
                f"totals over all rows count the population {len(problems)} times, and the groups "
                "count equally in a mean. Estimate by group, or set total=."
            )
        return found

    def _groups(self, cells: Cells, whole: LevelMatcher) -> Iterator[_Group]:
        sets, known = self.targets.sets, self.targets.groups
        if not self.by:
            whole.keep = self.keep
            yield _Group(whole, sets[0], self._totals([None])[0] or sets[0].total)
            return
        set_of = np.zeros(len(whole.cells), np.intp)
        if known:
            shares = CountTable(known, np.full(len(sets), 1 / len(sets)))
            placed = whole.place([cells[variable.name] for variable in known], shares)
            whole.raise_mismatches()
            if (empty := placed.empty).size:
                raise whole.no_respondents(known, empty, self._share_of(empty))
            set_of = placed.entries
        target_levels = whole.target_levels
        groups = [
            merge_spellings(cells[n], target_levels.get(n), from_text=cells.is_text(n))[0]
            for n in self.by
        ]
        groups = [variable.take(whole.cells) for variable in groups]
        for variable in groups:
            whole.require_present(variable.name, variable.codes < 0)
        whole.raise_mismatches()
        group_of, representatives = number_combinations(groups, len(whole.cells))
        levels = [level_of(groups, representative) for representative in representatives]
        for level, total, inside in zip(
            levels, self._totals(levels), members_of(group_of), strict=True
        ):
            margins = sets[set_of[inside[0]]]
            where = f" where {joint_name(groups)} is {level!r}"
            yield _Group(
                LevelMatcher(cells.rows, whole.cells[inside], where, keep=self.keep),
                margins,
                total or margins.total,
            )

    def _totals(self, levels: Sequence[object]) -> list[float | None]:
        """What `total` gives for these groups."""
        if not isinstance(self.total, Mapping):
            return [self.total] * len(levels)
        given = [*self.total.values(), None]
        totals = [given[at] for at in match(levels, list(self.total), "a group")]
        if lacking := [level for level, total in zip(levels, totals, strict=True) if not total]:
            raise InputError(
                f"total has no entry above 0 for the group {quoted(lacking)}. Add one."
            )
        return totals

    def _share_of(self, groups: Array) -> float | None:
        """Of the population, in some of the groups that have targets. Shares alone do not say."""
        sets, known = self.targets.sets, self.targets.groups
        given = self._totals([level_of(known, at) for at in range(len(sets))])
        sizes = np.array(
            [total or each.total or 0 for total, each in zip(given, sets, strict=True)]
        )
        return float(sizes[groups].sum() / sizes.sum()) if sizes.all() else None


def _matched(target: NumberTarget, cells: Cells, matcher: LevelMatcher) -> MatchedNumber:
    values = matcher.select(cells.numbers(target.name))
    matcher.require_answer(target.name, np.isnan(values))
    return MatchedNumber(
        target,
        matcher.cells,
        values,
        matcher.rows,
        matcher.where,
        (target.name,),
        lambda counts: numbers_of(counts[target.name]),
    )


def _predictions(
    fit: EquivalentFit, prediction: Prediction, matcher: LevelMatcher
) -> MatchedNumber:
    """A model's predictions, whose target is their mean in the population."""
    values = matcher.select(prediction.fitted.fit.mean[fit.model.cell_of])
    target = NumberTarget(f"predicted {fit.formula.response}", prediction.estimate)
    needs = fit.formula.variables
    return MatchedNumber(
        target,
        matcher.cells,
        values,
        matcher.rows,
        "",
        needs,
        lambda counts: fit.predicted(counts)[1],
    )
