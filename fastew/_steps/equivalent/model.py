"""The weighting model as a function of the cell sums and the incoming factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.errors import ConvergenceError, InputError, listing, quoted
from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells
from fastew._columns.categorical import level_of
from fastew._kernels.arrays import stable_dot
from fastew._kernels.families import RegressionFamily
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._models.formula import Formula
from fastew._models.model_frame import ModelFrame, population_cells_of
from fastew._models.regression import Prediction, Regression, RegressionFit
from fastew._models.response import CellResponse
from fastew._models.variance_components import VarianceComponents
from fastew._steps.base import AppliedStep, Hat
from fastew._steps.rescale import rescaled, rescaled_change, weight_change
from fastew._steps.tangent import (
    Block,
    Link,
    Tangent,
    Tape,
    estimated_by,
    size_estimated_by,
)
from fastew._targets.counts import CountTable
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetSet

_ROUNDING = 1e-12  # a factor so far below the mean is 0


@dataclass(frozen=True, eq=False)
class EquivalentModel:
    """A weighting model, laid out on the chain's cells. The incoming weights are its base weights.

    Attributes:
        frame: Its model matrices, for the sample and for the population.
        cell_of: The row of the sample's matrix for each of the chain's cells.
        response: None for a linear model without one.
        rows: The number of records, to which the weights are scaled.
        family: Linear or logistic.
        components: The standard deviations of any pooled terms.
        estimates_sd: Whether those were estimated, and not given.
    """

    frame: ModelFrame
    cell_of: Array
    response: CellResponse | None
    rows: int
    family: RegressionFamily
    components: VarianceComponents
    estimates_sd: bool = False

    @cached_property
    def answered(self) -> Floats | float:
        """0 for a cell that lacks the response. It gets its factor, but has no say in the fit."""
        return 1.0 if self.response is None else (~self.response.missing).astype(float)

    def gather(self, by_cell: Floats) -> Floats:
        return sum_by(self.cell_of, by_cell, self.frame.sample.length)

    def unit_weights(self, sums: Floats, factors: Floats) -> Floats:
        """Factors under which the weights average 1, which is the scale of the penalty."""
        return rescaled(sums[0], factors, factors, self.rows)

    def squares(self, cells: Cells, factors: Floats) -> float:
        if self.response is None:
            return 0.0
        return stable_dot(self.unit_weights(cells.sums, factors), self.response.squares(cells))

    def regression(self, sums: Floats, factors: Floats) -> Regression:
        scaled = self.unit_weights(sums, factors)
        size = self.gather(scaled * sums[0] * self.answered)
        total = self.gather(scaled * self.response.totals(sums)) if self.response else 0 * size
        return Regression(self.frame.matrix, size, total, self.family, self.frame.terms.pooled)

    def multipliers(self, prediction: Prediction) -> Floats:
        """What each cell's incoming factor is multiplied by, before rescaling."""
        # A factor that is 0 but for rounding would otherwise set the floor.
        noise = _ROUNDING * np.abs(prediction.factors).mean()
        return np.where(np.abs(prediction.factors) > noise, prediction.factors, 0.0)[self.cell_of]

    def predict(self, sums: Floats, factors: Floats) -> Prediction:
        """Fit the model to these sums, and poststratify it."""
        frame = self.frame
        fitted = self.regression(sums, factors).fit(self.components.penalty(frame.terms))
        if not fitted.fit.converged:
            raise ConvergenceError("The model did not converge. Merge or pool its sparse levels.")
        prediction = fitted.poststratify(frame.population, frame.shares)
        if not prediction.is_estimable:
            raise self._not_estimable(prediction)
        return prediction

    def _not_estimable(self, prediction: Prediction) -> InputError | ConvergenceError:
        unsupported = np.flatnonzero(prediction.unsupported())
        population_cells = self.frame.population_cells
        if not unsupported.size:
            return ConvergenceError(
                "The response is so nearly determined by the predictors that the weights have no "
                "usable limit. Pool or merge the sparse levels, or use family='linear'."
            )
        if population_cells is None:
            where = listing(self.frame.terms.names[column] for column in unsupported)
        else:
            variables = list(population_cells.categoricals.values())
            levels = quoted((level_of(variables, cell) for cell in unsupported), 5)
            where = f"{levels} of {quoted(population_cells.categoricals)}"
        return InputError(
            f"The population mean is not estimable: the sample has 0 rows that tell apart the "
            f"effects in {where}, because its predictors are aliased there. Leave out or pool "
            "one of the aliased terms, or merge levels."
        )


