"""Differences between domain means, and their covariance."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Floats, Label
from fastew._columns.categorical import joint_name, level_of
from fastew._columns.labels import match, nearest
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.intervals import wald_ends
from fastew._statistics.means import warn_of_bias
from fastew._statistics.ratios import MOST_ESTIMATES, Ratios
from fastew._statistics.results import result_frame
from fastew._statistics.uncertainty import IntervalRule, uncertainty
from fastew._variance.freedom import freedom_of, rough_freedom, welch_freedom
from fastew._variance.statistic import Replicate, Statistic
from fastew._variance.weighted_design import WeightedDesign

_LARGEST_MATRIX = 2_000


def differences(
    weighted: WeightedDesign, means: Ratios, reference: Label, confidence: float
) -> pd.DataFrame:
    """Each domain's mean minus the reference's, or every pair of domains."""
    domains, by_domain = means.domains, means.statistic
    if domains.count < 2:
        raise InputError("A difference needs two domains or more. Name their column with by=.")
    levels = [level_of(domains.labels, domain) for domain in range(domains.count)]
    if reference is None:
        if domains.count**2 * means.width > 2 * MOST_ESTIMATES:
            raise InputError(f"{domains.count:,} domains have too many pairs. Choose a reference.")
        pairs = list(combinations(range(domains.count), 2))
    elif (base := match([reference], levels, "the reference")[0]) >= 0:
        pairs = [(base, other) for other in range(domains.count) if other != base]
    else:
        raise InputError(
            f"The reference {reference!r} is not a level of {joint_name(domains.labels)!r}"
            f"{nearest(reference, levels)}. Choose one of {quoted(levels)}."
        )
    minus, plus = (
        (side[:, np.newaxis] * means.width + np.arange(means.width)).ravel()
        for side in np.array(pairs).T
    )

    def recompute(again: Replicate) -> Floats:
        estimates = by_domain.recompute(again)
        return estimates[plus] - estimates[minus]

    estimate = by_domain.estimates[plus] - by_domain.estimates[minus]
    first, second = means.scores.gradient.take(plus), means.scores.gradient.take(minus)
    gradient = ModelMatrix(
        np.vstack([first.columns, second.columns]),
        first.width,
        np.vstack([first.nonzeros, -second.nonzeros]),
    )
    contrast = Statistic(
        by_domain.rows,
        estimate,
        recompute,
        replace(means.scores, gradient=gradient),
        hat=by_domain.hat,
    )
    spread = 1 / np.maximum(means.cells.sizes(domains)[1], 1)[means.domain]

    def welch(freedom: Floats) -> Floats:
        sides = (spread[plus], spread[minus]), (freedom[plus], freedom[minus])
        return welch_freedom(*sides, weighted.most_freedom)

    assert by_domain.membership is not None
    rule = IntervalRule(
        lambda se, freedom, _: wald_ends(estimate, se, confidence, freedom),
        lambda design: welch(freedom_of(design, by_domain)) if design.small_sample else None,
        welch(rough_freedom(weighted, by_domain.membership)),
    )
    found = uncertainty(weighted, contrast, means.name, rule)
    if weighted.chain.last.bias:
        warn_of_bias(means, weighted.standard_errors(by_domain))
    rows, ess = (
        sizes[means.domain[plus]] + sizes[means.domain[minus]]
        for sizes in means.cells.sizes(domains)
    )
    columns, what = means.labels(plus)
    return result_frame(
        columns,
        reference=[levels[domain] for domain in means.domain[minus]],
        **what,
        estimate=estimate,
        **found.columns,
        n=rows,
        ess=ess,
    )


def covariance(weighted: WeightedDesign, means: Ratios) -> pd.DataFrame:
    """The covariance matrix of the means, with their labels."""
    count = len(means.domain)
    if count > _LARGEST_MATRIX:
        raise InputError(
            f"{count:,} estimates are over the limit of {_LARGEST_MATRIX:,} for a matrix."
        )
    columns, what = means.labels(np.arange(count))
    if means.levels or not columns:
        columns[means.name] = what["level" if means.levels else "variable"]
    index = pd.DataFrame(columns).set_index(list(columns)).index
    return pd.DataFrame(weighted.covariance_matrix(means.statistic), index, index)
