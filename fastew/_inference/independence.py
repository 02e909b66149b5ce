"""Rao and Scott's test that two columns are independent, with the second-order correction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fastew._base.errors import quoted, warn
from fastew._base.typing import Floats
from fastew._columns.categorical import CellVariable
from fastew._inference.estimates import Estimates
from fastew._inference.freedom import design_freedom, freedom_of_domains
from fastew._inference.results import Labels, inferring
from fastew._inference.variances import variances_of
from fastew._influence.domain_sample import DomainSample

# Cochran's rule, in effective cases: no cell expects under 1, and at most a fifth under 5.
_FEWEST_CASES = 1
_FEW_CASES = 5
_MOST_WITH_FEW = 0.2
_FEWEST_PSUS = 5  # for a level, below which the test rejects too often


@dataclass(frozen=True, eq=False)
class IndependenceTest:
    """The test of one table.

    Attributes:
        shares: Each cell's share of the table, row by row.
        variables: The levels of its rows, and of its columns.
        levels: The records in each row, and then in each column.
        everyone: All records that have a weight, even those that the table leaves out.
    """

    shares: Estimates
    variables: Sequence[CellVariable]
    levels: DomainSample
    everyone: DomainSample

    @property
    def labels(self) -> Labels:
        return Labels(what={"level": [x for each in self.variables for x in each.labels.tolist()]})

    def frame(self) -> pd.DataFrame:
        """One row, with the F statistic, its degrees of freedom and the p-value."""
        from scipy.special import fdtrc

        weighted = self.shares.weighted
        name = self.shares.reading.name
        with inferring(weighted, 0.95, many=True) as inference:
            inference.cautions.has_intervals = True
            found = variances_of(weighted, self.shares.statistic)
            covariance = self.shares.cov()
            is_supported = self._has_psus()
        shares = found.estimates.reshape([len(each.labels) for each in self.variables])
        ess = found.ess[0]
        expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
        effects = _design_effects(covariance, expected if weighted.small_sample else shares)
        trace = np.trace(effects)
        freedom = design_freedom(weighted, self.everyone)[0]
        freedom = min(freedom, found.freedom[0]) if weighted.small_sample else freedom
        if not (trace * self.everyone.sums.rows[0] > 1e-9 and freedom > 0):
            warn(
                f"There is no test of {name}: the design or the weights leave its table no "
                "variance."
            )
            trace = np.nan
        else:
            _warn_if_sparse(str(name), expected * ess)
        df1 = trace**2 / (effects * effects.T).sum()
        if weighted.small_sample:
            # A cell that is small by chance has a small variance too, so R's test rejects too
            # often. As for letters, the design's effect is measured on the sample and applied
            # under the null.
            simple = (np.diag(shares.ravel()) - np.outer(shares, shares)) / ess
            effect = trace / max(np.trace(_design_effects(simple, expected)), 1e-300)
            trace = max(effect, weighted.unsampled_share) * len(effects) / ess
        statistic = ((shares - expected) ** 2 / expected).sum() / trace
        p_value = fdtrc(df1, df1 * freedom, statistic) if is_supported else np.nan
        return pd.DataFrame(
            [{"statistic": statistic, "df1": df1, "df2": df1 * freedom, "p_value": p_value}]
        )

    def _has_psus(self) -> bool:
        """Warn of levels that lie in few PSUs, and say whether the test is to have a p-value."""
        weighted = self.shares.weighted
        if not weighted.is_clustered:
            return True
        freedom = freedom_of_domains(weighted, self.levels)
        # A level with a record or two in each of its PSUs is sparse, rather than clustered.
        is_few = (freedom < _FEWEST_PSUS - 1) & (self.levels.sums.rows > 3 * (freedom + 1))
        is_few &= freedom < weighted.most_freedom
        if is_few.any():
            labels = [label for variable in self.variables for label in variable.labels.tolist()]
            warn(
                f"The test of {self.shares.reading.name} rejects too often, as "
                f"{quoted(labels[at] for at in np.flatnonzero(is_few))} lies in too few PSUs to "
                "show its variance. Merge it with another level."
            )
        return not (is_few & (freedom == 0)).any()


def _design_effects(covariance: Floats, shares: Floats) -> Floats:
    """A matrix whose eigenvalues are the design effects of the interactions, divided by n."""
    contrasts = np.kron(*(np.eye(size)[:, 1:] - 1 / size for size in shares.shape))
    scaled = contrasts / np.where(shares > 0, shares, np.inf).reshape(-1, 1)
    simple, actual = contrasts.T @ scaled, scaled.T @ covariance @ scaled
    return np.asarray(np.linalg.lstsq(simple, actual, rcond=1e-12)[0], float)


def _warn_if_sparse(name: str, expected: Floats) -> None:
    few = expected < _FEW_CASES
    if expected.min() < _FEWEST_CASES or few.mean() > _MOST_WITH_FEW:
        warn(
            f"The table of {name} is too sparse for its p-value to be trusted. Of its {few.size:,} "
            f"cells, {few.sum():,} expect under {_FEW_CASES} effective cases, and one expects "
            f"{expected.min():.2g}. Merge rare levels."
        )
