"""Comparisons on a user's own files. R gets the rows and labels as fastew read them."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastew import InputError, Survey
from fastew._base.typing import Scale
from fastew._cells.cells import Cells
from fastew._cli.weight_options import WeightingOptions
from fastew._recipes.job import Job
from fastew._sources.in_memory import in_memory
from fastew._steps.equivalent.model import EquivalentFit
from fastew._targets.matching import MatchedMargin
from fastew._variance.resampling import psus_of_records
from r_bridge import _cases as cases
from r_bridge import _wrappers as r
from r_bridge._cases import Case
from r_bridge._comparison import Comparison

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


_NEWER = frozenset(
    [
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
)


def comparisons(job: WeightingOptions, outcomes: Sequence[str], by: str | None) -> list[Comparison]:
    """The comparisons for the weighting that the options describe, and for the means."""
    for option in fields(job):
        if option.name in _NOT_COMPARED and getattr(job, option.name):
            flag = option.name.replace("_", "-")
            raise InputError(
                f"check compares the model, the floor and the rake. Leave out --{flag}."
            )
    if job.missing == "keep" or any("numeric(" in margin for margin in job.on or ()):
        raise InputError(
            "check compares margins of levels. Leave out --missing keep and numeric()."
        )
    if by and not outcomes:
        raise InputError("--by needs --estimate. Add it, or leave --by out.")
    if len(job.fpc or ()) > 1:
        raise InputError("check compares one stage. Give --fpc once.")
    survey = Job(job.recipe(), Path()).survey
    records = _Records(survey)
    return [
        *_weighting(job, survey, records),
        *(row for name in outcomes for row in _means(survey, records, name, by)),
    ]


class _Records:
    """The weighted rows, as columns with names and labels of our own."""

    def __init__(self, survey: Survey) -> None:
        self.chain, design = survey._chain, survey._design
        self.source = source = in_memory(self.chain.source, "check", "Check a part of the data")
        self.rows = source.spread_out(self.chain.cells, self.chain.last.has_weight)
        self.frame = pd.DataFrame(index=range(self.rows.sum()))
        self.design: dict[str, Any] = {}
        assert survey._weighted.records
        psu, stratum = psus_of_records(survey._weighted.records, survey._weighted.stages[0])
        for part, values in (("cluster", psu), ("strata", stratum[psu])):
            if getattr(design, part):
                self.design[part] = self.add(part, values)
        for part, column in (("weights", source.weights), ("fpc", design.fpc and design.fpc[0])):
            if column:
                self.design[part] = self.add(part, self.numbers(column))

    def numbers(self, column: str) -> np.ndarray:
        return self.source.table.numbers(self.source.find(column)).astype(float)

    def add(self, name: str, by_record: Any) -> str:
        self.frame[name] = by_record[self.rows]
        return name

    def add_levels(self, name: str, codes: np.ndarray, cells: Cells | None = None) -> str:
        by_record = self.source.spread_out(cells or self.chain.cells, codes)
        levels = pd.Categorical.from_codes(by_record, range(by_record.max() + 1))
        self.frame[name] = levels[self.rows].remove_unused_categories()
        return name

    def add_column(self, column: str, survey: Survey, *, as_labels: bool = False) -> str:
        name = f"column{len(self.frame.columns)}"
        if self.source.is_numeric(column) and not as_labels:
            return self.add(name, self.numbers(column))
        cells = survey._weighted.cells_by([column], by_record=True)
        return self.add_levels(name, cells.variable(column).codes, cells.table)

    def add_margin(self, name: str, margin: MatchedMargin) -> dict[int, float]:
        """Returns its targets. Its labels are positions."""
        codes = np.full(len(self.chain.cells), -1)
        codes[margin.cells] = margin.entries
        self.add_levels(name, codes)
        return {at: size * self.chain.total for at, size in enumerate(margin.counts.sizes)}


def _weighting(job: WeightingOptions, survey: Survey, records: _Records) -> Iterator[Comparison]:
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


def _model_columns(fitted: EquivalentFit, records: _Records) -> tuple[str, pd.DataFrame]:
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


def _means(survey: Survey, records: _Records, column: str, by: str | None) -> Iterator[Comparison]:
    outcome = records.add_column(column, survey)
    domain = records.add_column(by, survey, as_labels=True) if by else None
    design = {**records.design, "weights": records.add("final", survey.weights())}
    case = Case("your data", records.frame, pd.DataFrame(), design)
    note = "R takes the final weights as fixed. fastew also counts the steps that made them."
    yield from case.with_se(
        f"mean of {column}",
        lambda: survey.mean(column, by=by),
        lambda: r.svymean(case.in_r, outcome, by=domain),
        note if records.chain.steps else "",
    )
