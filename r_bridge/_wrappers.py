"""Typed wrappers for R's modelling and survey functions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastew import InputError
from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import quoted
from fastew._base.typing import Columns, Distance, Family, Floats
from fastew._models.formula import parse
from r_bridge._session import call

Design = Any  # an R object
Targets = Mapping[Any, Mapping[Any, float]]


@dataclass(frozen=True)
class Coefficients:
    """Under R's names. An aliased coefficient is NaN."""

    coef: pd.Series
    cov: pd.DataFrame


@dataclass(frozen=True)
class PaperWeights:
    """The raw ŵ, the mean under them with its ψ̂ and V̂, and the model's own estimate."""

    weights: Floats
    estimate: float
    influence: Floats
    variance: float
    model_estimate: float


def formula_parts(formula: str) -> tuple[str, list[tuple[str, ...]], list[tuple[str, ...]]]:
    """The response, the plain terms and the pooled ones, as column names."""
    parsed = parse(formula)
    wrapped = any(p.numeric is not None for term in parsed.terms for p in term.predictors)
    if parsed.response is None or wrapped:
        raise InputError(f"For R, {formula!r} needs a response, and plain columns as predictors.")
    names = {term: tuple(p.name for p in term.predictors) for term in parsed.terms[1:]}
    plain = [columns for term, columns in names.items() if not term.pooled]
    return parsed.response, plain, [names[term] for term in parsed.pooled]


def _plain_formula(formula: str, data: pd.DataFrame) -> tuple[str, list[tuple[str, ...]]]:
    response, terms, pooled = formula_parts(formula)
    if pooled:
        raise InputError(f"glm and lm take no pooled terms, unlike {formula!r}. Remove them.")
    require_columns(data, response, *(name for term in terms for name in term))
    return response, terms


def require_columns(data: pd.DataFrame, *names: str | None) -> None:
    if absent := [name for name in names if name is not None and name not in data]:
        raise InputError(f"The data have no column {quoted(absent)}, only {quoted(data, 20)}.")


def _fit(
    formula: str, data: pd.DataFrame, family: Family, weights: str | None, epsilon: float
) -> Coefficients:
    require_columns(data, weights)
    base = None if weights is None else data[weights]
    fit = call("coefficient_table", data, *_plain_formula(formula, data), family, base, epsilon)
    names = fit["names"]
    cov = pd.DataFrame(fit["cov"].reshape(len(names), -1), names, names)
    return Coefficients(pd.Series(fit["coef"], names), cov)


def glm(
    formula: str, data: pd.DataFrame, *, weights: str | None = None, epsilon: float = 1e-12
) -> Coefficients:
    """R's logistic `glm`. As in R, numeric predictors are numbers.

    Examples:
        >>> r_bridge.glm("awards ~ stype", sample).coef.round(3).to_dict()
        {'(Intercept)': 0.995, 'stypeH': -1.748, 'stypeM': -1.075}
    """
    return _fit(formula, data, "logistic", weights, epsilon)


def lm(formula: str, data: pd.DataFrame, *, weights: str | None = None) -> Coefficients:
    """R's `lm`.

    Examples:
        >>> r_bridge.lm("api00 ~ stype", sample).coef.round(2).iloc[0].item()
        674.43
    """
    return _fit(formula, data, "linear", weights, 0.0)


def paper_weights(
    formula: str,
    sample: pd.DataFrame,
    population: pd.DataFrame,
    *,
    count: str | None,
    family: Family = "logistic",
    weights: str | None = None,
    outcome: str | None = None,
    epsilon: float = 1e-12,
) -> PaperWeights:
    """The paper's weights and variance, computed in R from `glm`, record by record.

    Every predictor is categorical. The response is a number, and is the default `outcome`.

    Examples:
        >>> won = sample.assign(won=1 * (sample["awards"] == "Yes"))
        >>> round(r_bridge.paper_weights("won ~ stype", won, census, count=None).estimate, 4)
        0.6389
    """
    check_choice("family", family, ("logistic", "linear"))
    response, terms = _plain_formula(formula, sample)
    names = list(dict.fromkeys(name for term in terms for name in term))
    require_columns(population, count, *names)
    require_columns(sample, weights, outcome)
    used = sample[[*names, response, outcome or response]]
    levels = {name: pd.Categorical(sample[name]).remove_unused_categories() for name in names}
    if used.isna().any(axis=None) or not all(
        population[n].isin(v.categories).all() for n, v in levels.items()
    ):
        raise InputError(
            "Remove rows with missing values, and population levels with no respondents."
        )
    cells = {
        name: pd.Categorical(population[name].astype(object), v.categories)
        for name, v in levels.items()
    }
    found = call(
        "paper_weights",
        pd.DataFrame({**levels, response: sample[response].to_numpy(float)}),
        pd.DataFrame(cells),
        np.ones(len(population)) if count is None else population[count],
        response,
        terms,
        family,
        np.ones(len(sample)) if weights is None else sample[weights],
        sample[outcome or response].astype(float),
        epsilon,
    )
    scalars = {name: float(found[name][0]) for name in ("estimate", "variance", "model_estimate")}
    return PaperWeights(weights=found["weights"], influence=found["influence"], **scalars)


