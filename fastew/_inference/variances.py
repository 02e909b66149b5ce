"""A statistic's variances and their degrees of freedom, put together from their parts.

The parts are the stages of the design, phases of response, reference surveys and replicates.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastew._base.errors import FastewError, TooManyCells
from fastew._base.typing import Array, Floats
from fastew._design.replicate_columns import ReplicateColumns
from fastew._design.stages import Stage
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Replicate, Statistic
from fastew._influence.support import DomainSample, Support

# A domain in one PSU shows as 1 effective PSU in replicates, and one in two PSUs as up to 2.
_ONE_PSU, _ONE_PSU_CAUTIOUSLY = 1.1, 1.5


class Pairs(NamedTuple):
    """The differences `estimates[left] - estimates[right]`."""

    left: Array
    right: Array

    def sides(self, values: Array) -> tuple[Array, Array]:
        return values[self.left], values[self.right]

    def differences(self, values: Floats) -> Floats:
        return values[self.left] - values[self.right]


NO_PAIRS = Pairs(np.zeros(0, np.intp), np.zeros(0, np.intp))


class Variances(NamedTuple):
    """`of_differences` has an entry for each pair, and the others for each estimate.

    With `small_sample`, `freedom` is Satterthwaite's. Without, it is a quick bound on that.
    """

    estimates: Floats
    own: Floats
    of_differences: Floats
    freedom: Floats
    rows: Array
    ess: Floats


class _Part(NamedTuple):
    own: Floats
    of_differences: Floats
    freedom: Floats


def variances_of(
    weighted: WeightedDesign, statistic: Statistic, pairs: Pairs = NO_PAIRS
) -> Variances:
    """Those of the estimates, and of some of their differences."""
    support, count = statistic.support, len(statistic.estimates)
    assert support is not None
    rough, parts = support.of_domains(rough_freedom(weighted, support.sample)), []
    if weighted.replication:
        parts.append(_replicated(weighted, statistic, pairs, rough))
    left, right = (np.concatenate([np.arange(count), side]) for side in pairs)
    for found, origin in weighted.linearised(statistic, left, right):
        own, shared = found[:count], found[count:]
        freedom = _freedom(weighted, support, origin, rough)
        parts.append(_Part(own, np.add(*pairs.sides(own)) - 2 * shared, freedom))
    own = sum(part.own for part in parts) * weighted.lonely_scales(statistic)
    return Variances(
        statistic.estimates,
        np.maximum(own, 0.0),
        np.maximum(sum(part.of_differences for part in parts), 0.0),
        np.where(rough > 0, _combined(parts), 0.0),
        support.rows,
        support.ess,
    )


def satterthwaite(variances: Sequence[Floats], freedoms: Sequence[Floats]) -> Floats:
    """The degrees of freedom of a sum of independent variances, or NaN if all are 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.maximum(variances, 0) / np.maximum(variances, 0).sum(axis=0)
        return 1 / (shares**2 / np.maximum(freedoms, 1e-300)).sum(axis=0)


def rough_freedom(weighted: WeightedDesign, sample: DomainSample) -> Floats:
    """For each domain, at little cost: about the most that Satterthwaite's could be."""
    found, stage = np.maximum(sample.ess - 1, sample.sums.rows > 1), weighted.sampling_stage
    if stage.member is not None:
        found = np.minimum(found, weighted.most_freedom)
        is_everyone = sample.sums.rows.min() == weighted.chain.weighted_rows
        with suppress(TooManyCells):  # where PSUs are so many that there is no fear for them
            if not (is_everyone or sample.has_ample_clusters(stage)):
                found = np.minimum(found, sample.units(stage).most_freedom)
    return found


