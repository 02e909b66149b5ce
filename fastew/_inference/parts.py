"""The independent parts of a variance. Each offers covariances and degrees of freedom.

They are the stages of the design, the phases of response, replicates and reference surveys.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastew._base.errors import FastewError, TooManyCells
from fastew._base.typing import Array, Floats
from fastew._design.replicate_columns import ReplicateColumns
from fastew._design.stages import Stage
from fastew._inference.freedom import freedom_in_file
from fastew._inference.reference import ReferenceVariance
from fastew._inference.replication import Replication
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.functions import through
from fastew._influence.leverage import inflation
from fastew._influence.linearisation import Linearisation
from fastew._influence.rows import Rows
from fastew._influence.statistic import Replicate, Statistic
from fastew._influence.support import Support
from fastew._kernels.arrays import stable_product
from fastew._kernels.tiles import tiled


class Pairs(NamedTuple):
    """The differences `estimates[left] - estimates[right]`."""

    left: Array
    right: Array

    def sides(self, values: Array) -> tuple[Array, Array]:
        return values[self.left], values[self.right]

    def differences(self, values: Floats) -> Floats:
        return values[self.left] - values[self.right]


NO_PAIRS = Pairs(np.zeros(0, np.intp), np.zeros(0, np.intp))


class Spread(NamedTuple):
    """What one part adds to the variance of each estimate, and of each pair's difference."""

    own: Floats
    of_differences: Floats
    freedom: Floats  # of each estimate


class Part(ABC):
    """One source of error."""

    @abstractmethod
    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        """Of estimate `left[i]` with estimate `right[i]`, or NaN if either is missing."""

    @abstractmethod
    def freedom(self, statistic: Statistic, rough: Floats) -> Floats:
        """Each estimate's degrees of freedom. `rough` is a quick bound on those of its domain."""

    def spread(self, statistic: Statistic, pairs: Pairs, rough: Floats) -> Spread:
        count = len(statistic.estimates)
        left, right = (np.concatenate([np.arange(count), side]) for side in pairs)
        own, shared = np.split(self.covariances(statistic, left, right), [count])
        of_differences = np.add(*pairs.sides(own)) - 2 * shared
        return Spread(own, of_differences, self.freedom(statistic, rough))


def parts_of(weighted: WeightedDesign) -> list[Part]:
    """Those of a survey's design and weighting."""
    replicated = [_Replicated(weighted, weighted.replication)] if weighted.replication else []
    return [*replicated, *linearised_parts(weighted)]


def linearised_parts(weighted: WeightedDesign) -> list[Part]:
    """Those that no replicates cover."""
    sampled = (_Sampled(weighted, each) for each in weighted.linearisations)
    return [*sampled, *map(_Referred, weighted.references)]


@dataclass(frozen=True, eq=False)
class KnownPart(Part):
    """Variances that were worked out elsewhere, for estimates that are not compared."""

    variances: Floats
    degrees: Floats | float

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        assert np.array_equal(left, right)
        return self.variances[left]

    def freedom(self, statistic: Statistic, rough: Floats) -> Floats:
        return self.degrees * np.ones(len(rough))


