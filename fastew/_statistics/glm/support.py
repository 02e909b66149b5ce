"""What a regression's coefficients rest on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._design.stages import Stage
from fastew._influence.domain_sample import DomainSample, Units
from fastew._influence.rows import Rows
from fastew._influence.support import Support
from fastew._kernels.partition import sum_by
from fastew._kernels.stacks import sums_by
from fastew._kernels.tiles import whole


@dataclass(frozen=True, eq=False)
class CoefficientSupport(Support):
    """A coefficient compares some levels, and leans on some units more than on others.

    So does any combination of coefficients, such as an adjusted mean.

    Attributes:
        sample: Has a domain for each level.
        compared: The levels behind each coefficient, as levels × coefficients.
        base: For each coefficient, the domain whose `n` and `ess` it reports.
        fitted_rows: The rows of the fit, and `table_slot` the sample's slot for each of its slots.
        sensitivity: For a coefficient, the direct form of its move if a record's response moved
            by one standard deviation.
        of_records: Given a coefficient and each of the fit's slots' share of its variance, Σs² and
            Σsh over the records, where s is a record's share and h its leverage.
    """

    sample: DomainSample
    compared: Array
    base: Array
    fitted_rows: Rows
    table_slot: Array | None
    sensitivity: Callable[[int], Floats]
    of_records: Callable[[int, Floats], tuple[float, float]]
    _units: dict[Stage, Units] = field(default_factory=dict)

    @property
    def samples(self) -> Sequence[DomainSample]:
        return [self.sample]

    def of_domains(self, by_domain: Array) -> Array:
        return by_domain[self.compared].min(axis=0)

    def of_base(self, by_domain: Array) -> Array:
        return by_domain[self.base]

    def sizes(self, by_slot: Floats) -> Floats:
        if self.table_slot is not None:
            by_slot = sums_by(by_slot, self.table_slot, self.sample.members.shape[0])
        return self.sample.totals(by_slot)

    def units(self, stage: Stage) -> Units:
        """With s for each unit's share of a coefficient's variance, 1 / Σs² units are effective."""
        if stage not in self._units:
            whole = self.sample.units(stage)
            found = [self._shares(stage, at) for at in range(self.compared.shape[1])]
            concentration, leverage = np.array(found).T
            count, strata = self.of_base(whole.number), self.of_base(whole.strata)
            effective = 1 / np.maximum(concentration, 1 / np.maximum(count, 1))
            self._units[stage] = Units(
                count, strata, effective, np.maximum(concentration, leverage)
            )
        return self._units[stage]

    def _shares(self, stage: Stage, coefficient: int) -> tuple[float, float]:
        """Σs², and the mean leverage of the records that the coefficient leans on."""
        rows = self.fitted_rows
        rows = rows if stage.member is None else rows.with_units(self.sample.design)
        form = whole(rows.form(self.sensitivity(coefficient)))
        by_row = rows.products(form, form)
        if not (total := by_row.sum()) > 0:
            return 0.0, 0.0
        by_slot = sum_by(rows.slot, by_row, rows.slots) / total
        concentration, leverage = self.of_records(coefficient, by_slot)
        if stage.member is not None:
            by_psu = sum_by(stage.member[rows.unit], by_row / total, len(stage.stratum))
            concentration = float((by_psu**2).sum())
        return concentration, leverage
