"""The lines that `show` adds, which all follow from figures that a table already has."""

from collections.abc import Collection

import numpy as np

from fastew._base.typing import Floats
from fastew._tables.banner import Banner
from fastew._tables.figures import Figures


def with_extras(
    figures: Figures, show: Collection[str], banner: Banner, *, is_weighted: bool
) -> Figures:
    """Each extra line comes after the line that it belongs to."""
    values, parts = figures.values, []
    weighted_counts = np.nan_to_num(values["estimate"]) * values["size"]
    if "weighted_base" in show:
        parts.append(_like(figures, 0, "weighted_base", values["size"], "Weighted base"))
    for at, kind in enumerate(figures.kinds):
        parts.append(figures.take([at]))
        if kind in ("share", "net", "no_answer") and "counts" in show:
            parts.append(_like(figures, at, "count", values["count"]))
            parts += [_like(figures, at, "weighted_count", weighted_counts)] * is_weighted
        if kind in ("share", "net") and "row_shares" in show:
            parts.append(_like(figures, at, "row_share", _across(weighted_counts, banner)))
        if kind in ("mean", "nps") and "sd" in show:
            parts.append(_like(figures, at, "sd", values["sd"], "Standard deviation"))
    return Figures.joined(parts)


def _like(figures: Figures, at: int, kind: str, estimates: Floats, label: str = "") -> Figures:
    """A line with the bases of line `at`. It describes the sample, and so has no interval."""
    line, blank = figures.take([at]), np.full((len(estimates), 1), np.nan)
    values = line.values | dict.fromkeys(("se", "ci_low", "ci_high"), blank)
    values |= {"estimate": estimates[:, [at]], "letters": np.full(blank.shape, "", object)}
    return Figures([kind], [label or figures.labels[at]], values)


def _across(counts: Floats, banner: Banner) -> Floats:
    """How each line's people are shared out among the columns of each banner variable."""
    found = np.empty(counts.shape)
    for variable in banner.variables:
        totals = counts[variable.places].sum(axis=0)
        found[variable.places] = counts[variable.places] / np.where(totals == 0, np.nan, totals)
    return found
