"""The comparisons that can be made on any sample: of its model, its margins, its statistics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew._base.typing import Distance, Family
from r_bridge import _wrappers as r
from r_bridge._comparison import Comparison
from r_bridge._session import call

ESTIMATE, STANDARD_ERROR = 1e-8, 1e-6
# R stops at its default epsilon under separation, some 1e-5 short of the limit.
SEPARATED = 1e-4


@dataclass(frozen=True, eq=False)
class Case:
    """Label columns are categorical, and `cells` has the population's sizes in `n`."""

    name: str
    sample: pd.DataFrame
    cells: pd.DataFrame
    design: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.sample, **self.design)

    @cached_property
    def population(self) -> Population:
        return Population(self.cells, count="n")

    @cached_property
    def in_r(self) -> r.Design:
        return r.svydesign(self.sample, **self.design)

    @property
    def base(self) -> np.ndarray:
        column = self.design.get("weights")
        return np.ones(len(self.sample)) if column is None else self.sample[column].to_numpy(float)

    def targets(self, on: Sequence[Any]) -> r.Targets:
        return {
            margin: self.cells.groupby(list(margin) if isinstance(margin, tuple) else margin)["n"]
            .sum()
            .to_dict()
            for margin in on
        }

    def compare(self, quantity: str, *arguments: Any, **options: Any) -> Comparison:
        return Comparison(f"{self.name}: {quantity}", *arguments, **options)

    def with_se(
        self,
        quantity: str,
        ours: Callable[[], Any],
        theirs: Callable[[], Any],
        exact: Callable[[], Any] | None = None,
    ) -> Iterator[Comparison]:
        """Rows for an estimate and its standard error, which R may get in an `exact` way."""
        ours, theirs = cache(ours), cache(theirs)

        def own() -> Any:
            return theirs()["se"]

        yield self.compare(
            quantity, lambda: ours()["estimate"], lambda: theirs()["estimate"], ESTIMATE
        )
        yield self.compare(
            f"{quantity}, se",
            lambda: ours()["se"],
            exact or own,
            STANDARD_ERROR,
            own if exact else None,
        )

    def by_residuals(
        self, adjusted: Callable[[], r.Design], targets: r.Targets, outcome: str
    ) -> Callable[[], Any]:
        """The exact standard error of a raked mean."""
        return lambda: call(
            "exact_raked_se", self.in_r, adjusted(), r.margins_for(self.in_r, targets), outcome
        )


def model(
    case: Case,
    formula: str,
    family: Family,
    outcome: str,
    targets: r.Targets | None,
    *,
    separated: bool = False,
) -> Iterator[Comparison]:
    """The fit, the paper's weights and variance, and with `targets` the floor and the rake."""
    scaled = case.sample.assign(**{".d": case.base / case.base.mean()})
    ours = cache(lambda: case.survey.equivalent(formula, case.population, family=family))
    fit = cache(lambda: (r.glm if family == "logistic" else r.lm)(formula, scaled, weights=".d"))
    options: dict[str, Any] = {
        "family": family,
        "weights": ".d",
        "epsilon": 1e-8 if separated else 1e-12,
    }
    paper = cache(
        lambda: r.paper_weights(formula, scaled, case.cells, count="n", outcome=outcome, **options)
    )

    def row(
        quantity: str, in_fastew: Callable[[], Any], theirs: Callable[[], Any], tolerance: float
    ) -> Comparison:
        return case.compare(
            f"{family} {quantity}", in_fastew, theirs, SEPARATED if separated else tolerance
        )

    if not separated:  # where some coefficients are infinite
        yield row(
            "coefficients",
            lambda: ours().model.coef.dropna(),
            lambda: fit().coef.dropna(),
            ESTIMATE,
        )
        yield row(
            "covariance",
            lambda: ours().model.cov.stack().dropna(),
            lambda: fit().cov.stack().dropna(),
            STANDARD_ERROR,
        )
    yield row("raw weights", lambda: ours().weights("raw"), lambda: paper().weights, ESTIMATE)
    yield row(
        "model estimate",
        lambda: ours().model.estimate()["estimate"],
        lambda: paper().model_estimate,
        ESTIMATE,
    )
    yield row(
        "weighted mean",
        lambda: ours().mean(outcome)["estimate"],
        lambda: paper().estimate,
        ESTIMATE,
    )
    yield row(
        "plug-in variance",
        lambda: ours().plugin_variance(outcome),
        lambda: paper().variance,
        STANDARD_ERROR,
    )
    if targets is None:
        return

    @cache
    def raked_in_r() -> r.Design:
        floored = case.sample.assign(**{".w": call("floored", paper().weights, case.base)})
        return r.rake(r.svydesign(floored, **{**case.design, "weights": ".w"}), targets)

    raked = cache(lambda: ours().positive().rake(targets, total=total_of(targets)))
    yield row(
        "weights, floored and raked",
        lambda: raked().weights(),
        lambda: r.weights(raked_in_r()),
        ESTIMATE,
    )
    yield case.compare(
        f"{family} raked mean, se",
        lambda: raked().mean(outcome)["se"],
        lambda: call(
            "exact_chain_se",
            case.in_r,
            raked_in_r(),
            r.margins_for(case.in_r, targets),
            case.cells,
            *r.formula_parts(formula)[:2],
            family,
            outcome,
            options["epsilon"],
        ),
        SEPARATED if separated else STANDARD_ERROR,
        lambda: r.svymean(raked_in_r(), outcome)["se"],
    )


def total_of(targets: r.Targets) -> float:
    return float(sum(next(iter(targets.values())).values()))


