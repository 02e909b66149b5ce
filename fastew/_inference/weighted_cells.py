"""A statistic's table: the weighted totals of its columns, by the levels of its domains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastew._base.errors import InputError, listing, pluralise, quoted, warn
from fastew._base.typing import Array, Floats, Mask, Selector
from fastew._cells.cells import Cells, GroupingKey
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._columns.labels import merge_spellings
from fastew._columns.selectors import selected_cells
from fastew._design.sample_design import SampleDesign
from fastew._influence.domain_sample import DomainSample
from fastew._influence.fine_rows import FineRows
from fastew._influence.rows import RecordRows, Records, Rows, WeightSums
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._steps.chain import Chain


@dataclass(frozen=True, eq=False)
class Domains:
    """`of[slot]` is the domain of a slot of the table, or `count` if it is in none."""

    of: Array
    count: int
    labels: Sequence[CellVariable]

    def sums(self, by_slot: Array) -> Floats:
        return sum_by(self.of, by_slot, self.count + 1)[:-1]

    def within(self, where: Mask) -> "Domains":
        return Domains(np.where(where, self.of, self.count), self.count, self.labels)

    def columns(self, rows: Array) -> dict[str, Any]:
        return {v.name: v.labels[v.codes[rows]] for v in self.labels}


class WeightedCells:
    """`table` has a cell for each slot of the `rows`, with its sums under the final weights.

    Its `rows` count only the records that have a weight.
    """

    def __init__(self, table: Cells, rows: Rows, design: SampleDesign) -> None:
        self.table, self.rows, self.chain, self.design = table, rows, rows.chain, design
        self.totals, self.has_weight = table.sums, table.rows > 0
        self.in_subset = np.ones(len(table), bool)

    @classmethod
    def of_fine_cells(
        cls,
        chain: Chain,
        design: SampleDesign,
        keys: Sequence[GroupingKey],
        values: Sequence[str],
        records: Records | None,
        finer: Sequence[GroupingKey],
    ) -> "WeightedCells":
        """The table of the `values` by the `keys`, added up from cells and not from records.

        `finer` are more keys, which split the rows but not the table's slots.
        """
        design_keys = design.keys if design.samples_records else ()
        fine = chain.source.collapse(
            [*keys, *design_keys, *finer],
            values,
            reuse=chain.cells,
            unweighted=chain.last.pinned is not None,
        )
        slot, representatives = number_combinations(
            [fine.variables[key] for key in keys], len(fine)
        )
        unit = None
        if design.samples_records:
            unit = fine.within(design.units) if design.columns else np.zeros(len(fine), np.intp)
        rows = FineRows(chain, fine, slot, unit, records)
        variables = {key: fine.variables[key].take(representatives) for key in keys}
        sums = rows.weighted_sums(len(representatives))
        return cls(replace(fine, variables=variables, **sums), rows, design)

    @classmethod
    def of_records(
        cls, records: Records, keys: Sequence[GroupingKey], values: Sequence[str]
    ) -> "WeightedCells":
        source, flag = records.source, GroupingKey("", "given", records.has_weight)
        table = source.collapse_under(
            records.weight_of, [*keys, flag] if flag.detail else keys, values
        )
        if flag.detail:
            table = replace(
                table,
                rows=table.rows * table.variables[flag].map_levels(table.variables[flag].labels),
            )
        return cls(
            table,
            RecordRows(
                records, source.cell_by_tile(table), list(map(source.centred_by_tile, values))
            ),
            records.design,
        )

    def restrict(self, subset: Sequence[tuple[str, Selector]]) -> "WeightedCells":
        """Leave the slots outside a subpopulation out of every domain."""
        for name, selector in subset:
            variable = self.table[name]
            self.in_subset &= selected_cells(variable, selector)
            self.has_weight &= self.in_subset
            if not self.has_weight.any():
                raise InputError(
                    f"No weighted row of the subset has {selector!r} in {name!r}, whose values are "
                    f"{quoted(variable.labels.tolist())}. Choose another."
                )
        return self

    def variable(self, name: str) -> CellVariable:
        """A column's levels among the weighted rows."""
        known = self.chain.target_levels.get(name)
        variable, changes = merge_spellings(
            self.table[name], known, from_text=self.table.is_text(name), rows=self.table.rows
        )
        if changes:
            warn(f"In column {name!r}, fastew read {listing(changes)}.")
        return variable.select_levels(variable.used(self.has_weight))

    def domains(self, by: Sequence[str]) -> Domains:
        """The combinations of these columns' levels that have weight."""
        if not by:
            return Domains((~self.has_weight).astype(np.intp), 1, ())
        variables = [self.variable(name) for name in by]
        inside = self.has_weight.copy()
        for variable in variables:
            if rows := self.table.rows[(variable.codes < 0) & self.has_weight].sum():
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

    @property
    def weight_sums(self) -> WeightSums:
        """The records, the weight and the squared weight of each slot."""
        return WeightSums(self.table.rows, self.totals[0], self.table.squared_weight_moments[0, 0])

    def sample_of(self, domains: Domains) -> DomainSample:
        return self.sample_in(ModelMatrix.indicators(domains.of, domains.count))

    def sample_in(self, members: ModelMatrix) -> DomainSample:
        """The records behind some domains, which may overlap and are given as slots × domains."""
        sums = WeightSums(*(members.totals(each.astype(float)) for each in self.weight_sums))
        return DomainSample(self.design, self.rows, members, sums)

    def sizes(self, domains: Domains) -> tuple[Array, Floats]:
        """Each domain's rows and effective sample size."""
        sample = self.sample_of(domains)
        return sample.sums.rows.astype(np.int64), sample.ess
