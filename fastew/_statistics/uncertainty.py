"""A statistic's standard errors and intervals, with a warning where they would mislead."""

from collections.abc import Callable
from typing import NamedTuple, get_args

import numpy as np

from fastew._base.arguments import check_choice
from fastew._base.errors import collected_warnings, pluralise, warn
from fastew._base.typing import Floats, Interval
from fastew._statistics.intervals import DEFAULT_WALD, beta_ends, interval_ends, is_default
from fastew._variance.file_replicates import ReplicateColumns
from fastew._variance.freedom import freedom_of, rough_freedom
from fastew._variance.statistic import Statistic
from fastew._variance.weighted_design import WeightedDesign

_TOO_NARROW = 1.1
# Past both of these, leverage cannot matter that much.
_LARGE_DOMAIN = 150
RECORDS_PER_PARAMETER = 70


class Uncertainty(NamedTuple):
    """Standard errors, and the ends of the intervals."""

    se: Floats
    low: Floats
    high: Floats

    @property
    def columns(self) -> dict[str, Floats]:
        return {"se": self.se, "ci_low": self.low, "ci_high": self.high}


def uncertainty(
    weighted: WeightedDesign,
    statistic: Statistic,
    name: str,
    confidence: float,
    interval: Interval = DEFAULT_WALD,
    *,
    is_share: bool = False,
    combine: Callable[[Floats], Floats] = lambda freedom: freedom,
    table: Statistic | None = None,
) -> Uncertainty:
    """For contrasts, `combine` gives their degrees of freedom from those of the `table`."""
    check_choice("interval", interval, get_args(Interval))
    table = table or statistic
    assert table.membership is not None
    cells, domains, of_estimate = table.membership
    rows, ess = (sizes[of_estimate] for sizes in cells.sizes(domains))
    corrected_kind: Interval = "wilson" if is_share and is_default(interval) else interval

    def with_ends(se: Floats, kind: Interval, freedom: Floats | None) -> Uncertainty:
        if kind != "beta":
            return Uncertainty(
                se, *interval_ends(statistic.estimates, se, ess, confidence, kind, freedom)
            )
        freedom = freedom_of(weighted, table) if freedom is None else freedom
        return Uncertainty(se, *beta_ends(statistic.estimates, se, rows, ess, confidence, freedom))

    def corrected(design: WeightedDesign) -> Uncertainty:
        return with_ends(
            design.standard_errors(statistic), corrected_kind, combine(freedom_of(design, table))
        )

    found = (
        corrected(weighted)
        if weighted.small_sample
        else with_ends(weighted.standard_errors(statistic), interval, None)
    )
    if not weighted.has_variance:
        return Uncertainty(found.se, statistic.estimates, statistic.estimates)
    rough = combine(rough_freedom(weighted, table.membership))
    found = without_freedom(found, statistic.estimates, rough, name)
    few_cases = is_share and bool((effective_cases(statistic.estimates, ess) < 15).any())
    warn_if_narrow(
        weighted,
        found,
        rough,
        name,
        lambda: with_ends(found.se, corrected_kind, rough),
        corrected,
        few_cases,
    )
    return found


def effective_cases(shares: Floats, ess: Floats) -> Floats:
    return np.minimum(shares, 1 - shares) * ess


def without_freedom(
    found: Uncertainty, estimates: Floats, freedom: Floats, name: str
) -> Uncertainty:
    """NaN for each interval that has no degrees of freedom, with a warning."""
    if not (lacking := ~(freedom > 0) & np.isfinite(estimates)).any():
        return found
    warn(
        f"There is no interval for {pluralise(lacking.sum(), 'estimate')} of {name!r}: with a "
        "single PSU or record, or too few for the strata and terms, there are no degrees of "
        "freedom. Merge such domains."
    )
    return Uncertainty(found.se, *(np.where(lacking, np.nan, end) for end in found[1:]))


def warn_if_narrow(
    weighted: WeightedDesign,
    found: Uncertainty,
    rough: Floats,
    name: str,
    at_least: Callable[[], Uncertainty],
    corrected: Callable[[WeightedDesign], Uncertainty],
    is_suspect: bool = False,
) -> None:
    """Large samples pass on their sizes alone. `at_least` is the correction without leverage."""
    for message in weighted.cautions:
        warn(message)
    has_leverage = weighted.parameters * RECORDS_PER_PARAMETER > weighted.ess
    if weighted.small_sample or not (is_suspect or has_leverage or (rough < _LARGE_DOMAIN).any()):
        return
    widening = _widening(found, at_least())
    can_correct = weighted.records or isinstance(weighted.scheme, ReplicateColumns)
    if not weighted.records:
        widening /= max(1 - weighted.parameters / weighted.ess, 0.1)
    elif widening <= _TOO_NARROW and not weighted.scheme:
        with collected_warnings():
            widening = _widening(found, corrected(weighted.corrected))
    if widening > _TOO_NARROW:
        where = "" if can_correct else ", with the records in memory"
        warn(
            f"Some intervals for {name!r} are too narrow for a sample of this size: the "
            "small-sample correction would widen them by over a tenth. Use small_sample=True "
            f"(--small-sample){where}."
        )


def _widening(plain: Uncertainty, corrected: Uncertainty) -> float:
    """The largest, leaving out intervals that have no width but for rounding."""
    before, after = plain.high - plain.low, corrected.high - corrected.low
    is_real = (after > 1e-7 * np.abs(plain.high)) & np.isfinite(before)
    return float(
        (after[is_real] / np.maximum(before[is_real], 1e-100 * after[is_real])).max(initial=0.0)
    )
