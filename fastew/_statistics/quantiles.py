"""Quantiles, with Woodruff's interval: that of the share below, mapped back to the scale."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from fastew._base.errors import InputError
from fastew._base.typing import Floats
from fastew._cells.cells import GroupingKey
from fastew._inference.frames import result_frame
from fastew._inference.inference import Findings, Inference, Request, inferring
from fastew._inference.intervals import critical_value
from fastew._inference.variances import design_freedom
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.distributions import EngineDistribution, RecordDistribution
from fastew._steps.base import refuse_negative


def quantiles(
    weighted: WeightedDesign,
    column: str,
    q: float | Sequence[float],
    by: Sequence[str],
    confidence: float,
) -> pd.DataFrame:
    """One row for each domain and share in `q`."""
    shares = _as_shares(q)
    weighted.use_as_numbers(column, "A quantile")
    with inferring(weighted, confidence, many=len(shares) > 1) as inference:
        domains, found = woodruff(
            inference,
            column,
            shares,
            by,
            lambda cells: cells.domains(by).within(~cells.table.lacks(column)),
        )
    domain = np.repeat(np.arange(domains.count), len(shares))
    return result_frame(
        domains.columns(domain),
        variable=[column] * len(domain),
        level=np.tile(shares, domains.count),
        **found.columns,
    )


def woodruff(
    inference: Inference,
    column: str,
    shares: Floats,
    by: Sequence[str],
    domains_of: Callable[[WeightedCells], Domains],
) -> tuple[Domains, Findings]:
    """The domains, and their quantiles: every share of the first domain, then of the next.

    `domains_of` finds the domains in a table by the columns `by`, and leaves out any blanks.
    """
    weighted, chain = inference.weighted, inference.weighted.chain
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
    estimates, each = distribution.inverse(np.tile(shares[:, np.newaxis], domains.count)), []
    for share, points in zip(shares, estimates, strict=True):
        below = distribution.shares_below(points)
        assert below.support
        usual = design_freedom(weighted, below.support.sample)
        # R centres on the share at or below the estimate, which ties can push far above `share`.
        each.append(inference.estimates(below, Request(column, usual_freedom=usual, centre=share)))
    found = Findings(*map(np.array, zip(*each, strict=True)))
    low, high = np.split(distribution.inverse(np.vstack([found.low, found.high])), 2)
    reach = critical_value(inference.confidence, found.freedom.ravel()).reshape(low.shape)
    found = found._replace(estimate=estimates, se=(high - low) / (2 * reach), low=low, high=high)
    return domains, Findings(*(figures.T.ravel() for figures in found))


def _as_shares(q: float | Sequence[float]) -> Floats:
    try:
        shares = np.atleast_1d(np.asarray(q, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"q must be a share or a list of shares between 0 and 1, not {q!r}.")
    return shares
