"""Each record's influence on an estimate, in all the areas of a chunk."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastew._areas.batch import Chunk
from fastew._areas.shared_cells import SharedCells
from fastew._areas.table import AreaTable, Quotient
from fastew._base.typing import Floats
from fastew._influence.derivative import Derivative
from fastew._kernels.partition import Partition
from fastew._kernels.tiles import as_array
from fastew._steps.base import AppliedStep
from fastew._steps.tangent import Tangent, Tape


def derivative_of(chunk: Chunk, cells: SharedCells) -> Derivative:
    """That of the chunk's step alone. Its two rows of sums are the sizes and the old factors."""
    rows = chunk.weighting.groups.rows
    sums = np.tile([cells.size, cells.old], len(chunk.areas))
    chain = cells.weighted.chain
    records = chunk.weighting.problem.constraints.records
    copies = replace(chain.cells, variables={}, rows=records, weighted_moments=sums[np.newaxis])

    def differentiate(change: Tangent, tape: Tape) -> Tangent:
        if cells.has_parameters:
            change = tape.total(tape.sums[1], Partition(rows, rows, np.arange(rows, dtype="u4")))
        return chunk.derivative.differentiate(change, tape)

    only = AppliedStep("", np.ones(rows, bool), never, chunk.factors.ravel(), differentiate)
    return Derivative(replace(chain, cells=copies, applied=[only]))


class Slopes:
    """One estimate's, as a statistic of the survey that the shared cells are weighted by.

    The areas do not meet, so one pass back through the chunk's derivative serves them all.

    Attributes:
        estimates: In each area, less the offset.
        in_old: Its slopes in the incoming factors, as areas × cells, if those are parameters.
    """

    def __init__(self, table: AreaTable, chunk: Chunk, derivative: Derivative, own: Quotient):
        self._cell = table.cell
        self._factors = chunk.factors
        self._own = own
        self.estimates = own.estimates
        self._scales = np.nan_to_num(1 / own.sizes)[:, np.newaxis]
        self._centres = np.nan_to_num(own.estimates)[:, np.newaxis]
        by_factor = (own.tops - self._centres * own.bottoms) * self._scales
        self._derivative = derivative
        self._matrix = chunk.weighting.problem.constraints.matrix
        self._b, by_sums = derivative.backward(by_factor.ravel())

        def in_row(row: int) -> Floats:
            return as_array(by_sums.get(row, 0.0), by_factor.size).reshape(by_factor.shape)

        self._in_size = in_row(0)
        self.in_old = in_row(1) if table.cells.has_parameters else None

    def direct(self, area: int) -> Floats:
        """Its slopes in the table's totals, as values × slots. The step's part is among them."""
        scaled = (self._factors[area] * self._scales[area]).take(self._cell)
        found = (self._own.top - self._centres[area] * self._own.bottom) * scaled
        found[0] += self._in_size[area].take(self._cell)
        return found

    def residuals(self) -> Iterator[Floats]:
        """For each area, the score less its regression on the margins, as values × slots."""
        derivative = self._derivative
        fit = next(each for each in reversed(derivative.blocks) if each.matrix is self._matrix)
        fitted = as_array(fit.matrix.times(self._b[derivative.places[fit]]), self._factors.size)
        for area, own in enumerate(fitted.reshape(self._factors.shape)):
            scores = self._own.top - self._centres[area] * self._own.bottom
            found = scores * self._scales[area]
            found[0] -= own.take(self._cell)
            yield found


def never(*_: object) -> Floats:
    raise NotImplementedError("This serves only linearisation.")
