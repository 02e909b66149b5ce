"""The survey: its records, its design, and the steps that weight it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

import pandas as pd

from fastew._areas.areas import Areas
from fastew._areas.each import EachArea
from fastew._base.arguments import as_limits, as_names, check_choice, user_path
from fastew._base.errors import InputError
from fastew._base.typing import (
    Adjustment,
    Banner,
    Bounds,
    Columns,
    Deff,
    Derive,
    Distance,
    Extra,
    Family,
    Figures,
    FilePath,
    Floats,
    Interval,
    Label,
    LonelyPsu,
    Missing,
    On,
    Questions,
    Recode,
    Resampling,
    Scale,
    Selector,
    Soft,
    StandardDeviations,
    Total,
    Where,
)
from fastew._cells.source import Source
from fastew._design.imputations import copies_of
from fastew._design.replicate_columns import Replicates
from fastew._diagnostics.balance import balance, balance_on_own_targets
from fastew._diagnostics.report import Report
from fastew._diagnostics.summary import Summary, summarise
from fastew._inference.copies import in_each, without_pooling
from fastew._inference.estimates import Estimates
from fastew._inference.pooling import pooled, pooled_balance, pooled_results, pooled_tests
from fastew._inference.readings import DEFAULT_WALD
from fastew._inference.results import margin_of_error
from fastew._inference.weighted_design import WeightedDesign
from fastew._model import Model
from fastew._population import Population, Reference, TargetsLike, inputs_of, origin_of, unwrapped
from fastew._sources.in_memory import in_memory
from fastew._sources.opening import TableLike, open_source
from fastew._sources.preparation import prepare
from fastew._sources.write_weights import attach, export
from fastew._state import SurveyState
from fastew._statistics.chi_square import chi_square
from fastew._statistics.contrasts import differences
from fastew._statistics.figures.estimates import scratch_columns
from fastew._statistics.figures.requests import of_figures, stacked
from fastew._statistics.glm.adjusted_means import adjusted_means
from fastew._statistics.glm.coefficients import glm
from fastew._statistics.glm.term_tests import term_tests
from fastew._statistics.influence import influence, plugin_variance
from fastew._statistics.means import of_columns, with_options
from fastew._statistics.quantiles import quantiles
from fastew._statistics.ratios import mean_or_total, ratio
from fastew._steps.base import Step
from fastew._steps.calibrate.problem import CalibrationOptions
from fastew._steps.equivalent.model import latest_model
from fastew._steps.positive import PositiveStep
from fastew._steps.trim import planned_trim
from fastew._tables.book import BookOptions, questionnaire_of, tabulate
from fastew._tables.tables import Tables
from fastew._targets.area_targets import area_targets
from fastew._targets.softness import Softness

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Survey(Reference):
    """A sample. Each step returns a new `Survey`, and every result accounts for all the steps.

    Args:
        data: A pandas, Polars or Arrow table, a file or glob, or a lazy frame of an engine.
        weights: The column of base weights.
        strata: The column of strata, or several to cross.
        cluster: The column of first-stage units (PSUs), whose ids are nested within strata, or a
            column for each stage.
        fpc: For each stage, the column with the number of units that it drew from, or its
            sampling fraction. Without `weights`, the base weights follow from it.
        replicates: Replicate weights that came with the data, in place of the last three.
        imputations: Imputed copies or plausible values, over which every statistic is pooled. For
            copies side by side, map each variable's name to a pattern or a list of its columns, as
            in `{"math": "PV*MATH"}`. For stacked copies, name the column that tells them apart.
        small_sample: Correct standard errors for leverage, and use t and score intervals.
        where: The eligible rows, as in `{"status": "complete"}` or the expression `"age >= 18"`.
            The others get weight 0.
        recode: New columns, each with some of `from`, `levels`, `else` and `missing`, as in
            `{"band": {"from": "age", "levels": ["18-44", "45+"]}}`. The output does not change.
        derive: New columns from expressions, in order, as in `{"each": "income / size"}`.
        lookup: A small table to take more columns from, joined on those that it shares.
        missing: `"error"`, `"drop"` to give weight 0 to rows that a step cannot place,
            `"impute"` to count a skipped answer as its expected value given the row's others, or
            `"keep"` to count it as the target's shares.
        lonely_psu: For a stratum with one PSU: `"fail"`, `"adjust"`, `"average"`,
            `"certainty"` or `"remove"`, as in R.

    Examples:
        The examples of the methods use these names.

        >>> sample, census = fastew.schools()
        >>> population = fastew.Population(census, count=None)
        >>> survey = fastew.Survey(sample)
        >>> weighted = survey.equivalent("awards ~ stype + meals", population).positive()
        >>> weighted = weighted.rake(population)
    """

    def __init__(
        self,
        data: TableLike,
        *,
        weights: str | None = None,
        strata: Columns | None = None,
        cluster: Columns | None = None,
        fpc: Columns | None = None,
        replicates: Replicates | None = None,
        imputations: Mapping[str, Columns] | str | None = None,
        small_sample: bool = False,
        where: Where = None,
        recode: Recode = None,
        derive: Derive = None,
        lookup: TableLike | None = None,
        missing: Missing = "error",
        lonely_psu: LonelyPsu = "fail",
    ) -> None:
        check_choice("missing", missing, get_args(Missing))
        check_choice("small_sample", small_sample, (False, True))
        design = as_names(strata, "strata"), as_names(cluster, "cluster"), as_names(fpc, "fpc")

        def state_of(source: Source) -> SurveyState:
            prepare(source, where, recode, lookup, derive)
            return SurveyState.of(
                source, weights, design, lonely_psu, replicates, missing, small_sample
            )

        first, *others = in_each(copies_of(open_source(data, "sample"), imputations), state_of)
        self._state: SurveyState = replace(first, others=tuple(others))

    @property
    def _weighted(self) -> WeightedDesign:
        return self._state.weighted

    def _with(self, state: SurveyState) -> "Survey":
        other = copy.copy(self)
        other._state = state
        return other

    def _then(
        self, plan: Callable[[SurveyState], Step], targets: TargetsLike | None = None
    ) -> "Survey":
        def planned(state: SurveyState) -> Step:
            step = plan(state)
            step.origin = origin_of(targets)
            step.inputs = inputs_of(targets)
            return step

        return self._with(self._state.after(planned))

    def equivalent(
        self,
        formula: str,
        population: TargetsLike,
        *,
        family: Family = "logistic",
        sd: StandardDeviations = None,
    ) -> "Survey":
        """Weight by a model's equivalent weights, which may be negative.

        Args:
            formula: Such as `"y ~ a + b:c + (1 | state) + numeric(x)"`.
            population: A `Population` or reference `Survey`. The linear family also takes margins,
                as `rake` does.
            family: `"logistic"`, or `"linear"`, which needs no response.
            sd: The pooled terms' standard deviations, by term or one for all. By default they
                are estimated. For the linear family, give `"residual"` too, or it counts as 1.

        Examples:
            >>> round(survey.equivalent("awards ~ stype + meals", population).ess)
            167
        """
        return self._then(
            lambda state: state.planner.equivalent(formula, unwrapped(population), family, sd),
            population,
        )

    def positive(self) -> "Survey":
        """Raise each nonpositive factor to the smallest positive one, and keep the total.

        Examples:
            >>> linear = survey.equivalent("~ stype + meals", population, family="linear")
            >>> bool(linear.positive().weights().min() > 0)
            True
        """
        return self._then(lambda _: PositiveStep())

    def rake(
        self,
        targets: TargetsLike,
        *,
        on: On = None,
        total: Total = None,
        by: Columns | None = None,
        bounds: Bounds = None,
        tol: float = 1e-10,
        max_iter: int = 1000,
        within: str | None = None,
        model: Columns | None = None,
        weight_bounds: Bounds = None,
        soft: Soft = None,
    ) -> "Survey":
        """Match margins by iterative proportional fitting.

        Args:
            targets: A `Population`, a mapping `{variable: {level: size}}`, or a table or file
                with the columns `variable`, `level` and `target`. Sizes that sum to 1 or 100 are
                shares, and the weights keep their total.
            on: The margins, with a tuple for a joint one. For a `Population` the default is the
                variables of the preceding `equivalent`. `"households(size)"` counts households,
                and `("region", "numeric(income)")` adds up a number. For a wide table of targets,
                map each level to its column, as in `{"sex": {1: "men", 2: "women"}}`.
            total: What the weights should sum to; with `by`, in each group.
            by: Rake each group on its own. It has its own targets if the population has the
                column, or the mapping is `{group: margins}`.
            bounds: Limits on each weight, in multiples of its group's mean weight.
            tol: The largest relative error that any margin may keep.
            max_iter: The most iterations, each a sweep over the margins or a step of Newton's.
            within: The column of households, whose members then share one factor.
            model: A logistic model such as `"y ~ a + b"`, or a list of them. The weights also
                reproduce the population's mean of its predictions.
            weight_bounds: Limits on each weight, in the weights' own units.
            soft: Margins that may be missed, at a cost: `True` for all, a list, or each one's
                strength, as in `{"income": 100}`. The strength is 1,000 by default.

        Examples:
            >>> raked = survey.rake({"stype": {"E": 4421, "H": 755, "M": 1018}})
            >>> raked.weights()[0].round(2)
            np.float64(44.21)
        """
        options = CalibrationOptions.of("raking", bounds, None, weight_bounds, tol, max_iter)
        return self._calibrated("rake", targets, on, options, total, by, within, model, soft)

    def calibrate(
        self,
        targets: TargetsLike,
        *,
        on: On = None,
        method: Distance = "linear",
        bounds: Bounds = None,
        ratio_bounds: Bounds = None,
        total: Total = None,
        by: Columns | None = None,
        tol: float = 1e-10,
        max_iter: int = 1000,
        within: str | None = None,
        model: Columns | None = None,
        weight_bounds: Bounds = None,
        soft: Soft = None,
    ) -> "Survey":
        """Match margins with the least change by a `"linear"`, `"raking"` or `"logit"` distance.

        `ratio_bounds` limits final ÷ incoming weight, and `"logit"` needs it. The other
        arguments are those of `rake`.

        Examples:
            >>> design = fastew.Survey(sample, weights="pw")
            >>> limits = (0.5, 2)
            >>> near = design.calibrate(population, on="meals", method="logit", ratio_bounds=limits)
            >>> bool((near.weights() < 2 * sample["pw"]).all())
            True
        """
        options = CalibrationOptions.of(method, bounds, ratio_bounds, weight_bounds, tol, max_iter)
        return self._calibrated("calibrate", targets, on, options, total, by, within, model, soft)

    def areas(
        self,
        targets: TargetsLike,
        each: Columns,
        *,
        on: On = None,
        soft: Soft = None,
        within: str | None = None,
        bounds: Bounds = None,
        ratio_bounds: Bounds = None,
        weight_bounds: Bounds = None,
        method: Distance = "raking",
    ) -> Areas:
        """Weight the whole sample to each area in turn. The sample needs no column of areas.

        Args:
            targets: Counts for each area: a wide table, a `Population`, a table of margins with
                the column `each`, or a mapping `{area: margins}`.
            each: The targets' column of areas. The other arguments are those of `calibrate`.

        Examples:
            >>> len(survey.areas(population, each="sch.wide", on="stype").mean("api00"))
            2
        """
        if not (names := as_names(each, "each")):
            raise InputError("each is empty. Name the targets' column of areas.")
        check_choice("method", method, get_args(Distance))
        options = CalibrationOptions.of(method, bounds, ratio_bounds, weight_bounds)
        known = area_targets(unwrapped(targets), on, names, self._state.source)
        weighting = EachArea(self._state, names, known, options, Softness.of(soft), within)
        return Areas(weighting, inputs_of(targets))

    def poststratify(self, population: "Population | Survey", *, on: Columns) -> "Survey":
        """Match the population's joint table of the variables in `on`.

        Examples:
            >>> len(set(survey.poststratify(population, on=["stype", "sch.wide"]).weights()))
            6
        """
        return self._calibrated(
            "poststratify", population, [as_names(on, "on")], CalibrationOptions()
        )

    def _calibrated(self, name: str, targets: TargetsLike, *arguments: Any) -> "Survey":
        known = unwrapped(targets)
        return self._then(lambda state: state.planner.calibration(name, known, *arguments), targets)

    def nonresponse(
        self, responded: str, *, by: Columns | None = None, model: str | None = None
    ) -> "Survey":
        """Divide by each class's weighted response rate, or by the chance that a `model` such as
        `"~ a + numeric(x)"` fits. Nonrespondents get weight 0.

        Examples:
            >>> rows = sample.assign(answered=sample.index % 4 > 0)
            >>> adjusted = fastew.Survey(rows, weights="pw").nonresponse("answered", by="stype")
            >>> round(adjusted.weights().sum()), int((adjusted.weights() == 0).sum())
            (6194, 50)
        """
        return self._then(lambda state: state.planner.nonresponse(responded, by, model))

    def propensity(self, formula: str, reference: "Population | Survey") -> "Survey":
        """Divide by a fitted chance of being in this sample, and scale to the reference's size.

        If answers were imputed, a rake on the formula's variables follows.

        Examples:
            >>> round(survey.propensity("~ stype + meals", population).weights().sum())
            6194
        """
        fitted = self._then(
            lambda state: state.planner.propensity(formula, unwrapped(reference)), reference
        )
        on = fitted._state.planner.after_imputed_propensity()
        return fitted.rake(reference, on=on) if on else fitted

    def trim(
        self,
        *,
        lower: float | None = None,
        upper: float | None = None,
        quantiles: Bounds = None,
        weight_bounds: Bounds = None,
    ) -> "Survey":
        """Clip the weights to multiples of their mean, and scale the rest to keep the total.

        `quantiles=(0.05, 0.95)` takes the limits from the weights themselves, and
        `weight_bounds=(1, 20000)` gives them in the weights' own units. After a step with `by`,
        each of its groups is trimmed on its own, and keeps its total.

        Examples:
            >>> weighted.trim(upper=1.5).weights("sample").max().round(6)
            np.float64(1.5)
        """
        own = as_limits("weight_bounds", weight_bounds, around_one=False)
        return self._then(
            lambda state: planned_trim(lower, upper, quantiles, own, lambda: state.chain)
        )

    def with_replicates(
        self, method: Resampling, *, count: int | None = None, seed: int | None = None
    ) -> "Survey":
        """The same survey, with standard errors from replicates in place of linearisation.

        The arguments are those of `replicates`, but no n × R array is ever built.

        Examples:
            >>> weighted.with_replicates("jackknife").mean("api00")["se"].round(1).item()
            5.5
        """
        return self._with(self._state.with_replicates(method, count, seed))

    def subset(self, where: Mapping[str, Selector] | str) -> "Survey":
        """The same weights and design, with every estimate restricted to a subpopulation.

        Args:
            where: For each column, a value, a range such as `"18-29"` or `"65+"`, or a list. Or
                else an expression.

        Examples:
            >>> weighted.subset("stype != 'E' and api00 > api99").mean("api00")["n"].item()
            82
            >>> weighted.subset({"stype": ["M", "H"]}).mean("api00")["n"].item()
            100
        """
        return self._with(self._state.restricted(where))

    def weights(self, scale: Scale = "population") -> Floats:
        """One weight for each input row, in input order.

        Args:
            scale: `"population"` sums to the population size, and `"sample"` to the number of
                weighted rows. `"raw"`, straight after `equivalent`, is n·∂θ/∂y.

        Examples:
            >>> round(weighted.weights().sum()), round(weighted.weights("sample").sum())
            (6194, 200)
        """
        source = in_memory(self._state.source, "weights()", "Use attach() or write()")
        return source.weigh(self._state.weights(scale))

    def attach(self, name: str = "weight", scale: Scale = "population") -> Any:
        """The input plus a weight column, as the same kind of frame. A small file gives pandas.

        Examples:
            >>> weighted.attach().columns[-1]
            'weight'
        """
        return attach(self._state.source, self._state.weights(scale), name)

    def write(
        self,
        path: FilePath,
        *,
        name: str = "weight",
        scale: Scale = "population",
        progress: Callable[[int], object] | None = None,
    ) -> None:
        """Write every input row and column, plus the weight, whole or not at all.

        The extension chooses CSV, TSV, Excel, Parquet, Feather, SPSS or Stata. After
        `with_replicates`, the columns `{name}_rep1` and on follow. `progress` is told of each
        batch of rows written.

        Examples:
            >>> weighted.write(folder / "weighted.csv")
        """
        weights, replicates = self._state.weights(scale), self._state.new_replicates(scale)
        chain = self._state.chain
        export(chain.source, weights, name, user_path(path), chain.inputs, replicates, progress)

    def replicates(
        self, method: Resampling | None = None, *, count: int | None = None, seed: int | None = None
    ) -> Floats:
        """An n × R array of replicate weights, with the whole chain redone for each.

        Args:
            method: `"bootstrap"` (Rao and Wu's), or `"jackknife"`, which leaves out each PSU.
                By default, the replicates that the survey already has.
            count: The number of bootstrap replicates, 200 by default. Any that fail are
                counted in a warning, and have no column.
            seed: Makes the bootstrap repeatable.

        Examples:
            >>> weighted.replicates("bootstrap", count=50, seed=1).shape
            (200, 50)
        """
        return self._state.replication(method, count, seed).weights()

    def replicate_scales(
        self, method: Resampling | None = None, *, count: int | None = None, seed: int | None = None
    ) -> Floats:
        """R's `rscales` for the same call of `replicates`: the variance is Σ scale·(θᵣ − θ)².

        Examples:
            >>> weighted.replicate_scales("bootstrap", count=4, seed=1)
            array([0.25, 0.25, 0.25, 0.25])
        """
        return self._state.replication(method, count, seed).scales()

    @property
    def ess(self) -> float:
        """Kish's effective sample size, (Σw)² / Σw².

        Examples:
            >>> survey.ess
            200.0
        """
        return self._weighted.sizes[1]

    @property
    def deff(self) -> float:
        """Kish's design effect of the weights, n / ESS. It leaves out any clusters.

        Examples:
            >>> survey.deff
            1.0
        """
        return self._weighted.sizes[0] / self.ess

    @property
    def margin_of_error(self) -> float:
        """The half-width of a 95% interval for a share of one half, from the ESS.

        Like `deff`, it leaves out any clusters.

        Examples:
            >>> round(survey.margin_of_error, 3)
            0.069
        """
        return margin_of_error(self.ess)

    @property
    def model(self) -> Model:
        """The fit behind the latest `equivalent`.

        Examples:
            >>> weighted.model.converged
            True
        """
        if applied := latest_model(self._weighted.chain.applied):
            return Model(self._weighted, applied)
        raise InputError("This survey has no model. Call equivalent() first.")

    def mean(
        self,
        column: Columns,
        *,
        by: Columns | None = None,
        confidence: float = 0.95,
        interval: Interval = DEFAULT_WALD,
        deff: Deff = False,
    ) -> pd.DataFrame:
        """Weighted means, or for a column of labels each level's share.

        Args:
            column: One outcome or several. Rows where it is missing fall outside the domain.
            by: The columns that define domains.
            confidence: The level of the interval.
            interval: `"wald"`, or for a share `"logit"`, `"wilson"` or Korn and Graubard's
                `"beta"`. With `small_sample`, shares get `"wilson"` unless you choose.
            deff: Add the design effect, against simple random sampling without replacement
                (`True`) or with it (`"replace"`).

        Examples:
            >>> weighted.mean("api00")[["estimate", "se"]].round(1)
               estimate   se
            0     660.7  5.3
        """
        means = of_columns(self._weighted, column, by, interval=interval, deff=deff)
        return means.frame(confidence)

    def total(
        self,
        column: Columns,
        *,
        by: Columns | None = None,
        confidence: float = 0.95,
        deff: Deff = False,
    ) -> pd.DataFrame:
        """Weighted totals, or for a column of labels each level's size. Arguments as in `mean`.

        Examples:
            >>> weighted.total("stype")["estimate"].round().tolist()
            [4421.0, 755.0, 1018.0]
        """
        return of_columns(self._weighted, column, by, mean=False, deff=deff).frame(confidence)

    def ratio(
        self,
        numerator: str,
        denominator: str,
        *,
        by: Columns | None = None,
        confidence: float = 0.95,
        deff: Deff = False,
    ) -> pd.DataFrame:
        """The ratio of two weighted totals, over the rows that have both.

        Examples:
            >>> weighted.ratio("api00", "api99")["estimate"].round(2).item()
            1.05
        """

        def of_copy(copy: WeightedDesign) -> Estimates:
            quotient = ratio(copy, numerator, denominator, as_names(by, "by"))
            return with_options(copy, quotient, deff=deff)

        return pooled(self._weighted, of_copy).frame(confidence)

    def estimate(
        self,
        figures: Figures,
        by: Columns | None = None,
        versus: Label = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Any figure that is an expression of aggregates, with its standard error.

        Args:
            figures: An expression, a list of them, or a mapping from their names. The aggregates
                are `total`, `mean`, `share`, `quantile`, `median`, `var`, `sd`, `corr` and `gini`.
                Each takes `where=`, and `overall(...)` ignores `by`.
            by: The columns that define domains.
            versus: A level of `by`. The result is then each other level less that one, with a
                `p_value`.
            confidence: The level of the interval.

        Examples:
            >>> low = {"low": "share(api00 < 0.8 * overall(median(api00)))"}
            >>> weighted.estimate(low, by="stype")[["stype", "variable"]].to_numpy().tolist()
            [['E', 'low'], ['H', 'low'], ['M', 'low']]
            >>> weighted.estimate("mean(api00) / mean(api99)")["estimate"].round(2).item()
            1.05
        """
        with scratch_columns(self._weighted) as scratch:
            return of_figures(self._weighted, scratch, figures, by, versus).frame(confidence)

    def quantile(
        self,
        column: str,
        q: float | Sequence[float],
        *,
        by: Columns | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Weighted quantiles with Woodruff intervals. `level` holds q.

        An end of the interval is NaN where it would lie beyond the sample's range.

        Examples:
            >>> weighted.quantile("api00", [0.25, 0.5])["estimate"].tolist()
            [559.0, 667.0]
        """
        names = as_names(by, "by")
        found = pooled_results(self._weighted, lambda copy: quantiles(copy, column, q, names))
        return found.frame(confidence)

    def glm(
        self,
        formula: str,
        *,
        family: Family,
        confidence: float = 0.95,
        reference: Mapping[str, Label] | None = None,
    ) -> pd.DataFrame:
        """A `"linear"`, `"logistic"` or `"poisson"` regression, with a row for each `term`.

        Poisson's is for counts, and for the prevalence ratios of a yes or no.

        Numeric predictors are numbers, as in R; write `factor(x)` for codes. `- 1` leaves out the
        intercept, and `reference={"sex": "F"}` chooses a column's reference level.

        Examples:
            >>> weighted.glm("api00 ~ api99 + stype", family="linear")["term"].tolist()
            ['Intercept', 'api99', 'stype[H]', 'stype[M]']
        """
        found = pooled(self._weighted, lambda copy: glm(copy, formula, family, reference))
        return found.frame(confidence)

    def term_tests(self, formula: str, family: Family) -> pd.DataFrame:
        """Wald's F test of each whole term of a regression, as R's `regTermTest` does it.

        Args:
            formula: As for `glm`. Each term is tested with all the others in the model.
            family: `"linear"`, `"logistic"` or `"poisson"`.

        Examples:
            >>> tests = weighted.term_tests("api00 ~ api99 + stype", "linear")
            >>> tests[["term", "df1"]].to_numpy().tolist()
            [['api99', 1.0], ['stype', 2.0]]
        """
        return pooled_tests(self._weighted, lambda copy: term_tests(copy, formula, family))

    def adjusted_means(
        self,
        formula: str,
        family: Family,
        of: str,
        versus: Label = None,
        *,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """A regression's mean prediction, with everyone set to each level of a category.

        Args:
            formula: As for `glm`. The mean is over the rows that have all of its columns.
            family: `"linear"`, `"logistic"` or `"poisson"`.
            of: A category of the formula. `n` and `ess` are of the rows that have each level.
            versus: One of its levels. The result is then each other level less that one, with a
                `p_value`.
            confidence: The level of the interval.

        Examples:
            >>> gaps = weighted.adjusted_means("api00 ~ api99 + stype", "linear", "stype", "E")
            >>> gaps[["stype", "reference"]].to_numpy().tolist()
            [['H', 'E'], ['M', 'E']]
        """
        found = pooled(self._weighted, lambda x: adjusted_means(x, formula, family, of, versus))
        return found.frame(confidence)

    def chi_square(self, a: str, b: str) -> pd.DataFrame:
        """Rao and Scott's test of independence, as R's `svychisq` does it by default.

        Examples:
            >>> weighted.chi_square("stype", "awards").columns.tolist()
            ['statistic', 'df1', 'df2', 'p_value']
        """
        return pooled_tests(self._weighted, lambda copy: chi_square(copy, a, b))

    def difference(
        self, column: str, *, by: Columns, reference: Label = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Each domain's mean minus that of the `reference`, or by default every pair, with a test.

        Examples:
            >>> gaps = weighted.difference("api00", by="stype", reference="E")
            >>> gaps[["stype", "reference"]].to_numpy().tolist()
            [['H', 'E'], ['M', 'E']]
        """

        def of_copy(copy: WeightedDesign) -> Estimates:
            means = mean_or_total(copy, column, as_names(by, "by"), mean=True)
            return differences(means.estimates(copy), means.domains, reference)

        return pooled(self._weighted, of_copy).frame(confidence)

    def covariance(self, column: Columns | Figures, *, by: Columns | None = None) -> pd.DataFrame:
        """The covariance matrix of the estimates of `mean`, in the order of its rows.

        It takes several columns too, and figures as `estimate` does.

        Examples:
            >>> weighted.covariance("api00", by="stype").shape
            (3, 3)
            >>> weighted.covariance(["api00", "api99"]).index.tolist()
            ['api00', 'api99']
        """
        with scratch_columns(self._weighted) as scratch:
            return pooled(self._weighted, lambda x: stacked(x, scratch, column, by)).cov_frame()

    def influence(self, column: str) -> Floats:
        """Each row's influence value ψ̂ on the weighted mean, through the whole chain.

        Examples:
            >>> weighted.influence("api00").shape
            (200,)
        """
        return without_pooling(self._weighted, "influence()", lambda x: influence(x, column))

    def plugin_variance(self, column: str) -> float:
        """V̂ = mean(ψ̂²). For independent records, the mean's squared error is V̂ / (n − 1).

        Examples:
            >>> round((weighted.plugin_variance("api00") / 199) ** 0.5, 1)
            5.3
        """
        return without_pooling(
            self._weighted, "plugin_variance()", lambda x: plugin_variance(x, column)
        )

    def balance(self, targets: TargetsLike | None = None, *, on: On = None) -> pd.DataFrame:
        """Each level's share `before` and `after` weighting, beside its `target`.

        `on` may name variables and interactions that the weighting left out. With no
        arguments, the targets are those that the steps used. A number has its mean in place of a
        share. With no arguments or with a number, `smd` is the standardised difference.

        Examples:
            >>> weighted.balance(population, on="sch.wide")[["level", "after", "target"]].round(3)
              level  after  target
            0    No  0.176   0.173
            1   Yes  0.824   0.827
        """

        def of_copy(copy: WeightedDesign) -> pd.DataFrame:
            if targets is None:
                return balance_on_own_targets(copy.chain, on, bool(copy.subset))
            return balance(copy, self._state.planner.targets(unwrapped(targets), on)[0].sets[0])

        return pooled_balance(self._weighted, of_copy)

    def questions(
        self, questions: Questions = None, *, missing: Selector = None
    ) -> list[dict[str, Any]]:
        """What each question is taken to be, as plain data that `tables` takes back, edited or not.

        Each key comes from what you say, or else from what the file declares, or else from a guess.
        The arguments are those of `tables`.

        Examples:
            >>> weighted.questions("awards")
            [{'column': 'awards', 'title': 'awards', 'kind': 'single', 'order': ['Yes', 'No']}]
        """
        return questionnaire_of(self._weighted, questions, missing).as_plain_data()

    def tables(
        self,
        questions: Questions = None,
        *,
        banner: Banner = (),
        confidence: float = 0.95,
        min_base: float = 30,
        adjust: Adjustment | None = None,
        missing: Selector = None,
        show: Extra | Sequence[Extra] = (),
        title: str | None = None,
    ) -> Tables:
        """A topline and a banner for each question, with bases and significance letters.

        Args:
            questions: Columns, by default all that look like questions. One may be a pattern, the
                shared wording of several columns, or a mapping such as `questions()` returns.
            banner: The columns whose levels stand beside the total. An item may nest columns, as
                in `[("sex", "age")]`, or be the `"month(day)"`, quarter or year of a date.
            confidence: The level of the intervals, and of the letters.
            min_base: An effective base below this is flagged, and takes part in no test.
            adjust: `"holm"` or `"bonferroni"`, over the pairs of each row within a banner variable.
            missing: A selector of the values that leave the base of every question.
            show: Any of `"counts"`, `"weighted_base"`, `"sd"`, `"row_shares"` and `"no_answer"`.
            title: The title of the workbook or the page.

        Examples:
            >>> table = weighted.tables("awards", banner="stype").frame
            >>> table.query("level == 'Yes'")["letters"].tolist()
            ['', 'BC', '', '']
        """
        extras = as_names(show, "show")
        options = BookOptions(banner, confidence, min_base, adjust, missing, extras, title)
        return tabulate(self._weighted, questions, options)

    def summary(self) -> Summary:
        """What each step did to the weights, with the warnings and the loose matches.

        Examples:
            >>> print(weighted.summary())
            200 of 200 rows have a weight, and the weights sum to 6,194.
            ...
        """
        return summarise(self._weighted)

    def figures(
        self, *, estimate: Columns | None = None, by: Columns | None = None
    ) -> "dict[str, Figure]":
        """The report's plots as Matplotlib figures. Arguments as in `report`.

        Examples:
            >>> list(weighted.figures())
            ['margins', 'weights', 'ess', 'estimates']
        """
        report = Report.of(self._weighted, as_names(estimate, "estimate"), as_names(by, "by"))
        return report.figures()

    def report(
        self,
        path: FilePath,
        *,
        estimate: Columns | None = None,
        by: Columns | None = None,
        questions: Questions = None,
        title: str | None = None,
    ) -> None:
        """Write one self-contained HTML file about the weighting.

        It shows the means of `estimate`, by default the model's response, in the domains `by`.
        It has a topline for each of `questions`, as in `tables`. By default those are the columns
        of `estimate`, or without one every question of a sample of up to 200,000 rows.

        Examples:
            >>> weighted.report(folder / "report.html", estimate="api00", by="stype")
        """
        report = Report.of(self._weighted, as_names(estimate, "estimate"), as_names(by, "by"))
        report.write(user_path(path), questions, title)

    def __repr__(self) -> str:
        steps = " → ".join(step.title for step in self._state.chain.applied)
        return f"<fastew.Survey of {self._state.chain.cells.rows.sum():,} rows: {steps}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
