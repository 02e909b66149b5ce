"""Comparisons on a user's own files. R gets the rows and labels as fastew read them."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path

import pandas as pd

from fastew import InputError, Survey
from fastew._base.typing import Scale
from fastew._cli.weight_options import WeightingOptions
from fastew._recipes.job import Job
from fastew._steps.equivalent.model import EquivalentFit
from r_bridge import _cases as cases
from r_bridge._cases import Case
from r_bridge._comparison import Comparison
from r_bridge._own_records import OwnRecords, means

_NOT_COMPARED = [
    "sd",
    "no_rake",
    "lonely_psu",
    "nonresponse",
    "rake_by",
    "calibrate",
    "bounds",
    "poststratify",
    "trim",
    "replicate_weights",
    "small_sample",
    "reference_survey",
    "propensity",
    "rake_model",
    "within",
    "trim_quantiles",
    "where",
    "lookup",
    "population_lookup",
]


def comparisons(job: WeightingOptions, outcomes: Sequence[str], by: str | None) -> list[Comparison]:
    """The comparisons for the weighting that the options describe, and for the means."""
    for option in fields(job):
        if option.name in _NOT_COMPARED and getattr(job, option.name):
            flag = option.name.replace("_", "-")
            raise InputError(
                f"check compares the model, the floor and the rake. Leave out --{flag}, or "
                "check a recipe."
            )
    if job.missing in ("keep", "impute") or any("numeric(" in margin for margin in job.on or ()):
        raise InputError(
            "check compares margins of levels. Leave out --missing keep and numeric()."
        )
    if by and not outcomes:
        raise InputError("--by needs --estimate. Add it, or leave --by out.")
    if len(job.fpc or ()) > 1:
        raise InputError("check compares one stage. Give --fpc once.")
    survey = Job(job.recipe(), Path()).survey
    records = OwnRecords(survey)
    return [
        *_weighting(job, survey, records),
        *(row for name in outcomes for row in means(survey, records, name, by)),
    ]


def _weighting(job: WeightingOptions, survey: Survey, records: OwnRecords) -> Iterator[Comparison]:
    chain, targets = records.chain, None
    if job.rakes:
        targets = {
            f"m{at}": records.add_margin(f"m{at}", m) for at, m in enumerate(chain.last.margins)
        }
    if not job.model:
        case = Case("your data", records.frame, pd.DataFrame(), records.design)
        found = list(cases.raking(case, targets, None)) if targets else []
    else:
        fitted = survey.model._fit
        formula, cells = _model_columns(fitted, records)
        case = Case("your data", records.frame, cells, records.design)
        separated = bool(fitted.regression.fit.separated.any())
        found = list(
            cases.model(case, formula, job.family or "logistic", "y", targets, separated=separated)
        )
    yield from found
    if last := next((row for row in reversed(found) if "weights" in row.quantity), None):
        scale: Scale = "raw" if job.raw else "population"
        yield case.compare(
            "the job's own weights",
            lambda: survey.weights(scale)[records.rows],
            last.theirs,
            last.tolerance,
        )


def _model_columns(fitted: EquivalentFit, records: OwnRecords) -> tuple[str, pd.DataFrame]:
    """Adds the model's columns to the records, and returns its formula and population cells."""
    formula, model, frame = fitted.formula, fitted.model, fitted.model.frame
    if (
        formula.pooled
        or formula.numbers
        or model.response is None
        or frame.population_cells is None
    ):
        raise InputError(
            "check needs a population table, and a model with a response and without pooled or "
            "numeric terms. Simplify the model for the check."
        )
    names = {name: f"x{at}" for at, name in enumerate(formula.categoricals)}
    for name, alias in names.items():
        records.add_levels(alias, frame.sample.categoricals[name].codes[model.cell_of])
    if model.response.label is None and formula.response:
        records.add("y", records.numbers(formula.response))
    else:
        records.add("y", records.source.spread_out(records.chain.cells, model.response.scale))
    cells = pd.DataFrame(
        {alias: frame.population_cells.categoricals[name].codes for name, alias in names.items()}
    )
    terms = [":".join(names[name] for name in term.categoricals) or "1" for term in formula.terms]
    return f"y ~ {' + '.join(terms)}", cells.assign(n=frame.shares)
