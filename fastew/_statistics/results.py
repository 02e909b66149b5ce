"""Confidence intervals, and the frame that every statistic returns."""

from numbers import Real
from statistics import NormalDist
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import check_choice
from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Interval


def critical_value(confidence: float, freedom: Array | None = None) -> Any:
    """The normal quantile, or Student's for the given degrees of freedom."""
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    if freedom is None:
        return NormalDist().inv_cdf((1 + confidence) / 2)
    from scipy.special import stdtrit

    return stdtrit(np.where(freedom > 0, freedom, np.nan), (1 + confidence) / 2)


def interval_ends(
    estimate: Floats, se: Floats, ess: Floats, confidence: float, interval: Interval
) -> tuple[Floats, Floats]:
    """The lower and upper ends of each confidence interval."""
    check_choice("interval", interval, get_args(Interval))
    z = critical_value(confidence)
    if interval == "wald":
        return estimate - z * se, estimate + z * se
    p = np.clip(estimate, 0.0, 1.0)
    with np.errstate(all="ignore"):
        odds, stretch = (1 - p) / p, np.exp(z * se / (p * (1 - p)))
        low, high = 1 / (1 + odds * stretch), 1 / (1 + odds / stretch)
    # At 0 or 1 there is no logit and no standard error, so Wilson's interval takes over.
    reach = z**2 / (np.nan_to_num(ess) + z**2)
    empty, full = p < 1e-12, p > 1 - 1e-12
    low = np.where(empty, 0.0, np.where(full, 1 - reach, low))
    return low, np.where(full, 1.0, np.where(empty, reach, high))


def result_frame(domains: dict[str, Any], **columns: Any) -> pd.DataFrame:
    """A `by` column that shares a name with one of ours gets the prefix `by_`."""
    named = {f"by_{name}" if name in columns else name: labels for name, labels in domains.items()}
    return pd.DataFrame({**named, **columns}, copy=False)
