"""What a statistic needs from a survey: its tables, and a way to get their variances."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._cells.cells import GroupingKey, sum_by
from fastew._kernels.arrays import stable_product
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import SparseSums
from fastew._sources.in_memory import MemorySource
from fastew._steps.chain import Chain
from fastew._variance.derivative import Derivative
from fastew._variance.linearisation import Linearisation
from fastew._variance.replication import ReplicateScheme, Replication
from fastew._variance.rows import Records, Rows, compresses
from fastew._variance.sample_design import SampleDesign
from fastew._variance.stages import Stage
from fastew._variance.statistic import Statistic
from fastew._variance.weighted_cells import Domains, WeightedCells


@dataclass(frozen=True, eq=False)
class WeightedDesign:
    """A chain and a sample design. With a `scheme`, variances come from replicates."""

    chain: Chain
    design: SampleDesign
    scheme: ReplicateScheme | None = None

    @cached_property
    def records(self) -> Records | None:
        """None where the records are out of reach."""
        source = self.chain.source
        return (
            Records(self.chain, self.design, source)
            if isinstance(source, MemorySource) and source.has_records
            else None
        )

    def cells_by(
        self,
        labels: Iterable[str | GroupingKey] = (),
        values: Sequence[str] = (),
        *,
        by_record: bool = False,
    ) -> WeightedCells:
        """The table of these numeric columns by those labels."""
        source, values = self.chain.source, list(dict.fromkeys(values))
        keys = [GroupingKey(label) if isinstance(label, str | int) else label for label in labels]
        source.load([*(key.column for key in keys if key.kind == "label"), *values])
        for value in values:
            source.require_finite(value)
        keys += [
            GroupingKey(value, "missing") for value in values if source.extent(value).has_missing
        ]
        keys = list(dict.fromkeys(keys))
        if self.records and (by_record or self._prefers_records(self.records.source, keys, values)):
            return WeightedCells.of_records(self.records, keys, values)
        return WeightedCells.of_fine_cells(self.chain, self.design, keys, values, self.records)

    def _prefers_records(
        self, source: MemorySource, keys: Sequence[GroupingKey], values: Sequence[str]
    ) -> bool:
        cells, design = self.chain.cells, self.design
        if self.chain.last.pinned is not None:
            return True
        new = [key for key in keys if key not in cells.variables]
        splits = math.prod(
            len(source.table.coded(source.find(key.column)).labels) if key.kind == "label" else 2
            for key in new
        )
        if design.samples_records and not set(design.keys) <= set(cells.variables):
            splits *= len(design.units)
        return (splits > 1 or not set(values) <= set(cells.values)) and not compresses(
            source, len(cells) * splits
        )

    @cached_property
    def plain_rows(self) -> Rows:
        return self.cells_by().rows

    @cached_property
    def stages(self) -> list[Stage]:
        design, chain = self.design, self.chain
        everyone = design.units.rows if design.columns else np.array([chain.cells.rows.sum()])
        sampled = everyone
        if chain.reasons and design.samples_records:
            rows = self.plain_rows
            assert rows.unit is not None
            sampled = sum_by(rows.unit, rows.count * ~chain.dropped[rows.cell], len(everyone))
        return design.stages(sampled, everyone)

    @cached_property
    def derivative(self) -> Derivative:
        return Derivative(self.chain)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.derivative, self.design, self.stages, lambda: self.plain_rows)

    @cached_property
    def replication(self) -> Replication:
        assert self.scheme and self.records
        return Replication(self.records, self.stages[0], self.scheme)

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        """Of some pairs of the estimates. Those of an estimate that is missing are NaN."""
        if self.scheme:
            return self.replication.covariances(statistic, left, right)
        found, is_known = np.full(len(left), np.nan), np.isfinite(statistic.estimates)
        known = np.flatnonzero(is_known[left] & is_known[right])
        linearisation = self.linearisation
        if statistic.transform is not None:
            first, second = np.tril_indices(len(is_known))
            matrix = np.zeros(statistic.transform.shape)
            matrix[first, second] = matrix[second, first] = linearisation.covariances(
                statistic, first, second
            )
            found[known] = stable_product(
                stable_product(statistic.transform, matrix), statistic.transform.T
            )[left[known], right[known]]
        elif known.size:
            found[known] = linearisation.covariances(statistic, left[known], right[known])
        return found

    def covariance_matrix(self, statistic: Statistic) -> Floats:
        left, right = np.tril_indices(len(statistic.estimates))
        matrix = np.zeros((len(statistic.estimates),) * 2)
        matrix[left, right] = matrix[right, left] = self.covariances(statistic, left, right)
        return matrix

    def standard_errors(self, statistic: Statistic) -> Floats:
        everyone = np.arange(len(statistic.estimates))
        return np.sqrt(np.maximum(self.covariances(statistic, everyone, everyone), 0.0))

    def psus_and_strata(self, rows: Rows, domains: Domains) -> tuple[Array, Array]:
        """How many of each have a weighted record in each domain."""
        rows, stage = rows.with_units(self.design), self.stages[0]
        assert rows.unit is not None
        members = ModelMatrix.indicators(domains.of.take(rows.slot), domains.count)
        counts = rows.count * self.chain.last.has_weight.take(rows.cell)
        by_unit = SparseSums.of(
            members, rows.unit, len(stage.stratum_of_unit), counts.astype(float)
        )

        def distinct(index: Array) -> Array:
            found = SparseSums.of(
                ModelMatrix.indicators(by_unit.rows, domains.count),
                index[by_unit.columns],
                index.max() + 1,
                by_unit.values,
            )
            return np.bincount(found.rows, minlength=domains.count)

        psus = (
            sum_by(by_unit.rows, by_unit.values, domains.count)
            if stage.member is None
            else distinct(stage.member)
        )
        return psus, distinct(stage.stratum_of_unit)
