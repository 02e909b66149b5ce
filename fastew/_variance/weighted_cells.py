"""The records grouped finely enough for a statistic, and its derivative through the chain."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.errors import InputError, listing, pluralise, quoted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import Cells, GroupingKey, sum_by
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._columns.labels import merge_spellings
from fastew._steps.chain import Chain
from fastew._variance.statistic import Statistic


@dataclass(frozen=True, eq=False)
class Domains:
    """`of[g]` is the domain of cell g, or `count` if it is in none."""

    of: Array
    count: int
    labels: Sequence[CellVariable]

    def sums(self, by_cell: Array) -> Floats:
        return sum_by(self.of, by_cell, self.count + 1)[:-1]

    def within(self, where: Mask) -> "Domains":
        return Domains(np.where(where, self.of, self.count), self.count, self.labels)

    def columns(self, rows: Array) -> dict[str, Any]:
        return {v.name: v.labels[v.codes[rows]] for v in self.labels}


class WeightedCells:
    """The chain's cells, split by a statistic's columns, with their final factors."""

    def __init__(
        self, chain: Chain, keys: Iterable[GroupingKey] = (), values: Iterable[str] = ()
    ) -> None:
        self.chain = chain
        self.fine_cells: Cells = chain.source.collapse(keys, values, reuse=chain.cells)
        self.cell = self.fine_cells.within(chain.cells)
        self._spreading = slice(None) if self.fine_cells is chain.cells else self.cell
        self.factors = chain.last.factors[self._spreading]
        self.has_weight = chain.last.has_weight[self._spreading]

    @cached_property
    def totals(self) -> Floats:
        """Σ w v for each cell."""
        return self.factors * self.fine_cells.sums

    def variable(self, name: str) -> CellVariable:
        """A column's levels among the weighted rows."""
        known = self.chain.target_levels.get(name)
        variable, changes = merge_spellings(
            self.fine_cells[name], known, from_text=self.fine_cells.from_text
        )
        if changes:
            warn(f"In column {name!r}, fastew read {listing(changes)}.")
        return variable.select_levels(variable.used(self.has_weight))

    def domains(self, by: Sequence[str]) -> Domains:
        if not by:
            return Domains((~self.has_weight).astype(np.intp), 1, ())
        variables = [self.variable(name) for name in by]
        inside = self.has_weight.copy()
        for variable in variables:
            if rows := self.fine_cells.rows[self.has_weight & (variable.codes < 0)].sum():
                warn(f"{variable.name!r} is missing in {pluralise(rows)}, which are in no domain.")
            inside &= variable.codes >= 0
        if not inside.any():
            raise InputError(f"No weighted row has a value of {quoted(by)}. Choose another by.")
        variables = [variable.take(inside) for variable in variables]
        numbers, representatives = number_combinations(variables, int(inside.sum()))
        domain = np.full(len(inside), len(representatives))
        domain[inside] = numbers
        return Domains(
            domain, len(representatives), [variable.take(representatives) for variable in variables]
        )

    def sizes(self, domains: Domains, factors: Floats | None = None) -> tuple[Array, Floats]:
        """Each domain's rows and effective sample size, by default under the last step."""
        factors = self.factors if factors is None else factors
        squares = domains.sums(factors**2 * self.fine_cells.squared_weight_moments[0, 0])
        ess = domains.sums(factors * self.fine_cells.sums[0]) ** 2 / np.where(
            squares > 0, squares, np.inf
        )
        return domains.sums(self.fine_cells.rows).astype(np.int64), ess

    def by_chain_cell(self, by_cell: Floats) -> Floats:
        cells = self.chain.cells
        return by_cell if self.fine_cells is cells else sum_by(self.cell, by_cell, len(cells))

    def factors_bar(self, gradient: Floats) -> Floats:
        return self.by_chain_cell(np.einsum("ag,ag->g", gradient, self.fine_cells.sums))

    def cell_sums(self, sums: Floats) -> Floats:
        """The chain's own sums, from sums over these cells."""
        return np.array([self.by_chain_cell(row) for row in sums[: len(self.chain.cells.sums)]])

    def influence_coefficients(self, sums_bar: Floats, direct: Floats | None = None) -> Floats:
        slopes = np.zeros(self.fine_cells.sums.shape) if direct is None else direct
        slopes[: len(sums_bar)] += sums_bar[:, self._spreading]
        return slopes

    def statistic(
        self,
        estimate: Callable[[Floats], Floats],
        gradient: Callable[[int], Floats],
        values: Floats,
    ) -> Statistic:
        """A function of the cells' weighted totals, with its `values` and their gradients."""

        def slopes(which: int) -> Floats:
            direct, sums_bar = gradient(which), np.zeros(self.chain.cells.sums.shape)
            self.chain.backward(self.factors_bar(direct), sums_bar)
            return self.influence_coefficients(sums_bar, self.factors * direct)

        def recompute(sums: Floats) -> Floats:
            return estimate(self.chain.recompute(self.cell_sums(sums))[self.cell] * sums)

        return Statistic(self.fine_cells, values, slopes, recompute)
