"""Choose the cells that a chain runs on: the records themselves, or their sums."""

import itertools
from collections.abc import Sequence

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._cells.cells import EACH_RECORD, Cells, GroupingKey, Zones
from fastew._cells.source import Source
from fastew._kernels import methods
from fastew._sources.in_memory import MemorySource
from fastew._steps.base import Step

_MOST_SPLITS = 30  # where about four are usual


def cells_for(
    source: Source, steps: Sequence[Step], known: Cells | None, by_base_weight: bool
) -> Cells:
    """The cells for these steps, which are the `known` ones if those will do."""
    keys = [key for step in steps for key in step.keys]
    keys += source.implied_weights[0].variables if source.implied_weights else ()
    keys += [GroupingKey(source.eligible)] if source.eligible else []
    values = [value for step in steps for value in step.values]
    from_bounded = list(itertools.dropwhile(lambda step: not step.bounds_each_record, steps))
    are_split = False
    if from_bounded and source.weights is not None:
        is_signed = source.extent(source.weights).low < 0
        has_zones = methods.splits_into_zones() and all(s.handles_pinned for s in from_bounded)
        if by_base_weight or is_signed or not has_zones:
            keys.append(GroupingKey(source.weights, "number"))
        else:
            are_split = True
    is_covered = known is not None and set(keys) <= set(known.variables)
    if known and is_covered and set(values) <= set(known.values):
        has_first_bounds = len(from_bounded) == 1 and known.has_mixed
        if not has_first_bounds:
            return known
    held = len(source) if isinstance(source, MemorySource) and source.holds_records else 0
    only_calibrates = not values and all(step.calibrates for step in steps)
    per_cell = methods.records_per_cell(held, are_split, only_calibrates)
    if (known and known.are_records) or source.is_scattered(list(dict.fromkeys(keys)), per_cell):
        keys.append(EACH_RECORD)
    # Cells that were split for some weights would not hold under others.
    is_split = known is not None and any(key.kind == "zone" for key in known.variables)
    return source.collapse(keys, values, reuse=None if is_split else known)


class Splitter:
    """Splits cells into zones: the records below, between and above the bounds.

    Splitting moves the solution, and so the zones. A step's next split therefore replaces its last,
    until no bound cuts through a cell. That is Newton's method again, and takes about four passes.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._position, self._splits = source, -1, 0

    def split(
        self, position: int, cells: Cells, limits: Floats, dropped: Mask
    ) -> tuple[Cells, Mask]:
        """The new cells for the step at `position`, and which of them are dropped."""
        if position != self._position:
            self._position, self._whole, self._splits = position, cells, 0
        source, whole, parent = self._source, self._whole, cells.within(self._whole)
        assert source.weights is not None
        whole_limits, whole_dropped = np.empty((len(whole), 2)), np.zeros(len(whole), bool)
        whole_limits[parent], whole_dropped[parent] = limits, dropped
        key = GroupingKey(source.weights, "zone", Zones(whole, whole_limits))
        self._splits += 1
        if self._splits > _MOST_SPLITS:  # the zones are going round in a circle
            key = GroupingKey(source.weights, "number")
        finer = source.collapse([key], reuse=whole)
        return finer, whole_dropped[finer.within(whole)]
