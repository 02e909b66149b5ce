"""How many PSUs and strata each domain rests on."""

from functools import cached_property

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import sum_by
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import SparseSums
from fastew._variance.rows import RecordRows, Rows
from fastew._variance.stages import Stage
from fastew._variance.weighted_cells import Domains

_GLIMPSE = 30_000


class DomainUnits:
    """The sums of some amount by domain and design unit, over all rows or every `step`th."""

    def __init__(
        self,
        rows: Rows,
        domains: Domains,
        stage: Stage,
        amounts: Floats | None = None,
        step: int = 1,
    ) -> None:
        assert rows.unit is not None
        self._stage, self._count, some = stage, domains.count, slice(None, None, step)
        if amounts is None:
            counts = np.broadcast_to(rows.count, len(rows))[some]
            amounts = (counts * rows.chain.last.has_weight.take(rows.cell[some])).astype(float)
        members = ModelMatrix.indicators(domains.of.take(rows.slot[some]), domains.count)
        units = np.ascontiguousarray(rows.unit[some])
        self._sums = SparseSums.of(members, units, len(stage.stratum_of_unit), amounts)

    @classmethod
    def glimpse(cls, rows: Rows, domains: Domains, stage: Stage) -> "DomainUnits":
        """From a few of the rows, whose PSUs less strata are a lower bound."""
        return cls(rows, domains, stage, step=max(len(rows) // _GLIMPSE, 1))

    def by(self, index: Array) -> SparseSums:
        sums = self._sums
        domains = ModelMatrix.indicators(sums.rows, self._count)
        return SparseSums.of(domains, index[sums.columns], int(index.max()) + 1, sums.values)

    def strata(self, among: Mask | None = None) -> Array:
        found = self.by(self._stage.stratum_of_unit)
        return np.bincount(found.rows, None if among is None else among[found.columns], self._count)

    @property
    def freedom(self) -> Floats:
        """PSUs less strata. A PSU that is alone in its stratum's part of the domain counts half."""
        return np.maximum(self.psus - self.strata(), (self.psus - 1) / 2)

    @cached_property
    def psus(self) -> Array:
        if self._stage.member is None:
            return sum_by(self._sums.rows, self._sums.values, self._count)
        return np.bincount(self.by(self._stage.member).rows, minlength=self._count)


def effective_psus(rows: RecordRows, domains: Domains, stage: Stage, sizes: Floats) -> Floats:
    """Satterthwaite's count for each domain, if the records' errors have these standard sizes."""
    if stage.member is None:
        domain, variances = domains.of.take(rows.slot), sizes**2
    else:
        sums = DomainUnits(rows, domains, stage, sizes**2).by(stage.member)
        domain, variances = sums.rows, sums.values
    first, second = (
        sum_by(domain, each, domains.count + 1)[:-1] for each in (variances, variances**2)
    )
    return first**2 / np.where(second > 0, second, np.inf)
