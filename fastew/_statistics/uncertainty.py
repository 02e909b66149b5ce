"""A statistic's standard errors and intervals, with a warning where they would mislead."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.errors import collected_warnings, pluralise, warn
from fastew._base.typing import Floats, Interval
from fastew._statistics.intervals import beta_ends, interval_ends, is_default
from fastew._variance.file_replicates import ReplicateColumns
from fastew._variance.freedom import freedom_of, rough_freedom
from fastew._variance.statistic import Statistic
from fastew._variance.weighted_design import WeightedDesign

_TOO_NARROW = 1.1
# Past both of these, leverage cannot matter that much.
_LARGE_DOMAIN = 150
RECORDS_PER_PARAMETER = 70
_FEW_CASES = 15  # effective ones, on the rarer side of a share


class Uncertainty(NamedTuple):
    """Standard errors, and the ends of the intervals."""

    se: Floats
    low: Floats
    high: Floats
    freedom: Floats | None = None

    @property
    def columns(self) -> dict[str, Floats]:
        return {"se": self.se, "ci_low": self.low, "ci_high": self.high}


@dataclass(frozen=True)
class IntervalRule:
    """How a statistic's intervals follow from its standard errors.

    `ends` takes those, the degrees of freedom, and whether to correct for a small sample.
    """

    ends: Callable[[Floats, Floats | None, bool], tuple[Floats, Floats]]
    freedom: Callable[[WeightedDesign], Floats | None]  # None for the normal distribution
    rough_freedom: Floats  # about the most that the corrected ones could be
    is_suspect: bool = False  # whether the correction may matter even in a large domain

    def under(self, weighted: WeightedDesign, statistic: Statistic) -> Uncertainty:
        se, freedom = weighted.standard_errors(statistic), self.freedom(weighted)
        return Uncertainty(se, *self.ends(se, freedom, weighted.small_sample), freedom)


def uncertainty(
    weighted: WeightedDesign, statistic: Statistic, name: str, rule: IntervalRule
) -> Uncertainty:
    """An interval with no degrees of freedom is NaN."""
    found = rule.under(weighted, statistic)
    if not weighted.has_variance:
        return found._replace(low=statistic.estimates, high=statistic.estimates)
    freedom = np.minimum(rule.rough_freedom, np.inf if found.freedom is None else found.freedom)
    if (lacking := ~(freedom > 0) & np.isfinite(statistic.estimates)).any():
        warn(
            f"There is no interval for {pluralise(lacking.sum(), 'estimate')} of {name!r}: with a "
            "single PSU or record, or too few for the strata and terms, there are no degrees of "
            "freedom. Merge such domains."
        )
        low, high = (np.where(lacking, np.nan, end) for end in (found.low, found.high))
        found = found._replace(low=low, high=high)
    for message in weighted.cautions:
        warn(message)
    if not weighted.small_sample and _is_too_narrow(weighted, statistic, found, rule):
        can_correct = weighted.records or isinstance(weighted.scheme, ReplicateColumns)
        warn(
            f"Some intervals for {name!r} are too narrow for a sample of this size: the "
            "small-sample correction would widen them by over a tenth. Use small_sample=True "
            f"(--small-sample){'' if can_correct else ', with the records in memory'}."
        )
    return found


def rule_for_means(
    weighted: WeightedDesign,
    means: Statistic,
    confidence: float,
    interval: Interval,
    is_share: bool,
) -> IntervalRule:
    """For means, totals and ratios by domain."""
    assert means.membership is not None
    cells, domains, of_estimate = means.membership
    rows, ess = (sizes[of_estimate] for sizes in cells.sizes(domains))
    estimates = means.estimates

    def ends(se: Floats, freedom: Floats | None, is_corrected: bool) -> tuple[Floats, Floats]:
        if interval == "beta":
            assert freedom is not None
            return beta_ends(estimates, se, rows, ess, confidence, freedom)
        kind = "wilson" if is_corrected and is_share and is_default(interval) else interval
        return interval_ends(estimates, se, ess, confidence, kind, freedom)

    def freedom(design: WeightedDesign) -> Floats | None:
        return freedom_of(design, means) if design.small_sample or interval == "beta" else None

    has_few_cases = is_share and (np.minimum(estimates, 1 - estimates) * ess < _FEW_CASES).any()
    return IntervalRule(
        ends, freedom, rough_freedom(weighted, means.membership), bool(has_few_cases)
    )


def _is_too_narrow(
    weighted: WeightedDesign, statistic: Statistic, found: Uncertainty, rule: IntervalRule
) -> bool:
    """Large samples pass on their sizes alone. Leverage is worked out only where it must decide."""
    has_leverage = weighted.parameters * RECORDS_PER_PARAMETER > weighted.ess
    if not (rule.is_suspect or has_leverage or (rule.rough_freedom < _LARGE_DOMAIN).any()):
        return False
    widening = _widening(found, *rule.ends(found.se, rule.rough_freedom, True))
    if not weighted.records:
        widening /= max(1 - weighted.parameters / weighted.ess, 0.1)
    elif widening <= _TOO_NARROW and not weighted.scheme:
        with collected_warnings():
            corrected = rule.under(weighted.corrected, statistic)
        widening = _widening(found, corrected.low, corrected.high)
    return widening > _TOO_NARROW


def _widening(plain: Uncertainty, low: Floats, high: Floats) -> float:
    """The largest, leaving out intervals that have no width but for rounding."""
    before, after = plain.high - plain.low, high - low
    is_real = (after > 1e-7 * np.abs(plain.high)) & np.isfinite(before)
    return float(
        (after[is_real] / np.maximum(before[is_real], 1e-100 * after[is_real])).max(initial=0.0)
    )
