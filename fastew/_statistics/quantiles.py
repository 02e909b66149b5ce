"""Quantiles, with Woodruff's interval: that of the share below, mapped back to the scale."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fastew._base.errors import InputError
from fastew._base.typing import Floats
from fastew._sources.in_memory import in_memory
from fastew._statistics.means import require_numeric
from fastew._statistics.results import critical_value, result_frame
from fastew._steps.base import require_positive
from fastew._variance.weighted_design import WeightedDesign


def quantiles(
    weighted: WeightedDesign,
    column: str,
    q: float | Sequence[float],
    by: Sequence[str],
    confidence: float,
) -> pd.DataFrame:
    """One row for each domain and share in `q`."""
    chain = weighted.chain
    source = in_memory(chain.source, "quantile()", "Take mean() of an indicator column")
    shares = _as_shares(q)
    require_numeric(source, column, "A quantile")
    require_positive("quantile", chain.cells, chain.last)
    weighted_cells = weighted.cells_by([*by, column])
    values = source.number_of_cells(weighted_cells.fine_cells, column)
    domains = weighted_cells.domains(by).within(~np.isnan(values))
    order = np.lexsort([values, domains.of])
    members = np.split(order, np.bincount(domains.of, minlength=domains.count).cumsum())
    cumulative = [weighted_cells.totals[0][inside].cumsum() for inside in members[: domains.count]]
    domain = np.repeat(np.arange(domains.count), len(shares))

    def inverse(wanted: Floats) -> Floats:
        """For each estimate, the smallest value with at least that share at or below it."""
        found = np.full(len(domain), np.nan)
        for which, (at, share) in enumerate(zip(domain, wanted, strict=True)):
            if len(members[at]) and -1e-12 <= share <= 1 + 1e-12:
                # The allowance keeps rounding from passing over an exact tie.
                reached = np.searchsorted(cumulative[at], (share - 1e-12) * cumulative[at][-1])
                found[which] = values[members[at][min(reached, len(members[at]) - 1)]]
        return found

    estimate = inverse(np.tile(shares, domains.count))

    def shares_below(totals: Floats) -> Floats:
        sizes = domains.sums(totals[0])
        below = [
            totals[0][members[at]][values[members[at]] <= point].sum()
            for at, point in zip(domain, estimate, strict=True)
        ]
        return np.array(below) / np.where(sizes > 0, sizes, np.nan)[domain]

    reached = shares_below(weighted_cells.totals)

    def gradient(which: int) -> Floats:
        inside, result = members[domain[which]], np.zeros(weighted_cells.totals.shape)
        residual = (values[inside] <= estimate[which]) - reached[which]
        result[0, inside] = residual / cumulative[domain[which]][-1]
        return result

    freedom = weighted.design.degrees_of_freedom(
        source, weighted_cells.fine_cells, domains.of, domains.count
    )
    t = critical_value(confidence, freedom[domain])
    reach = t * weighted.standard_errors(weighted_cells.statistic(shares_below, gradient, reached))
    low, high = inverse(reached - reach), inverse(reached + reach)
    rows, ess = weighted_cells.sizes(domains)
    return result_frame(
        domains.columns(domain),
        variable=[column] * len(domain),
        level=np.tile(shares, domains.count),
        estimate=estimate,
        se=(high - low) / (2 * t),
        ci_low=low,
        ci_high=high,
        n=rows[domain],
        ess=ess[domain],
    )


def _as_shares(q: float | Sequence[float]) -> Floats:
    try:
        shares = np.atleast_1d(np.asarray(q, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"q must be a share or a list of shares between 0 and 1, not {q!r}.")
    return shares
