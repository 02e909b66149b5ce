"""Smooth functions of a statistic's estimates, whose covariances follow by the chain rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._design.stages import Stage
from fastew._influence.domain_sample import DomainSample, Units
from fastew._influence.statistic import Statistic, mapped
from fastew._influence.support import Support
from fastew._kernels.model_matrix import ModelMatrix


def function_of(
    inner: Statistic, function: Callable[[Floats], Floats], slopes: ModelMatrix
) -> Statistic:
    """The statistic `function(inner.estimates)`.

    Args:
        inner: What it is a function of.
        function: Gives the new estimates, in the full sample or in a replicate.
        slopes: Its slopes, as new estimates × inner ones. The first term of each names the inner
            estimate whose base it shares.
    """
    assert inner.support

    return Statistic(
        inner.rows,
        function(inner.estimates),
        lambda again: function(inner.recompute(again)),
        support=_FunctionSupport(inner.support, slopes),
        recompute_batch=lambda batch: mapped(function, inner.recomputed(batch)),
        inner=(inner, slopes),
    )


def through(
    slopes: ModelMatrix, left: Array, right: Array, of_inner: Callable[[Array, Array], Floats]
) -> Floats:
    """The covariances of some pairs of functions, given a way to find those of their arguments."""
    columns = slopes.columns.astype(np.int64)
    first = columns[:, np.newaxis, left]
    second = columns[:, right]
    products = slopes.nonzeros[:, np.newaxis, left] * slopes.nonzeros[:, right]
    is_used = (np.maximum(first, second) < slopes.width) & (products != 0) & ~np.isnan(products)
    keys = np.maximum(first, second) * slopes.width + np.minimum(first, second)
    keys, position = np.unique(keys[is_used], return_inverse=True)
    terms = np.zeros(products.shape)
    if keys.size:
        terms[is_used] = products[is_used] * of_inner(*np.divmod(keys, slopes.width))[position]
    found = terms.sum(axis=(0, 1))
    # What cancels but for rounding, such as the sum of all shares, does not vary at all.
    return np.where(np.abs(found) < 1e-13 * np.abs(terms).sum(axis=(0, 1)), 0.0, found)


@dataclass(frozen=True, eq=False)
class _FunctionSupport(Support):
    """A function is no better supported than the weakest of its arguments."""

    inner: Support
    slopes: ModelMatrix

    @property
    def samples(self) -> Sequence[DomainSample]:
        return self.inner.samples

    @property
    def may_be_skewed(self) -> bool:
        return self.inner.may_be_skewed

    def _least(self, by_estimate: Array) -> Array:
        return np.append(by_estimate, np.inf)[self.slopes.columns].min(axis=0)

    def of_domains(self, by_domain: Array) -> Array:
        return self._least(self.inner.of_domains(by_domain))

    def of_base(self, by_domain: Array) -> Array:
        return self.inner.of_base(by_domain)[self.slopes.columns[0]]

    def units(self, stage: Stage) -> Units:
        return self.inner.units(stage).take(self.slopes.columns[0])

    def freedom(self, stage: Stage) -> Floats:
        return self._least(self.inner.freedom(stage))

    def sizes(self, by_slot: Floats) -> Floats:
        return self.inner.sizes(by_slot)

    def skewness(self, stage: Stage) -> Floats:
        """That of its most skewed argument, turned round if the function falls with that."""
        own = np.append(self.inner.skewness(stage), 0.0)[self.slopes.columns]
        own *= np.sign(np.nan_to_num(self.slopes.nonzeros))
        return np.take_along_axis(own, np.abs(own).argmax(axis=0)[np.newaxis], 0)[0]
