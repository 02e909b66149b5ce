"""A skipped answer's expected value, by a linear regression on the row's other answers."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.arrays import stacked_product
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.gram import as_blocks, gram
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import PackedMatrix
from fastew._kernels.packs import Margin
from fastew._kernels.partition import Partition, sum_by
from fastew._kernels.products import factors, unpack
from fastew._kernels.sparse import times_table
from fastew._kernels.tiles import whole

MOST_LEVELS = 100  # of a predictor; one with more would add more noise than it explains


@dataclass(frozen=True, eq=False)
class _Predictor:
    """A cell has the `values`, by default 1, in the column of its code among `width`.

    With `shares`, as groups × levels, the last code is for those who skipped it too, and stands for
    those shares.
    """

    codes: Array
    width: int
    values: Floats | None = None
    shares: Floats | None = None

    @classmethod
    def of_levels(cls, codes: Array, rows: Array, groups: Partition) -> "_Predictor":
        count = int(codes.max()) + 1
        if codes.min() >= 0:
            return cls(codes, count)
        codes = np.where(codes < 0, count, codes)
        places = groups.classes.astype(np.int64) * (count + 1) + codes
        sizes = sum_by(places, rows, groups.width * (count + 1)).reshape(groups.width, -1)[:, :-1]
        return cls(codes, count + 1, None, sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1))

    @classmethod
    def of_number(cls, values: Floats, rows: Array, groups: Partition) -> "_Predictor":
        """In standard units, with the mean for a blank."""
        rows = rows * np.isfinite(values)
        sizes = np.maximum(groups.totals(rows), 1)
        means = groups.totals(rows * np.nan_to_num(values)) / sizes
        values = np.where(rows > 0, values - whole(groups.times(means)), 0.0)
        spreads = np.sqrt(groups.totals(rows * values**2) / sizes)
        values = values / whole(groups.times(np.where(spreads > 0, spreads, 1.0)))
        return cls(np.zeros(len(values), np.int8), 1, values)


class Predictors:
    """All the answers that a skipped one may be imputed from, in each of some `groups`.

    Args:
        levels: Each cell's code in each variable, or -1.
        numbers: Each cell's numbers, with NaN for a blank.
        rows: The number of records in each cell.
        groups: Each has regressions of its own.
    """

    def __init__(
        self,
        levels: Mapping[str, Array],
        numbers: Mapping[str, Floats],
        rows: Array,
        groups: Partition,
    ) -> None:
        self.groups = groups
        self._names = [None, *levels, *numbers]
        self._predictors = [
            _Predictor(np.zeros(len(rows), np.int8), 1),
            *(_Predictor.of_levels(each, rows, groups) for each in levels.values()),
            *(_Predictor.of_number(each, rows, groups) for each in numbers.values()),
        ]
        self._starts = np.cumsum([0, *(each.width for each in self._predictors)])
        self.columns = int(self._starts[-1])
        self.terms = len(self._predictors)

    @cached_property
    def matrix(self) -> PackedMatrix:
        margins = [
            Margin(each.codes, np.arange(start, start + each.width), 0, each.values)
            for each, start in zip(self._predictors, self._starts, strict=False)
        ]
        return PackedMatrix(margins, self.columns, self.groups)

    def _skippable(self) -> Iterator[tuple[slice, int, Floats]]:
        """The columns of a variable's levels, that of those who skipped it, and the shares."""
        for each, start in zip(self._predictors, self._starts, strict=False):
            if each.shares is not None:
                last = start + each.width - 1
                yield slice(start, last), last, each.shares

    def solver(self, weights: Floats, left_out: Collection[str]) -> Floats:
        """Each group's inverse Gram matrix, for the predictors that are not `left_out`."""
        blocks = as_blocks(gram(self.matrix, weights), self.groups.width)
        is_used = np.repeat([name not in left_out for name in self._names], np.diff(self._starts))
        for side in (blocks, blocks.transpose(0, 2, 1)):
            for levels, last, shares in self._skippable():
                side[:, levels] += shares[..., np.newaxis] * side[:, np.newaxis, last]
                is_used[last] = False
        inverse = Cholesky(blocks, np.flatnonzero(is_used)).inverse()
        for side in (inverse, inverse.transpose(0, 2, 1)):
            for levels, last, shares in self._skippable():
                side[:, last] = np.einsum("gl,glk->gk", shares, side[:, levels])
        return inverse


@dataclass(frozen=True, eq=False)
class Imputer:
    """Regresses `responses` on the predictors that are not `left_out`, in the `answered` cells."""

    predictors: Predictors
    left_out: Collection[str]
    responses: ModelMatrix
    answered: Mask

    def fit(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each group's coefficients, as columns × responses, and its inverse Gram matrix."""
        weights = weights * self.answered
        inverse = self.predictors.solver(weights, self.left_out)
        matrix, levels = factors(self.predictors.matrix, self.responses.width, len(weights))
        sums = unpack(self.responses.cross(matrix, weights), levels).T
        return stacked_product(inverse, sums.reshape(*inverse.shape[:2], -1)), inverse

    def expected(self, coefficients: Floats, cells: Array) -> Floats:
        """The responses that some cells would give, as cells × responses."""
        table = coefficients.reshape(-1, self.responses.width)
        return times_table(self.predictors.matrix.take(cells), table)


def level_responses(codes: Array, count: int) -> ModelMatrix:
    """An indicator for each level. A code of -1 has none."""
    return ModelMatrix.indicators(np.where(codes < 0, np.int32(count), codes), count)


def number_responses(values: Floats) -> ModelMatrix:
    return ModelMatrix(np.zeros((1, len(values)), np.uint32), 1, np.nan_to_num(values)[np.newaxis])
