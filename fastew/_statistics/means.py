"""Frames of means, totals and ratios."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import InputError, warn
from fastew._base.typing import Columns, Deff, Floats, Interval
from fastew._inference.frames import result_frame
from fastew._inference.inference import Inference, Request, inferring
from fastew._inference.intervals import DEFAULT_WALD
from fastew._inference.variances import design_freedom
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.ratios import Ratios, mean_or_total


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
    if not (names := as_names(columns, "column")):
        raise InputError("Name at least one column to estimate.")
    with inferring(weighted, confidence, many=len(names) > 1) as inference:
        each = (mean_or_total(weighted, name, as_names(by, "by"), mean=mean) for name in names)
        frames = [_frame(inference, ratios, interval, deff) for ratios in each]
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def to_frame(
    weighted: WeightedDesign, ratios: Ratios, confidence: float, deff: Deff = False
) -> pd.DataFrame:
    """The estimates with their standard errors, intervals and sample sizes."""
    with inferring(weighted, confidence) as inference:
        return _frame(inference, ratios, DEFAULT_WALD, deff)


def _frame(inference: Inference, ratios: Ratios, interval: Interval, deff: Deff) -> pd.DataFrame:
    weighted = inference.weighted
    check_choice("deff", deff, (False, True, "replace"))
    check_choice("interval", interval, get_args(Interval))
    if interval != "wald" and not ratios.levels:
        reason = f"interval={interval!r} is for proportions, which lie between 0 and 1"
        weighted.chain.source.require_range(ratios.name, 0, 1, reason, allow_missing=True)
    request = Request(ratios.name, ratios.is_share or interval != "wald", interval)
    if interval == "beta":
        usual = design_freedom(weighted, ratios.sample)[ratios.domain]
        request = replace(request, usual_freedom=usual)
    found = inference.estimates(ratios.statistic, request)
    domains, what = ratios.labels(np.arange(len(found.estimate)))
    extra = {"deff": found.se**2 / _simple_variance(ratios, deff == "replace")} if deff else {}
    return result_frame(domains, **what, **found.columns, **extra)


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
