"""Frames of means, totals and ratios."""

from typing import get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import InputError, warn
from fastew._base.typing import Columns, Deff, Floats, Interval
from fastew._cells.cells import sum_by
from fastew._statistics.intervals import DEFAULT_WALD, critical_value
from fastew._statistics.ratios import Ratios, mean_or_total
from fastew._statistics.results import result_frame
from fastew._statistics.uncertainty import rule_for_means, uncertainty
from fastew._variance.weighted_design import WeightedDesign


def estimate_columns(
    weighted: WeightedDesign,
    columns: Columns,
    by: Columns | None = None,
    mean: bool = True,
    confidence: float = 0.95,
    interval: Interval = DEFAULT_WALD,
    deff: Deff = False,
) -> pd.DataFrame:
    """The means or totals of one column or several."""
    frames = [
        to_frame(
            weighted,
            mean_or_total(weighted, name, as_names(by, "by"), mean=mean),
            confidence,
            interval,
            deff,
        )
        for name in as_names(columns, "column")
    ]
    if not frames:
        raise InputError("Name at least one column to estimate.")
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def to_frame(
    weighted: WeightedDesign,
    ratios: Ratios,
    confidence: float,
    interval: Interval = DEFAULT_WALD,
    deff: Deff = False,
) -> pd.DataFrame:
    """The estimates with their standard errors, intervals and sample sizes."""
    check_choice("deff", deff, (False, True, "replace"))
    critical_value(confidence)
    check_choice("interval", interval, get_args(Interval))
    if interval != "wald" and not ratios.levels:
        reason = f"interval={interval!r} is for proportions, which lie between 0 and 1"
        weighted.chain.source.require_range(ratios.name, 0, 1, reason, allow_missing=True)
    estimate = ratios.statistic.estimates
    rule = rule_for_means(weighted, ratios.statistic, confidence, interval, ratios.is_share)
    found = uncertainty(weighted, ratios.statistic, ratios.name, rule)
    rows, ess = (sizes[ratios.domain] for sizes in ratios.cells.sizes(ratios.domains))
    warn_of_bias(ratios, found.se)
    domains, what = ratios.labels(np.arange(len(estimate)))
    extra = {"deff": found.se**2 / _simple_variance(ratios, deff == "replace")} if deff else {}
    return result_frame(
        domains,
        **what,
        estimate=estimate,
        **found.columns,
        n=rows,
        ess=ess,
        **extra,
    )


def warn_of_bias(ratios: Ratios, se: Floats) -> None:
    """Warn where the weights shift an estimate by more than its standard error."""
    cells = ratios.cells
    weights = ratios.domains.sums(cells.totals[0])
    if ratios.bottom is not None and (weights < 0).any():
        warn(
            f"A domain's weights sum below 0, so its {ratios.name!r} means nothing. Add positive()."
        )
    if (bias := cells.chain.last.bias) is None:
        return
    known, rows = np.flatnonzero(se > 0), cells.rows
    rounding = 1e-7 * np.abs(ratios.statistic.estimates - ratios.offset)
    shifts = rows.per_factor(ratios.scores.coefficients) * bias.excess().take(rows.cell)
    biases = ratios.scores.linear(sum_by(rows.slot, shifts, rows.slots))[known]
    if known.size and (excess := np.abs(biases) / (se + rounding)[known]).max() > 1:
        worst = excess.argmax()
        warn(
            f"{bias.cause}, which shifts the estimate of "
            f"{ratios.name!r} by about {biases[worst]:+.2g}, more than its standard error of "
            f"{se[known[worst]]:.2g}. {bias.remedy}"
        )


def _simple_variance(ratios: Ratios, replace: bool) -> Floats:
    """The variances under simple random sampling of as many rows from each domain."""
    cells, domains = ratios.cells, ratios.domains
    rows = domains.sums(cells.table.rows)
    size = domains.sums(cells.totals[0])
    replace = replace or not cells.chain.knows_population_size
    correction = np.ones(domains.count) if replace else 1 - rows / np.where(size == 0, np.nan, size)
    if (correction <= 1e-9).any():
        warn("Weights that sum to no more than the sample size need deff='replace'.")
    usable = (rows > 1) & (correction > 1e-9)
    scale = np.where(usable, size * correction / np.maximum(rows - 1, 1), np.nan)
    squares = ratios.simple_variances()
    return np.where(squares > 0, squares, np.nan) * scale[ratios.domain]
