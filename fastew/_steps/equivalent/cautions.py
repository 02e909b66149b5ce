"""What a user should know about a weighting model that did fit."""

import re

import numpy as np

from fastew._base.errors import listing, pluralise, quoted, warn
from fastew._base.typing import Floats
from fastew._columns.categorical import level_of
from fastew._kernels.cholesky import Cholesky
from fastew._models.formula import Formula
from fastew._models.model_columns import ModelColumns
from fastew._models.regression import RegressionFit
from fastew._steps.equivalent.model import EquivalentModel
from fastew._targets.population_table import PopulationTable

_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]0*")


def _separation_warnings(model: EquivalentModel, fitted: RegressionFit) -> list[str]:
    """Name the levels, or else the cells, in which everyone answered alike."""
    separated = fitted.fit.separated
    if not separated.any():
        return []
    terms, pattern = model.frame.terms, model.frame.matrix.pattern()
    inside, outside = (pattern.totals(members.astype(float)) for members in (separated, ~separated))
    ones = pattern.totals((separated & (fitted.fit.mean > 0.5)).astype(float))
    alike = (ones == 0) | (ones == inside)
    names, unexplained = [], separated.copy()
    for column in np.flatnonzero((inside > 0) & (outside == 0) & alike & ~terms.pooled):
        members = pattern.columns[terms.block_of[column]] == column
        if column and (members & unexplained).any():
            names.append(terms.names[column])
            unexplained &= ~members
    if unexplained.any():
        variables = list(model.frame.sample.categoricals.values())
        levels = quoted((level_of(variables, cell) for cell in np.flatnonzero(unexplained)), 3)
        names.append(f"{pluralise(unexplained.sum(), 'cell')} ({levels})")
    return [
        f"Separation: everyone gave the same response in {listing(names, 20)}, so those "
        "coefficients are infinite. The weights are their finite limit, but the standard errors "
        "see no variation there. Pool the term, as in (1 | state), or merge these levels."
    ]


def idle_term_warnings(terms: ModelColumns, occupied_gram: Floats, advice: str = "") -> list[str]:
    """Name each term that adds nothing to those before it. `advice` is for one with a number."""
    kept = Cholesky(occupied_gram, np.flatnonzero(~terms.pooled)).kept
    in_use = set(terms.block_of[kept].tolist())
    idle = [b.term for at, b in enumerate(terms.blocks) if at not in in_use and not b.term.pooled]
    return [
        f"The term {term.name!r} drops out of the model: the terms before it already determine "
        f"it, or it never varies.{advice if term.numbers else ''}"
        for term in idle
    ]


def fit_warnings(model: EquivalentModel, fitted: RegressionFit) -> list[str]:
    """All that a model of the population should warn of."""
    lookup = (
        " A number is looked up in the population's cells, so to use each record's own, pass "
        "the population's units."
    )
    idle = idle_term_warnings(model.frame.terms, fitted.regression.occupied_gram, lookup)
    return [*_separation_warnings(model, fitted), *idle]


def warn_of_fractions(formula: Formula, population: PopulationTable) -> None:
    names = formula.variables
    if not all(map(population.source.has, names)):
        return  # the step has a better message for that
    counts = population.counts(names)
    undecided = {
        p.name
        for term in formula.terms
        if not term.pooled
        for p in term.predictors
        if p.numeric is None
    }
    for name in (name for name in formula.categoricals if name in undecided):
        labels = counts[name].labels
        if (
            len(labels) > 2
            and labels.dtype.kind not in "iub"
            and any(_FRACTION.fullmatch(str(x)) for x in labels[:50])
        ):
            warn(
                f"{name!r} holds fractions, and is used as {len(labels):,} categories. Write "
                f"numeric({name}) for a number, or factor({name}) to confirm."
            )
