"""Each area's means or totals, with their intervals."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from fastew._areas.batch import Batch
from fastew._areas.cautions import note_lone_respondents
from fastew._areas.each import AreaMessages, EachArea
from fastew._areas.variances import variances_in
from fastew._base.errors import InputError, TooManyCells, collected_warnings
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats
from fastew._inference.inference import Request, inferring
from fastew._kernels import methods
from fastew._statistics.means import estimate_columns
from fastew._statistics.ratios import Ratios, mean_or_total

FIGURES = ["estimate", "se", "ci_low", "ci_high", "n", "ess"]
MOST_ESTIMATES = 5_000_000  # of one column in all areas, which take about a gigabyte
_LOST_LEVEL = "Its zero targets drop all of some level. Use soft=True for them."


def table_for(
    each: EachArea, batches: Sequence[Batch], column: str, by: Sequence[str], mean: bool
) -> Ratios:
    """The statistic before any area's weighting, which says what estimates each area has."""
    if _is_whole(each, batches):
        ratios = _table_of(batches[0], column, by, mean)
    else:
        ratios = mean_or_total(each.base.weighted, column, by, mean=mean)
    if len(each.totals) * len(ratios.domain) > MOST_ESTIMATES:
        raise InputError(
            f"{len(each.totals):,} areas × {len(ratios.domain):,} estimates of {column!r} is over "
            f"the limit of {MOST_ESTIMATES:,} in all. Use fewer domains or levels, or weight to "
            "fewer areas at a time."
        )
    return ratios


def _is_whole(each: EachArea, batches: Sequence[Batch]) -> bool:
    """Whether several areas are all in one batch, which drops no rows of its own."""
    if len(batches) > 1 or len(batches[0].areas) == 1:
        return False
    return batches[0].template.chain.sampled_rows == each.base.chain.sampled_rows


def _table_of(batch: Batch, column: str, by: Sequence[str], mean: bool) -> Ratios:
    """Each of its slots lies in one cell of the batch."""
    keys: Sequence[Any] = batch.cells.keys
    return mean_or_total(batch.cells.weighted, column, by, mean=mean, split_by=keys)


def figures_of(
    each: EachArea, batches: Sequence[Batch], ratios: Ratios, by: Sequence[str], confidence: float
) -> Floats:
    """As `FIGURES` × areas × estimates."""
    mean = ratios.bottom is not None
    count = len(ratios.domain)
    found = np.zeros((len(FIGURES), len(each.totals), count))
    found[:4] = np.nan if mean else 0.0
    messages = AreaMessages(each)
    is_whole = _is_whole(each, batches)

    def together(batch: Batch) -> Array:
        with collected_warnings():  # which `ratios` gave
            own = ratios if is_whole else _table_of(batch, ratios.name, by, mean)
        if len(own.domain) != count or not _go_together(batch, own):
            return batch.areas[:0]
        done = _together(batch, own, confidence, found)
        note_lone_respondents(batch, done.tolist(), messages)
        return done

    with status_line("Weighting: area {:,} of {:,}") as show:
        for batch in batches:
            left = batch.areas
            if len(left) > 1:  # one area has nothing to share, and may have cells held at a bound
                with nullcontext() if is_whole else messages.about(left.tolist()):
                    left = np.setdiff1d(left, together(batch))
            for at in left.tolist():
                with messages.about([at]):
                    weighted = batch.survey(at).weighted
                    frame = estimate_columns(weighted, ratios.name, by, mean, confidence)
                    if len(frame) != count:
                        raise InputError(_LOST_LEVEL)
                found[:, at] = frame[FIGURES].to_numpy(float).T
                show(at + 1, len(each.totals))
            batch.put_away()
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