class _Linearised(Part):
    """A part that is found from the estimates' influences."""

    @abstractmethod
    def _of_gradient(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        """As `covariances`, for some rows of the statistic's gradient."""

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        if statistic.inner is None:
            return self._of_own(statistic, left, right)
        inner, slopes = statistic.inner
        found = through(slopes, left, right, partial(self.covariances, inner))
        return found + 0 * statistic.estimates[left] + 0 * statistic.estimates[right]

    def _of_own(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        """Those of a statistic that has influences of its own."""
        is_known = np.isfinite(statistic.estimates)
        known = np.flatnonzero(is_known[left] & is_known[right])
        found = np.full(len(left), np.nan)
        if not known.size:
            return found
        if (transform := statistic.transform) is None:
            found[known] = self._of_gradient(statistic, left[known], right[known])
        else:
            lower = self._of_gradient(statistic, *np.tril_indices(len(transform)))
            matrix = stable_product(transform, symmetric(lower, len(transform)))
            found[known] = stable_product(matrix, transform.T)[left[known], right[known]]
        return found


@dataclass(frozen=True, eq=False)
class _Sampled(_Linearised):
    """A stage of the design, or a phase of response."""

    weighted: WeightedDesign
    linearisation: Linearisation

    def _rows(self, statistic: Statistic) -> Rows:
        weighted = self.weighted
        rows = weighted.inflated(statistic.rows)
        return rows.with_units(weighted.design) if weighted.counts_response else rows

    def _of_gradient(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        weighted = self.weighted
        return self.linearisation.covariances(
            statistic, left, right, lambda: weighted.inflated(weighted.plain_rows)
        )

    def _of_own(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        rows = self._rows(statistic)
        found = super()._of_own(replace(statistic, rows=rows), left, right)
        scales = _lonely_scales(self.weighted, statistic) * self._hidden(statistic.support, rows)
        return found * np.sqrt(scales[left] * scales[right])

    def _hidden(self, support: Support | None, rows: Rows) -> Floats | float:
        """What makes up for the variance that an estimate's own fit or lone respondents hide."""
        stage = self.linearisation.stage
        if not (self.weighted.small_sample and support) or stage.response is not None:
            return 1.0
        with suppress(TooManyCells):
            units = support.units(stage)
            found = inflation(np.where(units.number > 1, units.leverage, 0.0), stage)
            if not rows.leverage:
                return found
            made_up = support.mean_over_rows(rows, tiled(rows.leverage.inflation) ** 2)
            return np.maximum(found / np.maximum(made_up, 1.0), 1.0) / _shown(support, rows)
        return 1.0

    def freedom(self, statistic: Statistic, rough: Floats) -> Floats:
        stage = self.linearisation.stage
        found = _freedom_at(self.weighted, stage, statistic, rough)
        rows = self._rows(statistic)
        if not rows.leverage or rows.leverage.absorbed is None or stage.response is not None:
            return found
        # Each thin level uses up a degree of freedom, and its lone respondents give none.
        assert statistic.support
        mean = partial(statistic.support.mean_over_rows, rows)
        absorbed = rows.leverage.absorbed
        shown = _shown(statistic.support, rows)
        left = (found + 1) * mean(1.0 * (absorbed < 1), 1) ** 2 * mean(1 - absorbed) / shown**2
        return np.minimum(found, np.where(left > 0, np.maximum(left, 1.0), 0.0))


def _shown(support: Support, rows: Rows) -> Floats | float:
    """The share of each variance that is not from lone respondents, and so stands in for theirs."""
    if not rows.leverage or rows.leverage.absorbed is None:
        return 1.0
    found = support.mean_over_rows(rows, 1.0 * (rows.leverage.absorbed < 1))
    return np.where(found > 0, found, 1.0)


@dataclass(frozen=True, eq=False)
class _Referred(_Linearised):
    """The error in a reference survey's totals."""

    reference: ReferenceVariance

    def _of_gradient(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        return self.reference.covariances(statistic, left, right)

    def freedom(self, statistic: Statistic, rough: Floats) -> Floats:
        return np.full(len(rough), self.reference.freedom)


@dataclass(frozen=True, eq=False)
class _Replicated(Part):
    """What replicates cover: the first stage of the design, or all of it if they are a file's."""

    weighted: WeightedDesign
    replication: Replication

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        scales = _lonely_scales(self.weighted, statistic)
        found = self.replication.covariances(statistic, left, right)
        return found * np.sqrt(scales[left] * scales[right])

    def freedom(self, statistic: Statistic, rough: Floats) -> Floats:
        if not isinstance(self.weighted.scheme, ReplicateColumns):
            rough = _freedom_at(self.weighted, self.weighted.stages[0], statistic, rough)
        return np.minimum(rough, self.replication.freedom)

    def spread(self, statistic: Statistic, pairs: Pairs, rough: Floats) -> Spread:
        """One pass over the replicates serves the estimates, their differences and their bases."""
        support = statistic.support
        assert support
        are_in_file = isinstance(self.weighted.scheme, ReplicateColumns)
        sizes = support.by_domain(lambda each: each.sums.weights) if are_in_file else np.zeros(0)

        def extended(estimates: Floats, again: Replicate | None) -> Floats:
            own = support.sizes(again.totals[0]) if again and are_in_file else sizes
            return np.concatenate([estimates, pairs.differences(estimates), own])

        def recompute_batch(batch: Sequence[Replicate]) -> list[Floats | FastewError]:
            return [
                found if isinstance(found, FastewError) else extended(found, again)
                for found, again in zip(statistic.recomputed(batch), batch, strict=True)
            ]

        # Replicates go by the batch form wherever there is one, so only that is extended.
        figures = extended(statistic.estimates, None)
        whole = replace(statistic, estimates=figures, recompute_batch=recompute_batch)
        everyone = np.arange(len(figures))
        found = self.replication.covariances(whole, everyone, everyone)
        own, of_differences, of_sizes = np.split(found, np.cumsum([len(rough), len(pairs.left)]))
        freedom = self.freedom(statistic, rough)
        if are_in_file:
            ess = support.by_domain(lambda each: each.ess)
            of_domains = freedom_in_file(self.weighted, sizes, of_sizes, ess)
            freedom = np.minimum(freedom, support.of_domains(of_domains))
        scales = _lonely_scales(self.weighted, statistic)
        return _scaled(Spread(own, of_differences, freedom), pairs, scales)


def _scaled(spread: Spread, pairs: Pairs, scales: Floats) -> Spread:
    """The spread after each estimate's variance is multiplied by its scale."""
    both = np.sqrt(np.multiply(*pairs.sides(scales)))
    sides = zip(pairs.sides(spread.own), pairs.sides(scales), strict=True)
    rest = sum(own * (scale - both) for own, scale in sides)
    return Spread(spread.own * scales, spread.of_differences * both + rest, spread.freedom)


def _freedom_at(
    weighted: WeightedDesign, stage: Stage, statistic: Statistic, rough: Floats
) -> Floats:
    """Satterthwaite's degrees of freedom at one stage, or without `small_sample` the rough ones."""
    assert statistic.support
    with suppress(TooManyCells):
        if weighted.small_sample:
            return np.maximum(statistic.support.freedom(stage), 1.0)
    return rough


def _lonely_scales(weighted: WeightedDesign, statistic: Statistic) -> Floats:
    """Under "average", only a domain's own strata stand in for its own lonely ones, as in R.

    After a step, every stratum has a part in every domain.
    """
    support = statistic.support
    stage, *later = weighted.stages
    if weighted.design.lonely != "average" or weighted.chain.steps or later or not support:
        return np.ones(len(statistic.estimates))
    with_company = support.by_domain(lambda each: each.strata(stage, ~stage.is_lonely))
    own = support.by_domain(lambda each: each.strata(stage))
    own /= np.where(with_company > 0, with_company, np.nan)
    overall = (stage.counts > 0).sum() / ((stage.counts > 0) & ~stage.is_lonely).sum()
    return support.of_base(own / overall)


def symmetric(lower: Floats, size: int) -> Floats:
    """The matrix with this lower triangle, row by row."""
    matrix = np.zeros((size, size))
    left, right = np.tril_indices(size)
    matrix[left, right] = matrix[right, left] = lower
    return matrix
