"""Intervals and p-values from an estimate, its standard error and its degrees of freedom."""

from functools import lru_cache
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from fastew._base.arguments import check_choice
from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Interval
from fastew._kernels.arrays import readonly

FEW_CASES = 15  # effective ones on the rarer side of a share, below which its variance is unsure
_SLIGHT_SKEW = 0.1  # of an estimate, which costs its interval under a point of coverage
_EDGE = 1e-12  # a share so near 0 or 1 is that, but for rounding
Sides = tuple[Floats, Floats]


def critical_value(confidence: float, freedom: Array | None = None) -> Any:
    """The normal quantile, or Student's for the given degrees of freedom."""
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    normal = NormalDist().inv_cdf((1 + confidence) / 2)
    if freedom is None:
        return normal
    if not _needs_student(freedom):
        return np.where(freedom > 0, normal, np.nan)
    return _student(confidence, freedom.astype(float).tobytes()).reshape(freedom.shape)


@lru_cache(maxsize=4)  # since the questions of a book mostly share their bases
def _student(confidence: float, freedom: bytes) -> Floats:
    from scipy.special import stdtrit

    distinct, position = np.unique(np.frombuffer(freedom), return_inverse=True)
    found = stdtrit(np.where(distinct > 0, distinct, np.nan), (1 + confidence) / 2)
    normal = NormalDist().inv_cdf((1 + confidence) / 2)
    return readonly(np.where(distinct == np.inf, normal, found)[position])


def two_sided(ratios: Floats, freedom: Floats) -> Floats:
    """The p-values of some estimates over their standard errors."""
    from scipy.special import ndtr, stdtr

    found = np.where(freedom > 0, 2 * ndtr(-np.abs(ratios)), np.nan)
    few = np.flatnonzero((freedom > 0) & (freedom < np.inf))
    found[few] = 2 * stdtr(freedom[few], -np.abs(ratios[few]))
    return found


def _needs_student(freedom: Array) -> bool:
    """Asked first, since importing SciPy would double the time of a small job."""
    return bool(((freedom > 0) & (freedom < np.inf)).any())


def wald_ends(
    estimate: Floats | float, se: Floats, confidence: float, freedom: Floats | None
) -> tuple[Floats, Floats]:
    reach = critical_value(confidence, freedom) * se
    return estimate - reach, estimate + reach


def skewed_ends(
    estimate: Floats, se: Floats, skewness: Floats, confidence: float, freedom: Floats
) -> tuple[Floats, Floats]:
    """Student's interval, drawn out on the side of the long tail to the end of Hall's (1992).

    A sample that missed the tail has both a low mean and a low error. Hall's cubic takes that skew
    out of their ratio.
    """
    reach = critical_value(confidence, freedom)
    skew = np.maximum(np.abs(skewness), _SLIGHT_SKEW)
    longer = 3 / skew * (1 - np.cbrt(1 - skew * (reach + skew / 6)))
    below = np.where(skewness < -_SLIGHT_SKEW, np.maximum(longer, reach), reach)
    above = np.where(skewness > _SLIGHT_SKEW, np.maximum(longer, reach), reach)
    return estimate - below * se, estimate + above * se


def skewed_quotient_ends(
    estimate: Floats, se: Floats, skewness: Floats, confidence: float, freedom: Floats
) -> tuple[Floats, Floats]:
    """The same, but a skew towards 0 is put down to the denominator, and so to the reciprocal."""
    plain = skewed_ends(estimate, se, skewness, confidence, freedom)
    is_turned = skewness * np.sign(estimate) < -_SLIGHT_SKEW
    size = np.where(is_turned, np.abs(estimate), 1.0)
    least, most = skewed_ends(1 / size, se / size**2, np.abs(skewness), confidence, freedom)
    with np.errstate(all="ignore"):
        ends = np.sign(estimate) / np.array([most, np.maximum(least, 0.0)])
    low, high = np.where(is_turned, np.sort(ends, axis=0), plain)
    return low, high


