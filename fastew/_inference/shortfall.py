"""Which default intervals are too narrow, and by how much."""

import numpy as np

from fastew._base.errors import quoted
from fastew._base.typing import Array
from fastew._inference.cautions import Shortfall
from fastew._inference.readings import Findings
from fastew._inference.results import Labels
from fastew._kernels.partition import sum_by

_TOO_NARROW = 1.1  # what `small_sample` must widen an interval by, for a warning
_TOO_NARROW_IN_A_BOOK = 1.15  # whose shares have Wilson's interval, and so cover 91% even then
_MOST_NAMED = 3


def shortfall(
    plain: Findings,
    wider: Findings,
    name: str | Array,
    labels: Labels,
    columns: Array | None,
    least_base: float | None,
) -> Shortfall | None:
    """None if no interval is short by much.

    Args:
        plain: The default intervals.
        wider: Those of `small_sample`.
        name: What the estimates are called, or each of them.
        labels: Where each of them belongs.
        columns: In a book, each estimate's column and base. Those that share one are judged
            together, since some figure among hundreds always falls short.
        least_base: In a book, the effective base below which a column is flagged already.
    """
    before = plain.high - plain.low
    after = wider.high - wider.low
    # Leave out what has no width but for rounding, and what has no interval either way.
    is_judged = (after > 1e-7 * np.abs(plain.high)) & np.isfinite(before)
    is_lost = (plain.freedom > 0) & (wider.freedom == 0) & np.isfinite(before)
    is_large = plain.ess >= (least_base or 0)
    kept = np.where(is_judged & is_large, before / np.where(is_judged, after, 1.0), 1.0)
    if columns is not None:
        count = int(columns.max()) + 1
        judged = np.maximum(sum_by(columns, is_judged, count), 1)
        kept = 1 - (sum_by(columns, 1 - kept, count) / judged)[columns]
    kept[is_lost & is_large] = 0.0
    limit = _TOO_NARROW if least_base is None else _TOO_NARROW_IN_A_BOOK
    short = np.flatnonzero(kept * limit < 1)
    if not short.size:
        return None
    short = short[np.argsort(kept[short].round(6), kind="stable")]
    names = dict.fromkeys(np.broadcast_to(np.asarray(name, object), len(kept))[short].tolist())
    named = list(names) if least_base is None else []
    return Shortfall(float(kept.min()), named, _where(labels, short, len(kept)))


def _where(labels: Labels, short: Array, count: int) -> str:
    """Name the worst few places. Only some are looked up, since they may be very many."""
    places = list(dict.fromkeys(map(labels.place, short[:1000].tolist())))
    if count == 1 or places == [None]:
        return ""
    return f" in {quoted(places[:_MOST_NAMED])}" + (" and others" if places[_MOST_NAMED:] else "")
