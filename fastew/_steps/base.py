"""Steps map cell factors to new cell factors, and know their own derivatives.

A record's weight is its base weight times its cell's factor. `sums` holds the cells' base-weighted
sums: row 0 is D, and the other rows belong to numeric responses.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple

from fastew._base.errors import FastewError, InputError, pluralise
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import PackedMatrix
from fastew._kernels.system import SplitInverse
from fastew._kernels.tiles import Vector, anywhere, compact
from fastew._steps.tangent import Tangent, Tape
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber

# From the sums and the old factors to the new factors.
Forward = Callable[[Floats, Floats], Floats]
# The same for several replicates, with an error in place of the factors of any that fails.
ForwardBatch = Callable[[Sequence[Floats], Sequence[Floats]], list[Floats | FastewError]]
# From a small change in the old factors to that in the new, at the full sample.
Differentiate = Callable[[Tangent, Tape], Tangent]


class Bias(NamedTuple):
    """A known flaw in a step's weights, for statistics to warn of when it matters."""

    excess: Callable[[], Floats]  # by how much each cell's factor is too large
    cause: str
    remedy: str


class Hat(NamedTuple):
    """A fit in which a record's leverage is d × `weights` × xᵀ solve(x).

    Without `solve`, the columns are classes, and leverage is the record's share of its class.
    """

    matrix: ModelMatrix | PackedMatrix
    weights: Vector
    solve: Callable[[Floats], Floats] | None = None
    inverse: Callable[[], SplitInverse] | None = None  # for columns too many to solve for each
    levels: Mask | bool = True  # which columns may be levels that are weighted to a size


@dataclass(frozen=True, eq=False)
class AppliedStep:
    """A step, applied to the cells of a sample.

    Attributes:
        title: What a summary calls it, such as "rake on age, sex".
        has_weight: Which cells are still in the sample. The others have the factor 0 from here on.
        forward: Repeats the step on the sums of a replicate.
        factors: One for each cell, after this step.
        differentiate: Carries a small change in the old factors through to the new.
        forward_batch: Does as `forward` for several replicates, if that is quicker at once.
        statement: What it did, as sentences for a client's report.
        warnings: What needs the user's attention.
        matches: The labels that were matched loosely, in words.
        target_levels: The targets' labels, for each variable that it matched.
        at_bound: Which cells a bound holds.
        hat: Gives the fit from which leverage follows.
    """

    title: str
    has_weight: Mask
    forward: Forward
    factors: Floats
    differentiate: Differentiate
    _: KW_ONLY
    forward_batch: ForwardBatch | None = None
    statement: str = ""
    warnings: Sequence[str] = ()
    matches: Sequence[str] = ()
    target_levels: Mapping[str, CellVariable] = field(default_factory=dict)
    margins: Sequence[MatchedMargin] = ()
    numbers: Sequence[MatchedNumber] = ()  # targets, and numbers of a model that are only watched
    at_bound: Mask | None = None
    pinned: Mask | None = None  # the cells whose records share one weight, as in `CellWeights`
    multipliers: Floats | None = None  # of each group, from which to start on other cells
    bias: Bias | None = None
    hat: Callable[[], Hat] | None = None
    # After nonresponse: the step, and each cell's chance of not responding, times r / (r - 1).
    response: tuple[object, Floats] | None = None

    @property
    def soft_targets(self) -> list[MatchedMargin | MatchedNumber]:
        targets: list[MatchedMargin | MatchedNumber] = [*self.margins, *self.numbers]
        return [each for each in targets if each.strength < math.inf]


class Context(NamedTuple):
    """What a step is applied to. `start` has its own multipliers, from coarser cells."""

    source: Source
    cells: Cells
    start: Floats | None = None
    earlier: Sequence[AppliedStep] = ()


class Step:
    """What to do. `keys` and `values` say how finely the records must be collapsed for it."""

    keys: Sequence[GroupingKey] = ()
    values: Sequence[str] = ()
    bounds_each_record = False
    calibrates = False  # so that it goes over records a tile at a time
    uses_reference = False
    keep = False  # a row that skipped a question is weighted all the same
    impute = False  # and its answer counts as its expected value
    origin = ""  # the names of its targets' files
    inputs: Sequence[Path] = ()  # every file that its targets came from
    handles_pinned = True  # it can follow a bounded step without a cell for each base weight

    def apply(self, context: Context, previous: AppliedStep) -> AppliedStep:
        raise NotImplementedError


def negative_rows(cells: Cells, applied: AppliedStep) -> int:
    """How many records have a weight below 0 after a step."""
    has_signs = any(key.kind == "negative" for key in cells.variables)
    if not (has_signs or anywhere(compact(applied.factors) < 0)):
        return 0
    return int(cells.rows[applied.factors * cells.sums[0] < 0].sum())


def refuse_negative(step: str, cells: Cells, previous: AppliedStep) -> None:
    """For a step that fits under the incoming weights. A weight of 0 does no harm."""
    if count := negative_rows(cells, previous):
        raise InputError(
            f"{step} needs positive weights, but {pluralise(count)} "
            f"{'has' if count == 1 else 'have'} a negative one. Call positive() first."
        )


class SplitCells(Exception):
    """Raised by a step whose bounds hold only some records of a cell.

    `limits` has, for each cell, the two base weights at which its records would reach the bounds.
    The chain splits the cells there, and applies the step again from its `multipliers`.
    """

    def __init__(self, limits: Floats, multipliers: Floats) -> None:
        self.limits, self.multipliers = limits, multipliers
