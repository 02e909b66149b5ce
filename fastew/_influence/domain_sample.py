"""The records and PSUs behind some domains, and so their degrees of freedom."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._design.sample_design import SampleDesign
from fastew._design.stages import Stage
from fastew._influence.rows import Rows, WeightSums
from fastew._kernels import methods
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._kernels.sparse import SparseSums
from fastew._kernels.tiles import Vector, in_rows, looked_up, tiled, whole

AMPLE_FREEDOM = 60  # past this, t is within 2% of the normal


class Units(NamedTuple):
    """The sampled units of one stage that lie behind each domain or estimate."""

    number: Floats
    strata: Floats
    effective: Floats  # the number of equal units that would be as informative
    leverage: Floats  # the share of a unit's own error that the fit absorbs

    def take(self, which: Array) -> "Units":
        return Units(*(each[which] for each in self))

    @property
    def most_freedom(self) -> Floats:
        """Units less strata. A unit that is alone in its stratum's part of a domain counts half."""
        return np.maximum(self.number - self.strata, (self.number - 1) / 2)

    @property
    def freedom(self) -> Floats:
        """The degrees of freedom: `most_freedom`, cut down for units of unequal weight.

        It is 0 for a single unit, and else at least 1.
        """
        found = self.most_freedom * (self.effective - 1) / np.maximum(self.number - 1, 1)
        return np.where(self.number > 1, np.maximum(found, 1.0), 0.0)


