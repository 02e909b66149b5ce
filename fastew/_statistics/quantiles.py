"""Quantiles: the smallest values with some shares of the weight at or below them."""

from collections.abc import Callable, Sequence

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Floats
from fastew._cells.cells import GroupingKey
from fastew._inference.results import Labels
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._inference.woodruff import Quantiles
from fastew._statistics.distributions import EngineDistribution, RecordDistribution
from fastew._steps.base import refuse_negative


def quantiles(
    weighted: WeightedDesign, column: str, q: float | Sequence[float], by: Sequence[str]
) -> Quantiles:
    """One for each domain and share in `q`."""
    shares = _as_shares(q)
    weighted.use_as_numbers(column, "A quantile")
    return quantiles_in(
        weighted,
        column,
        shares,
        by,
        lambda cells: cells.domains(by).within(~cells.table.lacks(column)),
    )


def quantiles_in(
    weighted: WeightedDesign,
    column: str,
    shares: Floats,
    by: Sequence[str],
    domains_of: Callable[[WeightedCells], Domains],
) -> Quantiles:
    """`domains_of` finds the domains in a table by the columns `by`, and leaves out any blanks."""
    chain = weighted.chain
    refuse_negative("quantile", chain.cells, chain.last)
    chain.source.require_finite(column)
    keys: list[str | GroupingKey] = [*by]
    keys += [GroupingKey(column, "missing")] * chain.source.extent(column).has_missing
    cells = weighted.cells_by(keys, by_record=True)
    domains = domains_of(cells)
    distribution = (
        RecordDistribution(cells, domains, column)
        if weighted.records
        else EngineDistribution(weighted, keys, cells, domains, column)
    )
    domain = np.repeat(np.arange(domains.count), len(shares))
    what = {"variable": [column] * len(domain), "level": np.tile(shares, domains.count)}
    return Quantiles(
        weighted=weighted,
        labels=Labels(domains.columns(domain), what),
        name=column,
        distribution=distribution,
        shares=shares,
        domains=domains.count,
    )


def _as_shares(q: float | Sequence[float]) -> Floats:
    try:
        shares = np.atleast_1d(np.asarray(q, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"q must be a share or a list of shares between 0 and 1, not {q!r}.")
    return shares
