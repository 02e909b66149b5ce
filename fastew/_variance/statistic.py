"""Statistics and their variances, which know nothing of which steps made the weights."""

from collections.abc import Callable
from dataclasses import dataclass

from fastew._base.typing import Floats
from fastew._cells.cells import Cells


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some estimates, with the two things from which a variance can be had."""

    fine_cells: Cells
    estimates: Floats
    # For estimate p, the array by which a record's u = d·∂θ/∂d is d (slopes of its cell) · v.
    influence_coefficients: Callable[[int], Floats]
    # The estimates again, with the whole chain redone on a replicate's cell sums.
    recompute: Callable[[Floats], Floats]
