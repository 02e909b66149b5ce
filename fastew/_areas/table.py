"""A statistic's table, and its estimates under the factors of some areas."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastew._areas.shared_cells import SharedCells
from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.partition import sum_by
from fastew._statistics.ratios import Ratios, is_lopsided


class Quotient(NamedTuple):
    """One estimate in some areas. Its `top` and `bottom` are as in `Ratios.parts`."""

    top: Floats
    bottom: Floats
    tops: Floats  # the weighted total of `top` in each shared cell
    bottoms: Floats
    estimates: Floats  # less the offset
    sizes: Floats  # each area's denominator


@dataclass(frozen=True, eq=False)
class AreaTable:
    """Each slot of the `ratios` lies in one of the `cells`. Factors are areas × those cells."""

    ratios: Ratios
    cells: SharedCells

    @cached_property
    def cell(self) -> Array:
        """Of each slot."""
        return self.cells.of_slots(self.ratios.cells.rows)

    def by_cell(self, by_slot: Floats) -> Floats:
        return sum_by(self.cell, by_slot, len(self.cells))

    def quotients(self, totals: Floats, factors: Floats) -> Iterator[Quotient]:
        """Each estimate, from the table's totals."""
        for top, bottom, _ in self.ratios.parts():
            tops = self.by_cell((top * totals).sum(axis=0))
            if bottom is None:
                bottom = np.zeros((1, 1))
                bottoms = np.zeros(len(tops))
                sizes = np.ones(len(factors))
            else:
                bottoms = self.by_cell((bottom * totals).sum(axis=0))
                sizes = np.einsum("s,as->a", bottoms, factors)
                sizes[sizes == 0] = np.nan
            estimates = np.einsum("s,as->a", tops, factors) / sizes
            yield Quotient(top, bottom, tops, bottoms, estimates, sizes)

    def estimates(self, totals: Floats, factors: Floats) -> Floats:
        """As areas × estimates."""
        each = [quotient.estimates for quotient in self.quotients(totals, factors)]
        return np.transpose(each) + self.ratios.offset

    def by_domain(self, by_slot: Floats, factors: Floats) -> Floats:
        """The sums of something times the factors, as areas × domains."""
        domains = self.ratios.domains
        each = (self.by_cell(by_slot * (domains.of == at)) for at in range(domains.count))
        return np.transpose([np.einsum("s,as->a", own, factors) for own in each])

    def are_lopsided(self, factors: Floats) -> Mask:
        """`Ratios.is_lopsided` in each area, which goes by that area's own mean."""
        ratios = self.ratios
        if ratios.is_share or ratios.counts or not ratios.numbers:
            return np.zeros(len(factors), bool)
        table = ratios.cells.table
        sums = table.sums[[0, table.row_of(ratios.name)]] * ~table.lacks(ratios.name)
        sizes, totals = (np.einsum("s,as->a", self.by_cell(each), factors) for each in sums)
        means = table.centre_of(ratios.name) + totals / np.where(sizes == 0, np.inf, sizes)
        return is_lopsided(ratios.cells.chain.source.extent(ratios.name), means)
