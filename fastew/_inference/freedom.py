"""Degrees of freedom: of a domain, by its records and PSUs, and of a sum of variances."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fastew._base.errors import TooManyCells
from fastew._base.typing import Array, Floats
from fastew._design.replicate_columns import ReplicateColumns
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.domain_sample import DomainSample
from fastew._influence.statistic import Statistic

# A domain in one PSU shows as 1 effective PSU in replicates, and one in two PSUs as up to 2.
_ONE_PSU = 1.1
_ONE_PSU_CAUTIOUSLY = 1.5


def satterthwaite(variances: Sequence[Floats], freedoms: Sequence[Floats]) -> Floats:
    """The degrees of freedom of a sum of independent variances, or NaN if all are 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.maximum(variances, 0) / np.maximum(variances, 0).sum(axis=0)
        return 1 / (shares**2 / np.maximum(freedoms, 1e-300)).sum(axis=0)


def barnard_rubin(
    complete: Floats, copies: int, share: Floats, scale: Floats | float = 1.0
) -> Floats:
    """The degrees of freedom of a pooled variance. Where the copies agree, they stay as they were.

    Args:
        complete: Those of one copy, which are infinite for the normal interval.
        copies: Their number.
        share: The part of each variance that lies between them.
        scale: What multiplies Rubin's own count, in a test of several parameters.
    """
    with np.errstate(all="ignore"):
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        # The formula would leave none to an estimate that has no error within a copy.
        observed = np.where(share < 1 - 1e-9, observed, np.inf)
        found = 1 / (share**2 / (scale * (copies - 1)) + 1 / observed)
    return np.where((share > 0) & (complete > 0), found, complete)


def rough_freedom(weighted: WeightedDesign, sample: DomainSample) -> Floats:
    """For each domain, at little cost: about the most that Satterthwaite's could be."""
    found = np.maximum(sample.ess - 1, sample.sums.rows > 1)
    stage = weighted.sampling_stage
    if stage.member is not None:
        found = np.minimum(found, weighted.most_freedom)
        is_everyone = sample.sums.rows.min() == weighted.chain.weighted_rows
        with suppress(TooManyCells):  # where PSUs are so many that there is no fear for them
            if not (is_everyone or sample.has_ample_clusters(stage)):
                found = np.minimum(found, sample.units(stage).most_freedom)
    return found


def freedom_of_domains(weighted: WeightedDesign, sample: DomainSample) -> Floats:
    """The same, even where only replicates can tell of the PSUs."""
    found = rough_freedom(weighted, sample)
    if isinstance(weighted.scheme, ReplicateColumns) and weighted.replication:
        sizes = sample.sums.weights
        totals = Statistic(sample.rows, sizes, lambda again: sample.totals(again.totals[0]))
        variances = weighted.replication.covariances(totals, *[np.arange(len(sizes))] * 2)
        found = np.minimum(found, freedom_in_file(weighted, sizes, variances, sample.ess))
    return found


def design_freedom(weighted: WeightedDesign, sample: DomainSample) -> Floats:
    """R's count for each domain: its PSUs less its strata."""
    if isinstance(weighted.scheme, ReplicateColumns):
        return np.full(len(sample.ess), float(weighted.scheme.freedom))
    units = sample.units(weighted.sampling_stage)
    return (units.number - units.strata).astype(float)


def freedom_in_file(
    weighted: WeightedDesign, sizes: Floats, variances: Floats, ess: Floats
) -> Floats:
    """Each domain's degrees of freedom under a file's replicates.

    Those hide their PSUs, but the weight of a domain that lies in k of them varies by 1 / √k.

    Args:
        weighted: The survey.
        sizes: Each domain's weight.
        variances: The variance of that over the replicates.
        ess: Its effective number of records.
    """
    # A size that does not vary, as after raking to it, says nothing against many PSUs.
    psus = sizes**2 / np.where(variances > 0, variances, 1e-200 + 1e-30 * sizes**2)
    is_clustered = 2 * psus < ess
    least = _ONE_PSU_CAUTIOUSLY if weighted.small_sample else _ONE_PSU
    return np.where(is_clustered, np.where(psus < least, 0.0, np.maximum(psus - 1, 1)), np.inf)


def weakest_of(weighted: WeightedDesign, sample: DomainSample, choices: Array) -> Array:
    """For each estimate, its domain of the sample with the fewest PSUs, or else records.

    `choices` has a column for each estimate. Domains with no records are passed over.
    """
    if len(choices) == 1:
        return choices[0]
    freedom = np.where(sample.sums.rows > 0, rough_freedom(weighted, sample), np.inf)
    order = np.lexsort((sample.ess[choices], freedom[choices]), axis=0)
    return np.take_along_axis(choices, order[:1], 0)[0]
