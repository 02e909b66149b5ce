"""Rescaling, which has a derivative like any other step."""

from fastew._base.typing import Floats
from fastew._kernels.arrays import stable_dot
from fastew._kernels.model_matrix import ModelMatrix
from fastew._steps.tangent import Estimated, Scaling, Tangent, Tape


def rescaled(size: Floats, old: Floats, new: Floats, total: float | None = None) -> Floats:
    """The `new` factors scaled to a total, or by default to the one that the `old` had."""
    return new * ((stable_dot(size, old) if total is None else total) / stable_dot(size, new))


def rescaled_change(
    tape: Tape,
    new: Floats,
    new_change: Tangent,
    ratio: Scaling,
    total: Scaling,
    total_change: Tangent,
    classes: ModelMatrix | None = None,
    estimated: Estimated | None = None,
) -> Tangent:
    """The change in `ratio × new`, where the ratio brings all cells, or each class, to a total.

    `total_change` has each cell's part of the change in that total, which is empty if it is fixed.
    """
    shortfall = tape.total(
        total_change - ratio * weight_change(tape, new, new_change), classes, estimated
    )
    return ratio * new_change + (new * ratio / total) * shortfall


def weight_change(tape: Tape, factors: Floats, change: Tangent) -> Tangent:
    """The change in each cell's total weight."""
    return tape.cells.sums[0] * change + factors * tape.size


def small_total_notice(total: float | None, rows: int) -> list[str]:
    if total is None or total >= 0.999 * rows:
        return []
    return [
        f"The weights sum to {total:,.10g}, less than the {rows:,} rows of the sample. Means are "
        "right, but totals are in the targets' own units, such as thousands."
    ]
