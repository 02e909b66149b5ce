"""The slots over which a figure is worked out, and what is known of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import TooManyCells
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import GroupingKey
from fastew._expressions.columns import Columns
from fastew._expressions.terms import Term
from fastew._inference.weighted_cells import WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.rows import RecordRows, Rows, WeightSums
from fastew._kernels import methods
from fastew._kernels.gather import gather
from fastew._kernels.tiles import as_array


class Summed(NamedTuple):
    """A number of which a slot has only the total: `totals[row]` plus `centre` for each unit."""

    row: int
    centre: float
    is_known: Mask


class FigureTable:
    """A figure's *inputs* are the largest parts of it that hold no aggregate.

    An input that is only ever added up is `summed` in each slot. Any other is `known` for each,
    since the slots are records, or else are split by its values.

    Attributes:
        rows: What the slots are added up from.
        totals: Their weighted totals, as values × slots.
        weight_sums: The records, weight and squared weight of each slot.
        domains: Those of `by`.
        domain_of: Each slot's domain, or their number if it is in none.
        is_inside: Whether it has weight, and is in any subset.
    """

    def __init__(
        self, weighted: WeightedDesign, columns: Columns, figure: Term, by: Sequence[str]
    ) -> None:
        inputs = inputs_of(figure)
        self.names = {term: columns.stored(term) for term in inputs}
        self.known: dict[Term, Floats] = {}
        self.summed: dict[Term, Summed] = {}
        added = [term for term, is_added in inputs.items() if is_added]
        sorted_by = [term for term in inputs if not (inputs[term] or term.is_condition)]
        is_mixed = any(term.is_overall for term in figure.walk())
        if weighted.records and methods.figure_takes_records(len(added), bool(sorted_by), is_mixed):
            self._on_records(weighted, by)
            return
        keys = {
            term: GroupingKey(name, "label" if term.is_condition else "number")
            for term, name in self.names.items()
            if term not in added
        }
        try:
            cells = weighted.cells_by([*by, *keys.values()], [self.names[term] for term in added])
        except TooManyCells:
            raise TooManyCells(
                "A quantile, a Gini coefficient or an aggregate within another needs the distinct "
                "values of its numbers, which are too many to bring from the engine. Round them, "
                "or collect the columns that you need into a data frame."
            ) from None
        self._on_cells(cells, by)
        for term, key in keys.items():
            variable = cells.table.variables[key]
            self.known[term] = variable.map_levels(variable.labels.astype(float), np.nan)
        for term in added:
            name = self.names[term]
            table = cells.table
            self.summed[term] = Summed(
                table.row_of(name), table.centre_of(name), ~table.lacks(name)
            )

    def _on_cells(self, cells: WeightedCells, by: Sequence[str]) -> None:
        self.rows: Rows = cells.rows
        self.totals = cells.totals
        self.weight_sums = cells.weight_sums
        self.domains = cells.domains(by)
        self.domain_of: Array = self.domains.of.astype(np.uint32)
        self.is_inside = cells.has_weight

    def _on_records(self, weighted: WeightedDesign, by: Sequence[str]) -> None:
        records = weighted.records
        assert records
        self._on_cells(weighted.cells_by(by, by_record=True), by)
        count = len(records.source)
        self.domain_of = gather(self.domain_of, self.rows.slot)
        self.is_inside = gather(self.is_inside, self.rows.slot)
        self.rows = RecordRows(records, np.arange(count, dtype=np.uint32), [], are_slots=True)
        self.totals = records.weights[np.newaxis]
        self.weight_sums = WeightSums(*(as_array(each, count) for each in records.weight_sums))
        for term, name in self.names.items():
            self.known[term] = records.source.numbers(name).astype(float, copy=False)

    def spread(self, by_domain: Floats, is_overall: bool, outside: float = np.nan) -> Any:
        """Each slot's entry, or the one number that holds for all domains."""
        if is_overall or not self.domains.labels:
            return by_domain[0]
        return gather(np.append(by_domain, outside), self.domain_of)


def inputs_of(figure: Term) -> dict[Term, bool]:
    """Each input, and whether it is a number that is only ever added up."""
    found: dict[Term, bool] = {}
    for term in figure.walk():
        for at, part in enumerate(term.parts if term.has_aggregate else ()):
            if not part.has_aggregate and any(each.kind == "column" for each in part.walk()):
                is_added = term.kind in ("total", "mean") and at == 0 and not part.is_condition
                found[part] = found.get(part, True) and is_added
    return found
