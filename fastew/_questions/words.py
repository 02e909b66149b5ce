"""The order of a question's answers, and which of them form a scale. The words are English."""

import re

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._columns.categorical import CellVariable
from fastew._columns.selectors import Range

NO_OPINION = re.compile(
    r"(?i)don.?t know|\bdk\b|refus|n/a|unfamiliar|not sure|unsure|no opinion"
    r"|prefer not|not applicable|no answer"
)
_GOOD = (
    r"agree|satisf|favou?r|approv|support|likely|important|happy|confident|good|better|excellent"
    r"|positive"
)
_BAD = rf"\b(?:dis|un)(?:{_GOOD})|\bnot\b|oppos|poor|\bbad|worse|negative"
_MIDDLE = r"neither|neutral|^fair$|average|the same"
_STRONG = r"(?<!not )very|strongly|extremely|completely|totally|much|excellent|at all"
_WEAK = r"somewhat|slightly|fairly|tend to|a little|not (?:very|too)"


def _strength(label: object) -> float:
    """From -3 to 3, or NaN for an answer that is on no scale."""
    text = str(label).casefold()
    if NO_OPINION.search(text):
        return np.nan
    if re.search(_MIDDLE, text):
        return 0.0
    sign = -1 if re.search(_BAD, text) else 1 if re.search(_GOOD, text) else np.nan
    return sign * (3 if re.search(_STRONG, text) else 1 if re.search(_WEAK, text) else 2)


def scale_points(labels: Array) -> Floats | None:
    """Each answer's point from 1 up, or NaN for no opinion. None if they form no scale."""
    if labels.dtype.kind in "iuf":
        return labels.astype(float) if len(labels) > 3 else None
    strengths = np.array([_strength(label) for label in labels])
    has_opinion = np.array([not NO_OPINION.search(str(label)) for label in labels], bool)
    known = strengths[has_opinion]
    if len(known) < 4 or np.isnan(known).any() or len(set(known)) < len(known):
        return None
    return np.where(has_opinion, np.searchsorted(np.sort(known), strengths) + 1.0, np.nan)


def in_reading_order(variable: CellVariable) -> CellVariable:
    """For labels that came in no order: scales from the top, ranges upwards, and Yes first."""
    labels = variable.labels.tolist()
    points = scale_points(variable.labels) if variable.labels.dtype == object else None

    def place(at: int) -> tuple[bool, float, int]:
        span, word = Range.of(labels[at]), str(labels[at]).casefold()
        own = span.low if span else -1.0 if word == "yes" else np.inf
        is_last = bool(NO_OPINION.search(word)) or word.startswith("other")
        return is_last, own if points is None else -float(np.nan_to_num(points[at])), at

    return variable.select_levels(np.array(sorted(range(len(labels)), key=place), np.intp))
