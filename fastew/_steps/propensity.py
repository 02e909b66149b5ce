"""Divide by a fitted chance: of responding, or of being in this sample at all."""

import numpy as np

from fastew._base.errors import ConvergenceError, InputError, pluralise
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._columns.labels import merge_spellings
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.families import LOGISTIC
from fastew._kernels.irls import IrlsResult, irls
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._models.centring import centred
from fastew._models.formula import Formula, Term, parse
from fastew._models.model_columns import ModelColumns, PredictorValues, require_categorical
from fastew._models.model_frame import (
    from_population,
    matched_numbers,
    numbers_from_sample,
    population_cells_of,
)
from fastew._models.response import as_boolean
from fastew._steps.base import AppliedStep, Context, Hat, Step, refuse_negative
from fastew._steps.equivalent.cautions import idle_term_warnings, warn_of_fractions
from fastew._steps.rescale import rescaled, rescaled_change, weight_change
from fastew._steps.tangent import Tangent, Tape, estimated_by, size_estimated_by
from fastew._steps.wording import targets_in_words
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetsInput

_LEAST_MEAN_WEIGHT = 2  # no reference survey takes half of its population


def _without_response(text: str, step: str) -> Formula:
    formula = parse(text)
    if formula.response or formula.pooled or formula.terms[0] != Term(()):
        raise InputError(
            f"{step} takes predictors alone, as in '~ a + numeric(x)', with an intercept and no "
            f"pooled terms; got {text!r}."
        )
    return formula


def _fitted(matrix: ModelMatrix, size: Floats, ones: Floats, text: str) -> IrlsResult:
    basis = Cholesky(matrix.gram((size != 0).astype(float)), np.arange(matrix.width)).kept
    fit = irls(matrix, size, ones, family=LOGISTIC, order=basis, penalty=np.zeros(matrix.width))
    if not fit.converged or (fit.separated & (fit.mean < 0.5)).any():
        raise ConvergenceError(
            f"The chances of {text!r} have no stable fit. In some level nobody responded, or the "
            "sample outnumbers the reference's weights. Merge levels, or use fewer terms."
        )
    return fit


class ResponseModelStep(Step):
    """A logistic model of response, fitted under the incoming weights."""

    def __init__(self, responded: str, text: str, keep: bool) -> None:
        self.responded, self.formula, self.keep = responded, _without_response(text, "model"), keep
        self.keys = [GroupingKey(name) for name in (responded, *self.formula.categoricals)]
        self.keys += [GroupingKey(name, "number") for name in self.formula.numbers]

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells, old, sampled = context.cells, previous.factors, previous.has_weight
        refuse_negative("nonresponse", cells, previous)
        responded = as_boolean(cells[self.responded])
        terms, matrix = self._matrix(cells, sampled, np.isnan(responded))
        has_weight = sampled & (responded == 1)

        def fit_to(sums: Floats, factors: Floats) -> IrlsResult:
            weights = sums[0] * factors
            return _fitted(matrix, weights, weights * has_weight, self.formula.text)

        def forward(sums: Floats, factors: Floats) -> Floats:
            return factors * has_weight / fit_to(sums, factors).mean

        fit = fit_to(cells.sums, old)
        new = old * has_weight / fit.mean

        def differentiate(change: Tangent, tape: Tape) -> Tangent:
            expected = fit.mean * weight_change(tape, old, change)
            tape.begin(self)
            score = weight_change(tape, old, change).where(has_weight) - expected
            block = tape.fit(matrix, fit.information.solve, score)
            return (has_weight / fit.mean) * change - (new * (1 - fit.mean)) * block.change

        return AppliedStep(
            f"nonresponse {self.formula.text}",
            has_weight,
            forward,
            new,
            differentiate,
            statement="The weights were adjusted for nonresponse with a model of "
            f"{self.formula.text.lstrip('~ ')}.",
            warnings=idle_term_warnings(terms, matrix.gram(sampled.astype(float))),
            hat=lambda: Hat(
                matrix, new * (1 - fit.mean) * fit.mean, fit.information.solve, levels=False
            ),
            response=(self, has_weight * (1 - fit.mean)),
        )

    def _matrix(
        self, cells: Cells, sampled: Mask, unknown: Mask
    ) -> tuple[ModelColumns, ModelMatrix]:
        """Unless it is imputed, a missing answer has the sample's shares or mean."""
        matcher = LevelMatcher(cells.rows, np.flatnonzero(sampled), keep=self.keep)
        matcher.require_present(self.responded, matcher.select(unknown))
        categoricals, numbers, shares = {}, {}, {}
        for name in self.formula.categoricals:
            require_categorical(cells[name], int(cells.rows.sum()))
            variable = categoricals[name] = merge_spellings(
                cells[name], None, from_text=cells.is_text(name)
            )[0]
            matcher.require_answer(name, matcher.select(variable.codes < 0))
            rows = sum_by(variable.codes + 1, cells.rows * sampled, len(variable.labels) + 1)[1:]
            shares[name] = rows / max(rows.sum(), 1)
        for name in self.formula.numbers:
            matcher.require_answer(name, matcher.select(missing := np.isnan(cells.numbers(name))))
            rows = cells.rows * (sampled & ~missing)
            values = np.nan_to_num(cells.numbers(name))
            filler = np.nan if self.impute else rows @ values / max(rows.sum(), 1)
            numbers[name] = np.where(missing, filler, values)
        matcher.raise_mismatches()
        predictors = PredictorValues(categoricals, numbers, len(cells), shares if self.keep else {})
        predictors = predictors.imputed(cells.rows * sampled) if self.impute else predictors
        in_sample = predictors.take(matcher.cells)
        terms = centred(ModelColumns.of(self.formula.terms, in_sample), in_sample)[0]
        return terms, terms.matrix(predictors)


