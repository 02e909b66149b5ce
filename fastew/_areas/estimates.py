"""Each area's means or totals, with their intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastew._areas.actual import actual_variances, widened
from fastew._areas.batch import Batch
from fastew._areas.cautions import note_lone_respondents
from fastew._areas.each import AreaMessages, EachArea
from fastew._areas.slopes import never
from fastew._areas.variances import variances_in
from fastew._base.errors import InputError, TooManyCells, collected_warnings
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats, Mask
from fastew._inference.cautions import Cautions, Shortfall
from fastew._inference.estimates import Estimates
from fastew._inference.readings import Findings
from fastew._inference.results import Inference, Results
from fastew._inference.variances import Variances, variances_of
from fastew._influence.statistic import Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels import methods
from fastew._statistics.ratios import Ratios, mean_or_total

MOST_ESTIMATES = 5_000_000  # of one column in all areas, which take about a gigabyte
LOST_LEVEL = "Its zero targets drop all of some level. Use soft=True for them."


def table_for(
    each: EachArea, batches: Sequence[Batch], column: str, by: Sequence[str], mean: bool
) -> Ratios:
    """The statistic before any area's weighting, which says what estimates each area has."""
    if _is_whole(each, batches):
        ratios = _table_of(batches[0], column, by, mean)
    else:
        weighted = replace(each.base.weighted, chain=each.with_levels(each.base.weighted.chain))
        ratios = mean_or_total(weighted, column, by, mean=mean)
    require_few(each, len(ratios.domain), column)
    return ratios


def require_few(each: EachArea, count: int, name: str) -> None:
    """Refuse so many estimates in each area, if they are too many in all."""
    if len(each.totals) * count > MOST_ESTIMATES:
        raise InputError(
            f"{len(each.totals):,} areas × {count:,} estimates of {name!r} is over the limit of "
            f"{MOST_ESTIMATES:,} in all. Use fewer domains or levels, or weight to fewer areas at "
            "a time."
        )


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
    """The `ratios` of one area after another. Their warnings name the areas.

    With `actual`, the errors are those of each area's actual value, and not its expected one.
    """

    each: EachArea
    batches: Sequence[Batch]
    ratios: Ratios
    by: Sequence[str]
    actual: bool

    def findings(self, inference: Inference) -> Findings:
        shape = len(self.each.totals), len(self.ratios.domain)
        found = np.zeros((len(Findings._fields), *shape))
        found[:4] = np.nan if self._is_mean else 0.0  # of an area with no people
        confidence = inference.confidence
        messages = AreaMessages(self.each)
        added: dict[int, Floats] = {}  # to the variances of each area
        is_lopsided = np.zeros(shape[0], bool)
        with status_line("Weighting: area {:,} of {:,}") as show:
            for batch in self.batches:
                added |= self._added(batch)
                done, findings, lopsided = self._together(batch, added, confidence, messages)
                is_lopsided[done] = lopsided
                found[:, done] = np.reshape(findings, (len(found), len(done), shape[1]))
                for at in np.setdiff1d(batch.areas, done).tolist():
                    with messages.about([at]):
                        estimates = self._alone(batch, at, added.get(at))
                        found[:, at] = _read(estimates, confidence)
                    support = estimates.statistic.support
                    is_lopsided[at] = isinstance(support, DomainSupport) and support.is_lopsided
                    show(at + 1, shape[0])
                note_lone_respondents(batch, batch.areas.tolist(), messages)
                batch.put_away()
        messages.issue()
        cautions = inference.cautions
        if cautions.checks_widths:
            doubtful = _doubtful(self.ratios, Findings(*found), self.each.totals, is_lopsided)
            if shortfall := self._shortfall(doubtful, added, confidence):
                cautions.note_shortfall(shortfall)
        whole = Findings(*found.reshape(len(found), -1))
        return whole._replace(rows=whole.rows.astype(np.int64))

    @property
    def _is_mean(self) -> bool:
        return self.ratios.bottom is not None

    def _added(self, batch: Batch) -> dict[int, Floats]:
        if not self.actual:
            return {}
        found = actual_variances(batch, self.ratios.name, self.by, self._is_mean)
        return dict(zip(batch.areas.tolist(), found, strict=True))

    def _alone(self, batch: Batch, area: int, added: Floats | None) -> Estimates:
        """Those of the area's own survey."""
        weighted = batch.survey(area).weighted
        with collected_warnings():  # which the whole table gave
            ratios = mean_or_total(weighted, self.ratios.name, self.by, mean=self._is_mean)
        if len(ratios.domain) != len(self.ratios.domain):
            raise InputError(LOST_LEVEL)
        estimates = ratios.estimates(weighted)
        return replace(estimates, variances=lambda *given: widened(variances_of(*given), added))

    def _together(
        self, batch: Batch, added: Mapping[int, Floats], confidence: float, messages: AreaMessages
    ) -> tuple[Array, Sequence[Array], Mask]:
        """The areas that need no survey of their own, their findings, and which are lopsided."""
        nothing = batch.areas[:0], (), np.zeros(0, bool)
        ratios = self.ratios
        if len(batch.areas) == 1:  # it has nothing to share, and may have cells at a bound
            return nothing
        if not _is_whole(self.each, self.batches):
            with messages.about(batch.areas.tolist()), collected_warnings():
                ratios = _table_of(batch, ratios.name, self.by, self._is_mean)
        count = len(ratios.domain)
        if count != len(self.ratios.domain) or not _go_together(batch, ratios):
            return nothing
        with messages.about(batch.areas.tolist()):
            areas, found, are_lopsided = variances_in(batch, ratios)
        if not areas.size:
            return nothing
        found = widened(found, np.concatenate([added[at] for at in areas]) if added else None)
        with collected_warnings() as raised:
            findings = _read(_known(batch, ratios, found, are_lopsided.any()), confidence)
        # Most batches have nothing to say. In the others, find which areas each warning is about.
        for row, at in enumerate(areas.tolist() if raised else ()):
            own = Variances._make([*(x[row * count : (row + 1) * count] for x in found[:-1]), None])
            with messages.about([at]):
                _read(_known(batch, ratios, own, are_lopsided[row]), confidence)
        return areas, findings, are_lopsided

    def _shortfall(
        self, areas: list[int], added: Mapping[int, Floats], confidence: float
    ) -> Shortfall | None:
        """The first warning of narrow intervals that these areas' own surveys give."""
        for at in areas:
            batch = next(each for each in self.batches if at in each.areas)
            with collected_warnings():  # which it has given
                estimates = self._alone(batch, at, added.get(at))
                cautions = Cautions(estimates.weighted)
                estimates.findings(Inference(confidence, cautions))
            batch.put_away()
            if cautions.shortfall:
                return of_area(cautions.shortfall, self.each, at)
        return None


