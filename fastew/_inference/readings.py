"""Which interval or test each estimate gets, given its variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Interval, Mask
from fastew._inference import intervals
from fastew._inference.freedom import satterthwaite
from fastew._inference.parts import Pairs
from fastew._inference.variances import Variances
from fastew._inference.weighted_design import WeightedDesign


class _Default(str):
    """Tells a default interval from one that was asked for, which `small_sample` must respect."""


DEFAULT_WALD: Interval = _Default("wald")  # type: ignore[assignment]
DEFAULT_WILSON: Interval = _Default("wilson")  # type: ignore[assignment]


class Counts(NamedTuple):
    """Estimates that get a share's care under `small_sample`.

    Attributes:
        kind: A "total" of some records, one such total as a "part" of another, or the "odds" of one
            against another. It is "" for an estimate that is none of these.
        base: The share of each estimate's domain that it is taken among.
    """

    kind: str | Array
    base: Floats | float = 1.0

    def _of_kinds(self, total: Any, part: Any, odds: Any) -> Floats:
        kinds = [np.equal(self.kind, kind) for kind in ("total", "part", "odds")]
        return np.select(kinds, [total, part, odds], np.nan)

    def cases(self, found: Variances) -> Floats:
        """The effective number on the rarer side."""
        with np.errstate(all="ignore"):
            shares = found.estimates / self._of_kinds(found.sizes, 1.0, 1 + found.estimates)
        return np.minimum(shares, 1 - shares) * found.ess * self.base

    def ends(self, found: Variances, confidence: float, freedom: Floats) -> Floats:
        """The lower ends, and the upper."""
        se = np.sqrt(found.own)
        ess = found.ess * self.base
        return self._of_kinds(
            intervals.count_ends(found.estimates, se, found.sizes, ess, confidence, freedom),
            intervals.cautious_ends(found.estimates, se, ess, confidence, freedom),
            intervals.odds_ends(found.estimates, se, ess, confidence, freedom),
        )


@dataclass(frozen=True, eq=False)
class Reading:
    """How some estimates are to be read. A field may have one entry for all, or one for each.

    Attributes:
        name: What warnings call the estimate.
        is_share: Whether it lies between 0 and 1. Only then does it get the `interval`.
        interval: The kind of interval for shares.
        counts: What it is, if it counts records and is no share of its domain.
        is_quotient: Whether it is an estimate that keeps its sign, over another.
        usual_freedom: R's degrees of freedom. Without them, the default is the normal interval.
        most_freedom: A cap on the degrees of freedom that `small_sample` finds.
        centre: Where `small_sample` centres the intervals, if not on the estimates.
        is_suspect: Whether `small_sample` might matter, however large the domains are.
    """

    name: str | Array
    is_share: Mask | bool = False
    interval: Interval = DEFAULT_WALD
    counts: Counts | None = None
    is_quotient: bool = False
    usual_freedom: Floats | float = np.inf
    most_freedom: Floats | float = np.inf
    centre: float | None = None
    is_suspect: bool = False

    @classmethod
    def joined(cls, parts: Sequence["Reading"], lengths: Sequence[int]) -> "Reading":
        """That of so many estimates of each part. Their shares get the default interval."""
        counts = [each.counts or Counts("") for each in parts]
        has_counts = any(each.counts for each in parts)
        kinds, bases = (end_to_end(own, lengths) for own in zip(*counts, strict=True))
        return cls(
            end_to_end([np.asarray(each.name, object) for each in parts], lengths),
            end_to_end([each.is_share for each in parts], lengths),
            counts=Counts(kinds, bases) if has_counts else None,
            usual_freedom=end_to_end([each.usual_freedom for each in parts], lengths),
            most_freedom=end_to_end([each.most_freedom for each in parts], lengths),
            is_suspect=any(each.is_suspect for each in parts),
        )


def end_to_end(parts: Sequence[Any], lengths: Sequence[int]) -> Array:
    """One array, from parts that each have so many entries, or one for them all."""
    return np.concatenate([np.broadcast_to(*each) for each in zip(parts, lengths, strict=True)])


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


def of_estimates(
    found: Variances, reading: Reading, confidence: float, is_corrected: bool
) -> Findings:
    """Each estimate's interval, with the correction for small samples or without."""
    se = np.sqrt(found.own)
    freedom = np.where(found.freedom > 0, reading.usual_freedom, 0.0)
    centre = found.estimates
    if is_corrected:
        freedom = np.minimum(found.freedom, reading.most_freedom)
        centre = centre if reading.centre is None else centre * 0 + reading.centre
    freedom = found.pooled_freedom(freedom)
    low, high = intervals.wald_ends(centre, se, confidence, freedom)
    if is_corrected and found.skewness.any():
        ends = intervals.skewed_quotient_ends if reading.is_quotient else intervals.skewed_ends
        low, high = ends(centre, se, found.skewness, confidence, freedom)
    if is_corrected and reading.counts:
        # Negative weights can leave a count no share of anything.
        is_sound = (reading.counts.cases(found) > -1e-6) & (found.sizes > 0)
        low, high = np.where(is_sound, reading.counts.ends(found, confidence, freedom), (low, high))
    if np.any(reading.is_share):
        kind = reading.interval
        if is_corrected and isinstance(kind, _Default):
            own = intervals.cautious_ends(centre, se, found.ess, confidence, freedom)
        elif kind == "beta":
            own = intervals.beta_ends(centre, se, found.rows, found.ess, confidence, freedom)
        else:
            own = intervals.interval_ends(centre, se, found.ess, confidence, kind, freedom)
        low, high = np.where(reading.is_share, own, (low, high))
    return Findings(found.estimates, se, low, high, freedom, found.rows, found.ess)


