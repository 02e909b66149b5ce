"""What stands in the row of a cell that skipped a question."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._kernels import methods
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import Patch
from fastew._kernels.packs import Margin
from fastew._models.imputation import Imputer


@dataclass(frozen=True, eq=False)
class StandIn:
    """In the `cells`, the `columns` of the targets get some predictors times the `table`.

    The predictors are those of the `imputer`, or else just a 1. Where that makes for fewer
    entries, the matrix holds the predictors themselves, in columns that have no target, and their
    totals are then shared out by the table. Otherwise it holds the product.

    Attributes:
        table: Groups × the predictors' columns × `columns`.
        amounts: What multiplies each cell's row, if it counts households or a number.
        imputer: What fits the table, if that depends on the incoming weights.
        inverse: Each group's inverse Gram matrix in that fit.
    """

    cells: Mask
    columns: slice
    table: Floats
    amounts: Floats | None = None
    imputer: Imputer | None = None
    inverse: Floats | None = None

    @classmethod
    def imputed(
        cls, cells: Mask, columns: slice, imputer: Imputer, amounts: Floats | None = None
    ) -> "StandIn":
        """Its table is 0 until it is put `under` some weights."""
        predictors = imputer.predictors
        table = np.zeros((predictors.groups.width, predictors.columns, imputer.responses.width))
        return cls(cells, columns, table, amounts, imputer)

    @property
    def own_columns(self) -> int:
        _, predictors, levels = self.table.shape
        if not self.imputer:
            return predictors
        terms = self.imputer.predictors.terms
        return predictors if methods.holds_predictors(predictors, terms, levels) else 0

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.cells)

    def under(self, weights: Floats) -> "StandIn":
        if self.imputer is None:
            return self
        table, inverse = self.imputer.fit(weights)
        return replace(self, table=table, inverse=inverse)

    def margin(self, column: int, none: int) -> Margin:
        """The entries of one that has no imputer, in its own column."""
        return Margin(self.cells.view(np.int8), np.array([none, column]), 0, self.amounts)

    def patch(self, start: int, columns: int) -> Patch:
        """The entries of one that has. Its own columns begin at `start` among a group's."""
        assert self.imputer
        predictors, rows = self.imputer.predictors, self.rows
        if self.own_columns:
            own = predictors.matrix.take(rows)
            places, values = start + own.columns % predictors.columns, own.nonzeros
        else:
            places = np.arange(self.columns.start, self.columns.stop)[:, np.newaxis]
            values = self.imputer.expected(self.table, rows).T
        places = (places + columns * predictors.groups.classes[rows]).astype(np.uint32)
        values = np.ascontiguousarray(
            values if self.amounts is None else values * self.amounts[rows]
        )
        return Patch(rows, ModelMatrix(places, columns * predictors.groups.width, values))

    def expected_totals(self, group: int, cells: Array, weights: Floats) -> Floats:
        """What an imputed one adds to the totals of a group's `cells`, which have these weights."""
        assert self.imputer
        inside = self.cells[cells]
        totals = self.imputer.predictors.matrix.take(cells[inside]).totals(weights[inside])
        return np.einsum("p,pl", totals.reshape(self.table.shape[:2])[group], self.table[group])


def patterns(codes: Mapping[str, Array], skipped: Mask) -> Iterator[tuple[list[str], Mask]]:
    """Those who `skipped` a joint margin, by which of its variables they lack."""
    if len(codes) == 1:
        yield from [(list(codes), skipped)] * bool(skipped.any())
        return
    keys = np.sum([(own < 0) * 2**at for at, own in enumerate(codes.values())], axis=0)
    for key in np.unique(keys[skipped]):
        yield [name for at, name in enumerate(codes) if key >> at & 1], skipped & (keys == key)
