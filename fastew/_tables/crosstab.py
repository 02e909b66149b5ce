"""Some lines of a table under many banner columns, added up in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._design.sample_design import SampleDesign
from fastew._influence.domain_sample import DomainSample
from fastew._influence.rows import WeightSums
from fastew._kernels.crosstab import entries_and_sums
from fastew._kernels.model_matrix import ModelMatrix
from fastew._tables.slots import Slots

_SHARES = ("share", "net", "no_answer")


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
    """The sums of some lines. Its `estimates` and other figures are lines × columns.

    A slot has an entry under each banner variable: its column there, together with its answer.
    Every figure follows from the sums by entry, so one pass serves all lines and columns.
    `name` is what warnings call the question.
    """

    def __init__(self, name: str, banner: BannerSlots, lines: Lines) -> None:
        self.name = name
        self.banner = banner
        self.worth = lines.worth
        self.is_share = [kind in _SHARES for kind in lines.kinds]
        self._shape = columns, answers = banner.members.width, lines.worth.shape[1]
        self.entries, sums = entries_and_sums(
            banner.members, lines.answer, answers, banner.slots.sums
        )
        self._sums = WeightSums(*sums.reshape(3, columns, answers))
        self.sample = banner.sample(
            lines.answer >= 0, WeightSums(*(x.sum(axis=1) for x in self._sums))
        )
        self.estimates = self.means(self._sums.weights)

    def means(self, weights: Floats) -> Floats:
        """From the weight of each entry."""
        weights = weights.reshape(self._shape)
        sizes = weights.sum(axis=1)
        return np.einsum("ca,la->lc", weights, self.worth) / np.where(sizes == 0, np.nan, sizes)

    def moments(self) -> list[Floats]:
        """Σ worth over the records, and Σ w r² and Σ w² r², where r is worth less estimate."""
        rows, weights, squares = self._sums
        residuals = (self.worth[:, np.newaxis] - self.estimates[:, :, np.newaxis]) ** 2
        spreads = (np.einsum("ca,lca->lc", each, residuals) for each in (weights, squares))
        return [np.einsum("ca,la->lc", rows, self.worth), *spreads]
