"""The skewness of each domain's estimate, from the third moments of its records or PSUs."""

from collections.abc import Sequence

import numpy as np

from fastew._base.typing import Floats
from fastew._design.stages import Stage
from fastew._influence.domain_sample import DomainSample
from fastew._kernels.partition import sum_by
from fastew._kernels.sparse import SparseSums
from fastew._kernels.tiles import dot


def skewness(sample: DomainSample, stage: Stage, residuals: Floats) -> Floats:
    """That of the records, or of the PSUs where it is larger. Two PSUs a stratum would show none.

    Args:
        sample: The domains.
        stage: The stage of the design that has most of the variance.
        residuals: The coefficients of the domains' scores, as values × slots.
    """
    rows = sample.by_unit
    form = rows.form(residuals)
    form = form / (dot(rows.products(form, form), 1.0) ** 0.5 or 1.0)  # lest cubes overflow
    totals = rows.totals(form)
    powers = rows.weight_sums.rows, totals, rows.products(form, form), rows.cubes(form)
    found = _within_strata(
        [sample.sums_by(stage.stratum_of_unit, x) for x in powers], stage, sample
    )
    if stage.member is None:
        return found
    psus = sample.sums_by(stage.member, totals)
    of_psus = _within_strata([sample.merged(psus, stage, x) for x in range(4)], stage, sample)
    return np.where(np.abs(of_psus) > np.abs(found), of_psus, found)


def _within_strata(sums: Sequence[SparseSums], stage: Stage, sample: DomainSample) -> Floats:
    """`sums` has the units' scores to the powers 0 to 3, added up by domain and stratum."""
    domain = sums[0].rows
    stratum = sums[0].columns
    units, first, second, third = (each.at(domain, stratum) for each in sums)
    mean = first / units
    squares = second - first * mean
    cubes = third - 3 * mean * second + 2 * first * mean**2
    # Units that all agree leave only rounding, and a stratum that is taken whole has no error.
    correction = stage.correction[stratum] * (squares > 1e-6 * second)
    variances = sum_by(domain, correction * squares, len(sample.ess))
    moments = sum_by(domain, correction**1.5 * cubes, len(sample.ess))
    return moments / np.where(variances > 0, variances, np.inf) ** 1.5