def freedom_of_domains(weighted: WeightedDesign, sample: DomainSample) -> Floats:
    """The same, even where only replicates can tell of the PSUs."""
    found, sizes = rough_freedom(weighted, sample), sample.sums.weights
    if isinstance(weighted.scheme, ReplicateColumns) and weighted.replication:
        totals = Statistic(sample.rows, sizes, lambda again: sample.totals(again.totals[0]))
        variances = weighted.replication.covariances(totals, *[np.arange(len(sizes))] * 2)
        found = np.minimum(found, _freedom_in_file(weighted, sizes, variances, sample.ess))
    return found


def design_freedom(weighted: WeightedDesign, sample: DomainSample) -> Floats:
    """R's count for each domain: its PSUs less its strata."""
    if isinstance(weighted.scheme, ReplicateColumns):
        return np.full(len(sample.ess), float(weighted.scheme.freedom))
    units = sample.units(weighted.sampling_stage)
    return (units.number - units.strata).astype(float)


def _freedom(
    weighted: WeightedDesign, support: Support, origin: Stage | float, rough: Floats
) -> Floats:
    """Of the part that comes from a stage, or from a survey with so many degrees of freedom."""
    if not isinstance(origin, Stage):
        return np.full(len(rough), origin)
    with suppress(TooManyCells):
        if weighted.small_sample:
            return np.maximum(support.freedom(origin), 1.0)
    return rough


def _combined(parts: Sequence[_Part]) -> Floats:
    """An estimate with no variance has the degrees of freedom of the first part."""
    first = parts[0].freedom
    if len(parts) == 1:
        return first
    found = satterthwaite([part.own for part in parts], [part.freedom for part in parts])
    return np.where(np.isnan(found), first, found)


def _replicated(
    weighted: WeightedDesign, statistic: Statistic, pairs: Pairs, rough: Floats
) -> _Part:
    """One pass over the replicates serves the estimates, their differences and their bases."""
    support, replication = statistic.support, weighted.replication
    assert support is not None and replication is not None
    has_design = not isinstance(weighted.scheme, ReplicateColumns)

    def extended(estimates: Floats, sizes: Floats) -> Floats:
        return np.concatenate([estimates, pairs.differences(estimates), sizes])

    def sizes_in(again: Replicate) -> Floats:
        return np.zeros(0) if has_design else support.sizes(again.totals[0])

    def recompute_batch(batch: Sequence[Replicate]) -> list[Floats | FastewError]:
        return [
            found if isinstance(found, FastewError) else extended(found, sizes_in(again))
            for found, again in zip(statistic.recomputed(batch), batch, strict=True)
        ]

    sizes = np.zeros(0) if has_design else support.sample.sums.weights
    # Replicates go by the batch form wherever there is one, so only that is extended.
    whole = replace(
        statistic, estimates=extended(statistic.estimates, sizes), recompute_batch=recompute_batch
    )
    everyone = np.arange(len(whole.estimates))
    own, of_differences, of_sizes = np.split(
        replication.covariances(whole, everyone, everyone), np.cumsum([len(rough), len(pairs.left)])
    )
    if has_design:
        freedom = _freedom(weighted, support, weighted.stages[0], rough)
    else:
        of_domains = _freedom_in_file(weighted, sizes, of_sizes, support.sample.ess)
        freedom = np.minimum(rough, support.of_domains(of_domains))
    return _Part(own, of_differences, np.minimum(freedom, replication.freedom))


def _freedom_in_file(
    weighted: WeightedDesign, sizes: Floats, variances: Floats, ess: Floats
) -> Floats:
    """A file's replicates hide their PSUs, but the size of a domain in k varies by 1 / √k."""
    # A size that does not vary, as after raking to it, says nothing against many PSUs.
    psus = sizes**2 / np.where(variances > 0, variances, 1e-200 + 1e-30 * sizes**2)
    is_clustered = 2 * psus < ess
    least = _ONE_PSU_CAUTIOUSLY if weighted.small_sample else _ONE_PSU
    return np.where(is_clustered, np.where(psus < least, 0.0, np.maximum(psus - 1, 1)), np.inf)
