"""What a statistic needs from a survey: its chain, its design and a way to get variances."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fastew._base.typing import Floats
from fastew._cells.cells import GroupingKey
from fastew._steps.chain import Chain
from fastew._variance.linearisation import Linearisation
from fastew._variance.replication import ReplicateScheme, Replication
from fastew._variance.sample_design import SampleDesign
from fastew._variance.statistic import Statistic
from fastew._variance.weighted_cells import WeightedCells


@dataclass(frozen=True, eq=False)
class WeightedDesign:
    """A chain and a sample design. With a `scheme`, variances come from replicates."""

    chain: Chain
    design: SampleDesign
    scheme: ReplicateScheme | None = None

    def cells_by(self, labels: Iterable[str] = (), values: Iterable[str] = ()) -> WeightedCells:
        return WeightedCells(self.chain, [*map(GroupingKey, labels), *self.design.keys], values)

    def covariance(self, statistic: Statistic, *, full: bool = False) -> Floats:
        if self.scheme:
            return Replication(self.chain, self.design, self.scheme).covariance(
                statistic, full=full
            )
        return Linearisation(self.chain, self.design).covariance(statistic, full=full)

    def standard_errors(self, statistic: Statistic) -> Floats:
        return np.sqrt(self.covariance(statistic))
