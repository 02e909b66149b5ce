"""Differences between domain means, and their covariance."""

from itertools import combinations

import numpy as np
import pandas as pd

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Label
from fastew._columns.categorical import joint_name, level_of
from fastew._columns.labels import match, nearest
from fastew._inference.frames import result_frame
from fastew._inference.inference import Request, inferring
from fastew._inference.variances import Pairs
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.ratios import MOST_ESTIMATES, Ratios

_LARGEST_MATRIX = 2_000  # estimates, since the matrix has their square


def differences(
    weighted: WeightedDesign, means: Ratios, reference: Label, confidence: float
) -> pd.DataFrame:
    """Each domain's mean minus the reference's, or every pair of domains."""
    domains = means.domains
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

    with inferring(weighted, confidence) as inference:
        request = Request(means.name, means.is_share)
        found = inference.differences(means.statistic, request, Pairs(plus, minus))
    columns, what = means.labels(plus)
    references = [levels[domain] for domain in means.domain[minus]]
    return result_frame(columns, reference=references, **what, **found.columns)


def covariance(weighted: WeightedDesign, means: Ratios) -> pd.DataFrame:
    """The covariance matrix of the means, with their labels."""
    count = len(means.domain)
    if count > _LARGEST_MATRIX:
        raise InputError(
            f"{count:,} estimates are over the limit of {_LARGEST_MATRIX:,} for a matrix. "
            "Use fewer domains, or difference() for the pairs that you need."
        )
    columns, what = means.labels(np.arange(count))
    if means.levels or not columns:
        columns[means.name] = what["level" if means.levels else "variable"]
    index = pd.DataFrame(columns).set_index(list(columns)).index
    return pd.DataFrame(weighted.covariance_matrix(means.statistic), index, index)
