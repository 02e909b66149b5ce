"""The rows that a pass for a statistic runs over: fine cells if those are few, or else records.

A *form* gives each record's influence on one estimate. It has a direct part, which is the record's
weight times a linear function of its values, and a part through the chain's sums.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells
from fastew._columns.encoding import RecordCodes, flags
from fastew._design.sample_design import SampleDesign
from fastew._design.stages import Stage
from fastew._kernels.arrays import stable_dot
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import Partition, sum_by
from fastew._kernels.products import Matrix, factors, unpack
from fastew._kernels.tiles import Vector, as_array, compact, dot, looked_up, spanning, tiled, whole
from fastew._sources.in_memory import MemorySource
from fastew._steps.base import AppliedStep
from fastew._steps.chain import Chain
from fastew._steps.tangent import COUNT


class WeightSums(NamedTuple):
    """For some groups of records: how many have a weight w, and their Σw and Σw²."""

    rows: Vector
    weights: Vector
    squares: Vector


class Leverage(NamedTuple):
    """How far the chain's fits hide the errors of each row's records.

    Attributes:
        inflation: What multiplies their influences, to make up for it.
        absorbed: The share of their error that thin levels absorb, which is 1 if they are alone in
            one. None if there are no thin levels.
    """

    inflation: Floats
    absorbed: Floats | None = None

    def highest(self, other: "Leverage") -> "Leverage":
        """That after two steps."""
        known = [each.absorbed for each in (self, other) if each.absorbed is not None]
        absorbed = np.max(known, axis=0) if known else None
        return Leverage(np.maximum(self.inflation, other.inflation), absorbed)

    def spread(self, to_finer: Callable[[Floats], Floats]) -> "Leverage":
        absorbed = None if self.absorbed is None else to_finer(self.absorbed)
        return Leverage(to_finer(self.inflation), absorbed)


class Rows(ABC):
    """The records, or groups of them, over which a statistic is added up.

    Attributes:
        chain: The weighting.
        cell: Each row's cell of the chain.
        slot: Each row's slot of the statistic's table.
        unit: Each row's unit of the design, or None where the rows cut across units.
        count: The number of records in each row.
        leverage: What the influences are corrected for, if anything.
    """

    chain: Chain
    cell: Array
    slot: Array
    unit: Array | None
    count: Array | float
    leverage: Leverage | None = None

    def __len__(self) -> int:
        return len(self.cell)

    @cached_property
    def slots(self) -> int:
        return int(Partition(len(self)).highest(self.slot_of)[0]) + 1

    @property
    def slot_of(self) -> Vector:
        """`slot`, for a pass that goes tile by tile."""
        return self.slot

    @property
    def unit_of(self) -> Vector:
        return self.unit

    @property
    @abstractmethod
    def weight_sums(self) -> WeightSums: ...

    @abstractmethod
    def base_after(self, step: AppliedStep) -> tuple[Floats, Floats]:
        """Each row's total weight for a factor of 1, and that of a typical record in it."""

    @abstractmethod
    def form(
        self, direct: Floats | None = None, by_sums: Mapping[int, Vector] | None = None
    ) -> Vector:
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
    def cubes(self, form: Floats) -> Floats:
        """The sum of the cubes of the influences of each row's records."""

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
        return dot(multipliers, self.products(left, right))

    @abstractmethod
    def as_records(self) -> "RecordRows":
        """A row for each record, in the same slots."""

    def unit_totals(self, forms: Sequence[Floats], units: Cells) -> Sequence[Floats]:
        """For each form, the sum of the influences in each unit of the design."""
        assert self.unit is not None
        return [sum_by(self.unit, self.totals(form), len(units)) for form in forms]

    def with_units(self, design: SampleDesign) -> "Rows":
        """Rows of the same slots that each lie in one unit."""
        return self

    @property
    def are_cells(self) -> bool:
        """Whether the rows are the chain's cells."""
        return False

    def by_cell(self, by_row: Vector) -> Vector:
        return by_row if self.are_cells else sum_by(self.cell, by_row, len(self.chain.cells))

    def of_cells(self, by_cell: Vector) -> Vector:
        if self.are_cells or isinstance(by_cell, float):
            return by_cell
        return looked_up(whole(by_cell), self.cell)

    def of_slots(self, by_slot: ModelMatrix) -> ModelMatrix:
        return by_slot.take(self.slot)

    def crossed(self, by_row: ModelMatrix, by_cell: Matrix, amounts: Vector) -> Floats:
        """Aᵀ diag(`amounts`) B, as the columns of A × the columns of B.

        A is `by_row`. B has, for each row, the row of `by_cell` that belongs to its cell.
        """
        keys, levels = factors(by_cell, by_row.width, by_row.columns.size)
        if not self.are_cells:
            keys = self.shared(keys, partial(keys.take, self.cell))
        return unpack(by_row.cross(keys, as_array(amounts, len(self))), levels)

    def shared(self, key: object, work: Callable[[], Any]) -> Any:
        """The result of `work`, which rows of records keep under `key` for later tables."""
        return work()