def of_area(shortfall: Shortfall, each: EachArea, area: int) -> Shortfall:
    others = ", and may for others" if np.count_nonzero(each.totals) > 1 else ""
    return shortfall._replace(
        remark=f" This holds for the area {each.targets.groups[area]!r}{others}."
    )


def _doubtful(ratios: Ratios, found: Findings, totals: Floats, is_lopsided: Mask) -> list[int]:
    """The few areas whose widths are checked, since a check of all would be slow.

    They have the smallest effective base, the smallest for a lopsided number, and the fewest
    effective cases. The findings are areas × estimates.
    """
    sizes = [found.ess]
    if is_lopsided.any():
        sizes.append(np.where(is_lopsided[:, np.newaxis], found.ess, np.inf))
    if ratios.is_share or ratios.counts:
        shares = found.estimate
        if not ratios.is_share:  # roughly, for a count in a domain
            shares = shares / np.where(totals > 0, totals, np.inf)[:, np.newaxis]
        sizes.append(np.minimum(shares, 1 - shares) * found.ess)
    inhabited = np.flatnonzero(totals)
    least = (np.where(found.ess > 0, each, np.inf).min(axis=1)[inhabited] for each in sizes)
    # Rounding keeps ties from being broken by the way of summing.
    return list(dict.fromkeys(int(inhabited[each.round(4).argmin()]) for each in least))


def _known(batch: Batch, ratios: Ratios, found: Variances, is_lopsided: Any) -> Estimates:
    """The estimates of some areas, whose variances the batch has `found`."""
    domain = np.resize(ratios.domain, len(found.estimates))
    support = DomainSupport(ratios.sample, domain, is_lopsided=bool(is_lopsided))
    return Estimates(
        weighted=batch.cells.weighted,
        statistic=Statistic(ratios.cells.rows, found.estimates, never, support=support),
        reading=ratios.reading,
        variances=lambda *_: found,
    )


def _read(estimates: Estimates, confidence: float) -> Findings:
    """Their findings and warnings, but for those of widths and lone respondents, which follow."""
    cautions = Cautions(estimates.weighted, of_sample=False)
    findings = estimates.findings(Inference(confidence, cautions))
    cautions.issue()
    return findings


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
