"""The one route from a statistic to its standard errors, intervals, tests and warnings."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.errors import collected_warnings
from fastew._base.typing import Array, Floats, Interval, Mask
from fastew._inference import intervals
from fastew._inference.cautions import Cautions
from fastew._inference.intervals import DEFAULT_WALD, FEW_CASES, is_default
from fastew._inference.variances import NO_PAIRS, Pairs, Variances, satterthwaite, variances_of
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Statistic

_TOO_NARROW = 1.1  # what `small_sample` must widen an interval by, for a warning
# Past both of these, the correction for small samples cannot matter that much.
_LARGE_DOMAIN, RECORDS_PER_PARAMETER = 150, 70
_FEWER = 0.8  # of the degrees of freedom that have passed, from which to check again


@dataclass(frozen=True, eq=False)
class Request:
    """How a statistic's estimates are to be read.

    Attributes:
        name: What warnings call the statistic.
        is_share: Which estimates lie between 0 and 1. Only those get the `interval`.
        usual_freedom: R's degrees of freedom. Without them, the default is the normal interval.
        most_freedom: A cap on the degrees of freedom that `small_sample` finds.
        centre: Where `small_sample` centres the intervals, if not on the estimates.
        is_suspect: Whether `small_sample` might matter, however large the domains are.
    """

    name: str
    is_share: Mask | bool = False
    interval: Interval = DEFAULT_WALD
    usual_freedom: Floats | float = np.inf
    most_freedom: Floats | float = np.inf
    centre: float | None = None
    is_suspect: bool = False


class Findings(NamedTuple):
    """Estimates with their intervals. `freedom` is infinite for the normal, and 0 for none."""

    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    freedom: Floats
    rows: Array
    ess: Floats

    @property
    def columns(self) -> dict[str, Array]:
        """As every frame of results names them."""
        names = ("estimate", "se", "ci_low", "ci_high", "n", "ess")
        return dict(zip(names, (*self[:4], self.rows, self.ess), strict=True))

    @property
    def p_values(self) -> Floats:
        """For the hypothesis that each is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return intervals.two_sided(self.estimate / self.se, self.freedom)


# From variances, and whether to correct for a small sample.
_Conclusion = Callable[[Variances, bool], Findings]


@contextmanager
def inferring(
    weighted: WeightedDesign, confidence: float, *, many: bool = False
) -> Iterator["Inference"]:
    """For the statistics of one call, whose warnings come once, at the end.

    If they are `many`, any replicates are solved once for all of them.
    """
    inference = Inference(weighted, confidence)
    with ExitStack() as stack:
        if many and weighted.replication:
            stack.enter_context(weighted.replication.remembering())
        yield inference
    inference.cautions.issue()