def of_differences(
    weighted: WeightedDesign,
    pairs: Pairs,
    found: Variances,
    reading: Reading,
    confidence: float,
    is_corrected: bool,
) -> Findings:
    """Each pair's interval. With the correction, a difference of shares gets Newcombe's."""
    estimate = pairs.differences(found.estimates)
    se = np.sqrt(found.of_differences)
    freedom = _welch(weighted, pairs, found, reading)
    freedom = freedom if is_corrected else np.where(freedom > 0, np.inf, 0.0)
    freedom = found.pooled_freedom(freedom, of_pairs=True)
    ends = intervals.wald_ends(estimate, se, confidence, freedom)
    if is_corrected and np.all(reading.is_share):
        each = of_estimates(found, reading, confidence, True)
        shares, errors, lows, highs = map(pairs.sides, each[:4])
        ends = intervals.newcombe_ends(shares, errors, lows, highs, se)
    sizes = (np.add(*pairs.sides(each)) for each in (found.rows, found.ess))
    return Findings(estimate, se, *ends, freedom, *sizes)


def p_values_of_pairs(
    weighted: WeightedDesign, pairs: Pairs, found: Variances, reading: Reading, unclustered: Floats
) -> Floats:
    """For the hypothesis that the two of each pair are equal.

    `unclustered` has each estimate's variance, had its records been drawn one by one. Shares get
    the score test, and other estimates the test that goes with `of_differences`.
    """
    is_share = np.broadcast_to(reading.is_share, len(found.own))[pairs.left]
    scored = intervals.score_variances(
        pairs.sides(found.estimates),
        pairs.sides(found.ess),
        pairs.sides(unclustered),
        found.of_differences * (1 - 1 / weighted.chain.sampled_rows),
        weighted.unsampled_share,
    )
    variances = np.where(is_share, scored, found.of_differences)
    # Use t for shares in clustered samples, and for means under small_sample. The score test
    # estimates no variance, unless it is the part that clusters add.
    is_student = np.where(is_share, weighted.is_clustered, weighted.small_sample)
    freedom = _welch(weighted, pairs, found, reading)
    freedom = np.where(is_student | (freedom == 0), freedom, np.inf)
    freedom = found.pooled_freedom(freedom, of_pairs=True)
    # The floor keeps rounding from passing for a difference between figures that are fixed.
    ratios = pairs.differences(found.estimates) / np.sqrt(np.maximum(variances, 1e-18))
    return intervals.two_sided(ratios, freedom)


def _welch(weighted: WeightedDesign, pairs: Pairs, found: Variances, reading: Reading) -> Floats:
    """Each difference's degrees of freedom. Domains may share their PSUs, hence the cap."""
    # A share's own variance is no guide, as it is 0 where there are no cases.
    simple = 1 / np.maximum(found.ess, 1)
    sides = pairs.sides(found.freedom)
    freedom = satterthwaite(pairs.sides(np.where(reading.is_share, simple, found.own)), sides)
    freedom = np.fmin(freedom, satterthwaite(pairs.sides(simple), sides))
    return np.minimum(freedom * (np.minimum(*sides) > 0), weighted.most_freedom)
