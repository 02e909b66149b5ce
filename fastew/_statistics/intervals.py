"""Confidence intervals from an estimate, its standard error and its degrees of freedom."""

from numbers import Real
from statistics import NormalDist
from typing import Any, cast

import numpy as np

from fastew._base.arguments import check_choice
from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Interval


class _Default(str):
    """Tells the default "wald" from one that was asked for, which `small_sample` must respect."""


DEFAULT_WALD = cast(Interval, _Default("wald"))
_EDGE = 1e-12


def is_default(interval: Interval) -> bool:
    return isinstance(interval, _Default)


def critical_value(confidence: float, freedom: Array | None = None) -> Any:
    """The normal quantile, or Student's for the given degrees of freedom."""
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    if freedom is None:
        return NormalDist().inv_cdf((1 + confidence) / 2)
    from scipy.special import stdtrit

    distinct, position = np.unique(freedom, return_inverse=True)
    return stdtrit(np.where(distinct > 0, distinct, np.nan), (1 + confidence) / 2)[position]


def wald_ends(
    estimate: Floats | float, se: Floats, confidence: float, freedom: Floats | None
) -> tuple[Floats, Floats]:
    reach = critical_value(confidence, freedom) * se
    return estimate - reach, estimate + reach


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
