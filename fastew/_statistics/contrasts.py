"""Differences between the estimates of domains."""

from itertools import combinations

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Label
from fastew._columns.categorical import joint_name, level_of
from fastew._columns.labels import match, nearest
from fastew._inference.estimates import Estimates
from fastew._inference.parts import Pairs
from fastew._inference.weighted_cells import Domains
from fastew._statistics.ratios import MOST_ESTIMATES


def differences(estimates: Estimates, domains: Domains, reference: Label) -> Estimates:
    """Each domain's estimates minus the reference's, or those of every pair of domains.

    The `estimates` come domain by domain, with as many in each.
    """
    if domains.count < 2:
        raise InputError("A difference needs two domains or more. Name their column with by=.")
    width = len(estimates.statistic.estimates) // domains.count
    levels = [level_of(domains.labels, domain) for domain in range(domains.count)]
    if reference is None:
        if domains.count**2 * width > 2 * MOST_ESTIMATES:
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
        (side[:, np.newaxis] * width + np.arange(width)).ravel() for side in np.array(pairs).T
    )
    return estimates.differences(Pairs(plus, minus), [levels[at] for at in minus // width])
