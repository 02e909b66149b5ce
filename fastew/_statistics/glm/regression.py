"""Fit a model on rows at hand, under the full sample's weights and under each replicate's."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastew._base.errors import FastewError, attempt
from fastew._base.typing import Array, Floats
from fastew._influence.statistic import Replicate
from fastew._kernels import methods
from fastew._kernels.irls import IrlsResult, irls
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.refits import Refits
from fastew._statistics.glm.model import Model


class Regression:
    """A model on its rows, with the full sample's `fit`.

    Args:
        model: It has the family and the response.
        matrix: The model matrix of the rows.
        order: The columns that can be estimated.
        counted: What a unit of each row's weight counts for, or 0 if the row is left out.
        scale: What multiplies each row's total to give that of its responses.
        totals: The rows' weighted totals in the full sample.
    """

    def __init__(
        self,
        model: Model,
        matrix: ModelMatrix,
        order: Array,
        counted: Floats,
        scale: Floats,
        totals: Floats,
    ) -> None:
        self._model = model
        self._matrix = matrix
        self._order = order
        self._counted = counted
        self._per_response = counted * scale
        sizes, responses = self._data([totals])
        self._size = sizes[0].copy()
        self.fit = self._fitted(sizes[0], responses[0])

    def recompute(self, again: Replicate) -> Floats:
        """The coefficients of one replicate, from a fit of its own. Numbers are still centred."""
        sizes, responses = self._data([again.totals])
        return self._fitted(sizes[0], responses[0]).coefficients

    def recompute_batch(self, batch: Sequence[Replicate]) -> list[Floats | FastewError]:
        """Those of several, of which only the awkward ones get a fit of their own."""
        if self._refits is None:
            return [attempt(self.recompute, again) for again in batch]
        betas, is_settled = self._refits.fitted(*self._data([again.totals for again in batch]))
        # Under separation the coefficients depend on the start, so an own fit starts afresh.
        return [
            beta if holds else attempt(self.recompute, again)
            for beta, holds, again in zip(betas, is_settled, batch, strict=True)
        ]

    @cached_property
    def _refits(self) -> Refits | None:
        matrix, family = self._matrix, self._model.family
        rows, columns = matrix.shape
        pays = methods.borrows_curvature(rows, matrix.terms, columns, family.is_linear)
        if not pays or self.fit.separated.any():
            return None
        return Refits(matrix, self._size, family, self.fit)

    def _data(self, tables: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Each row's weight and its weighted responses, as tables × rows."""
        sizes, responses = np.empty((2, len(tables), len(self._counted)))
        for totals, size, response in zip(tables, sizes, responses, strict=True):
            np.multiply(self._counted, totals[0], out=size)
            np.multiply(self._per_response, totals[self._model.response.row], out=response)
            if self._model.offset:
                response += self._model.offset * size
        return sizes, responses

    def _fitted(self, size: Floats, total: Floats) -> IrlsResult:
        fit = irls(
            self._matrix,
            size,
            total,
            family=self._model.family,
            order=self._order,
            penalty=np.zeros(self._matrix.width),
            start=self._model.start,
            typical=float(np.log(self._model.unit)),
        )
        if not fit.converged or len(fit.information.kept) < len(self._order):
            raise self._model.unstable()
        return fit
