"""Some lines of a table under many banner columns, as one statistic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._design.sample_design import SampleDesign
from fastew._influence.rows import WeightSums
from fastew._influence.statistic import Scores, Statistic
from fastew._influence.support import DomainSample, DomainSupport
from fastew._kernels.crosstab import entries_and_sums
from fastew._kernels.model_matrix import ModelMatrix
from fastew._tables.slots import Slots


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines that share a base. Each is a weighted mean of what the answers are worth to it.

    Attributes:
        kinds: For each line, "share", "net", "mean" or the like.
        labels: For each line.
        worth: Lines × answers: 1 or 0 for a share or a net, and the scores for a mean.
        answer: The answer of each slot, or -1 for a slot outside the base.
    """

    kinds: Sequence[str]
    labels: Sequence[Any]
    worth: Floats
    answer: Array


class BannerSlots:
    """Some slots with their banner columns. `members` is slots × columns."""

    def __init__(self, slots: Slots, members: ModelMatrix, design: SampleDesign) -> None:
        self.slots, self.members, self._design = slots, members, design
        self._latest: DomainSample | None = None

    def sample(self, inside: Mask, sums: WeightSums) -> DomainSample:
        """Questions in a row often have one base, and then its PSUs are counted once."""
        if self._latest is None or not np.array_equal(self._latest.inside, inside):  # type: ignore[arg-type]
            self._latest = DomainSample(self._design, self.slots.rows, self.members, sums, inside)
        return self._latest


class Crosstab:
    """Estimates are numbered column by column, and within each column line by line.

    A slot has an entry under each banner variable: its column there, together with its answer.
    Every figure follows from the sums by entry, so one pass serves all lines and columns.
    """

    def __init__(self, banner: BannerSlots, lines: Lines) -> None:
        self._slots, self._worth = banner.slots, lines.worth
        self._shape = columns, answers = banner.members.width, lines.worth.shape[1]
        self._entries, sums = entries_and_sums(
            banner.members, lines.answer, answers, banner.slots.sums
        )
        self.sums = WeightSums(*sums.reshape(3, columns, answers))
        self.sample = banner.sample(
            lines.answer >= 0, WeightSums(*(x.sum(axis=1) for x in self.sums))
        )
        self._sizes = np.where(self.sample.sums.weights == 0, np.nan, self.sample.sums.weights)
        self.estimates = self._means(self.sums.weights)

    def _means(self, weights: Floats) -> Floats:
        """From the weight of each entry."""
        weights = weights.reshape(self._shape)
        sizes = weights.sum(axis=1, keepdims=True)
        return np.einsum("ca,la->cl", weights, self._worth) / np.where(sizes == 0, np.nan, sizes)

    def _spread(self, amounts: Floats) -> Floats:
        """Σ amount × (worth − estimate)² over the answers, as columns × lines."""
        residuals = self._worth - self.estimates[:, :, np.newaxis]
        return np.einsum("ca,cla->cl", amounts, residuals**2)

    @property
    def unclustered(self) -> Floats:
        """The estimates' variances, had the records been drawn one by one with fixed weights."""
        return self._spread(self.sums.squares) / self._sizes[:, np.newaxis] ** 2

    @property
    def spreads(self) -> Floats:
        """The weighted mean squares about the estimates."""
        return self._spread(self.sums.weights) / self._sizes[:, np.newaxis]

    @property  # it refers to this object, and a cycle would keep the entries alive
    def statistic(self) -> Statistic:
        columns, lines = self.estimates.shape
        return Statistic(
            self._slots.rows,
            self.estimates.ravel(),
            lambda again: self._means(self._entries.totals(again.totals[0])).ravel(),
            self._scores(),
            support=DomainSupport(self.sample, np.repeat(np.arange(columns), lines)),
        )

    def _scores(self) -> Scores:
        """Each column has a total for each line, and one more for its base."""
        (columns, answers), lines = self._shape, len(self._worth)
        width = columns * (lines + 1)
        # Measuring from the least worth keeps the digits of scores such as years.
        lowest = self._worth.min(axis=1)
        worth = np.vstack([self._worth - lowest[:, np.newaxis], np.ones(answers)])
        # An answer counts towards few lines, so only those are listed.
        line = np.argsort(worth == 0, axis=0, kind="stable")[: np.count_nonzero(worth, 0).max()]
        values = np.tile(np.take_along_axis(worth, line, 0), columns)
        starts = np.arange(columns) * (lines + 1)
        total = np.where(values == 0, width, np.tile(line, columns) + starts.repeat(answers))
        own = (starts[:, np.newaxis] + np.arange(lines)).ravel()
        slopes = np.array([np.ones(self.estimates.shape), lowest - self.estimates])
        slopes = np.nan_to_num(slopes / self._sizes[:, np.newaxis]).reshape(2, -1)
        coefficients = np.zeros((self._slots.values, self._entries.shape[0]))
        coefficients[0] = 1.0
        return Scores(
            coefficients,
            ModelMatrix(total.astype(np.uint32), width, values),
            ModelMatrix(np.array([own, (starts + lines).repeat(lines)], np.uint32), width, slopes),
            self._entries,
        )
