"""The rows that a pass for a statistic runs over: fine cells if those are few, or else records.

A *form* gives each record's influence on one estimate. It has a direct part, which is the record's
weight times a linear function of its values, and a part through the chain's sums.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells, sum_by
from fastew._columns.encoding import RecordCodes, flags
from fastew._kernels.arrays import readonly, stable_dot
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.records import add_looked_up
from fastew._kernels.sparse import table_totals
from fastew._kernels.threads import in_parallel, parts
from fastew._kernels.tiles import as_array, whole
from fastew._sources.in_memory import MemorySource
from fastew._steps.base import AppliedStep
from fastew._steps.chain import Chain
from fastew._steps.tangent import COUNT, Scaling
from fastew._variance.sample_design import SampleDesign
from fastew._variance.stages import Stage

_PACKING_COST = 20  # of unpacking one entry of a table, in additions for a record


Solver = Callable[[Callable[[], Floats]], tuple[Floats, Floats]]


class WeightSums(NamedTuple):
    """For some groups of records: how many have a weight w, and their Σw and Σw²."""

    rows: Array
    weights: Floats
    squares: Floats


class Rows(ABC):
    """The records, or groups of them, over which a statistic is added up.

    Attributes:
        chain: The weighting.
        cell: Each row's cell of the chain.
        slot: Each row's slot of the statistic's table.
        unit: Each row's unit of the design, or None where the rows cut across units.
        count: The number of records in each row.
        inflation: What multiplies each row's influences to correct for leverage, if anything.
    """

    chain: Chain
    cell: Array
    slot: Array
    unit: Array | None
    count: Array | float
    inflation: Floats | None = None

    def __len__(self) -> int:
        return len(self.cell)

    @cached_property
    def slots(self) -> int:
        return int(self.slot.max()) + 1

    @property
    @abstractmethod
    def weight_sums(self) -> WeightSums: ...

    @abstractmethod
    def base_after(self, step: AppliedStep) -> tuple[Floats, Floats]:
        """Each row's total weight for a factor of 1, and that of a typical record in it."""

    @abstractmethod
    def form(
        self, direct: Floats | None = None, by_sums: Mapping[int, Scaling] | None = None
    ) -> Floats:
        """The form of one estimate, which holds each record's influence u on it.

        A record has the base weight d, the final weight w, and the values v = (1, the table's
        numbers). Its influence is u = w × `direct`[:, its slot]·v + d × Σₐ `by_sums`[a][its cell] ×
        v[a].

        Args:
            direct: The estimate's slopes in the table's totals, as values × slots.
            by_sums: Its slopes in the chain's sums. Each row of those sums has an array over the
                cells.

        Returns:
            An array for `totals` and `products` to read. Its shape is up to the kind of rows.
        """

    @abstractmethod
    def per_factor(self, direct: Floats) -> Floats:
        """The slope of each row's direct part in its cell's factor."""

    @abstractmethod
    def totals(self, form: Floats) -> Floats:
        """The sum of the influences of each row's records."""

    @abstractmethod
    def products(self, left: Floats, right: Floats) -> Floats:
        """For two forms, the sum over each row's records of one influence times the other."""

    @abstractmethod
    def centred_products(self, left: Floats, right: Floats, stage: Stage) -> float:
        """The covariance of two estimates, from their forms, at a stage that samples records.

        Each influence is measured from the centre of its stratum, and each product is multiplied by
        the stratum's multiplier.
        """

    def covariance(self, left: Floats, right: Floats, stage: Stage) -> float:
        """The same, at a stage that samples records or in a phase of response."""
        if stage.response is None:
            return self.centred_products(left, right, stage)
        multipliers = stage.multipliers[self.unit] * stage.response[self.cell]
        return stable_dot(multipliers, self.products(left, right))

    @abstractmethod
    def as_records(self) -> "RecordRows":
        """A row for each record, in the same slots."""

    @abstractmethod
    def replicated(self, base: Floats, solve: Solver) -> tuple[Floats, Floats]:
        """The chain's sums and the table's totals, with the chain redone on other base weights.

        `solve` takes a way to get the chain's sums, and gives those and the chain's factors.
        """

    def unit_totals(self, forms: Sequence[Floats], units: Cells) -> Sequence[Floats]:
        """For each form, the sum of the influences in each unit of the design."""
        assert self.unit is not None
        return [sum_by(self.unit, self.totals(form), len(units)) for form in forms]

    def with_units(self, design: SampleDesign) -> "Rows":
        """Rows of the same slots that each lie in one unit."""
        return self

    def by_cell(self, by_row: Floats) -> Floats:
        return sum_by(self.cell, by_row, len(self.chain.cells))

    def of_cells(self, by_cell: Scaling) -> Scaling:
        by_cell = whole(by_cell)
        return gather(by_cell, self.cell) if isinstance(by_cell, np.ndarray) else by_cell

    def of_slots(self, by_slot: ModelMatrix) -> ModelMatrix:
        return by_slot.take(self.slot)

    def crossed(self, by_row: ModelMatrix, by_cell: ModelMatrix, amounts: Floats) -> Floats:
        """Aᵀ diag(`amounts`) B, as the columns of A × the columns of B.

        A is `by_row`. B has, for each row, the row of `by_cell` that belongs to its cell.
        """
        return by_row.cross(by_cell.take(self.cell), amounts)

    def shared(self, key: object, work: Callable[[], Any]) -> Any:
        """The result of `work`, which rows of records keep under `key` for later tables."""
        return work()


