"""A regression on cells, and the equivalent factors of a poststratified prediction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.arrays import stable_dot
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.families import RegressionFamily
from fastew._kernels.irls import IrlsResult, irls
from fastew._kernels.model_matrix import ModelMatrix

_BALANCED = 1e-6  # a relative gap above this is no rounding, even in a nearly separated fit


@dataclass(frozen=True, eq=False)
class Regression:
    """A regression that is yet to be fitted. The records' weights are scaled to average 1.

    Attributes:
        matrix: The model matrix, as cells × columns.
        size: The weight of each cell, D.
        total: The weighted sum of each cell's responses, Y.
        family: Linear or logistic.
        pooled: Which columns belong to pooled terms.
    """

    matrix: ModelMatrix
    size: Floats
    total: Floats
    family: RegressionFamily
    pooled: Mask

    @cached_property
    def basis(self) -> Array:
        """Independent unpooled columns, chosen from the least informed up.

        A separated level so keeps a column of its own. As a reference level, its vanishing
        information would be the difference of large sums, and lose all its digits.
        """
        pattern = self.matrix.pattern()
        information = self.family.information(pattern.totals(self.size), pattern.totals(self.total))
        order = np.argsort(information, kind="stable")
        return Cholesky(self.occupied_gram, order[~self.pooled[order]]).kept

    @cached_property
    def occupied_gram(self) -> Floats:
        return self.matrix.gram((self.size != 0).astype(float))

    def fit(self, penalty: Floats, start: Floats | None = None) -> "RegressionFit":
        """An infinite penalty holds its column at 0. Pooled columns come first in the order."""
        free = np.isfinite(penalty)
        order = np.concatenate([np.flatnonzero(self.pooled & free), self.basis])
        finite = np.where(free, penalty, 0.0)
        fit = irls(
            self.matrix,
            self.size,
            self.total,
            family=self.family,
            order=order,
            penalty=finite,
            start=start,
        )
        return RegressionFit(self, finite, fit)


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """A regression, the penalty that it was fitted under, and the result."""

    regression: Regression
    penalty: Floats
    fit: IrlsResult

    def penalised_squares(self, squares: float) -> float:
        """The linear family's residual sum of squares plus its penalty, given Σ d y²."""
        return max(squares + self.fit.objective, 0.0)

    def poststratify(self, population: ModelMatrix, shares: Floats) -> "Prediction":
        mean, variance = self.regression.family.predict(population.times(self.fit.coefficients))
        gradient = population.totals(shares * variance)
        solved = self.fit.information.solve(gradient)
        factors = self.regression.matrix.times(solved)
        return Prediction(self, population, shares, mean, variance, gradient, solved, factors)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model's estimate θ = Σ q p for a population, and the equivalent factors that give it too.

    Attributes:
        fitted: The regression, whose penalised information is H.
        population: The population's cells × the columns. A row is x.
        shares: Each such cell's share, q.
        mean: Its predicted mean, p.
        variance: Its variance function, v.
        gradient: The slopes of θ in the coefficients, c = Σ q v x.
        solved: H⁻¹ c.
        factors: For each sample cell, g = x H⁻¹ c.
    """

    fitted: RegressionFit
    population: ModelMatrix
    shares: Floats
    mean: Floats
    variance: Floats
    gradient: Floats
    solved: Floats
    factors: Floats

    @property
    def estimate(self) -> float:
        return stable_dot(self.shares, self.mean)

    @property
    def is_estimable(self) -> bool:
        """Whether c lies in the row space of the sample: then the aliased equations hold too."""
        regression, fit = self.fitted.regression, self.fitted.fit
        weights = regression.size * fit.variance * self.factors
        gap = np.abs(regression.matrix.totals(weights) - self.gradient)
        matrix = regression.matrix
        largest = 1.0 if matrix.values is None else np.abs(matrix.values).max()
        return bool((gap[~regression.pooled] <= _BALANCED * largest * np.abs(weights).sum()).all())

    def unsupported(self) -> Mask:
        """The population cells whose predictions the sample does not determine."""
        regression = self.fitted.regression
        gram = regression.occupied_gram
        # The part of a probe that the sample cannot see shows up in every undetermined cell. Any
        # probe will do whose entries have no whole-number relation that could cancel.
        probe = np.cos(np.arange(len(gram))) * ~regression.pooled
        unseen = probe - Cholesky(gram, regression.basis).solve((gram * probe).sum(axis=1))
        return (np.abs(self.population.times(unseen)) > _BALANCED) & (self.shares > 0)
