"""Each area's means or totals, with their intervals."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fastew._areas.batch import Batch
from fastew._areas.cautions import note_lone_respondents
from fastew._areas.each import AreaMessages, EachArea
from fastew._areas.slopes import never
from fastew._areas.variances import variances_in
from fastew._base.errors import InputError, TooManyCells, collected_warnings
from fastew._base.progress import status_line
from fastew._base.typing import Array
from fastew._inference.estimates import Estimates
from fastew._inference.readings import Findings
from fastew._inference.results import Inference, Results, inferring
from fastew._influence.statistic import Statistic
from fastew._kernels import methods
from fastew._statistics.ratios import Ratios, mean_or_total

MOST_ESTIMATES = 5_000_000  # of one column in all areas, which take about a gigabyte
_LOST_LEVEL = "Its zero targets drop all of some level. Use soft=True for them."


def table_for(
    each: EachArea, batches: Sequence[Batch], column: str, by: Sequence[str], mean: bool
) -> Ratios:
    """The statistic before any area's weighting, which says what estimates each area has."""
    if _is_whole(each, batches):
        ratios = _table_of(batches[0], column, by, mean)
    else:
        weighted = replace(each.base.weighted, chain=each.with_levels(each.base.weighted.chain))
        ratios = mean_or_total(weighted, column, by, mean=mean)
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


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaEstimates(Results):
    """The `ratios` of one area after another. Their warnings name the areas."""

    each: EachArea
    batches: Sequence[Batch]
    ratios: Ratios
    by: Sequence[str]

    def findings(self, inference: Inference) -> Findings:
        shape = len(self.each.totals), len(self.ratios.domain)
        found = np.zeros((len(Findings._fields), *shape))
        found[:4] = np.nan if self._is_mean else 0.0  # of an area with no people
        messages = AreaMessages(self.each)

        def fill(areas: Array, estimates: Estimates) -> None:
            with inferring(estimates.weighted, inference.confidence) as own:
                found[:, areas] = np.reshape(estimates.findings(own), (len(found), len(areas), -1))

        is_whole = _is_whole(self.each, self.batches)
        with status_line("Weighting: area {:,} of {:,}") as show:
            for batch in self.batches:
                left = batch.areas
                if len(left) > 1:  # one area has nothing to share, and may have cells at a bound
                    with nullcontext() if is_whole else messages.about(left.tolist()):
                        done, estimates = self._together(batch, is_whole)
                        if estimates:
                            fill(done, estimates)
                    note_lone_respondents(batch, done.tolist(), messages)
                    left = np.setdiff1d(left, done)
                for at in left.tolist():
                    with messages.about([at]):
                        fill(np.array([at]), self._alone(batch, at))
                    show(at + 1, shape[0])
                batch.put_away()
        messages.issue()
        findings = Findings(*found.reshape(len(found), -1))
        return findings._replace(rows=findings.rows.astype(np.int64))

    @property
    def _is_mean(self) -> bool:
        return self.ratios.bottom is not None

    def _alone(self, batch: Batch, area: int) -> Estimates:
        weighted = batch.survey(area).weighted
        with collected_warnings():  # which the whole table gave
            ratios = mean_or_total(weighted, self.ratios.name, self.by, mean=self._is_mean)
        if len(ratios.domain) != len(self.ratios.domain):
            raise InputError(_LOST_LEVEL)
        return ratios.estimates(weighted)

    def _together(self, batch: Batch, is_whole: bool) -> tuple[Array, Estimates | None]:
        """The areas that have nothing of their own to say, and their estimates."""
        ratios = self.ratios
        with collected_warnings():  # which the whole table gave
            ratios = ratios if is_whole else _table_of(batch, ratios.name, self.by, self._is_mean)
        if len(ratios.domain) != len(self.ratios.domain) or not _go_together(batch, ratios):
            return batch.areas[:0], None
        areas, variances = variances_in(batch, ratios)
        if not areas.size:
            return areas, None
        weighted = replace(batch.template.before.weighted, chain=batch.template.chain)
        # The warnings go by the step's parameters, but the template's weights are no area's.
        vars(weighted).update(cautions=[], ess=batch.template.before.weighted.ess)
        weakest = areas[variances.ess.reshape(len(areas), -1).sum(axis=1).argmin()]
        return areas, Estimates(
            weighted=weighted,
            statistic=Statistic(ratios.cells.rows, variances.estimates, never),
            reading=ratios.reading,
            variances=lambda *_: variances,
            probe=partial(self._alone, batch, weakest),
        )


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
