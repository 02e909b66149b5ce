"""The paper's influence values and plug-in variance, for a mean."""

import numpy as np

from fastew._base.typing import Floats
from fastew._sources.in_memory import in_memory
from fastew._statistics.means import of_column, require_numeric
from fastew._variance.statistic import Statistic
from fastew._variance.weighted_design import Estimator


def influence(estimator: Estimator, column: str) -> Floats:
    source = in_memory(estimator.chain.source, "influence()", "Use plugin_variance() or mean()")
    statistic, slopes = _scaled_slopes(estimator, column)
    return source.contributions(statistic.fine_cells, slopes)


def plugin_variance(estimator: Estimator, column: str) -> float:
    statistic, slopes = _scaled_slopes(estimator, column)
    squares = np.einsum("ag,abg,bg", slopes, statistic.fine_cells.squared_weight_moments, slopes)
    return max(float(squares), 0.0) / estimator.chain.sampled_rows


def _scaled_slopes(estimator: Estimator, column: str) -> tuple[Statistic, Floats]:
    """The slopes of ψ = n·u. Of two labels, the mean is the share of the later one."""
    means = of_column(estimator, column, (), mean=True)
    if means.width != 2:
        require_numeric(estimator.chain.source, column, "An influence function")
    return means.statistic, estimator.chain.sampled_rows * means.statistic.slopes(means.width - 1)
