"""The design variance of Σu, where u is each record's influence on an estimate.

u is a direct part plus b·ψ. For a few estimates, b·ψ is worked out for each in a pass of its own.
For many, `SharedSums` multiplies in the other order, and one pass serves them all.
`WideSums` does the same after thousands of levels or households.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fastew._base.errors import InputError, TooManyCells
from fastew._base.progress import status_line
from fastew._base.typing import Array, Floats
from fastew._columns.categorical import members_of
from fastew._design.sample_design import SampleDesign
from fastew._design.stages import Stage
from fastew._influence.derivative import Derivative
from fastew._influence.rows import Rows
from fastew._influence.shared_sums import SharedSums
from fastew._influence.statistic import Statistic
from fastew._influence.wide_sums import WideSums, rank_of
from fastew._kernels import methods
from fastew._kernels.arrays import stable_dot
from fastew._kernels.threads import in_parallel
from fastew._kernels.tiles import whole

# Limits on the forms that are held in memory together.
_SLOPES_AT_ONCE, _ESTIMATES_AT_ONCE = 1 << 23, 64
_SUMS: dict[str, type[SharedSums | WideSums]] = {"table": SharedSums, "split": WideSums}


class Linearisation:
    """Variances from the derivative of the chain, over one stage of the design."""

    def __init__(self, derivative: Derivative, design: SampleDesign, stage: Stage) -> None:
        self.derivative, self.design, self.stage = derivative, design, stage
        self._made: dict[str, SharedSums | WideSums] = {}

    def covariances(
        self, statistic: Statistic, left: Array, right: Array, plain_rows: Callable[[], Rows]
    ) -> Floats:
        """The covariance of estimate `left[i]` with estimate `right[i]`, for each i.

        Estimates are numbered as the rows of the statistic's gradient. One pass serves them all
        where that is cheaper, and otherwise each takes its own. `plain_rows` gives the rows of the
        whole sample, for the sums that all statistics share.
        """
        estimates = int(np.count_nonzero(np.bincount(left)))
        try:
            sums = self._sums_for_all(statistic, estimates, len(left), plain_rows)
            rows = statistic.rows.with_units(self.design) if sums else statistic.rows
        except TooManyCells:
            sums = None
        if sums is None:
            self._require_few_passes(estimates, len(statistic.rows))
            return self._one_by_one(statistic, left, right)
        found, is_doubtful = sums.covariances(replace(statistic, rows=rows), left, right)
        if (again := np.flatnonzero(is_doubtful)).size:
            found[again] = self._one_by_one(statistic, left[again], right[again])
        return found

    def _require_few_passes(self, estimates: int, rows: int) -> None:
        if methods.are_too_many_passes(estimates, rows, self.derivative.width):
            raise InputError(
                f"After these large margins, each standard error takes a pass of its own. "
                f"{estimates:,} passes over {rows:,} rows are more than the limit of "
                f"{methods.MOST_PASSES:,} over a million. Use with_replicates(), or fewer domains."
            )

    def _sums_for_all(
        self, statistic: Statistic, estimates: int, pairs: int, plain_rows: Callable[[], Rows]
    ) -> SharedSums | WideSums | None:
        """The sums for one pass that serves all estimates, or None if a pass each is cheaper."""
        if statistic.direct:
            return None
        rows, scores, derivative = statistic.rows, statistic.scores, self.derivative
        job = methods.VarianceJob(
            rows=len(rows),
            cells=len(rows.chain.cells),
            units=len(self.stage.stratum_of_unit),
            is_clustered=self.stage.member is not None,
            blocks=len(derivative.blocks),
            parameters=derivative.width,
            terms=derivative.terms,
            estimates=estimates,
            pairs=pairs,
            tables=scores.entries.terms if scores and scores.entries else 1,
        )
        can_split = bool(scores and derivative.blocks) and not statistic.model
        way = methods.for_variances(
            job, self._made, partial(rank_of, derivative) if can_split else None
        )
        if way == "each":
            return None
        if way not in self._made:  # the sums that all statistics share
            self._made[way] = _SUMS[way](
                derivative, plain_rows().with_units(self.design), self.stage
            )
        return self._made[way]

    def _one_by_one(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        at_once = min(max(_SLOPES_AT_ONCE // len(statistic.rows), 1), _ESTIMATES_AT_ONCE)
        # Pairs are taken tile by tile, so that only the forms of two runs of estimates are held.
        tiles = left // at_once * (int(right.max()) + 1) + right // at_once
        found, done = np.zeros(len(left)), 0
        with status_line("Standard errors: {:,} of {:,}") as show:
            for batch in members_of(np.unique(tiles, return_inverse=True)[1]):
                found[batch] = self._from_influences(statistic, left[batch], right[batch])
                show(done := done + len(batch), len(left))
        return found

    def _from_influences(self, statistic: Statistic, left: Array, right: Array) -> Floats:
        rows, needed = statistic.rows, np.union1d(left, right).tolist()
        each_form = in_parallel(partial(influence_form, self.derivative, statistic), needed)
        pairs, stage = zip(left, right, strict=True), self.stage
        if stage.member is None:
            forms = dict(
                zip(needed, map(whole, each_form) if needed[1:] else each_form, strict=True)
            )
            return np.array([rows.covariance(forms[a], forms[b], stage) for a, b in pairs])
        totals = rows.unit_totals(each_form, self.design.units)
        del each_form  # which may hold a vector for every household
        deviations = dict(zip(needed, map(stage.deviations, totals), strict=True))
        return np.array([stable_dot(deviations[a], deviations[b]) for a, b in pairs])


def influence_form(derivative: Derivative, statistic: Statistic, which: int) -> Floats:
    """Each record's influence on one estimate, both direct and through the chain, as a form."""
    direct, by_factor, by_parameter = slopes_of(derivative, statistic, which)
    return statistic.rows.form(direct, derivative.backward(by_factor, by_parameter)[1])


def slopes_of(
    derivative: Derivative, statistic: Statistic, which: int
) -> tuple[Floats | None, Floats | None, Floats | None]:
    """One estimate's slopes in the table's sums, in the chain's factors and in its parameters."""
    rows, direct, by_factor, by_parameter = statistic.rows, None, None, None
    if direct_of := statistic.scores.direct if statistic.scores else statistic.direct:
        direct = direct_of(which)
        by_factor = rows.by_cell(rows.per_factor(direct)) if derivative.blocks else None
    if statistic.model:
        by_parameter = derivative.in_model(*statistic.model, [which])[0]
    return direct, by_factor, by_parameter