@dataclass(frozen=True, eq=False)
class EquivalentFit:
    """The weighting model as fitted to the full sample, under the `incoming` factors."""

    formula: Formula
    population: PopulationTable | TargetSet
    model: EquivalentModel
    prediction: Prediction
    cells: Cells
    incoming: Floats

    @property
    def family(self) -> str:
        return self.model.family.name

    @property
    def regression(self) -> RegressionFit:
        return self.prediction.fitted

    @property
    def coefficients(self) -> Floats:
        return self.regression.fit.coefficients

    @property
    def converged(self) -> bool:
        return self.regression.fit.converged

    @property
    def sd(self) -> dict[str, float]:
        """The standard deviation of each pooled term, and the linear family's `residual` one."""
        components = self.model.components
        found = dict(zip((term.name for term in self.formula.pooled), components.sd, strict=True))
        if found and self.model.family.has_dispersion:
            found["residual"] = components.residual
        return found

    @property
    def raw_factors(self) -> Floats:
        """The factors of the paper's unnormalised weights, n·∂θ/∂y."""
        scaled = self.model.unit_weights(self.cells.sums, self.incoming)
        return self.model.rows * scaled * self.prediction.factors[self.model.cell_of]

    @property
    def dispersion(self) -> float:
        """1, or the linear family's residual variance."""
        if not self.model.family.has_dispersion:
            return 1.0
        fitted = self.regression
        freedom = self.model.rows - len(fitted.regression.basis)
        squares = fitted.penalised_squares(self.model.squares(self.cells, self.incoming))
        return squares / freedom if freedom > 0 else np.nan

    @cached_property
    def matrix(self) -> ModelMatrix:
        """The model matrix, with a row for each of the chain's cells."""
        return self.model.frame.matrix.take(self.model.cell_of)

    def coefficient_change(self, change: Tangent, tape: Tape) -> tuple[Block, Tangent]:
        """The block of the coefficients β, and the change in the weights of their fit."""
        model, sums, fit = self.model, self.cells.sums, self.regression.fit
        scale = model.rows / stable_dot(sums[0], self.incoming)
        scaled = scale * self.incoming
        if self.formula.pooled:
            change = rescaled_change(tape, self.incoming, change, scale, model.rows, Tangent())
        else:  # with no penalty, the scale cancels
            change = scale * change
        weights = model.answered * weight_change(tape, scaled, change)
        score = Tangent()
        if response := model.response:
            responses = (
                response.totals(sums) * change + (scaled * response.scale) * tape.sums[response.row]
            )
            score = responses - fit.mean[model.cell_of] * weights
        tape.coefficients[self] = tape.fit(self.matrix, fit.information.solve, score)
        return tape.coefficients[self], weights

    def differentiate(self, change: Tangent, tape: Tape) -> Tangent:
        """The multipliers are x·α, where H α = c. β moves v in both H and c."""
        model, prediction, fit = self.model, self.prediction, self.regression.fit
        size, old, at = self.cells.sums[0], self.incoming, model.cell_of
        coefficients, information = self.coefficient_change(change, tape)
        link = None
        if not model.family.is_linear:  # the slope of v in η is v(1 - 2p)
            weights = size * model.answered * model.unit_weights(self.cells.sums, old)
            information += (weights * (1 - 2 * fit.mean)[at]) * coefficients.change
            slopes = prediction.shares * prediction.variance * (1 - 2 * prediction.mean)
            link = Link(coefficients, prediction.population, slopes)
        equation = -(fit.variance * prediction.factors)[at] * information
        # A reference survey's size only scales α, which the rescaling undoes.
        gradient = estimated_by(self.population, self.formula.variables, self._gradient_loading)
        solved = tape.fit(self.matrix, fit.information.solve, equation, link, gradient)
        multipliers = model.multipliers(prediction)
        new, new_change = old * multipliers, multipliers * change + old * solved.change
        total = stable_dot(size, old) if model.frame.size is None else model.frame.size
        total_change = weight_change(tape, old, change) if model.frame.size is None else Tangent()
        return rescaled_change(
            tape,
            new,
            new_change,
            total / stable_dot(size, new),
            total,
            total_change,
            estimated=size_estimated_by(self.population),
        )

    def predicted(self, counts: CountTable) -> tuple[ModelMatrix, Floats, Floats]:
        """The model matrix of some population cells, and their p and v."""
        frame = self.model.frame
        matrix = frame.terms.matrix(population_cells_of(counts, self.formula, frame.sample)[0])
        return matrix, *self.model.family.predict(matrix.times(self.coefficients))

    def _gradient_loading(self, counts: CountTable) -> ModelMatrix:
        matrix, _, variance = self.predicted(counts)
        return ModelMatrix(
            matrix.columns, matrix.width, matrix.nonzeros * variance / counts.sizes.sum()
        )

    def hat(self) -> Hat:
        fit, model = self.regression.fit, self.model
        weights = model.unit_weights(self.cells.sums, self.incoming) * fit.variance[model.cell_of]
        return Hat(self.matrix, weights, fit.information.solve)


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedModel(AppliedStep):
    """The `equivalent` step applied, with the fit behind it."""

    fit: EquivalentFit


def latest_model(applied: Sequence[AppliedStep]) -> AppliedModel | None:
    return next((each for each in reversed(applied) if isinstance(each, AppliedModel)), None)