class Records:
    """What every pass over a chain's records needs.

    An attribute that ends in `_of` is worked out tile by tile. Its twin is an array, made once.
    """

    def __init__(self, chain: Chain, design: SampleDesign, source: MemorySource) -> None:
        self.chain = chain
        self.design = design
        self.source = source
        self.shared: dict[object, Any] = {}

    @cached_property
    def cell(self) -> Array:
        return self.source.cell_of_records(self.chain.cells)

    @cached_property
    def unit_of(self) -> Vector:
        if not self.design.columns:
            return np.broadcast_to(np.uint32(0), len(self.source))
        return self.source.cell_by_tile(self.design.units)

    @cached_property
    def unit(self) -> Array:
        return np.ascontiguousarray(self.unit_of)

    @cached_property
    def weight_of(self) -> Vector:
        if self.chain.cells.are_records:
            weights = self.carrier(0) * compact(self.chain.last.factors)
            return spanning(weights, len(self.source))
        return self.source.weigh(self.chain.final)

    @cached_property
    def weights(self) -> Floats:
        return np.ascontiguousarray(self.weight_of)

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
        return None if by_cell.all() else flags(self.source.spread_out(self.chain.cells, by_cell))

    @cached_property
    def weight_sums(self) -> WeightSums:
        has_weight = self.source.spread_out(self.chain.cells, self.chain.last.has_weight)
        weights = tiled(self.weight_of)
        return WeightSums(has_weight, weights, weights * weights)

    def carrier(self, row: int) -> Vector:
        """What each record adds to one row of its cell's sums."""
        if row == COUNT:
            return 1.0
        base = 1.0 if self.source.weights is None else tiled(self.source.base_weights())
        return base * self.source.centred_by_tile(self.chain.cells.values[row - 1]) if row else base


