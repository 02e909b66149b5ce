"""Warnings about estimates that the design or the weights cannot support."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastew._base.errors import pluralise, quoted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._inference.parts import Pairs
from fastew._inference.readings import Findings
from fastew._inference.variances import Variances
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.partition import sum_by

_FEW_RECORDS = 30  # which may all agree by chance
# The skewness of an estimate, past which its interval is not sure to cover 93%. A difference has
# no end that is drawn out, and so bears less.
_TOO_SKEWED = 0.3
_TOO_SKEWED_TO_COMPARE = 0.2
_ROUNDING = 1e-7  # as a share of an estimate, about the tolerance of the weighting

_NO_FREEDOM = (
    "There is no interval for {count} of {names}: with a single PSU or record, or too few for the "
    "strata and terms, there are no degrees of freedom. Merge such domains."
)
_NO_WIDTH = (
    "Some intervals for {names} have no width: {count} had too few records to show any "
    "variation. Do not take that for certainty. Merge such domains."
)
_OUTSIDE = (
    "Negative weights put {count} of {names} outside 0 to 1, where no share can be. "
    "Add positive(), or weight within bounds."
)
_SKEWED = (
    "A few extreme values carry {count} of {names}, so such intervals may miss more often than "
    "they should. Use more records, or a figure that extremes move less, such as a median."
)
_NO_WEIGHT = "A domain's weights sum below 0, so its {names} means nothing. Add positive()."


class Shortfall(NamedTuple):
    """Default intervals that `small_sample` would widen by much.

    Attributes:
        kept: The least share of its corrected width that any of them has.
        names: What is estimated, the worst first. A book of tables gives none.
        where: Names the worst domains of the first.
        remark: Any last sentence.
    """

    kept: float
    names: Sequence[str]
    where: str
    remark: str = ""

    def __str__(self) -> str:
        ratio = 1 / max(self.kept, 1e-9)
        how = "over 100 times as wide" if ratio > 100 else f"up to {ratio:.0f} times as wide"
        how = f"up to {5 * round(20 * (ratio - 1))}% wider" if ratio < 3 else how
        return (
            f"Some intervals for {quoted(self.names, 3) or 'the tables'} are too narrow, and "
            f"should be {how}{self.where}. Use small_sample=True (--small-sample).{self.remark}"
        )


class Cautions:
    """Gathers what is wrong with the statistics of one call, to say each thing once.

    Args:
        weighted: The survey.
        least_base: In a book of tables, the effective base below which a column is flagged anyway.
        of_sample: Whether to warn of narrow intervals and of the sample as a whole too.
    """

    def __init__(
        self, weighted: WeightedDesign, least_base: float | None = None, *, of_sample: bool = True
    ) -> None:
        self._weighted = weighted
        self._found: dict[str, Counter[str]] = {}  # for each message, the estimates of each name
        self._worst_bias = 1.0, ""
        self.has_intervals = False
        self.least_base = least_base
        self._of_sample = of_sample
        self.shortfall: Shortfall | None = None
        self.passed = np.inf  # the fewest degrees of freedom that have shown none

    @property
    def checks_widths(self) -> bool:
        """In a book, the first table that falls short speaks for its columns."""
        is_known = self.shortfall and self.least_base is not None
        return self._of_sample and not (self._weighted.small_sample or is_known)

    def note_shortfall(self, found: Shortfall) -> None:
        """One line tells of the worst, and names the others."""
        both = sorted(filter(None, [self.shortfall, found]), key=lambda each: round(each.kept, 6))
        names = dict.fromkeys(name for each in both for name in each.names)
        self.shortfall = both[0]._replace(names=list(names))

    def _note(self, message: str, name: str | Array, which: Mask) -> None:
        if which.any():
            names = np.broadcast_to(np.asarray(name, object), len(which))[which]
            self._found.setdefault(message, Counter()).update(names.tolist())

    def check_shares(self, name: str | Array, estimates: Floats, is_share: Mask | bool) -> None:
        self._note(_OUTSIDE, name, is_share & (np.abs(estimates - 0.5) > 0.5 + _ROUNDING))

    def check_intervals(self, name: str | Array, findings: Findings, is_lopsided: bool) -> None:
        """A sample of any size may miss the tail of a number that `is_lopsided`."""
        estimates, se, low, high, freedom, rows, _ = findings
        self.has_intervals = True
        self._note(_NO_FREEDOM, name, ~(freedom > 0) & np.isfinite(estimates))
        is_flat = (high - low <= 1e-12 * np.abs(estimates)) & (se <= 1e-12 * np.abs(estimates))
        self._note(_NO_WIDTH, name, is_flat & (is_lopsided | (rows < _FEW_RECORDS)))

    def check_skew(self, name: str | Array, found: Variances, pairs: Pairs | None) -> None:
        """Of the estimates, or if there are `pairs` of their differences."""
        skewness = np.abs(found.skewness) * (found.own > 0)
        if pairs is None:
            self._note(_SKEWED, name, skewness > _TOO_SKEWED)
        else:
            self._note(_SKEWED, name, np.maximum(*pairs.sides(skewness)) > _TOO_SKEWED_TO_COMPARE)

    def check_weights(self, statistic: Statistic, name: str | Array, se: Floats) -> None:
        """For weights that sum below 0, or that shift an estimate by more than its error."""
        support, rows, scores = statistic.support, statistic.rows, statistic.scores
        if not isinstance(support, DomainSupport) or scores is None:
            return
        self._note(_NO_WEIGHT, name, support.is_centred & (support.weights < 0))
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
        for message in self._weighted.cautions if self.has_intervals and self._of_sample else ():
            warn(message)
        if self.shortfall:
            warn(str(self.shortfall))
        if self._worst_bias[1]:
            warn(self._worst_bias[1])
