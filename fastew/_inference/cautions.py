"""Warnings about estimates that the design or the weights cannot support."""

from collections import Counter

import numpy as np

from fastew._base.errors import pluralise, quoted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._inference.readings import Findings
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.partition import sum_by

_FEW_RECORDS = 30  # which may all agree by chance
_ROUNDING = 1e-7  # as a share of an estimate, about the tolerance of the weighting

_NO_FREEDOM = (
    "There is no interval for {count} of {names}: with a single PSU or record, or too few for the "
    "strata and terms, there are no degrees of freedom. Merge such domains."
)
_NO_WIDTH = (
    "Some intervals for {names} have no width: {count} had only a few records, which show no "
    "variation. Do not take that for certainty. Merge such domains."
)
_OUTSIDE = (
    "Negative weights put {count} of {names} outside 0 to 1, where no share can be. "
    "Add positive(), or weight within bounds."
)
_NO_WEIGHT = "A domain's weights sum below 0, so its {names} means nothing. Add positive()."


class Cautions:
    """Gathers what is wrong with the statistics of one call, to say each thing once."""

    def __init__(self, weighted: WeightedDesign) -> None:
        self._weighted = weighted
        self._found: dict[str, Counter[str]] = {}  # for each message, the estimates of each name
        self._worst_bias = 1.0, ""
        self.has_intervals = False
        self.too_narrow = ""  # the first statistic that `small_sample` would widen
        self.passed = np.inf  # the fewest degrees of freedom for which it would not

    def _note(self, message: str, name: str | Array, which: Mask) -> None:
        if which.any():
            names = np.broadcast_to(np.asarray(name, object), len(which))[which]
            self._found.setdefault(message, Counter()).update(names.tolist())

    def check_shares(self, name: str | Array, estimates: Floats, is_share: Mask | bool) -> None:
        self._note(_OUTSIDE, name, is_share & (np.abs(estimates - 0.5) > 0.5 + _ROUNDING))

    def check_intervals(self, name: str | Array, findings: Findings) -> None:
        estimates, se, low, high, freedom, rows, _ = findings
        self.has_intervals = True
        self._note(_NO_FREEDOM, name, ~(freedom > 0) & np.isfinite(estimates))
        is_flat = (high - low <= 1e-12 * np.abs(estimates)) & (se <= 1e-12 * np.abs(estimates))
        self._note(_NO_WIDTH, name, is_flat & (rows < _FEW_RECORDS))

    def check_weights(self, statistic: Statistic, name: str | Array, se: Floats) -> None:
        """For weights that sum below 0, or that shift an estimate by more than its error."""
        support, rows, scores = statistic.support, statistic.rows, statistic.scores
        if not isinstance(support, DomainSupport) or scores is None:
            return
        sizes = support.of_base(support.sample.sums.weights)
        self._note(_NO_WEIGHT, name, support.is_centred & (sizes < 0))
        known = np.flatnonzero(se > 0)
        if (bias := rows.chain.last.bias) is None or not known.size:
            return
        shifts = rows.per_factor(scores.coefficients) * bias.excess().take(rows.cell)
        biases = scores.linear(sum_by(rows.slot, shifts, rows.slots))[known]
        excess = np.abs(biases) / (se + _ROUNDING * np.abs(statistic.estimates))[known]
        worst = excess.argmax()
        name = name if isinstance(name, str) else name[known[worst]]
        message = (
            f"{bias.cause}, which shifts the estimate of {name!r} by about {biases[worst]:+.2g}, "
            f"more than its standard error of {se[known[worst]]:.2g}. {bias.remedy}"
        )
        if excess[worst] > self._worst_bias[0]:
            self._worst_bias = excess[worst], message

    def issue(self) -> None:
        for message, counts in self._found.items():
            warn(
                message.format(count=pluralise(counts.total(), "estimate"), names=quoted(counts, 3))
            )
        for message in self._weighted.cautions if self.has_intervals else ():
            warn(message)
        if self.too_narrow:
            warn(
                f"Some intervals for {self.too_narrow!r} are too narrow for a sample of this size: "
                "the small-sample correction would widen them by over a tenth. Use "
                "small_sample=True (--small-sample)."
            )
        if self._worst_bias[1]:
            warn(self._worst_bias[1])