def svydesign(
    data: pd.DataFrame,
    *,
    weights: str | None = None,
    strata: Columns | None = None,
    cluster: Columns | None = None,
    fpc: Columns | None = None,
) -> Design:
    """R's `svydesign`, with the arguments of `fastew.Survey`.

    Examples:
        >>> r_bridge.svydesign(sample, weights="pw", strata="stype").rclass[0]
        'survey.design2'
    """
    parts = as_names(strata, "strata"), as_names(cluster, "cluster"), as_names(fpc, "fpc")
    require_columns(data, weights, *(name for part in parts for name in part))
    return call(
        "make_design",
        data,
        None if weights is None else data[weights],
        *(part or None for part in parts),
    )


def margins_for(design: Design, targets: Targets) -> list[dict[str, Any]]:
    """Each row's level in each margin, numbered for R, and the levels' counts."""
    data = call("model.frame", design)
    margins = []
    for key, sizes in targets.items():
        names = list(key) if isinstance(key, tuple) else [key]
        require_columns(data, *names)
        numeric = [data[name].dtype.kind in "biuf" for name in names]
        wanted = {level: size for level, size in sizes.items() if size > 0}
        number = {
            tuple(x if plain else str(x) for x, plain in zip(labels, numeric, strict=True)): at
            for at, level in enumerate(wanted, 1)
            for labels in [level if isinstance(key, tuple) else (level,)]
        }
        rows = list(data[names].itertuples(index=False, name=None))
        if unknown := set(rows) - set(number):
            raise InputError(f"The targets of {key!r} lack {quoted(unknown)}. Add or recode them.")
        margins.append(
            {
                "entry": np.array([number[row] for row in rows]),
                "sizes": np.array([*wanted.values()]),
            }
        )
    return margins


def rake(design: Design, targets: Targets) -> Design:
    """R's `survey::rake` to counts, run to convergence.

    Examples:
        >>> raked = r_bridge.rake(r_bridge.svydesign(sample), {"awards": {"No": 2027, "Yes": 4167}})
        >>> round(r_bridge.weights(raked).sum())
        6194
    """
    return call("rake_design", design, margins_for(design, targets))


def calibrate(
    design: Design,
    targets: Targets,
    *,
    method: Distance = "linear",
    ratio_bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Design:
    """R's `survey::calibrate` to counts, by the `"linear"`, `"raking"` or `"logit"` distance.

    Examples:
        >>> design = r_bridge.svydesign(sample, weights="pw")
        >>> calibrated = r_bridge.calibrate(design, {"awards": {"No": 2027, "Yes": 4167}})
        >>> round(r_bridge.weights(calibrated).sum())
        6194
    """
    check_choice("method", method, ("linear", "raking", "logit"))
    return call(
        "calibrate_design", design, margins_for(design, targets), method, ratio_bounds, False
    )


def weights(design: Design) -> Floats:
    """The weights of an R design.

    Examples:
        >>> r_bridge.weights(r_bridge.svydesign(sample, weights="pw"))[0].item()
        44.21
    """
    return call("design_weights", design)


def svymean(design: Design, column: str, *, by: str | None = None) -> pd.DataFrame:
    """R's `svymean` with `na.rm=TRUE`, or `svyby` of it: `estimate`, `se`, `level` and `by`.

    Examples:
        >>> design = r_bridge.svydesign(sample, weights="pw", strata="stype", fpc="fpc")
        >>> r_bridge.svymean(design, "api00")[["estimate", "se"]].round(2)
           estimate    se
        0    662.29  9.41
    """
    return pd.DataFrame(call("survey_mean", design, column, by))
