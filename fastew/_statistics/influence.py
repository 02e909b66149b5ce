"""The paper's influence values and plug-in variance, for a mean."""

import numpy as np

from fastew._base.typing import Floats
from fastew._sources.in_memory import in_memory
from fastew._statistics.means import mean_or_total, require_numeric
from fastew._variance.statistic import Statistic
from fastew._variance.weighted_design import WeightedDesign


def influence(weighted: WeightedDesign, column: str) -> Floats:
    source = in_memory(weighted.chain.source, "influence()", "Use plugin_variance() or mean()")
    statistic, slopes = _scaled_slopes(weighted, column)
    return source.contributions(statistic.fine_cells, slopes)


def plugin_variance(weighted: WeightedDesign, column: str) -> float:
    statistic, slopes = _scaled_slopes(weighted, column)
    squares = np.einsum("ag,abg,bg", slopes, statistic.fine_cells.squared_weight_moments, slopes)
    return max(float(squares), 0.0) / weighted.chain.sampled_rows


def _scaled_slopes(weighted: WeightedDesign, column: str) -> tuple[Statistic, Floats]:
    """The slopes of ψ = n·u. Of two labels, the mean is the share of the later one."""
    means = mean_or_total(weighted, column, (), mean=True)
    if means.width != 2:
        require_numeric(weighted.chain.source, column, "An influence function")
    return (
        means.statistic,
        weighted.chain.sampled_rows * means.statistic.influence_coefficients(means.width - 1),
    )