def raking(case: Case, targets: r.Targets, outcome: str | None) -> Iterator[Comparison]:
    """The raked weights, and with an `outcome` its mean."""
    ours = cache(lambda: case.survey.rake(targets, total=total_of(targets)))
    theirs = cache(lambda: r.rake(case.in_r, targets))
    yield case.compare(
        "raked weights", lambda: ours().weights(), lambda: r.weights(theirs()), ESTIMATE
    )
    if outcome is None:
        return
    exact = case.by_residuals(theirs, targets, outcome)
    yield from case.with_se(
        "raked mean", lambda: ours().mean(outcome), lambda: r.svymean(theirs(), outcome), exact
    )


def calibration(
    case: Case, on: Sequence[str], outcome: str, limits: tuple[float, float]
) -> Iterator[Comparison]:
    """Calibration by each distance, with and without `limits` on the ratios."""
    targets = case.targets(on)

    def rows(method: Distance, **bounds: Any) -> Iterator[Comparison]:
        name = f"bounded {method} calibration" if bounds else f"{method} calibration"
        ours = cache(lambda: case.survey.calibrate(targets, method=method, **bounds))
        theirs = cache(lambda: r.calibrate(case.in_r, targets, method=method, **bounds))
        yield case.compare(
            f"{name}, weights", lambda: ours().weights(), lambda: r.weights(theirs()), ESTIMATE
        )
        if not bounds:
            exact = None if method == "linear" else case.by_residuals(theirs, targets, outcome)
            yield from case.with_se(
                f"{name}, mean",
                lambda: ours().mean(outcome),
                lambda: r.svymean(theirs(), outcome),
                exact,
            )

    yield from rows("linear")
    yield from rows("raking")
    for method in get_args(Distance):
        yield from rows(method, ratio_bounds=limits)
    yield from case.with_se(
        "poststratified mean",
        lambda: case.survey.poststratify(case.population, on=on).mean(outcome),
        lambda: r.svymean(r.rake(case.in_r, case.targets([tuple(on)])), outcome),
    )


def statistics(
    case: Case, number: str, other: str, share: str, label: str, by: str
) -> Iterator[Comparison]:
    """Under the base weights: `number` and `other` are numeric, and `share` is 0 or 1."""

    def in_r(function: str, *arguments: Any) -> Callable[[], Any]:
        return lambda: call(function, case.in_r, *arguments)

    survey, both = case.survey, case.with_se
    yield from both("mean", lambda: survey.mean(number), in_r("survey_mean", number))
    yield from both("total", lambda: survey.total(number), in_r("survey_mean", number, None, True))
    yield from both(
        "shares by domain", lambda: survey.mean(label, by=by), in_r("survey_mean", label, by)
    )
    yield from both(
        "ratio", lambda: survey.ratio(number, other), in_r("survey_ratio", (number, other))
    )
    yield from both(
        "domain differences",
        lambda: survey.difference(number, by=by, reference=case.sample[by].cat.categories[0]),
        in_r("survey_difference", number, by),
    )
    for family, response in (("linear", number), ("logistic", share)):
        formula = f"`{response}` ~ `{other}` + `{by}`"
        ours = cache(lambda formula=formula, family=family: survey.glm(formula, family=family))
        theirs = cache(in_r("survey_glm", *r.formula_parts(formula)[:2], family))
        yield from both(f"{family} glm", ours, theirs)
        yield case.compare(
            f"{family} glm, p-values",
            lambda ours=ours: ours()["p_value"],
            lambda theirs=theirs: theirs()["p_value"],
            STANDARD_ERROR,
            absolute=True,
        )
    yield case.compare(
        "design effect",
        lambda: survey.mean(number, deff=True)["deff"],
        in_r("survey_deff", number, True),
        STANDARD_ERROR,
    )
    yield case.compare(
        "logit interval",
        lambda: survey.mean(share, interval="logit")[["ci_low", "ci_high"]],
        in_r("survey_logit_interval", share),
        STANDARD_ERROR,
    )
    yield case.compare(
        "jackknife se",
        lambda: survey.with_replicates("jackknife").mean(number)["se"],
        lambda: r.svymean(call("jackknife", case.in_r), number)["se"],
        STANDARD_ERROR,
    )


def pooled(case: Case, family: Family, response: str) -> Iterator[Comparison]:
    """A pooled model against mgcv with its sd given, and against lme4 with it estimated."""

    def fitted(formula: str, sd: float | None = None) -> Any:
        return case.survey.equivalent(formula, case.population, family=family, sd=sd).model

    def fixed() -> pd.Series:
        fit = fitted(f"{response} ~ a + b + (1 | area)", 0.5)
        return pd.concat([fit.coef, fit.effects])

    arguments = (case.sample, response, [("a",), ("b",)], "area", 0.5, family)
    yield case.compare(
        f"pooled {family} coefficients (gam)",
        fixed,
        lambda: call("penalised_fit", *arguments, needs="mgcv"),
        1e-6,
    )
    formula = f"{response} ~ a + (1 | b) + (1 | area) + (1 | a:area)"
    ours = cache(lambda: fitted(formula))
    data = (case.sample, case.cells, case.cells["n"], *r.formula_parts(formula), family)
    theirs = cache(lambda: call("mixed_fit", *data, needs="lme4"))
    peer = "glmer" if family == "logistic" else "lmer"
    yield case.compare(
        f"pooled {family} estimate ({peer})",
        lambda: ours().estimate()["estimate"],
        lambda: theirs()["estimate"],
        0.001,
        absolute=True,
    )
    yield case.compare(
        f"pooled {family} sd ({peer})",
        lambda: ours().sd,
        lambda: theirs()["sd"],
        0.01,
        absolute=True,
    )
