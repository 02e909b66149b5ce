"""The design variance of Σu, where u is each record's influence on an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastew._cells.groups import sum_by
from fastew._inference import Statistic
from fastew._inference.design import SampleDesign, Strata
from fastew._kernels import Floats
from fastew._steps.chain import Chain

_SLOPES_AT_ONCE = 1 << 23
_ESTIMATES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Linearisation:
    chain: Chain
    design: SampleDesign

    def covariance(self, statistic: Statistic, *, full: bool = False) -> Floats:
        """The variances of the estimates, or their whole covariance matrix."""
        groups, count = statistic.groups, len(statistic.estimates)
        sampled = ~self.chain.dropped[groups.within(self.chain.cells)]
        strata = self.design.strata_for(groups, sampled)
        known = np.flatnonzero(np.isfinite(statistic.estimates))
        at_once = min(max(_SLOPES_AT_ONCE // groups.sums.size, 1), _ESTIMATES_AT_ONCE)
        result = np.full((count, count) if full else count, np.nan)
        for batch in [known] if full else np.split(known, range(at_once, len(known), at_once)):
            if not batch.size:
                continue
            slopes = [statistic.slopes(which) for which in batch]
            if self.design.cluster is None:
                left, right = self._records(statistic, slopes, strata, sampled)
            else:
                left = right = self._clusters(statistic, slopes, strata)
            if full:
                product = np.einsum("pi,qi->pq", left, right)
                result[np.ix_(batch, batch)] = (product + product.T) / 2
            else:
                result[batch] = np.maximum((left * right).sum(axis=1), 0.0)
        return result

    def _records(
        self, statistic: Statistic, slopes: Sequence[Floats], strata: Strata, sampled: np.ndarray
    ) -> tuple[Floats, Floats]:
        """Two arrays whose rows' products are the covariances. Group sums are all that it takes.

        A centred u is a · (d v, 1), so a sum of products is aᵀ Σ (d v, 1)(d v, 1)ᵀ b.
        """
        groups = statistic.groups
        stratum = self.design.stratum_of(groups)
        multiplier = strata.multiplier[stratum] * sampled
        # Where base weights are equal the centre joins the slope, before anything is squared.
        equal = (groups.lightest == groups.heaviest) & (groups.lightest > 0)
        per_weight = np.divide(1.0, groups.lightest, out=np.zeros(len(groups)), where=equal)
        left, right = [], []
        for slope in slopes:
            totals = sum_by(stratum, (slope * groups.sums).sum(axis=0), len(strata.psus))
            centre = strata.centres(totals)[stratum]
            slope = np.vstack([slope[:1] - centre * per_weight, slope[1:]])
            constant = -centre * ~equal
            with_values = (groups.second * slope).sum(axis=1) + constant * groups.sums
            with_one = (slope * groups.sums).sum(axis=0) + constant * groups.rows
            left.append((np.vstack([slope, constant]) * multiplier).ravel())
            right.append(np.vstack([with_values, with_one]).ravel())
        return np.array(left), np.array(right)

    def _clusters(self, statistic: Statistic, slopes: Sequence[Floats], strata: Strata) -> Floats:
        """Centred PSU totals, scaled so that their products are the covariances."""
        design, stratum = self.design, self.design.stratum_of_psu
        rows = []
        for by_unit in self.chain.source.unit_totals(statistic.groups, slopes, design.units):
            totals = sum_by(design.psu_of_unit, by_unit, len(stratum))
            rows.append(totals - strata.centres(sum_by(stratum, totals, len(strata.psus)))[stratum])
        return np.array(rows) * np.sqrt(strata.multiplier)[stratum]