class Inference:
    """Get one from `inferring`."""

    def __init__(self, weighted: WeightedDesign, confidence: float) -> None:
        intervals.critical_value(confidence)
        self.weighted, self.confidence, self.cautions = weighted, confidence, Cautions(weighted)
        self._passed = np.inf  # the fewest degrees of freedom that proved enough

    def estimates(self, statistic: Statistic, request: Request) -> Findings:
        return self._route(statistic, request, NO_PAIRS, self._each(request))[1]

    def differences(self, statistic: Statistic, request: Request, pairs: Pairs) -> Findings:
        """With `small_sample`, a difference of shares gets Newcombe's interval."""

        def conclude(found: Variances, is_corrected: bool) -> Findings:
            estimate, se = pairs.differences(found.estimates), np.sqrt(found.of_differences)
            freedom = self._of_differences(found, request, pairs)
            freedom = freedom if is_corrected else np.where(freedom > 0, np.inf, 0.0)
            ends = intervals.wald_ends(estimate, se, self.confidence, freedom)
            if is_corrected and np.all(request.is_share):
                each = self._each(request)(found, True)
                shares, errors, lows, highs = map(pairs.sides, each[:4])
                ends = intervals.newcombe_ends(shares, errors, lows, highs, se)
            sizes = (np.add(*pairs.sides(each)) for each in (found.rows, found.ess))
            return Findings(estimate, se, *ends, freedom, *sizes)

        return self._route(statistic, request, pairs, conclude)[1]

    def comparisons(
        self, statistic: Statistic, request: Request, pairs: Pairs, unclustered: Floats
    ) -> tuple[Findings, Floats]:
        """The estimates, and for each pair the p-value of their being equal.

        `unclustered` has each estimate's variance, had its records been drawn one by one. Shares
        get the score test, and other estimates the test that goes with `differences`.
        """
        weighted = self.weighted
        found, findings = self._route(statistic, request, pairs, self._each(request))
        is_share = np.broadcast_to(request.is_share, len(found.own))[pairs.left]
        scored = intervals.score_variances(
            pairs.sides(found.estimates),
            pairs.sides(found.ess),
            pairs.sides(unclustered),
            found.of_differences * (1 - 1 / weighted.chain.sampled_rows),
            weighted.unsampled_share,
        )
        variances = np.where(is_share, scored, found.of_differences)
        # The score test estimates no variance, unless it is the part that clusters add.
        is_student = np.where(is_share, weighted.is_clustered, weighted.small_sample)
        freedom = self._of_differences(found, request, pairs)
        freedom = np.where(is_student | (freedom == 0), freedom, np.inf)
        # The floor keeps rounding from passing for a difference between figures that are fixed.
        ratios = pairs.differences(found.estimates) / np.sqrt(np.maximum(variances, 1e-18))
        return findings, intervals.two_sided(ratios, freedom)

    def covariance(self, statistic: Statistic) -> tuple[Floats, Floats]:
        """The estimates' covariance matrix, and their degrees of freedom."""
        self.cautions.has_intervals = True
        freedom = variances_of(self.weighted, statistic).freedom
        return self.weighted.covariance_matrix(statistic), freedom

    def from_variances(self, found: Variances, request: Request) -> Findings:
        """For variances that were worked out elsewhere, without `small_sample`."""
        return self._checked(found, request, self._each(request), None)

    def _route(
        self, statistic: Statistic, request: Request, pairs: Pairs, conclude: _Conclusion
    ) -> tuple[Variances, Findings]:
        def corrected() -> Variances:
            with collected_warnings():
                return variances_of(self.weighted.corrected, statistic, pairs)

        found = variances_of(self.weighted, statistic, pairs)
        if request.centre is None:
            self.cautions.check_weights(statistic, request.name, np.sqrt(found.own))
        return found, self._checked(found, request, conclude, corrected)

    def _checked(
        self,
        found: Variances,
        request: Request,
        conclude: _Conclusion,
        corrected: Callable[[], Variances] | None,
    ) -> Findings:
        weighted, cautions = self.weighted, self.cautions
        findings = conclude(found, weighted.small_sample)
        cautions.check_shares(request.name, found.estimates, request.is_share)
        if not weighted.has_variance:
            return findings._replace(low=findings.estimate, high=findings.estimate)
        cautions.check_intervals(request.name, *findings[:6])
        is_open = not (weighted.small_sample or cautions.too_narrow)
        if is_open and self._widening(found, findings, request, conclude, corrected) > _TOO_NARROW:
            cautions.too_narrow = request.name
        return findings

    def _each(self, request: Request) -> _Conclusion:
        """Intervals for the estimates themselves."""

        def conclude(found: Variances, is_corrected: bool) -> Findings:
            se, kind = np.sqrt(found.own), request.interval
            freedom = np.where(found.freedom > 0, request.usual_freedom, 0.0)
            centre = found.estimates
            if is_corrected:
                freedom = np.minimum(found.freedom, request.most_freedom)
                centre = centre if request.centre is None else centre * 0 + request.centre
            ends = intervals.wald_ends(centre, se, self.confidence, freedom)
            if np.any(request.is_share):
                sizes = found.rows, found.ess
                if is_corrected and is_default(kind):
                    own = intervals.cautious_ends(centre, se, found.ess, self.confidence, freedom)
                elif kind == "beta":
                    own = intervals.beta_ends(centre, se, *sizes, self.confidence, freedom)
                else:
                    own = intervals.interval_ends(
                        centre, se, found.ess, self.confidence, kind, freedom
                    )
                ends = tuple(np.where(request.is_share, own, ends))
            return Findings(found.estimates, se, *ends, freedom, found.rows, found.ess)

        return conclude

    def _of_differences(self, found: Variances, request: Request, pairs: Pairs) -> Floats:
        """Welch's degrees of freedom. Domains may share their PSUs, hence the cap."""
        # A share's own variance is no guide, as it is 0 where there are no cases.
        simple = 1 / np.maximum(found.ess, 1)
        sides = pairs.sides(found.freedom)
        freedom = satterthwaite(pairs.sides(np.where(request.is_share, simple, found.own)), sides)
        freedom = np.fmin(freedom, satterthwaite(pairs.sides(simple), sides)) * (
            np.minimum(*sides) > 0
        )
        return np.minimum(freedom, self.weighted.most_freedom)

    def _widening(
        self,
        found: Variances,
        plain: Findings,
        request: Request,
        conclude: _Conclusion,
        corrected: Callable[[], Variances] | None,
    ) -> float:
        """What `small_sample` would do to the intervals, at most.

        Large samples pass on their sizes alone. Leverage is worked out only where it must decide.
        """
        weighted, fewest = self.weighted, found.freedom[found.freedom > 0].min(initial=np.inf)
        cases = np.minimum(found.estimates, 1 - found.estimates) * found.ess
        is_suspect = (
            request.is_suspect
            or fewest < _LARGE_DOMAIN
            or weighted.parameters * RECORDS_PER_PARAMETER > weighted.ess
            or np.any(request.is_share & (cases < FEW_CASES))
        )
        if not is_suspect:
            return 1.0
        widening = _largest_ratio(plain, conclude(found, True))
        if not (weighted.records and corrected):
            return widening / max(1 - weighted.parameters / weighted.ess, 0.1)
        if widening <= _TOO_NARROW and not weighted.scheme and fewest < _FEWER * self._passed:
            self._passed = fewest
            return _largest_ratio(plain, conclude(corrected(), True))
        return widening


def _largest_ratio(plain: Findings, wider: Findings) -> float:
    """Of the intervals' widths, leaving out those that have none but for rounding."""
    before, after = plain.high - plain.low, wider.high - wider.low
    is_real = (after > 1e-7 * np.abs(plain.high)) & np.isfinite(before)
    before, after = before[is_real], after[is_real]
    return float((after / np.maximum(before, 1e-100 * after)).max(initial=0.0))
