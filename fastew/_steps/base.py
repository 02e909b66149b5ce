"""Steps map cell factors to new cell factors, and know their own derivatives.

A record's weight is its base weight times its cell's factor. In names, `_bar` is the derivative
of the final statistic with respect to that quantity. `sums` holds the cells' base-weighted sums:
row 0 is D, and the other rows belong to numeric responses.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

from fastew._base.errors import InputError, pluralise
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._columns.categorical import CellVariable
from fastew._targets.matching import MatchedMargin

# Takes the bar of the new factors, adds to the bar of the sums, returns that of the old factors.
Backward = Callable[[Floats, Floats], Floats]
# Takes the sums and the old factors.
Forward = Callable[[Floats, Floats], tuple[Floats, Backward]]


class Bias(NamedTuple):
    """A known flaw in a step's weights, for statistics to warn of when it matters."""

    excess: Callable[[], Floats]  # by how much each cell's factor is too large
    cause: str
    remedy: str


@dataclass(frozen=True, eq=False)
class AppliedStep:
    """A step, applied. Cells that are not `has_weight` have factor 0 from here on."""

    title: str
    has_weight: Mask
    forward: Forward  # repeats the step on the sums of a replicate
    factors: Floats
    backward: Backward
    _: KW_ONLY
    warnings: Sequence[str] = ()
    matches: Sequence[str] = ()
    target_levels: Mapping[str, CellVariable] = field(default_factory=dict)
    margins: Sequence[MatchedMargin] = ()
    at_bound: Mask | None = None
    bias: Bias | None = None


class Step:
    """What to do. `keys` and `values` say how finely the records must be collapsed for it."""

    keys: Sequence[GroupingKey] = ()
    values: Sequence[str] = ()
    bounds_each_record = False  # then cells must also tell base weights apart

    def apply(self, cells: Cells, previous: AppliedStep) -> AppliedStep:
        raise NotImplementedError


def require_positive(step: str, cells: Cells, previous: AppliedStep) -> None:
    if (nonpositive := previous.has_weight & (previous.factors <= 0)).any():
        raise InputError(
            f"{step} needs positive weights, but {pluralise(cells.rows[nonpositive].sum())} "
            "have a negative or zero one. Call positive() first."
        )
