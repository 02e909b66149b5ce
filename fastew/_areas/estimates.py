"""Each area's means or totals, with their intervals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastew._areas.batch import Batch
from fastew._areas.cautions import note_lone_respondents
from fastew._areas.each import AreaMessages, EachArea
from fastew._areas.variances import variances_in
from fastew._base.errors import InputError, TooManyCells, collected_warnings
from fastew._base.typing import Array, Floats
from fastew._kernels import methods
from fastew._statistics.inference import Request, inferring
from fastew._statistics.means import estimate_columns
from fastew._statistics.ratios import Ratios, mean_or_total

FIGURES = ["estimate", "se", "ci_low", "ci_high", "n", "ess"]
MOST_ESTIMATES = 5_000_000  # of one column in all areas, which take about a gigabyte


def table_for(
    each: EachArea, batch: Batch | None, column: str, by: Sequence[str], mean: bool
) -> Ratios:
    """The statistic before any area's weighting, with each slot in one cell of the batch."""
    weighted = batch.cells.weighted if batch else each.base.weighted
    keys: Sequence[Any] = batch.cells.keys if batch else ()
    ratios = mean_or_total(weighted, column, by, mean=mean, split_by=keys)
    if len(each.totals) * len(ratios.domain) > MOST_ESTIMATES:
        raise InputError(
            f"{len(each.totals):,} areas × {len(ratios.domain):,} estimates of {column!r} is over "
            f"the limit of {MOST_ESTIMATES:,} in all. Use fewer domains or levels, or weight to "
            "fewer areas at a time."
        )
    return ratios


def figures_of(
    each: EachArea, batch: Batch | None, ratios: Ratios, by: Sequence[str], confidence: float
) -> Floats:
    """As `FIGURES` × areas × estimates."""
    mean = ratios.bottom is not None
    count = len(ratios.domain)
    found = np.zeros((len(FIGURES), len(each.totals), count))
    found[:4] = np.nan if mean else 0.0
    messages = AreaMessages(each)
    done = np.zeros(0, np.intp)
    if batch and batch.areas.size and _go_together(batch, ratios):
        done = _together(batch, ratios, confidence, found)
        note_lone_respondents(batch, done.tolist(), messages)
    solved = set(batch.areas.tolist() if batch else ())

    def apart(at: int) -> None:
        with collected_warnings():  # which were issued when the areas were weighted
            state = batch.survey(at) if batch and at in solved else each.alone(at)
        frame = estimate_columns(state.weighted, ratios.name, by, mean, confidence)
        if len(frame) != count:
            raise InputError("Its zero targets drop all of some level. Use soft=True for them.")
        found[:, at] = frame[FIGURES].to_numpy(float).T

    messages.of_each(apart, np.setdiff1d(np.flatnonzero(each.totals > 0), done))
    messages.issue()
    return found


def _go_together(batch: Batch, ratios: Ratios) -> bool:
    weighted = batch.cells.weighted
    rows = ratios.cells.rows
    if weighted.small_sample:
        try:
            rows = rows.with_units(weighted.design)
        except TooManyCells:  # for which each area's own survey has a way round
            return False
    return methods.areas_go_together(
        len(rows),
        len(ratios.domain),
        weighted.replication.count if weighted.replication else 0,
        batch.multipliers.shape[1] * weighted.small_sample,
    )


def _together(batch: Batch, ratios: Ratios, confidence: float, found: Floats) -> Array:
    """Fill in the figures of the areas that have nothing of their own to say, and return those."""
    areas, variances = variances_in(batch, ratios)
    if areas.size:
        weighted = replace(batch.template.before.weighted, chain=batch.template.chain)
        # The warnings go by the step's parameters, but the template's weights are no area's.
        vars(weighted).update(cautions=[], ess=batch.template.before.weighted.ess)
        with inferring(weighted, confidence) as inference:
            findings = inference.from_variances(variances, Request(ratios.name, ratios.is_share))
        for figure, values in zip(found, findings.columns.values(), strict=True):
            figure[areas] = values.reshape(len(areas), -1)
    return areas
