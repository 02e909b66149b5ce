"""Comparisons of figures, and of what is read from a regression."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from fastew import Survey
from fastew._base.typing import Family
from r_bridge import _wrappers as r
from r_bridge._cases import ESTIMATE, STANDARD_ERROR, Case
from r_bridge._comparison import Comparison
from r_bridge._session import call

# `survey_contrasts` in r/figures.R has the same ones.
_CONTRASTS = {
    "growth": "total(api00) / total(api99) - 1",
    "log ratio": "log(mean(api00, where=award == 1) / mean(api00, where=award == 0))",
    "correlation": "corr(api00, api99)",
}
_INEQUALITY = {
    "Gini coefficient": ("gini", "gini(y)"),
    "poverty rate": ("arpr", "share(y < 0.6 * overall(median(y)))"),
    "quintile share ratio": (
        "qsr",
        "total(y, where=y > quantile(y, 0.8)) / total(y, where=y <= quantile(y, 0.2))",
    ),
}


def contrasts(case: Case, targets: r.Targets) -> Iterator[Comparison]:
    """Smooth figures of the schools, against `svycontrast` of their totals."""

    def rows(
        name: str, survey: Callable[[], Survey], design: Callable[[], r.Design]
    ) -> Iterator[Comparison]:
        ours = cache(survey)
        theirs = cache(lambda: call("survey_contrasts", design()))
        yield from case.with_se(name, lambda: ours().estimate(_CONTRASTS), theirs)
        yield case.compare(
            f"{name}, covariance",
            lambda: ours().covariance(_CONTRASTS),
            lambda: theirs()["covariance"],
            STANDARD_ERROR,
        )

    yield from rows("figures (svycontrast)", lambda: case.survey, lambda: case.in_r)
    yield from rows(
        "figures after linear calibration",
        lambda: case.survey.calibrate(targets),
        lambda: r.calibrate(case.in_r, targets),
    )
    if "cluster" in case.design:  # which has few replicates
        yield from rows(
            "figures by a calibrated jackknife",
            lambda: case.survey.calibrate(targets).with_replicates("jackknife"),
            lambda: r.calibrate(call("jackknife", case.in_r), targets),
        )


def inequality(case: Case, income: str, by: str) -> Iterator[Comparison]:
    """Overall and then by domain. laeken has no linearised errors. `income` is an expression."""
    ours = cache(lambda: Survey(case.sample, derive={"y": income}, **case.design))

    def row(name: str, function: str, figure: str) -> Comparison:
        def estimates() -> list[float]:
            return [x for each in (None, by) for x in ours().estimate(figure, by=each)["estimate"]]

        def theirs() -> Any:
            values = case.sample.eval(income)
            return call("inequality", function, values, case.base, case.sample[by], needs="laeken")

        return case.compare(f"{name} (laeken)", estimates, theirs, ESTIMATE)

    for name, (function, figure) in _INEQUALITY.items():
        yield row(name, function, figure)


def regressions(case: Case, number: str, share: str, of: str) -> Iterator[Comparison]:
    """`number` is not negative, `share` is 0 or 1, and `of` is a category."""
    terms = f"api99 + {of}"

    def of_family(family: Family, response: str) -> Iterator[Comparison]:
        formula = f"{response} ~ {terms}"
        arguments = (*r.formula_parts(formula)[:2], family)
        ours = cache(lambda: case.survey.term_tests(formula, family))
        theirs = cache(lambda: call("survey_term_tests", case.in_r, *arguments))
        if family == "poisson":
            yield from case.with_se(
                "poisson glm",
                lambda: case.survey.glm(formula, family=family),
                lambda: call("survey_glm", case.in_r, *arguments),
            )
        yield case.compare(
            f"{family} term tests, F",
            lambda: ours()["statistic"],
            lambda: theirs()["statistic"],
            STANDARD_ERROR,
        )
        yield case.compare(
            f"{family} term tests, df and p-values",
            lambda: ours()[["df1", "df2", "p_value"]].T,
            lambda: [theirs()[name] for name in ("df1", "df2", "p_value")],
            STANDARD_ERROR,
            absolute=True,
        )
        # R's standard errors leave out a covariance, so only the estimates are compared.
        yield case.compare(
            f"{family} adjusted means",
            lambda: case.survey.adjusted_means(formula, family, of)["estimate"],
            lambda: call("survey_adjusted_means", case.in_r, response, "api99", of, family),
            ESTIMATE,
        )

    yield from of_family("linear", number)
    yield from of_family("logistic", share)
    yield from of_family("poisson", number)


def imputations(case: Case) -> Iterator[Comparison]:
    """Five plausible values of the schools' scores, against `mitools::MIcombine`."""
    noise = 40 * np.sin(np.arange(5 * len(case.sample)) ** 2).reshape(5, -1)
    values = {f"score{at}": case.sample["api00"] + each for at, each in enumerate(noise, 1)}
    rows = case.sample.assign(**values)
    ours = cache(lambda: Survey(rows, imputations={"score": list(values)}, **case.design))
    design = cache(lambda: r.svydesign(rows, **case.design))

    def in_r(*terms: tuple[str]) -> Callable[[], Any]:
        return lambda: call("combined", design(), tuple(values), list(terms), needs="mitools")

    yield from case.with_se("imputed mean (mitools)", lambda: ours().mean("score"), in_r())
    yield from case.with_se(
        "imputed linear glm (mitools)",
        lambda: ours().glm("score ~ api99 + stype", family="linear"),
        in_r(("api99",), ("stype",)),
    )
