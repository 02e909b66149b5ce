"""A user's weighted rows, as R gets them."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from fastew import Survey
from fastew._cells.cells import Cells
from fastew._inference.copies import not_pooled
from fastew._inference.replication import psus_of_records
from fastew._sources.in_memory import in_memory
from fastew._targets.matching import MatchedMargin
from r_bridge._cases import ESTIMATE, STANDARD_ERROR, Case
from r_bridge._comparison import Comparison
from r_bridge._session import call


class OwnRecords:
    """The weighted rows, as columns with names and labels of our own."""

    def __init__(self, survey: Survey) -> None:
        if survey._state.others:
            raise not_pooled("A check against R")
        self.chain, design = survey._state.chain, survey._state.design
        self.source = source = in_memory(self.chain.source, "check", "Check a part of the data")
        table = survey._weighted.cells_by(by_record=True)
        self.rows = source.spread_out(table.table, table.has_weight)
        self.frame = pd.DataFrame(index=range(self.rows.sum()))
        self.design: dict[str, Any] = {}
        assert survey._weighted.records
        psu, stratum = psus_of_records(survey._weighted.records, survey._weighted.stages[0])
        for part, values in (("cluster", psu), ("strata", stratum[psu])):
            if getattr(design, part):
                self.design[part] = self.add(part, values)
        for part, column in (("weights", source.weights), ("fpc", design.fpc and design.fpc[0])):
            if column:
                self.design[part] = self.add(part, self.numbers(column))

    def with_final_weights(self, survey: Survey) -> Case:
        design = {**self.design, "weights": self.add("final", survey.weights())}
        return Case("your data", self.frame.copy(), pd.DataFrame(), design)

    def numbers(self, column: str) -> np.ndarray:
        return self.source.numbers(column).astype(float)

    def add(self, name: str, by_record: Any) -> str:
        self.frame[name] = by_record[self.rows]
        return name

    def add_levels(self, name: str, codes: np.ndarray, cells: Cells | None = None) -> str:
        by_record = self.source.spread_out(cells or self.chain.cells, codes)
        levels = pd.Categorical.from_codes(by_record, range(by_record.max() + 1))
        self.frame[name] = levels[self.rows].remove_unused_categories()
        return name

    def add_column(self, column: str, survey: Survey, *, as_labels: bool = False) -> str:
        name = f"column{len(self.frame.columns)}"
        if self.source.is_numeric(column) and not as_labels:
            return self.add(name, self.numbers(column))
        cells = survey._weighted.cells_by([column], by_record=True)
        return self.add_levels(name, cells.variable(column).codes, cells.table)

    def add_margin(self, name: str, margin: MatchedMargin) -> dict[int, float]:
        """Returns its targets. Its labels are positions."""
        codes = np.full(len(self.chain.cells), -1)
        codes[margin.cells] = margin.entries
        self.add_levels(name, codes)
        return {at: size * self.chain.total for at, size in enumerate(margin.counts.sizes)}


def means(
    survey: Survey, records: OwnRecords, column: str, by: str | None, total: bool = False
) -> Iterator[Comparison]:
    """The estimates, and their errors with the final weights taken as fixed on both sides."""
    outcome = records.add_column(column, survey)
    domain = records.add_column(by, survey, as_labels=True) if by else None
    case = records.with_final_weights(survey)
    name = f"{'total' if total else 'mean'} of {_short(column)}"
    name += f" by {_short(by)}" if by else ""
    theirs = cache(lambda: call("survey_mean", case.in_r, outcome, domain, total))
    statistic = Survey.total if total else Survey.mean
    yield case.compare(
        name,
        lambda: statistic(survey, column, by=by)["estimate"],
        lambda: theirs()["estimate"],
        ESTIMATE,
        beside=lambda: theirs()["se"],
    )
    yield case.compare(
        f"{name}, se for fixed weights",
        lambda: statistic(case.survey, outcome, by=domain)["se"],
        lambda: theirs()["se"],
        STANDARD_ERROR,
        beside=lambda: theirs()["estimate"],
    )


def _short(name: str) -> str:
    """A column may be named by a whole question, and then its end tells it from its neighbours."""
    return name if len(name) <= 50 else f"{name[:20]}…{name[-29:]}"