class RecordRows(Rows):
    """One row for each record. A form is the influences themselves, worked out tile by tile.

    Args:
        records: Of the chain.
        slot_of: Each record's slot.
        value_of: Its v, after the leading 1.
        are_slots: Whether each record is a slot of its own.
    """

    count = 1.0

    def __init__(
        self, records: Records, slot_of: Vector, value_of: Sequence[Vector], are_slots: bool = False
    ) -> None:
        self.records = records
        self.chain = records.chain
        self._slot_of = slot_of
        self.value_of = value_of
        self.are_slots = are_slots

    def __len__(self) -> int:
        return len(self.records.source)

    @property
    def cell(self) -> Array:  # type: ignore[override]
        return self.records.cell

    @property
    def unit(self) -> Array:  # type: ignore[override]
        return self.records.unit

    @cached_property
    def slot(self) -> Array:  # type: ignore[override]
        return np.ascontiguousarray(self.slot_of)

    @property
    def slot_of(self) -> Vector:
        return vars(self).get("slot", self._slot_of)

    @property
    def unit_of(self) -> Vector:
        return vars(self.records).get("unit", self.records.unit_of)

    @cached_property
    def values(self) -> list[Floats]:
        return list(map(whole, self.value_of))

    @property
    def are_cells(self) -> bool:
        return self.chain.cells.are_records

    @property
    def weight_sums(self) -> WeightSums:
        return self.records.weight_sums

    def base_after(self, step: AppliedStep) -> tuple[Vector, Vector]:
        base = self.records.carrier(0) if step.pinned is None else self.records.base_after(step)
        return base, base

    def form(
        self, direct: Floats | None = None, by_sums: Mapping[int, Vector] | None = None
    ) -> Vector:
        records, scales = self.records, dict(by_sums or {})
        terms = []
        if direct is not None and self.are_cells:  # the base weight then multiplies both parts
            own = self.linear(direct) * compact(self.chain.last.factors)
            scales[0] = own + scales[0] if 0 in scales else own
        elif direct is not None:
            terms.append(self.linear(direct) * records.weight_of)
        terms += [compact(self.of_cells(x)) * records.carrier(row) for row, x in scales.items()]
        found = reduce(add, terms) if terms else 0.0
        inflated = found * tiled(self.leverage.inflation) if self.leverage else found
        return spanning(inflated, len(self))

    def as_records(self) -> "RecordRows":
        return self

    def per_factor(self, direct: Floats) -> Vector:
        is_plain = self.chain.last.pinned is None
        base = self.records.carrier(0) if is_plain else tiled(self.records.base)
        return spanning(self.linear(direct) * base, len(self))

    def linear(self, direct: Floats) -> Vector:
        """Each record's `direct`[:, its slot]·v."""

        def of_records(by_slot: Floats) -> Vector:
            if self.are_slots:
                return tiled(by_slot)
            is_same = (by_slot == by_slot[0]).all()
            return float(by_slot[0]) if is_same else looked_up(by_slot, self.slot_of)

        pairs = zip(direct[1:], self.value_of, strict=True)
        return sum((of_records(own) * values for own, values in pairs), of_records(direct[0]))

    def totals(self, form: Vector) -> Vector:
        return form

    def products(self, left: Vector, right: Vector) -> Vector:
        return left * right

    def cubes(self, form: Vector) -> Vector:
        return form * form * form

    def unit_totals(self, forms: Sequence[Vector], units: Cells) -> Sequence[Floats]:
        return [self.records.source.sums_by_cell(units, form) for form in forms]

    def centred_products(self, left: Vector, right: Vector, stage: Stage) -> float:
        strata = Partition(len(self))
        if len(stage.counts) > 1:
            of_units = stage.stratum.astype(np.uint32)
            stratum = self.shared(stage, lambda: whole(looked_up(of_units, self.unit_of)))
            strata = Partition(len(self), len(stage.counts), stratum)

        def centred(form: Vector) -> Vector:
            return form - strata.times(stage.centres(strata.totals(form)))

        products = (deviations := centred(left)) * (deviations if right is left else centred(right))
        if self.chain.reasons:
            products = products * self.records.source.spread_out(
                self.chain.cells, ~self.chain.dropped
            )
        return stable_dot(strata.totals(products), stage.multipliers)

    def totals_under(self, base: Floats, by_cell: Floats) -> Floats:
        """The table's totals, under other base weights and other factors."""
        return self.table_under(base * by_cell.take(self.cell))

    def table_under(self, weights: Floats) -> Floats:
        """The table's totals under these weights of the records, as values × slots."""
        amounts = [weights, *(weights * values for values in self.values)]
        if self.are_slots:
            return np.array(amounts)
        return np.array([sum_by(self.slot, each, self.slots) for each in amounts])

    def of_slots(self, by_slot: ModelMatrix) -> ModelMatrix:
        return by_slot if self.are_slots else by_slot.take(self.slot)

    def shared(self, key: object, work: Callable[[], Any]) -> Any:
        if key not in self.records.shared:
            self.records.shared[key] = work()
        return self.records.shared[key]
