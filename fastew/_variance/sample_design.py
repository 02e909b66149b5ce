"""The sample design: which stratum and primary sampling unit (PSU) each record belongs to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np

from fastew._base.arguments import check_choice
from fastew._base.errors import InputError, pluralise, quoted
from fastew._base.typing import Array, Floats, LonelyPsu, Mask
from fastew._cells.cells import Cells, GroupingKey, sum_by
from fastew._cells.source import LARGEST, Source
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._columns.labels import code_key, normalise_text
from fastew._columns.missing import is_missing_word
from fastew._columns.number_parsing import POINT, numbers_of
from fastew._sources.in_memory import MemorySource


@dataclass(frozen=True, eq=False)
class Strata:
    """The variance is Σ_h `multiplier`_h Σ_j (PSU total − its centre)²."""

    psus: Array
    correction: Floats  # 1 - the sampling fraction, times the allowance for lonely PSUs
    borrows_centre: Mask

    @property
    def multiplier(self) -> Floats:
        return self.correction * np.where(
            self.psus > 1, self.psus / np.maximum(self.psus - 1, 1), 1
        )

    def centres(self, totals: Floats) -> Floats:
        stratum_means = totals / np.maximum(self.psus, 1)
        return np.where(self.borrows_centre, totals.sum() / self.psus.sum(), stratum_means)


class SampleDesign:
    """The strata, clusters and fpc of a source, checked when it is built."""

    def __init__(
        self,
        source: Source,
        strata: str | None,
        cluster: str | None,
        fpc: str | None,
        lonely: LonelyPsu,
    ) -> None:
        check_choice("lonely_psu", lonely, get_args(LonelyPsu))
        self.source, self.lonely = source, lonely
        self.strata, self.cluster, self.fpc = strata, cluster, fpc
        self.stratum_names = np.array([None])
        self._fpc = np.zeros(1)
        if fpc is not None:
            source.require_range(
                fpc, 1e-300, LARGEST, "fpc must be a population size or a fraction"
            )
        if self.columns:
            self._read_strata()
        if cluster is not None:
            nested = [self._stratum_of_unit, self._labelled(cluster, normalise_text)]
            self.psu_of_unit, representatives = number_combinations(nested, len(self.units))
            self.stratum_of_psu = self._stratum_of_unit.codes[representatives]
        if fpc is not None:
            self._read_fpc(fpc)

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.strata, self.cluster, self.fpc) if name is not None]

    @cached_property
    def units(self) -> Cells:
        return self.source.count([GroupingKey(name) for name in self.columns])

    @property
    def keys(self) -> list[GroupingKey]:
        """What a statistic's cells must tell apart. Clusters get a pass of their own."""
        return (
            [GroupingKey(self.strata)] if self.strata is not None and self.cluster is None else []
        )

    def stratum_of(self, cells: Cells) -> Array:
        if self.strata is None:
            return np.zeros(len(cells), np.intp)
        return cells[self.strata].map_levels(self._stratum_of_label)

    def strata_for(self, cells: Cells, sampled: Mask) -> Strata:
        """Count the PSUs. Dropped rows leave the design, but their clusters stay."""
        psus = self._psus(cells, cells.rows * sampled)
        fraction = psus / self._fpc if self._fpc.max() > 1 else self._fpc
        correction = 1 - fraction
        lonely = (psus == 1) & (correction > 1e-7)
        nothing_to_borrow = psus.sum() == 1 or (psus.max() == 1 and self.lonely != "adjust")
        if lonely.any() and (self.lonely == "fail" or nothing_to_borrow):
            where = "The sample" if self.strata is None else (
                f"In {self.strata!r}, the stratum {quoted(self.stratum_names[lonely].tolist())}"
            )  # fmt: skip
            raise InputError(
                f"{where} has only one PSU, so its variance cannot be estimated. Merge it with a "
                f"similar stratum, or set lonely_psu to one of {quoted(get_args(LonelyPsu)[1:])}."
            )
        if self.lonely == "average":
            correction = correction * (psus > 0).sum() / ((psus > 0) & ~lonely).sum()
        return Strata(psus, correction, lonely & (self.lonely == "adjust"))

    def psus_of_records(self, source: MemorySource, sampled: Mask) -> tuple[Array, Array]:
        """Each record's PSU, numbered stratum by stratum, and the stratum of each PSU."""
        if self.cluster is not None:
            return source.spread_out(self.units, self.psu_of_unit), self.stratum_of_psu
        records = np.flatnonzero(sampled)
        strata = np.zeros(len(records), np.intp)
        if self.strata is not None:
            strata = source.spread_out(self.units, self.stratum_of(self.units))[records]
        order = np.argsort(strata, kind="stable")
        psu = np.zeros(len(source), np.intp)
        psu[records[order]] = np.arange(len(records))
        return psu, strata[order]

    def degrees_of_freedom(
        self, source: MemorySource, cells: Cells, domain: Array, count: int
    ) -> Array:
        """PSUs minus strata, among the records of each domain; `count` marks those in none."""
        psu, stratum = self.psus_of_records(source, np.ones(len(source), bool))
        domain = source.spread_out(cells, domain).astype(np.int64)

        def distinct(units: Array) -> Array:
            pairs = np.unique(units * (count + 1) + domain)
            return np.bincount(pairs % (count + 1), minlength=count + 1)[:count]

        psus = distinct(psu) if self.cluster else np.bincount(domain, minlength=count + 1)[:count]
        return psus - distinct(stratum[psu].astype(np.int64))

    def _labelled(self, name: str, reading: Callable[[str], object]) -> CellVariable:
        variable = self.units[name]
        missing = variable.codes < 0
        if self.units.from_text:
            labels = variable.labels.tolist()
            blank = [is_missing_word(label) for label in labels]
            missing = variable.map_levels(np.array(blank, bool), True)
            first: dict[object, int] = {}
            same = [first.setdefault(reading(label), at) for at, label in enumerate(labels)]
            variable = CellVariable(name, variable.map_levels(np.array(same)), variable.labels)
        if missing.any():
            raise InputError(
                f"The design column {name!r} is missing in "
                f"{pluralise(self.units.rows[missing].sum())}. "
                "Every row needs its place in the design: fill it in, or remove those rows."
            )
        return variable.select_levels(variable.used())

    def _read_strata(self) -> None:
        units = self.units
        stratum = CellVariable("", np.zeros(len(units), np.int32), self.stratum_names)
        if self.strata is not None:
            stratum = self._labelled(self.strata, code_key)
            self._stratum_of_label = np.zeros(len(units[self.strata].labels), np.intp)
            self._stratum_of_label[units[self.strata].codes] = stratum.codes
        self._stratum_of_unit, self.stratum_names = stratum, stratum.labels
        self._fpc = np.zeros(len(stratum.labels))

    def _read_fpc(self, column: str) -> None:
        stratum, dialect = self._stratum_of_unit.codes, self.source.dialect
        values = numbers_of(self.units[column], dialect.notation if dialect else POINT)
        self._fpc[stratum] = values
        self._refuse_fpc(stratum[self._fpc[stratum] != values], "varies")
        if self._fpc.max() > 1:
            too_small = self._fpc < self._psus(self.units, self.units.rows)
            self._refuse_fpc(np.flatnonzero(too_small), "is below the number of sampled PSUs")

    def _psus(self, cells: Cells, rows: Array) -> Array:
        count = len(self.stratum_names)
        if self.cluster is None:
            return sum_by(self.stratum_of(cells), rows, count).astype(np.int64)
        return np.bincount(self.stratum_of_psu, minlength=count)

    def _refuse_fpc(self, strata: Array, fault: str) -> None:
        if strata.size:
            names = quoted(self.stratum_names[np.unique(strata)].tolist())
            raise InputError(
                f"The fpc {self.fpc!r} {fault}{f' in the stratum {names}' if self.strata else ''}. "
                "Give one value for each stratum: its number of PSUs in the population, or its "
                "sampling fraction."
            )