class Records:
    """What every pass over a chain's records needs, worked out once."""

    def __init__(self, chain: Chain, design: SampleDesign, source: MemorySource) -> None:
        self.chain, self.design, self.source = chain, design, source
        self.shared: dict[object, Any] = {}

    @cached_property
    def cell(self) -> Array:
        return self.source.cell_of_records(self.chain.cells)

    @cached_property
    def unit(self) -> Array:
        if not self.design.columns:
            return np.zeros(len(self.source), np.uint32)
        return self.source.cell_of_records(self.design.units)

    @cached_property
    def weights(self) -> Floats:
        return self.source.weigh(self.chain.weights())

    @cached_property
    def base(self) -> Floats:
        return self.base_after(self.chain.last)

    def base_after(self, step: AppliedStep) -> Floats:
        """Each record's weight at a factor of 1: its base weight, or if pinned its cell's mean."""
        if step.pinned is None:
            return self.source.base_weights()
        return self.source.weigh(
            replace(self.chain.weights(step), factors=np.ones(len(self.chain.cells)))
        )

    @cached_property
    def has_weight(self) -> RecordCodes | None:
        """Which records have a weight, as a column to group by. None if all have."""
        by_cell = self.chain.last.has_weight
        return None if by_cell.all() else flags(by_cell.take(self.cell))

    @cached_property
    def weight_sums(self) -> WeightSums:
        has_weight = self.chain.last.has_weight.take(self.cell)
        return WeightSums(has_weight, self.weights, self.weights**2)

    def carrier(self, row: int) -> Floats:
        """What each record adds to one row of its cell's sums."""
        if row == COUNT:
            return np.ones(len(self.source))
        base = self.source.base_weights()
        return base * self.source.centred(self.chain.cells.values[row - 1]) if row else base


@dataclass(eq=False)
class RecordRows(Rows):
    """One row for each record. A form is the influences themselves."""

    records: Records
    slot: Array
    values: Sequence[Floats]  # v, after its leading 1
    are_slots: bool = False  # each record is a slot of its own

    def __post_init__(self) -> None:
        self.chain = self.records.chain
        self.cell = self.records.cell
        self.unit = self.records.unit
        self.count = 1.0

    @property
    def weight_sums(self) -> WeightSums:
        return self.records.weight_sums

    def base_after(self, step: AppliedStep) -> tuple[Floats, Floats]:
        return (base := self.records.base_after(step)), base

    def form(
        self, direct: Floats | None = None, by_sums: Mapping[int, Scaling] | None = None
    ) -> Floats:
        out = np.zeros(len(self)) if direct is None else self._linear(direct, self.records.weights)
        for row, scale in (by_sums or {}).items():
            carrier = self.shared(("carrier", row), partial(self.records.carrier, row))
            _add_looked_up(self.cell, as_array(scale, len(self.chain.cells)), carrier, out)
        return out if self.inflation is None else out * self.inflation

    def as_records(self) -> "RecordRows":
        return self

    def per_factor(self, direct: Floats) -> Floats:
        return self._linear(direct, self.records.base)

    def _linear(self, direct: Floats, weights: Floats) -> Floats:
        out = direct[0].copy() if self.are_slots else gather(direct[0], self.slot)
        for coefficients, values in zip(direct[1:], self.values, strict=True):
            _add_looked_up(self.slot, coefficients, values, out)
        return np.multiply(out, weights, out=out)

    def totals(self, form: Floats) -> Floats:
        return form

    def products(self, left: Floats, right: Floats) -> Floats:
        return left * right

    def centred_products(self, left: Floats, right: Floats, stage: Stage) -> float:
        stratum = stage.stratum.take(self.records.unit)

        def centred(form: Floats) -> Floats:
            return form - stage.centres(sum_by(stratum, form, len(stage.counts))).take(stratum)

        products = (deviations := centred(left)) * (deviations if right is left else centred(right))
        if self.chain.reasons:
            products *= ~self.chain.dropped.take(self.cell)
        return stable_dot(sum_by(stratum, products, len(stage.counts)), stage.multipliers)

    def replicated(self, base: Floats, solve: Solver) -> tuple[Floats, Floats]:
        sums, factors = solve(lambda: self.records.source.sums_under(self.chain.cells, base))
        weights = base * factors.take(self.cell)
        amounts = [weights, *(weights * values for values in self.values)]
        if self.are_slots:
            return sums, np.array(amounts)
        return sums, np.array([sum_by(self.slot, each, self.slots) for each in amounts])

    def of_slots(self, by_slot: ModelMatrix) -> ModelMatrix:
        return by_slot if self.are_slots else by_slot.take(self.slot)

    def crossed(self, by_row: ModelMatrix, by_cell: ModelMatrix, amounts: Floats) -> Floats:
        is_small_table = by_row.width * by_cell.width * _PACKING_COST < by_row.columns.size
        if by_cell.values is not None or len(by_cell.columns) < 3 or not is_small_table:
            return by_row.cross(self.shared(by_cell, lambda: by_cell.take(self.cell)), amounts)

        def pack() -> tuple[ModelMatrix, ModelMatrix]:
            keys, unpacking = by_cell.packed()
            return keys.take(self.cell), unpacking

        keys, unpacking = self.shared((by_cell, "packed"), pack)
        return table_totals(unpacking, by_row.cross(keys, amounts).T.copy()).T

    def shared(self, key: object, work: Callable[[], Any]) -> Any:
        if key not in self.records.shared:
            self.records.shared[key] = work()
        return self.records.shared[key]


def _add_looked_up(index: Array, table: Floats, amounts: Floats, out: Floats) -> None:
    table = readonly(table)
    in_parallel(
        lambda at: add_looked_up(index[at], table, readonly(amounts[at]), out[at]), parts(len(out))
    )