def interval_ends(
    estimate: Floats,
    se: Floats,
    ess: Floats,
    confidence: float,
    interval: Interval,
    freedom: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The lower and upper ends. A share of 0 or 1 has no standard error, so `ess` serves there."""
    check_choice("interval", interval, ("wald", "logit", "wilson"))
    if interval == "wald":
        return wald_ends(estimate, se, confidence, freedom)
    z = critical_value(confidence, freedom)
    p = np.clip(estimate, 0.0, 1.0)
    at_edge = (p < _EDGE) | (p > 1 - _EDGE)
    with np.errstate(all="ignore"):
        pull = 1 / (1 + np.nan_to_num(effective_size(p, se, ess), posinf=np.inf) / z**2)
        centre, reach = p + pull * (0.5 - p), np.sqrt(pull * (1 - pull) * p * (1 - p) + pull**2 / 4)
        low, high = centre - reach, centre + reach
        if interval == "logit":
            odds, stretch = (1 - p) / p, np.exp(z * se / (p * (1 - p)))
            low = np.where(at_edge, low, 1 / (1 + odds * stretch))
            high = np.where(at_edge, high, 1 / (1 + odds / stretch))
    unknown = np.where(np.isnan(se) & ~at_edge, np.nan, 0 * z)
    return np.where(p < _EDGE, 0.0, low) + unknown, np.where(p > 1 - _EDGE, 1.0, high) + unknown


def effective_size(p: Floats, se: Floats, ess: Floats) -> Floats:
    """The size of a simple random sample that would give a share this standard error."""
    with np.errstate(all="ignore"):
        return np.where((p < _EDGE) | (p > 1 - _EDGE), ess, p * (1 - p) / se**2)


def beta_ends(
    estimate: Floats, se: Floats, rows: Array, ess: Floats, confidence: float, freedom: Floats
) -> tuple[Floats, Floats]:
    """Korn and Graubard's interval: Clopper and Pearson's, on an adjusted effective size."""
    from scipy.special import betaincinv

    p, tail = np.clip(estimate, 0.0, 1.0), (1 - confidence) / 2
    size = np.minimum(effective_size(p, se, ess), 1e15)
    size *= (critical_value(confidence, rows - 1) / critical_value(confidence, freedom)) ** 2
    low = np.where(p < _EDGE, 0 * size, betaincinv(size * p, size * (1 - p) + 1, tail))
    return low, np.where(
        p > 1 - _EDGE, 1 + 0 * size, betaincinv(size * p + 1, size * (1 - p), 1 - tail)
    )


def cautious_ends(
    estimate: Floats, se: Floats, ess: Floats, confidence: float, freedom: Floats
) -> tuple[Floats, Floats]:
    """Wilson's interval, widened where a few light cases make a share look more precise than it is.

    The variance at each end is then the estimate's, plus what the move adds on Kish's base.
    """
    low, high = interval_ends(estimate, se, ess, confidence, "wilson", freedom)
    p, z = np.clip(estimate, 0.0, 1.0), critical_value(confidence, freedom)
    with np.errstate(all="ignore"):
        pull = z**2 / np.minimum(effective_size(p, se, ess), ess)
        lean = pull * (1 - 2 * p)
        reach = np.sqrt(lean**2 + 4 * (1 + pull) * (z * se) ** 2)
        below, above = ((p + (lean + side * reach) / (2 + 2 * pull)).clip(0, 1) for side in (-1, 1))
    # A share that the weighting has fixed stays exact.
    is_few = (np.minimum(p, 1 - p) * ess < FEW_CASES) & (se > 1e-9)
    return np.where(is_few, np.minimum(low, below), low), np.where(
        is_few, np.maximum(high, above), high
    )


def count_ends(
    count: Floats, se: Floats, size: Floats, ess: Floats, confidence: float, freedom: Floats
) -> tuple[Floats, Floats]:
    """A count's interval: that of its share, times the `size` of its domain.

    The size may be an estimate too. Whatever variance a share would not explain is put down to
    that, up to the part that it has under Poisson sampling, and it widens both sides alike.
    """
    with np.errstate(all="ignore"):
        p = np.clip(count / size, 0.0, 1.0)
        variance = (se / size) ** 2
        of_share = np.clip(p * (1 - p) / np.maximum(ess - 1, 1e-9), variance * (1 - p), variance)
        low, high = cautious_ends(p, np.sqrt(of_share), ess, confidence, freedom)
        rest = critical_value(confidence, freedom) * np.sqrt(variance - of_share)
        return size * np.maximum(p - np.hypot(p - low, rest), 0), size * (
            p + np.hypot(high - p, rest)
        )


def odds_ends(
    odds: Floats, se: Floats, ess: Floats, confidence: float, freedom: Floats
) -> tuple[Floats, Floats]:
    """The interval of one count over another, from that of the first one's share of both."""
    with np.errstate(all="ignore"):
        low, high = cautious_ends(odds / (1 + odds), se / (1 + odds) ** 2, ess, confidence, freedom)
        return low / (1 - low), high / (1 - high)


def newcombe_ends(
    shares: Sides, errors: Sides, lows: Sides, highs: Sides, se: Floats
) -> tuple[Floats, Floats]:
    """Of the first shares less the second, from their own intervals and the difference's `se`."""
    product = errors[0] * errors[1]
    shared = (errors[0] ** 2 + errors[1] ** 2 - se**2) / 2
    correlation = (shared / np.where(product > 1e-18, product, np.inf)).clip(-1, 1)

    def reach(one: Floats, other: Floats) -> Floats:
        return np.sqrt(np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0))

    return (
        shares[0] - shares[1] - reach(shares[0] - lows[0], highs[1] - shares[1]),
        shares[0] - shares[1] + reach(highs[0] - shares[0], shares[1] - lows[1]),
    )


def score_variances(
    shares: Sides, bases: Sides, unclustered: Sides, actual: Floats, least: float
) -> Floats:
    """The variances of differences between shares, if each two are truly equal.

    That is the pooled share's on Kish's `bases`, times what the design adds, and at `least` so
    many times. The design's part is the `actual` variance over that of a simple sample. With few
    cases it is over the `unclustered` variances, which rise and fall with the same few weights.
    """
    with np.errstate(all="ignore"):
        pooled = (shares[0] * bases[0] + shares[1] * bases[1]) / (bases[0] + bases[1])
        simple = sum(p * (1 - p) / base for p, base in zip(shares, bases, strict=True))
        has_cases = np.minimum(pooled, 1 - pooled) * np.minimum(*bases) >= FEW_CASES
        effect = actual / np.where(has_cases, simple, unclustered[0] + unclustered[1])
        effect = np.where(np.isfinite(effect), np.maximum(effect, least), least)
        spread = np.where(np.abs(pooled - 0.5) < 0.5, pooled * (1 - pooled), np.nan)
        return spread * (1 / bases[0] + 1 / bases[1]) * effect
