"""Wald's tests that whole groups of estimates are 0."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fastew._base.errors import collected_warnings, quoted, warn
from fastew._base.typing import Array, Floats
from fastew._inference.estimates import Estimates
from fastew._inference.results import Labels, inferring

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix that is only rounding
_TOO_LARGE = 0.75  # Hotelling's factor, below which the plain test rejects far too often


@dataclass(frozen=True, eq=False)
class TermTests:
    """A test for each term of a model.

    Attributes:
        coefficients: Those of the model. An aliased one is NaN, and no test counts it.
        terms: The positions of each term's coefficients, by its name.
        freedom: The design's degrees of freedom, before the model takes any.
    """

    coefficients: Estimates
    terms: Mapping[str, Array]
    freedom: float

    @property
    def labels(self) -> Labels:
        return self.coefficients.labels

    def frame(self) -> pd.DataFrame:
        """A row for each term, with the F statistic, its degrees of freedom and the p-value."""
        from scipy.special import fdtrc

        weighted = self.coefficients.weighted
        with inferring(weighted, 0.95, many=True) as inference:
            found = self.coefficients.findings(inference)
            with collected_warnings():  # which the findings have just given
                covariance = self.coefficients.cov()
        tested = [own[np.isfinite(found.estimate[own])] for own in self.terms.values()]
        df1 = np.array([len(own) for own in tested], float)
        # A term is no better supported than the weakest of its coefficients.
        df2 = np.array([max(min(found.freedom[own], default=0.0), 0.0) for own in tested])
        statistic = np.array(
            [_wald(found.estimate[own], covariance[np.ix_(own, own)]) for own in tested]
        )
        # The inverse of an estimated covariance is too large, and Hotelling's factor undoes that.
        factor = np.maximum(1 - (df1 - 1) / max(self.freedom, 1), 0.0)
        if weighted.small_sample:
            statistic *= factor
        has_test = np.isfinite(statistic) & (df2 > 0)
        p_value = np.full(len(tested), np.nan)
        p_value[has_test] = fdtrc(df1[has_test], df2[has_test], statistic[has_test])
        names = np.array(list(self.terms), object)
        if (untested := names[~has_test & (df1 > 0)]).size:
            warn(
                f"There is no test of {quoted(untested)}: the PSUs or records are too few to show "
                "the variance of every coefficient. Merge levels, or leave out terms."
            )
        if not weighted.small_sample and (lax := names[has_test & (factor < _TOO_LARGE)]).size:
            warn(
                f"The test of {quoted(lax)} rejects too often, with so many coefficients for "
                f"{self.freedom:,.0f} degrees of freedom. Use small_sample=True, or merge levels."
            )
        return pd.DataFrame(
            {"term": names, "statistic": statistic, "df1": df1, "df2": df2, "p_value": p_value}
        )


def _wald(estimates: Floats, covariance: Floats) -> float:
    """bᵀV⁻¹b over the number of estimates, or NaN if some combination of them has no variance."""
    variances = covariance.diagonal()
    if not (estimates.size and np.isfinite(covariance).all() and variances.min() > 0):
        return np.nan
    se = np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    if values[0] < _SINGULAR:
        return np.nan
    return float(np.mean((estimates / se @ vectors) ** 2 / values))
