"""The rules by which figures differ, and by which a job is too slow or too large."""

import math
from dataclasses import dataclass

import numpy as np

LARGEST_GAP = 1e-6
SLOWER = 1.25  # times the other side's time, which is beyond the noise in the best of several
DEAREST = 10  # times the plain job
STEEPEST = 1.5  # times the growth of the input, since a larger job also falls out of the cache
NOISE = 0.005  # seconds


def gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference, relative to the largest figure of its column.

    Each column has its own scale, so that estimates cannot hide a change in standard errors.
    """
    if ours.shape != theirs.shape:
        return math.inf
    finite = np.isfinite(ours) & np.isfinite(theirs)
    if not np.array_equal(ours[~finite], theirs[~finite], equal_nan=True):
        return math.inf
    ours = np.where(finite, ours, 0.0)
    theirs = np.where(finite, theirs, 0.0)
    scales = np.maximum(np.abs(ours), np.abs(theirs)).max(axis=0, initial=0)
    return float((np.abs(ours - theirs) / np.where(scales > 0, scales, 1)).max(initial=0))


def is_slower(ours: float, theirs: float) -> bool:
    return ours > SLOWER * theirs + NOISE


@dataclass(frozen=True)
class Cost:
    """What a job took at one size, for each replicate if it has any."""

    records: int
    seconds: float
    peak: int | None = None
    was_stopped: bool = False  # so that it would have taken longer


def flags(costs: list[Cost], plain: list[Cost]) -> list[str]:
    """What is wrong with a job's costs. They go by size, and end at the first that was stopped."""
    found = []
    beside = list(zip(costs, plain, strict=False))
    if any(own.was_stopped or own.seconds > DEAREST * usual.seconds for own, usual in beside):
        found.append("slow")
    if any(own.peak and usual.peak and own.peak > DEAREST * usual.peak for own, usual in beside):
        found.append("large")
    small = costs[0]
    large = costs[-1]
    allowed = STEEPEST * large.records / small.records
    if large.seconds > allowed * small.seconds + NOISE:
        found.append("time outgrows input")
    if small.peak and large.peak and large.peak > allowed * small.peak:
        found.append("memory outgrows input")
    return found
