"""A statistic's variances and their degrees of freedom, put together from their parts."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from fastew._base.errors import TooManyCells
from fastew._base.typing import Array, Floats
from fastew._inference.freedom import barnard_rubin, rough_freedom, satterthwaite
from fastew._inference.parts import NO_PAIRS, Pairs, Part, Spread, parts_of
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Statistic
from fastew._influence.support import Support


class Imputed(NamedTuple):
    """The share of each variance, and of each difference's, that lies between so many copies."""

    copies: int
    own: Floats
    of_differences: Floats


class Variances(NamedTuple):
    """All that intervals are made from. Each array but one has an entry for each estimate.

    Attributes:
        estimates: Their values.
        own: Their variances.
        of_differences: The variance of each pair's difference.
        freedom: Satterthwaite's degrees of freedom, or without `small_sample` a quick bound on
            them. They are 0 where there can be no interval.
        rows: The records in the estimate's base.
        ess: Their effective number.
        sizes: Their total weight.
        skewness: That of the estimate. It is 0 unless `small_sample` has reason to look for it.
        imputed: What imputation has added, if they are pooled. `freedom` leaves that out.
    """

    estimates: Floats
    own: Floats
    of_differences: Floats
    freedom: Floats
    rows: Array
    ess: Floats
    sizes: Floats
    skewness: Floats
    imputed: Imputed | None = None

    def pooled_freedom(self, complete: Floats, *, of_pairs: bool = False) -> Floats:
        """From the degrees of freedom of one copy to those of the pooled variances."""
        if self.imputed is None:
            return complete
        copies, own, of_differences = self.imputed
        return barnard_rubin(complete, copies, of_differences if of_pairs else own)


def variances_of(
    weighted: WeightedDesign,
    statistic: Statistic,
    pairs: Pairs = NO_PAIRS,
    parts: Sequence[Part] | None = None,
) -> Variances:
    """Those of the estimates and of some differences, by default from the survey's own parts."""
    support = statistic.support
    assert support is not None
    rough = support.of_domains(support.by_domain(partial(rough_freedom, weighted)))
    spreads = [part.spread(statistic, pairs, rough) for part in parts or parts_of(weighted)]
    return Variances(
        statistic.estimates,
        np.maximum(sum(each.own for each in spreads), 0.0),
        np.maximum(sum(each.of_differences for each in spreads), 0.0),
        np.where(rough > 0, _combined(spreads), 0.0),
        support.rows,
        support.ess,
        support.weights,
        _skewness(weighted, support),
    )


def covariances_of(
    weighted: WeightedDesign, statistic: Statistic, left: Array, right: Array
) -> Floats:
    """Of estimate `left[i]` with estimate `right[i]`, or NaN if either is missing."""
    return np.sum([part.covariances(statistic, left, right) for part in parts_of(weighted)], axis=0)


def _skewness(weighted: WeightedDesign, support: Support) -> Floats:
    with suppress(TooManyCells):
        if weighted.small_sample:
            return support.skewness(weighted.sampling_stage)
    return np.zeros(len(support.ess))


def _combined(spreads: Sequence[Spread]) -> Floats:
    """An estimate with no variance has the degrees of freedom of the first part."""
    first = spreads[0].freedom
    if len(spreads) == 1:
        return first
    found = satterthwaite([each.own for each in spreads], [each.freedom for each in spreads])
    return np.where(np.isnan(found), first, found)