class PropensityStep(Step):
    """Chen, Li and Wu (2020): π is such that Σ x over the sample is Σ d π x over the reference.

    Incoming weights count the sample's records, scaled to average 1.
    """

    def __init__(self, text: str, reference: TargetsInput, keep: bool) -> None:
        if not isinstance(reference, PopulationTable):
            raise InputError(
                "propensity needs a reference Survey or a Population, and not margins."
            )
        self.formula = _without_response(text, "propensity")
        self.reference = reference
        self.keep = keep
        formula = self.formula
        warn_of_fractions(formula, reference)
        self.keys = list(
            map(GroupingKey, [*formula.categoricals, *numbers_from_sample(formula, reference)])
        )
        self.uses_reference = reference.is_estimated

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        cells, old, formula = context.cells, previous.factors, self.formula
        refuse_negative("propensity", cells, previous)
        matcher = LevelMatcher(
            cells.rows, np.flatnonzero(previous.has_weight), keep=self.keep, impute=self.impute
        )
        frame = from_population(formula, cells, matcher, self.reference)
        rows = int(matcher.rows.sum())
        assert frame.size is not None and frame.population_cells is not None
        total, cell_of = frame.size, np.zeros(len(cells), np.intp)
        if total <= rows:
            raise InputError(
                f"The reference's weights sum to {total:,.6g}, and must exceed the sample's "
                f"{rows:,} rows. Give it weights that sum to the population."
            )
        cell_of[matcher.cells] = frame.cell_of
        matrix, both = frame.matrix.take(cell_of), frame.matrix.above(frame.population)
        nothing = np.zeros(frame.sample.length), np.zeros(len(frame.shares))

        def fit_to(sums: Floats, factors: Floats) -> IrlsResult:
            counts = sum_by(
                cell_of, sums[0] * rescaled(sums[0], factors, factors, rows), frame.sample.length
            )
            return _fitted(
                both,
                np.append(nothing[0], total * frame.shares),
                np.append(counts, nothing[1]),
                formula.text,
            )

        def forward(sums: Floats, factors: Floats) -> Floats:
            return rescaled(sums[0], factors, factors / fit_to(sums, factors).mean[cell_of], total)

        fit, size = fit_to(cells.sums, old), cells.sums[0]
        chance, scale = fit.mean[cell_of], rows / stable_dot(size, old)

        def loading(counts: CountTable) -> ModelMatrix:
            own = frame.terms.matrix(population_cells_of(counts, formula, frame.sample)[0])
            return ModelMatrix(
                own.columns,
                own.width,
                -own.nonzeros * LOGISTIC.predict(own.times(fit.coefficients))[0],
            )

        def differentiate(change: Tangent, tape: Tape) -> Tangent:
            scaled = rescaled_change(tape, old, change, scale, rows, Tangent())
            block = tape.fit(
                matrix,
                fit.information.solve,
                weight_change(tape, scale * old, scaled),
                estimated=estimated_by(self.reference, formula.variables, loading),
            )
            new = old / chance
            new_change = (1 / chance) * change - (new * (1 - chance)) * block.change
            return rescaled_change(
                tape,
                new,
                new_change,
                total / stable_dot(size, new),
                total,
                Tangent(),
                estimated=size_estimated_by(self.reference),
            )

        numbers = matched_numbers(formula, frame, matcher)
        return AppliedStep(
            f"propensity {formula.text}",
            previous.has_weight,
            forward,
            rescaled(size, old, old / chance, total),
            differentiate,
            warnings=[
                *idle_term_warnings(frame.terms, frame.population.gram(np.ones(len(frame.shares)))),
                *self._relative_weight_warnings(total),
            ],
            matches=matcher.matches,
            target_levels=matcher.target_levels,
            margins=frame.margins,
            numbers=numbers,
            statement="Weights are the inverse of a chance of being in the sample, fitted on "
            f"{targets_in_words(frame.margins, numbers)}.",
            hat=lambda: Hat(
                matrix, scale * old * (1 - chance), fit.information.solve, levels=False
            ),
        )

    def _relative_weight_warnings(self, total: float) -> list[str]:
        """Many public files scale their weights to average 1, which loses the population's size."""
        source = self.reference.source
        ends = () if source.weights is None else source.extent(source.weights)[:2]
        if not (self.reference.is_estimated or any(end % 1 for end in ends)):
            return []
        rows = source.collapse([]).rows.sum()
        if total >= _LEAST_MEAN_WEIGHT * rows:
            return []
        return [
            f"The reference's {pluralise(rows)} have weights that sum to only {total:,.6g}, and "
            "propensity takes that as the population's size. If the weights are relative, it "
            "overcorrects: scale them to sum to the population."
        ]
