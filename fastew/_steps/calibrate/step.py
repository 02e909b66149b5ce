"""Weight to margins, in the whole sample or group by group: rake, calibrate, poststratify."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from fastew._base.arguments import check_choice, require_above_zero
from fastew._base.errors import ConvergenceError, InputError, quoted
from fastew._base.typing import Array, Distance, Floats, Total
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.weights import CellWeights
from fastew._columns.number_parsing import numbers_of
from fastew._kernels.tiles import compact, tiled
from fastew._models.regression import Prediction
from fastew._steps.base import AppliedStep, Context, Step, refuse_negative
from fastew._steps.calibrate.applied import solved
from fastew._steps.calibrate.constraints import Constraints
from fastew._steps.calibrate.derivative import Origins
from fastew._steps.calibrate.groups import Group, NumberColumn
from fastew._steps.calibrate.problem import CalibrationOptions, CalibrationProblem
from fastew._steps.calibrate.rows import Households
from fastew._steps.calibrate.shown import as_imputed
from fastew._steps.calibrate.splitting import Split
from fastew._steps.calibrate.within import Within
from fastew._steps.equivalent.cautions import fit_warnings
from fastew._steps.equivalent.model import EquivalentFit, latest_model
from fastew._steps.equivalent.step import EquivalentStep
from fastew._steps.rescale import small_total_notice
from fastew._steps.wording import targets_in_words
from fastew._targets.amounts import AmountTable
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher, MatchedMargin, UnmatchedRows
from fastew._targets.numbers import MatchedNumber, NumberTarget
from fastew._targets.softness import EXACT, SOFT_OFFER, Softness
from fastew._targets.targets import TargetsByGroup, TargetSet, require_few_levels

_MOST_SKIPPABLE_LEVELS = 5_000  # each is a response of the regression that imputes them
_TOTAL = CountTable([], np.ones(1))
_DONE = {
    "rake": "raked to targets for",
    "calibrate": "calibrated to targets for",
    "poststratify": "poststratified by",
}


class CalibrateStep(Step):
    """Matches the cells to the targets, and solves one problem for each group."""

    calibrates = True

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
        whole = LevelMatcher.of(cells, previous.has_weight)
        fits = [model.fit(cells, previous)[0] for model in self.models]
        latest = latest_model(context.earlier)
        watched = latest.numbers if latest and self.model_numbers is not None else []
        watched = [
            each.among(whole.cells) for each in watched if each.name not in self.targets.numbers
        ]
        split = Split.of(cells, whole, self.by, self.targets, self.total)
        households = None
        if self.within:
            households = self.within.households(cells, whole, split.partition, self.by)
        groups, matchers = self._groups(cells, split, households)
        predictions = [_predictions(fit, fit.prediction, whole) for fit in fits]
        if extra := [*(watched if self.model_numbers else ()), *predictions]:
            groups = [replace(each, numbers=[*each.numbers, *extra]) for each in groups]
        problem = self._problem(context, previous, split, groups, households)

        def refitted(own: CalibrationProblem, sums: Floats, factors: Floats) -> CalibrationProblem:
            again = (_predictions(fit, fit.model.predict(sums, factors), whole) for fit in fits)
            numbers = [*own.constraints.numbers[: -len(fits)]]
            numbers += [NumberColumn.of([each], len(cells)) for each in again]
            return replace(own, constraints=replace(own.constraints, numbers=numbers))

        sets = split.sets if self.uses_reference else ()
        applied = solved(
            self._title(problem.constraints),
            problem,
            groups,
            context,
            previous,
            Origins(sets, self.total is None, fits, refitted if fits else None),
            warnings=[
                *self.warnings,
                *self._notices(problem),
                *(self.within.warnings(cells, households) if self.within and households else ()),
                *(w for fit in fits for w in fit_warnings(fit.model, fit.regression)),
                *(w for each in self.targets.sets for w in each.warnings),
            ],
            matches=[match for matcher in matchers for match in matcher.matches],
            target_levels={
                name: v for matcher in matchers for name, v in matcher.target_levels.items()
            },
            by=self.by,
        )
        margins, numbers = as_imputed(applied.problem.constraints, groups)
        numbers += () if self.model_numbers else watched
        applied = replace(applied, margins=margins, numbers=numbers)
        return replace(applied, statement=self._statement(applied))

    def _title(self, constraints: Constraints) -> str:
        names = [each.example.name for each in constraints.margins if each.example.name]
        names = list(dict.fromkeys([*names, *(each.example.name for each in constraints.numbers)]))
        title = f"{self.name} on {', '.join(names)}"
        title += f" by {', '.join(self.by)}" if self.by else ""
        return title + (f" within {self.within.column}" if self.within else "")

    def _statement(self, applied: AppliedStep) -> str:
        targets = targets_in_words(applied.margins, applied.numbers)
        sentences = [f"The sample was {_DONE[self.name]} {targets}."]
        if applied.at_bound is not None and applied.at_bound.any():
            sentences.append("Weights were held within limits.")
        if applied.soft_targets:
            sentences.append("Some targets were soft, and are met only approximately.")
        return " ".join(sentences)

    def _groups(
        self, cells: Cells, split: Split, households: Households | None
    ) -> tuple[list[Group], list[LevelMatcher]]:
        """Each group's cells, placed among its targets. Also returns the matchers that did that."""
        placed: dict[int, tuple[LevelMatcher, list[MatchedMargin], Array | slice]] = {}
        matchers = [split.whole]
        for matcher, members in split.alike(self.keep):
            margins = self._placed(cells, matcher, split.sets[next(iter(members))])
            for name in dict.fromkeys(n.name for at in members for n in split.sets[at].numbers):
                if np.isnan((values := matcher.select(cells.numbers(name))).min()):
                    matcher.require_answer(name, np.isnan(values))
            if self.within and households and not matcher.mismatches:
                margins = self.within.counting(margins, households, cells)
            placed |= {at: (matcher, margins, inside) for at, inside in members.items()}
            matchers.append(matcher)
        if mismatches := [mismatch for matcher in matchers[1:] for mismatch in matcher.mismatches]:
            is_zero = any("target is zero" in each.problem for each in mismatches)
            raise UnmatchedRows(mismatches, self._offer * is_zero)
        return [self._group(cells, split, at, *placed[at]) for at in range(len(placed))], matchers

    def _tables(self, targets: TargetSet) -> Iterator[tuple[CountTable, AmountTable | None]]:
        """Those that count persons come first."""
        yield from ((counts, None) for counts in targets.count_tables)
        if all(self.soft.is_soft(":".join(counts.names)) for counts in targets.count_tables):
            yield _TOTAL, None  # which stays exact
        yield from ((each.counts, each) for each in targets.amounts)

    def _placed(
        self, cells: Cells, matcher: LevelMatcher, targets: TargetSet
    ) -> list[MatchedMargin]:
        found = []
        for counts, table in self._tables(targets):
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
            is_long = len(counts.sizes) > _MOST_SKIPPABLE_LEVELS
            if self.impute and is_long and margin.entries.min() < 0 and not matcher.mismatches:
                raise InputError(
                    f"{margin.name!r} has {len(counts.sizes):,} levels, over the limit of "
                    f"{_MOST_SKIPPABLE_LEVELS:,} for a margin that some rows skipped. Fill it in, "
                    "or use missing='keep' or 'drop'."
                )
            found.append(replace(margin, table=table, amounts=amounts, strength=strength))
        return found

    def _group(
        self,
        cells: Cells,
        split: Split,
        group: int,
        matcher: LevelMatcher,
        margins: Sequence[MatchedMargin],
        inside: Array | slice,
    ) -> Group:
        """One of the groups whose cells the `matcher` has placed in the `margins`."""
        targets = split.sets[group]
        if self.by:
            matcher = matcher.among(inside, split.where([group]))
            pairs = zip(margins, self._tables(targets), strict=True)
            margins = [matcher.margin_from(margin, inside, *tables) for margin, tables in pairs]
        for margin in (each for each in margins if not each.is_soft):
            matcher.require_respondents(margin, self._offer)
        counted = [t.measure.name for t in targets.amounts if not t.number and t.basis == "total"]
        if split.totals[group] is None and counted:
            raise InputError(
                f"{counted[0]!r} counts households, but no target counts the persons. Add "
                "one, or total=. If each row is a household, leave out households()."
            )
        numbers = [
            _matched(each, self.soft.strength(each.name), cells, matcher)
            for each in targets.numbers
        ]
        return Group(
            margins, numbers, targets.stated_totals, matcher.aligned if self.impute else {}
        )

    def _problem(
        self,
        context: Context,
        previous: AppliedStep,
        split: Split,
        groups: Sequence[Group],
        households: Households | None,
    ) -> CalibrationProblem:
        cells = context.cells
        if self.within and households and self.bounds_each_record:
            self.within.require_equal_weights(households, CellWeights(cells, previous.factors).ends)
        totals = np.array([total or 0.0 for total in split.totals])
        size = np.where(totals > 0, totals, 1.0)
        if not totals.all() and self.targets.numbers:  # only their stated totals need it
            incoming = split.partition.totals(tiled(cells.sums[0]) * compact(previous.factors))
            size = np.where(totals > 0, totals, incoming)
        records = cells.rows_with(previous.has_weight)
        constraints = Constraints.of(groups, split.partition, records, size, impute=self.impute)
        constraints = replace(constraints, has_households=households is not None)
        # Once a step has corrected a variable, those who answered it are unlike those who did not.
        earlier = (s.numbers or any(m.expected for m in s.margins) for s in context.earlier)
        base = None
        if self.impute and any(earlier):
            base = context.earlier[0].factors * previous.has_weight
        return CalibrationProblem(
            constraints, totals, self.options, cells.mean_base_weight, households, base
        )

    def _notices(self, problem: CalibrationProblem) -> list[str]:
        """About totals that came from the targets, and that the user may not have meant."""
        total, count = problem.totals[0], len(problem.totals)
        if self.total is not None or not total:
            return []
        found = small_total_notice(problem.totals.sum(), int(problem.records.sum()))
        if count > 1 and not self.targets.groups:
            found.append(
                f"Each group of {quoted(self.by)} is weighted to the same total, {total:,.10g}, so "
                f"totals over all rows count the population {count} times, and the groups "
                "count equally in a mean. Estimate by group, or set total=."
            )
        return found


def _matched(
    target: NumberTarget, strength: float, cells: Cells, matcher: LevelMatcher
) -> MatchedNumber:
    values = matcher.select(cells.numbers(target.name))
    if matcher.keep:
        matcher.require_answer(target.name, np.isnan(values))
    return MatchedNumber(
        target,
        matcher.cells,
        values,
        matcher.rows,
        matcher.where,
        (target.name,),
        lambda counts: numbers_of(counts[target.name]),
        strength,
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
