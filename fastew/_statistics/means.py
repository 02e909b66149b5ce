"""Means, totals and ratios, with the options for their intervals and design effects."""

from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np

from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import InputError, warn
from fastew._base.typing import Columns, Deff, Floats, Interval
from fastew._inference.estimates import Estimates
from fastew._inference.freedom import design_freedom
from fastew._inference.pooling import pooled
from fastew._inference.readings import DEFAULT_WALD, Findings
from fastew._inference.results import Several
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.ratios import Ratios, mean_or_total


def of_columns(
    weighted: WeightedDesign,
    columns: Columns,
    by: Columns | None = None,
    *,
    mean: bool = True,
    interval: Interval = DEFAULT_WALD,
    deff: Deff = False,
) -> Several:
    """The means or totals of one column or several."""
    if not (names := as_names(columns, "column")):
        raise InputError("Name at least one column to estimate.")

    def of_column(name: str, copy: WeightedDesign) -> Estimates:
        ratios = mean_or_total(copy, name, as_names(by, "by"), mean=mean)
        return with_options(copy, ratios, interval, deff)

    return Several(
        weighted, [partial(pooled, weighted, partial(of_column, name)) for name in names]
    )


def with_options(
    weighted: WeightedDesign, ratios: Ratios, interval: Interval = DEFAULT_WALD, deff: Deff = False
) -> Estimates:
    """The estimates, with the kind of interval that was asked for and any design effects."""
    check_choice("deff", deff, (False, True, "replace"))
    check_choice("interval", interval, get_args(Interval))
    if interval != "wald" and not ratios.levels:
        reason = f"interval={interval!r} is for proportions, which lie between 0 and 1"
        weighted.chain.source.require_range(ratios.name, 0, 1, reason, allow_missing=True)
    found = ratios.estimates(weighted)
    is_share = ratios.is_share or interval != "wald"
    reading = replace(found.reading, is_share=is_share, interval=interval)
    if interval == "beta":
        usual = design_freedom(weighted, ratios.sample)[ratios.domain]
        reading = replace(reading, usual_freedom=usual)

    def design_effects(findings: Findings) -> dict[str, Floats]:
        return {"deff": findings.se**2 / _simple_variance(ratios, deff == "replace")}

    labels = replace(found.labels, after=design_effects) if deff else found.labels
    return replace(found, reading=reading, labels=labels)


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
