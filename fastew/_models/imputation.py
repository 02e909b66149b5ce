"""A skipped answer's expected value, by a linear regression on the row's other answers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import sum_by
from fastew._columns.categorical import CellVariable
from fastew._kernels.arrays import stable_product
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.model_matrix import ModelMatrix

_MOST_LEVELS = 100  # of a predictor; one with more would add more noise than it explains


@dataclass(frozen=True, eq=False)
class Predictor:
    """A cell has the `values`, by default 1, in the column of its code among `width`.

    With `shares`, the last code is for those who skipped it too, and stands for those shares.
    """

    codes: Array
    width: int
    values: Floats | None = None
    shares: Floats | None = None

    @classmethod
    def intercept(cls, length: int) -> "Predictor":
        return cls(np.zeros(length, np.int8), 1)

    @classmethod
    def of_levels(cls, variable: CellVariable, rows: Array) -> "Predictor":
        codes, count = variable.codes.astype(np.int32), len(variable.labels)
        if codes.min() >= 0:
            return cls(codes, count)
        sizes = sum_by(codes + 1, rows, count + 1)[1:]
        return cls(np.where(codes < 0, count, codes), count + 1, None, sizes / sizes.sum())

    @classmethod
    def of_number(cls, values: Floats, rows: Array) -> "Predictor":
        """In standard units, with the mean for a blank."""
        rows = rows * np.isfinite(values)
        values = np.where(rows > 0, values - np.average(np.nan_to_num(values), weights=rows), 0.0)
        spread = np.average(values**2, weights=rows) ** 0.5
        return cls(np.zeros(len(values), np.int8), 1, values / (spread or 1.0))


def predictors_of(
    variables: Mapping[str, CellVariable], numbers: Mapping[str, Floats], rows: Array
) -> dict[str, Predictor]:
    """The predictors of some cells, by name.

    Args:
        variables: Their levels.
        numbers: Their numbers, with NaN for a blank.
        rows: The number of records in each.
    """
    found = {
        name: Predictor.of_levels(each, rows)
        for name, each in variables.items()
        if len(each.labels) <= _MOST_LEVELS
    }
    return found | {name: Predictor.of_number(each, rows) for name, each in numbers.items()}


class Imputer:
    """Regresses `responses` on the predictors that are not `left_out`, in the `answered` cells."""

    def __init__(
        self,
        predictors: Mapping[str, Predictor],
        left_out: Collection[str],
        responses: ModelMatrix,
        answered: Mask,
    ) -> None:
        self.responses, self.answered = responses, answered
        self.predictors = [
            Predictor.intercept(len(answered)),
            *(each for name, each in predictors.items() if name not in left_out),
        ]
        self._starts = np.cumsum([0, *(each.width for each in self.predictors)])

    @cached_property
    def matrix(self) -> ModelMatrix:
        pairs = zip(self.predictors, self._starts, strict=False)
        columns = np.array([each.codes + start for each, start in pairs], np.uint32)
        values = None
        if any(each.values is not None for each in self.predictors):
            ones = np.ones(len(self.answered))
            values = np.array([ones if p.values is None else p.values for p in self.predictors])
        return ModelMatrix(columns, int(self._starts[-1]), values)

    def fit(self, weights: Floats) -> tuple[Floats, Floats]:
        """The coefficients, as columns × responses, and the inverse Gram matrix that gave them."""
        coding, weights = np.eye(self.matrix.width), weights * self.answered
        for each, start, end in zip(self.predictors, self._starts, self._starts[1:], strict=False):
            if each.shares is not None:
                coding[end - 1, start:end] = np.append(each.shares, 0.0)
        gram = stable_product(coding.T, stable_product(self.matrix.gram(weights), coding))
        solver = Cholesky(gram, np.arange(len(gram)))
        inverse = stable_product(np.array(list(map(solver.solve, coding))), coding.T)
        return stable_product(inverse, self.matrix.cross(self.responses, weights)), inverse


def level_responses(codes: Array, count: int) -> ModelMatrix:
    """An indicator for each level. A code of -1 has none."""
    return ModelMatrix.indicators(np.where(codes < 0, count, codes), count)


def number_responses(values: Floats) -> ModelMatrix:
    return ModelMatrix(np.zeros((1, len(values)), np.uint32), 1, np.nan_to_num(values)[np.newaxis])
