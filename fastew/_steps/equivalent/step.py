"""Equivalent weights: the derivative of a poststratified prediction in each response."""

from dataclasses import replace
from functools import cache

import numpy as np

from fastew._base.errors import ConvergenceError, InputError
from fastew._base.typing import Floats, StandardDeviations
from fastew._cells.cells import Cells, GroupingKey
from fastew._kernels.arrays import stable_dot
from fastew._kernels.families import LINEAR, RegressionFamily
from fastew._models.formula import Formula, Term
from fastew._models.model_columns import require_categorical
from fastew._models.model_frame import (
    from_margins,
    from_population,
    matched_numbers,
    numbers_from_sample,
)
from fastew._models.regression import Prediction
from fastew._models.response import Response
from fastew._models.variance_components import (
    VarianceComponents,
    estimate_components,
    given_components,
)
from fastew._steps.base import AppliedStep, Bias, Context, Step, refuse_negative
from fastew._steps.equivalent.cautions import (
    fit_warnings,
    warn_of_fractions,
)
from fastew._steps.equivalent.model import AppliedModel, EquivalentFit, EquivalentModel
from fastew._steps.rescale import rescaled, small_total_notice
from fastew._steps.wording import targets_in_words
from fastew._targets.matching import LevelMatcher
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetSet


class EquivalentStep(Step):
    """Multiplies the incoming factors by a model's equivalent ones."""

    def __init__(
        self,
        formula: Formula,
        response: Response | None,
        population: PopulationTable | TargetSet,
        *,
        family: RegressionFamily,
        sd: StandardDeviations,
        keep: bool = False,
    ) -> None:
        self.formula, self.response, self.population = formula, response, population
        self.family, self.keep = family, keep
        self.components = None if sd is None else given_components(sd, formula.pooled, family)
        if response is None and (not family.is_linear or (formula.pooled and sd is None)):
            need = "Estimating the pooled terms' sd" if family.is_linear else "The logistic model"
            other = "sd=" if family.is_linear else "family='linear'"
            raise InputError(
                f"{need} needs a response, as in 'y ~ a + b'. Add one, or use {other}."
            )
        if formula.terms[:1] != (Term(()),):
            raise InputError(
                f"Weighting models keep their intercept. Remove '- 1' or '0' from {formula.text!r}."
            )
        if isinstance(population, PopulationTable):
            warn_of_fractions(formula, population)
            sample_numbers = numbers_from_sample(formula, population)
        elif not family.is_linear or formula.numbers:
            raise InputError(
                f"{'numeric()' if family.is_linear else 'A logistic model'} needs the joint "
                "population table, because its prediction depends on how the variables combine, "
                "which margins do not say. Pass a Population, use family='linear' with categories, "
                "or rake."
            )
        else:
            sample_numbers = []
        self.keys = [
            *map(GroupingKey, [*formula.categoricals, *sample_numbers]),
            *(response.keys if response else ()),
        ]
        self.values = response.values if response else ()
        self.uses_reference = isinstance(population, PopulationTable) and population.is_estimated
        self.handles_pinned = not self.values

    def fit(self, cells: Cells, previous: AppliedStep) -> tuple[EquivalentFit, LevelMatcher]:
        model, matcher = self._lay_out(cells, previous)
        prediction = model.predict(cells.sums, previous.factors)
        return EquivalentFit(
            self.formula, self.population, model, prediction, cells, previous.factors
        ), matcher

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells = context.cells
        refuse_negative("equivalent", cells, previous)
        fitted, matcher = self.fit(cells, previous)
        model, prediction, frame = fitted.model, fitted.prediction, fitted.model.frame

        def weigh(sums: Floats, factors: Floats, prediction: Prediction) -> Floats:
            new = factors * model.multipliers(prediction)
            if stable_dot(sums[0], new) <= 0:
                raise ConvergenceError(
                    "The equivalent weights sum to 0 or less, so they cannot be normalised. Pool "
                    "or merge the sparse levels, or use family='linear'."
                )
            return rescaled(sums[0], factors, new, frame.size)

        def forward(sums: Floats, factors: Floats) -> Floats:
            return weigh(sums, factors, model.predict(sums, factors))

        known = self.population.warnings if isinstance(self.population, TargetSet) else ()
        numbers = matched_numbers(self.formula, frame, matcher)
        return AppliedModel(
            f"{self.family.name} equivalent",
            previous.has_weight,
            forward,
            weigh(cells.sums, previous.factors, prediction),
            fitted.differentiate,
            warnings=[
                *known,
                *fit_warnings(model, prediction.fitted),
                *small_total_notice(frame.size, model.rows),
            ],
            matches=matcher.matches,
            target_levels=matcher.target_levels,
            margins=frame.margins,
            numbers=numbers,
            statement=f"Weights were derived from a {self.family.name} model of the population on "
            f"{targets_in_words(frame.margins, numbers)}.",
            fit=fitted,
            hat=fitted.hat,
            bias=None if self.family.is_linear else _bias(fitted),
        )

    def _lay_out(self, cells: Cells, previous: AppliedStep) -> tuple[EquivalentModel, LevelMatcher]:
        formula = self.formula
        matcher = LevelMatcher(
            cells.rows, np.flatnonzero(previous.has_weight), keep=self.keep, impute=self.impute
        )
        rows = int(matcher.rows.sum())
        unpooled = {name for term in formula.terms if not term.pooled for name in term.categoricals}
        for name in formula.categoricals:
            require_categorical(cells[name], int(cells.rows.sum()), pooled=name not in unpooled)
        response = None
        if self.response:
            response = self.response.read(cells, previous.has_weight)
            matcher.require_answer(self.response.name, matcher.select(response.missing))
        if isinstance(self.population, PopulationTable):
            frame = from_population(formula, cells, matcher, self.population)
        else:
            frame = from_margins(formula, cells, matcher, self.population)
        cell_of = np.zeros(len(cells), np.intp)  # the other cells have factor 0, so any will do
        cell_of[matcher.cells] = frame.cell_of
        model = EquivalentModel(
            frame, cell_of, response, rows, self.family, VarianceComponents(np.zeros(0))
        )
        if self.response and response:
            size, total = matcher.select(cells.sums[0]), matcher.select(response.totals(cells.sums))
            if self.response.constant or not total.any() or np.array_equal(size, total):
                raise self.response.constant_error(
                    rows, float(response.centre + total[0] / size[0])
                )
        if formula.pooled:
            found = self.components or estimate_components(
                model.regression(cells.sums, previous.factors),
                frame.terms,
                model.squares(cells, previous.factors),
            )
            model = replace(model, components=found, estimates_sd=self.components is None)
        return model, matcher


def _bias(fitted: EquivalentFit) -> Bias:
    """Logistic weights balance v·x and not x. This is the part of the gap that x explains."""
    model = fitted.model

    @cache
    def imbalance() -> Floats:
        sums, incoming = fitted.cells.sums, fitted.incoming
        prediction, frame = fitted.prediction, model.frame
        linear = replace(prediction.fitted.regression, family=LINEAR)
        # Least squares has about four times the information, so the same shrinkage needs this.
        balanced = linear.fit(4 * model.components.penalty(frame.terms))
        factors = [
            prediction.factors,
            balanced.poststratify(frame.population, frame.shares).factors,
        ]
        logistic, other = (
            rescaled(sums[0], incoming, incoming * f[model.cell_of], frame.size) for f in factors
        )
        return logistic - other

    return Bias(
        imbalance,
        "Raw logistic weights do not balance the predictors",
        "Add positive() and rake(), or use model.estimate().",
    )
