"""The weighting model as a function of the cell sums and the incoming factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastew._base.errors import ConvergenceError, InputError, listing, pluralise, quoted
from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells, sum_by
from fastew._columns.categorical import level_of
from fastew._kernels.jit import stable_dot
from fastew._models.formula import Formula
from fastew._models.model_frame import ModelFrame
from fastew._models.regression import Prediction, Regression, RegressionFit
from fastew._models.response import CellResponse
from fastew._models.variance_components import VarianceComponents
from fastew._steps.base import AppliedStep
from fastew._steps.rescale import to_total
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetSet


@dataclass(frozen=True, eq=False)
class EquivalentModel:
    """Incoming weights act as the model's base weights."""

    frame: ModelFrame
    cell_of: Array
    response: CellResponse | None
    rows: int
    logistic: bool
    components: VarianceComponents

    def gather(self, by_cell: Floats) -> Floats:
        return sum_by(self.cell_of, by_cell, self.frame.sample.length)

    def unit_weights(self, sums: Floats, factors: Floats) -> Floats:
        """Factors under which the weights average 1, which is the scale of the penalty."""
        return to_total(sums[0], factors, self.rows)[0]

    def squares(self, cells: Cells, factors: Floats) -> float:
        if self.response is None:
            return 0.0
        return stable_dot(self.unit_weights(cells.sums, factors), self.response.squares(cells))

    def regression(self, sums: Floats, factors: Floats) -> Regression:
        scaled = self.unit_weights(sums, factors)
        size = self.gather(scaled * sums[0])
        total = self.gather(scaled * self.response.totals(sums)) if self.response else 0 * size
        return Regression(self.frame.matrix, size, total, self.logistic, self.frame.terms.pooled)

    def backward(
        self, sums: Floats, factors: Floats, size_bar: Floats, total_bar: Floats, sums_bar: Floats
    ) -> Floats:
        """From the bars of the regression's D and Y to those of the sums and incoming factors."""
        scaled, unscale = to_total(sums[0], factors, self.rows)
        size_bar, total_bar = size_bar[self.cell_of], total_bar[self.cell_of]
        sums_bar[0] += size_bar * scaled
        scaled_bar = size_bar * sums[0]
        if self.response:
            sums_bar[self.response.row] += total_bar * scaled * self.response.scale
            scaled_bar += total_bar * self.response.totals(sums)
        return unscale(scaled_bar, sums_bar[0])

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
        unsupported, population_cells = (
            np.flatnonzero(prediction.unsupported()),
            self.frame.population_cells,
        )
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
        return "logistic" if self.model.logistic else "linear"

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
        if found and not self.model.logistic:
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
        if self.model.logistic:
            return 1.0
        fitted = self.regression
        freedom = self.model.rows - len(fitted.regression.basis)
        squares = fitted.penalised_squares(self.model.squares(self.cells, self.incoming))
        return squares / freedom if freedom > 0 else np.nan


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedModel(AppliedStep):
    """The `equivalent` step applied, with the fit behind it."""

    fit: EquivalentFit


def latest_model(applied: Sequence[AppliedStep]) -> AppliedModel | None:
    return next((each for each in reversed(applied) if isinstance(each, AppliedModel)), None)


def separation_warnings(model: EquivalentModel, fitted: RegressionFit) -> list[str]:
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
