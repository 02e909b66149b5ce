"""The cells that each area gets a copy of: the chain's, merged wherever no area can part them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastew._areas.template import Template, sees_base_weights
from fastew._base.typing import Array, Floats
from fastew._cells.cells import EACH_RECORD, GroupingKey
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._columns.encoding import RecordCodes
from fastew._influence.rows import Rows
from fastew._kernels import methods
from fastew._kernels.partition import Partition, Selection, sum_by
from fastew._kernels.tiles import whole
from fastew._steps.base import AppliedStep
from fastew._steps.calibrate.problem import CalibrationProblem
from fastew._steps.tangent import Tangent, Tape


class SharedCells:
    """A record's weight in an area is its weight in `weighted`, times a factor for its cell.

    Most problems see only each cell's incoming weight. That is then its `size`, and `old` is 1. The
    others must tell base weights from incoming factors. For them `weighted` has the base weights,
    and the factors are parameters of its chain, which `Statistic.model` knows as this object.

    Args:
        template: That of some areas.
        areas: How many they are.

    Attributes:
        weighted: The survey's design and steps, through which an area's influences pass.
        keys: What a table must be split by, for each of its slots to lie in one cell.
        cell_of: The one that each of the chain's cells is in.
        problem: The template's, on these cells.
        size: Each cell's total weight in `weighted`.
        squares: Its sum of squared weights there.
        old: Its incoming factor.
    """

    def __init__(self, template: Template, areas: int) -> None:
        problem = template.problem
        self._chain = chain = template.before.chain
        self._is_apart = sees_base_weights(problem)
        self._has_weight = chain.last.has_weight
        chosen = np.flatnonzero(self._has_weight)
        keys = chain.cells.variables if self._is_apart else template.chain.steps[-1].keys
        self.keys = [key for key in keys if key != EACH_RECORD]
        # The records of one area need not be keyed by their base weights, so they cannot merge.
        if chain.cells.are_records and not (areas > 1 and methods.areas_merge_records(areas)):
            numbers = firsts = np.arange(len(chosen))
        else:
            traits = [_coded(each[chosen]) for each in self._traits(problem)]
            numbers, firsts = number_combinations(traits, len(chosen))
        self._firsts = chosen[firsts]
        self.cell_of = np.zeros(len(chain.cells), np.uint32)  # any will do for one without weight
        self.cell_of[chosen] = numbers
        if chain.cells.are_records:  # one key of codes is far quicker than several of numbers
            self.keys = [GroupingKey("", "given", RecordCodes(self.cell_of, np.arange(len(self))))]
        problem = problem.picked(Selection(Partition(len(firsts)), self._firsts, np.zeros(1, int)))
        records = self.sums(chain.cells.rows).astype(np.int64)
        self.problem = replace(problem, constraints=replace(problem.constraints, records=records))
        self.old = chain.last.factors[self._firsts] if self._is_apart else np.ones(len(firsts))
        if self._is_apart:
            chain = replace(chain, applied=[*chain.applied, self._unweighting()])
        self.weighted = replace(template.before.weighted, chain=chain)
        weights = replace(chain.final, pinned=template.applied.pinned)
        self.size = self.sums(weights.factors * chain.cells.sums[0])
        self.squares = self.sums(weights.multiples**2 * chain.cells.squared_weight_moments[0, 0])
        if weights.constants is not None:
            self.squares += self.sums(weights.constants**2 * chain.cells.rows)

    def __len__(self) -> int:
        return len(self._firsts)

    def _traits(self, problem: CalibrationProblem) -> Iterator[Array]:
        """Everything about the chain's cells that the problem may depend on."""
        constraints = problem.constraints
        for margin in constraints.margins:
            yield margin.entries
            if margin.amounts is not None:
                yield margin.amounts
        yield from (number.values for number in constraints.numbers)
        if constraints.answers:
            yield from constraints.answers.codes.values()
        if problem.households:
            yield problem.households.classes
        yield from map(self._values_of, self.keys if self._is_apart else ())

    def _values_of(self, key: GroupingKey) -> Array:
        cells = self._chain.cells
        return cells.numbers(key.column) if key.kind == "number" else cells.variables[key].codes

    def _unweighting(self) -> AppliedStep:
        """A step back to the base weights, which keeps the incoming factors as its parameters."""
        factors = self._has_weight.astype(float)

        def differentiate(change: Tangent, tape: Tape) -> Tangent:
            if change:
                cells = Partition(len(factors), len(self), self.cell_of)
                counts = self.sums(factors)
                tape.coefficients[self] = tape.fit(cells, lambda x: x / counts, factors * change)
            return Tangent()

        return AppliedStep("", self._has_weight, lambda *_: factors, factors, differentiate)

    @cached_property
    def has_parameters(self) -> bool:
        """Whether `old` varies from sample to sample."""
        return self in self.weighted.derivative.tape.coefficients

    def old_under(self, sums: Floats) -> Floats:
        """`old` in a replicate, given the chain's sums there."""
        return self._chain.recompute(sums)[self._firsts] if self._is_apart else self.old

    def sums(self, by_chain_cell: Array) -> Floats:
        return sum_by(self.cell_of, by_chain_cell * self._has_weight, len(self))

    def chain_factors(self, factors: Floats) -> Floats:
        """From an area's factors for these cells to those of the chain's cells."""
        return self.weighted.chain.last.factors * factors[self.cell_of]

    def of_slots(self, rows: Rows) -> Array:
        """The cell of each slot of a table that is split by the `keys`."""
        cell = whole(rows.cell)
        has_weight = self._has_weight[cell]
        found = np.zeros(rows.slots, np.uint32)
        found[whole(rows.slot)[has_weight]] = self.cell_of[cell[has_weight]]
        return found


def _coded(values: Array) -> CellVariable:
    if values.dtype.kind == "f":
        values = np.unique(values, return_inverse=True)[1]
    codes = values.astype(np.int32)
    return CellVariable("", codes, np.arange(max(codes.max(), 0) + 1))
