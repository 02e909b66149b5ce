"""Some estimates, with the two things from which a variance can be had."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.errors import FastewError, attempt
from fastew._base.typing import Floats
from fastew._influence.rows import Rows
from fastew._influence.support import Support
from fastew._kernels.model_matrix import ModelMatrix


class Replicate(NamedTuple):
    """The chain's sums, and the table's totals, with the whole chain redone on other weights."""

    sums: Floats
    totals: Floats


@dataclass(frozen=True, eq=False)
class Scores:
    """Weighted totals of which the estimates are, to first order, linear functions.

    A record of slot s scores `coefficients[:, s] · v`, and adds that to the totals in row s of
    `totals`. Row e of `gradient` has the slopes of estimate e in those totals.

    With `entries`, a slot lies in several tables at once. Row s of `entries` has its entry in each,
    and `totals` has a row for each entry. Only estimates of one table may then be paired.
    """

    coefficients: Floats
    totals: ModelMatrix
    gradient: ModelMatrix
    entries: ModelMatrix | None = None

    def direct(self, which: int) -> Floats:
        """The slopes of one estimate in the table's sums, as values × slots."""
        columns, values = self.gradient.columns[:, which], self.gradient.values
        by_total = np.bincount(
            columns, None if values is None else values[:, which], self.totals.width + 1
        )
        slopes = self.totals.times(by_total[:-1].astype(float))
        return self.coefficients * (self.entries.times(slopes) if self.entries else slopes)

    def linear(self, by_slot: Floats) -> Floats:
        """Each estimate's change, if the slots' scores add up to these."""
        sums = self.entries.totals(by_slot) if self.entries else by_slot
        return self.gradient.times(self.totals.totals(sums))

    def by_row(self, rows: Rows) -> tuple[ModelMatrix, ModelMatrix]:
        """Two matrices whose product says to which totals each row adds its score."""
        if self.entries:
            return rows.of_slots(self.entries), self.totals
        slots = self.coefficients.shape[1]
        # Summing by slot first pays, unless each row is a slot of its own.
        if 2 * slots > len(rows) and (self.totals.terms > 2 or 2 * self.totals.width < slots):
            return rows.of_slots(self.totals), ModelMatrix.identity(self.totals.width)
        return ModelMatrix.indicators(rows.slot, slots), self.totals


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some estimates, with what their variances can be found from.

    Attributes:
        rows: What they were added up over.
        estimates: One for each domain, level or term.
        recompute: Gives the estimates of one replicate.
        scores: How they depend on weighted totals, if they do.
        model: The fit of a step that they depend on, and their slopes in its coefficients, as
            estimates × coefficients.
        direct: Serves as `Scores.direct` does, where there are no scores.
        transform: The matrix from the rows of the gradient to the estimates, if those differ.
        support: The records and PSUs behind each estimate, which intervals and tests need.
        recompute_batch: Does as `recompute` for several replicates, if that is quicker at once. One
            that fails has an error for its estimates.
        inner: The statistic that these are smooth functions of, and their slopes in its estimates.
    """

    rows: Rows
    estimates: Floats
    recompute: Callable[[Replicate], Floats]
    scores: Scores | None = None
    model: tuple[object, Floats] | None = None
    direct: Callable[[int], Floats] | None = None
    transform: Floats | None = None
    support: Support | None = None
    recompute_batch: Callable[[Sequence[Replicate]], list[Floats | FastewError]] | None = None
    inner: "tuple[Statistic, ModelMatrix] | None" = None

    def recomputed(self, replicates: Sequence[Replicate]) -> list[Floats | FastewError]:
        """The estimates of each replicate, or the error that it ends in."""
        if self.recompute_batch:
            return self.recompute_batch(replicates)
        return [attempt(self.recompute, each) for each in replicates]


def mapped(
    function: Callable[[Floats], Floats], results: Sequence[Floats | FastewError]
) -> list[Floats | FastewError]:
    """A function of each replicate's estimates. One that ended in an error keeps it."""
    return [each if isinstance(each, FastewError) else function(each) for each in results]
