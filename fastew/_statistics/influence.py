"""The paper's influence values and plug-in variance, for a mean."""

from dataclasses import replace

from fastew._base.typing import Floats
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.fine_rows import FineRows
from fastew._influence.linearisation import influence_form
from fastew._influence.rows import Rows
from fastew._kernels.tiles import whole
from fastew._sources.in_memory import in_memory
from fastew._statistics.ratios import mean_or_total


def influence(weighted: WeightedDesign, column: str) -> Floats:
    in_memory(weighted.chain.source, "influence()", "Use plugin_variance() or mean()")
    return _scaled_form(weighted, column, by_record=True)[1]


def plugin_variance(weighted: WeightedDesign, column: str) -> float:
    rows, form = _scaled_form(weighted, column, by_record=False)
    return max(float(rows.products(form, form).sum()), 0.0) / weighted.chain.sampled_rows


def _scaled_form(weighted: WeightedDesign, column: str, *, by_record: bool) -> tuple[Rows, Floats]:
    """The form of ψ = n·u. Of two labels, the mean is the share of the later one."""
    means = mean_or_total(weighted, column, (), mean=True)
    if means.width != 2:
        weighted.use_as_numbers(column, "An influence function")
    rows = means.cells.rows
    if by_record and isinstance(rows, FineRows):
        rows = rows.as_records()
    form = influence_form(weighted.derivative, replace(means.statistic, rows=rows), means.width - 1)
    return rows, weighted.chain.sampled_rows * whole(form)