@dataclass(frozen=True, eq=False)
class DomainSample:
    """The weighted records of some domains.

    `members` has a row for each slot of the table's `rows` and a column for each domain. With
    several terms, a slot lies in several domains. Slots outside `inside` lie in none.
    """

    design: SampleDesign
    rows: Rows
    members: ModelMatrix
    sums: WeightSums  # of each domain
    inside: Mask | None = None
    _units: dict[Stage, Units] = field(default_factory=dict)
    _is_ample: dict[Stage, bool] = field(default_factory=dict)

    @cached_property
    def ess(self) -> Floats:
        return quotient(self.sums.weights**2, self.sums.squares)

    def totals(self, by_slot: Floats) -> Floats:
        return self.members.totals(by_slot if self.inside is None else by_slot * self.inside)

    def units(self, stage: Stage) -> Units:
        if stage not in self._units:
            count = self._count_records if stage.member is None else self._count_clusters
            self._units[stage] = count(stage)
        return self._units[stage]

    def _count_records(self, stage: Stage) -> Units:
        strata, effective = np.ones(len(self.ess)), self.ess
        if len(stage.counts) > 1 and stage.response is None:
            strata, sums = self.strata(stage), self.by_unit.weight_sums
            # Records that were taken with certainty add no variance, however heavy they are.
            correction = looked_up(stage.correction[stage.stratum_of_unit], self.by_unit.unit_of)
            weights, squares = (
                self.totals(sum_by(self.by_unit.slot_of, each, self.members.shape[0]))
                for each in (sums.weights * np.sqrt(correction), sums.squares * correction)
            )
            effective = np.where(squares > 0, quotient(weights**2, squares), effective)
        return Units(self.sums.rows, strata, effective, quotient(1.0, effective))

    def _count_clusters(self, stage: Stage, step: int = 1) -> Units:
        assert stage.member is not None
        weights = np.abs(self.by_unit.weight_sums.weights)
        psus = self.sums_by(stage.member, weights, step)
        stratum = stage.stratum[psus.columns]
        sizes = psus.values * np.sqrt(stage.correction)[stratum]
        count, first, second, third = (
            sum_by(psus.rows, sizes**power, len(self.ess)) for power in range(4)
        )
        strata = sum_by((met := self.merged(psus, stage).rows), np.ones(len(met)), len(count))
        effective = np.where(second > 0, quotient(first**2, second), count)
        # If a cluster's records share an error, and s is its share of the weight, a mean has the
        # variance Σs², of which its residuals keep Σs² − 2Σs³ + (Σs²)².
        leverage = 2 * quotient(third, first * second) - quotient(second, first**2)
        return Units(count, strata, effective, leverage)

    def has_ample_clusters(self, stage: Stage) -> bool:
        """Whether a few of the rows already show that every domain has many PSUs."""
        if stage not in self._is_ample:
            step = methods.preview_step(len(self.by_unit))
            self._is_ample[stage] = (
                step > 1
                and self.sums.rows.min() > 10 * AMPLE_FREEDOM
                and self._count_clusters(stage, step).most_freedom.min() > AMPLE_FREEDOM
            )
        return self._is_ample[stage]

    def strata(self, stage: Stage, among: Mask | None = None) -> Floats:
        """How many of the strata each domain reaches."""
        found = self.sums_by(stage.stratum_of_unit, self.by_unit.weight_sums.rows)
        counted = np.ones(len(found.rows)) if among is None else among[found.columns]
        return sum_by(found.rows, counted, len(self.ess))

    def freedom_across_strata(self, stage: Stage, residuals: Floats) -> Floats:
        """Welch's degrees of freedom, from what each stratum adds to a domain's variance.

        `residuals` are the coefficients of the domains' scores, as values × slots.
        """
        rows, form = self.by_unit, self.by_unit.form(residuals)
        if stage.member is None:
            amounts = rows.weight_sums.rows, rows.totals(form), rows.products(form, form)
            by_stratum = [self.sums_by(stage.stratum_of_unit, each) for each in amounts]
        else:
            psus = self.sums_by(stage.member, rows.totals(form))
            by_stratum = [self.merged(psus, stage, power) for power in (0, 1, 2)]
        domain, stratum, units = by_stratum[0].rows, by_stratum[0].columns, by_stratum[0].values
        totals, squares = (each.at(domain, stratum) for each in by_stratum[1:])
        parts = stage.multipliers[stratum] * (squares - quotient(totals**2, stage.counts[stratum]))
        # Welch's form of 1947, with 2 added and taken away, allows for the noise in the parts.
        noise = parts**2 / (np.maximum(units - 1, 1) + 2)
        whole, noise = (sum_by(domain, each, len(self.ess)) for each in (parts, noise))
        return np.where(noise > 0, np.maximum(quotient(whole**2, noise) - 2, 1.0), np.inf)

    @cached_property
    def by_unit(self) -> Rows:
        """Rows of the same slots that each lie in one unit."""
        return self.rows.with_units(self.design)

    def sums_by(self, group_of_unit: Array, amounts: Vector, step: int = 1) -> SparseSums:
        """Of every `step`th row, by domain and by some group of design units."""
        rows, count = self.by_unit, int(group_of_unit.max()) + 1
        slot, group = rows.slot_of, looked_up(group_of_unit.astype(np.uint32), rows.unit_of)
        if step > 1:
            some = slice(0, len(rows), step)
            slot, group, amounts = (in_rows(each, some).copy() for each in (slot, group, amounts))
        elif (size := self.members.shape[0] * count) < min(len(rows) // 4, 1 << 32):
            # A table by slot and group is far shorter than the rows, and can be filled by tiles.
            places = tiled(slot) * np.int64(count) + group
            amounts = sum_by(places, amounts, size)
            slot, group = np.divmod(np.arange(size), count)
        else:
            slot, group, amounts = rows.slot, whole(group), whole(amounts)
        members = self.members.take(slot)
        amounts = amounts * (1.0 if self.inside is None else self.inside.take(slot))
        return SparseSums.of(members, group, count, amounts)

    def merged(self, psus: SparseSums, stage: Stage, power: int = 0) -> SparseSums:
        """From sums by domain and PSU to the sums of their powers by domain and stratum."""
        domains = ModelMatrix.indicators(psus.rows, len(self.ess))
        stratum = stage.stratum[psus.columns]
        return SparseSums.of(domains, stratum, len(stage.counts), psus.values**power)


def quotient(top: Array | float, bottom: Array) -> Floats:
    """0 where the bottom is not above 0."""
    return top / np.where(bottom > 0, bottom, np.inf)
