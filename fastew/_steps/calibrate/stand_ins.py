"""What stands in the row of a cell that skipped a question."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._columns.categorical import CellVariable
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import Margin
from fastew._models.imputation import Imputer, Predictor


@dataclass(frozen=True, eq=False)
class StandIn:
    """In the `cells`, the `columns` of the targets get the `predictors` times the `table`.

    That product is dense. To keep the matrix sparse, it holds the predictors themselves, in columns
    that have no target, and their totals are then shared out by the table.

    Attributes:
        table: A row for each of the predictors' columns, and a column for each of `columns`.
        amounts: What multiplies each cell's row, if it counts households or a number.
        imputer: What fits the table, if that depends on the incoming weights.
        inverse: The inverse Gram matrix of that fit.
    """

    cells: Mask
    columns: slice
    predictors: Sequence[Predictor]
    table: Floats
    amounts: Floats | None = None
    imputer: Imputer | None = None
    inverse: Floats | None = None

    @classmethod
    def constant(
        cls, cells: Mask, columns: slice, shares: Floats, amounts: Floats | None
    ) -> "StandIn":
        """The same shares for all those cells."""
        return cls(cells, columns, [Predictor.intercept(len(cells))], shares[np.newaxis], amounts)

    @classmethod
    def imputed(
        cls, cells: Mask, columns: slice, imputer: Imputer, amounts: Floats | None = None
    ) -> "StandIn":
        """Its table is 0 until it is put `under` some weights."""
        table = np.zeros((imputer.matrix.width, imputer.responses.width))
        return cls(cells, columns, imputer.predictors, table, amounts, imputer)

    def under(self, weights: Floats) -> "StandIn":
        if self.imputer is None:
            return self
        table, inverse = self.imputer.fit(weights)
        return replace(self, table=table, inverse=inverse)

    def margins(self, start: int, width: int) -> list[Margin]:
        """Its own columns from `start` on, in a matrix of that width."""
        found = []
        for each in self.predictors:
            values = self.amounts if each.values is None else each.values
            if each.values is not None and self.amounts is not None:
                values = each.values * self.amounts
            columns = np.append(width, np.arange(start, start := start + each.width))
            found.append(Margin(np.where(self.cells, each.codes, -1), columns, -1, values))
        return found

    def slopes(self, weights: Floats, multipliers: Floats) -> list[ModelMatrix]:
        """How the fit answers to each cell's incoming weight d, at these final weights.

        With z a cell's predictors, y its responses, B the table and M the `inverse`, δB is
        M Σ δd z (y − Bᵀz)ᵀ. That moves the totals by δBᵀt, where t is the stand-ins' total of z,
        and η by zᵀ δB λ. So three sums are needed: of δd times y (zᵀM t), of δd times z (zᵀM t),
        and of δd times z (y − Bᵀz)ᵀλ. These are their matrices.
        """
        assert self.imputer and self.inverse is not None
        z, y, answered = self.imputer.matrix, self.imputer.responses, self.imputer.answered
        total = z.totals(weights * self.cells * (1.0 if self.amounts is None else self.amounts))
        pull = answered * z.times(np.einsum("ij,j", self.inverse, total))
        own = multipliers[self.columns]
        residual = answered * (y.times(own) - z.times(np.einsum("ij,j", self.table, own)))
        pairs = ((y, pull), (z, pull), (z, residual))
        return [ModelMatrix(x.columns, x.width, x.nonzeros * scale) for x, scale in pairs]


def patterns(
    variables: Mapping[str, CellVariable], skipped: Mask
) -> Iterator[tuple[list[str], Mask]]:
    """Those who `skipped` a joint margin, by which of its variables they lack."""
    keys = np.sum([(v.codes < 0) * 2**at for at, v in enumerate(variables.values())], axis=0)
    for key in np.unique(keys[skipped]):
        yield [name for at, name in enumerate(variables) if key >> at & 1], skipped & (keys == key)
