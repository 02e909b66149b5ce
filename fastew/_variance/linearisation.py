"""The design variance of Σu, where u is each record's influence on an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells, sum_by
from fastew._kernels import variance
from fastew._kernels.jit import stable_dot
from fastew._steps.chain import Chain
from fastew._variance.sample_design import SampleDesign, Strata
from fastew._variance.statistic import Statistic

Product = Callable[[int, int], float]  # the covariance of two estimates
_SLOPES_AT_ONCE = 1 << 23
_ESTIMATES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Variances from the derivative of the chain."""

    chain: Chain
    design: SampleDesign

    def covariance(self, statistic: Statistic, *, full: bool = False) -> Floats:
        """The variances of the estimates, or their whole covariance matrix."""
        fine_cells, count = statistic.fine_cells, len(statistic.estimates)
        sampled = self.chain.sampled(fine_cells)
        strata = self.design.strata_for(fine_cells, sampled)
        known = np.flatnonzero(np.isfinite(statistic.estimates))
        at_once = min(max(_SLOPES_AT_ONCE // fine_cells.sums.size, 1), _ESTIMATES_AT_ONCE)
        result = np.full((count, count) if full else count, np.nan)
        for batch in [known] if full else np.split(known, range(at_once, len(known), at_once)):
            if not batch.size:
                continue
            slopes = [statistic.influence_coefficients(which) for which in batch]
            if self.design.cluster is None:
                product = self._records(fine_cells, slopes, strata, sampled)
            else:
                product = self._clusters(fine_cells, slopes, strata)
            for p, which in enumerate(batch):
                if full:
                    result[which, batch[: p + 1]] = [product(p, q) for q in range(p + 1)]
                    result[batch[: p + 1], which] = result[which, batch[: p + 1]]
                else:
                    result[which] = max(product(p, p), 0.0)
        return result

    def _records(
        self, fine_cells: Cells, slopes: Sequence[Floats], strata: Strata, sampled: Mask
    ) -> Product:
        """For independent records, the cells' sums are all that it takes."""
        stratum = self.design.stratum_of(fine_cells)
        centres = [
            strata.centres(variance.stratum_totals(s, fine_cells.sums, stratum, len(strata.psus)))
            for s in slopes
        ]
        equal = fine_cells.min_base_weight * (
            fine_cells.min_base_weight == fine_cells.max_base_weight
        )
        known = (
            fine_cells.sums,
            fine_cells.squared_weight_moments,
            fine_cells.rows * sampled,
            equal,
            stratum,
            strata.multiplier,
        )
        return lambda p, q: variance.centred_products(
            slopes[p], centres[p], slopes[q], centres[q], *known
        )

    def _clusters(self, fine_cells: Cells, slopes: Sequence[Floats], strata: Strata) -> Product:
        design, stratum = self.design, self.design.stratum_of_psu
        centred, multiplier = [], strata.multiplier[stratum]
        for by_unit in self.chain.source.unit_totals(fine_cells, slopes, design.units):
            totals = sum_by(design.psu_of_unit, by_unit, len(stratum))
            centred.append(
                totals - strata.centres(sum_by(stratum, totals, len(strata.psus)))[stratum]
            )
        return lambda p, q: stable_dot(multiplier * centred[p], centred[q])
