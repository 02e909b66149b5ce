"""The sample design: the stratum of each record, and its cluster at each stage."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import Names, check_choice
from fastew._base.errors import InputError, pluralise, quoted
from fastew._base.typing import Array, Floats, LonelyPsu, Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import LARGEST, Source
from fastew._columns.categorical import CellVariable, joint_name, level_of, number_combinations
from fastew._columns.labels import code_key, normalise_text
from fastew._columns.missing import is_missing_word
from fastew._columns.number_parsing import POINT, numbers_of
from fastew._design.stages import Stage
from fastew._kernels.partition import sum_by

_CERTAIN = 1e-7  # a sampling fraction so near 1 is 1


class _Level(NamedTuple):
    """A stage as the columns give it, before any records are dropped."""

    member: Array | None
    stratum: Array
    names: Sequence[CellVariable]  # of the strata
    fpc: Floats  # of each stratum, and 0 if there is none
    is_implied: bool = False

    @property
    def stratum_of_unit(self) -> Array:
        return self.stratum if self.member is None else self.stratum[self.member]

    def counts(self, rows: Array) -> Array:
        """Of sampled units in each stratum, given the records of each design unit."""
        units = rows if self.member is None else 1.0
        return sum_by(self.stratum, units, len(self.fpc)).astype(np.int64)

    def fractions(self, sampled: Array, everyone: Array) -> Floats:
        counts = self.counts(sampled)
        if self.fpc.max() > 1:
            return counts / self.fpc
        return self.fpc * counts / self.counts(everyone)


class SampleDesign:
    """The strata, clusters and fpc of a source, checked when it is built.

    As in R, the stages after the first count only with an fpc: without one, the variation between
    PSUs already includes theirs.
    """

    def __init__(
        self, source: Source, strata: Names, cluster: Names, fpc: Names, lonely: LonelyPsu
    ) -> None:
        check_choice("lonely_psu", lonely, get_args(LonelyPsu))
        if len(fpc) > len(cluster) + 1:
            raise InputError(
                f"fpc has {len(fpc)} columns, but cluster has {len(cluster)}. Give one fpc for "
                "each stage, and name the clusters of every stage but the last."
            )
        self.source, self.lonely = source, lonely
        self.strata, self.cluster, self.fpc = strata, cluster, fpc
        for column in fpc:
            source.require_range(
                column, 1e-300, LARGEST, "fpc must be a population size or a fraction"
            )
        self._levels = (
            list(self._read_levels())
            if self.columns
            else [_Level(None, np.zeros(1, np.intp), (), np.zeros(1))]
        )
        if fpc:
            self._use_fractions()

    def _use_fractions(self) -> None:
        """They give the weights if there are none, and show which clusters were certain."""
        rows, last = self.units.rows, self._levels[-1]
        by_stage = [level.fractions(rows, rows)[level.stratum_of_unit] for level in self._levels]
        chance = np.prod(by_stage[: len(self.fpc)], axis=0)
        if self.source.weights is None:
            if (chance < 1).any():
                self.source.implied_weights = self.units, 1 / chance
        elif (
            last.member is not None
            and (is_certain := np.prod(by_stage, axis=0) > 1 - _CERTAIN).any()
        ):
            # Weights above 1 in a certain cluster mean that its records were sampled.
            cells = self.source.collapse(self.keys)
            uneven = (cells.max_base_weight != 1) & (cells.max_base_weight > 0)
            unit = cells.within(self.units)
            subsampled = sum_by(last.member[unit], uneven & is_certain[unit], len(last.stratum)) > 0
            if subsampled.any():
                self._levels.append(
                    _Level(None, last.member, (), (~subsampled).astype(float), True)
                )

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.strata, *self.cluster, *self.fpc]))

    @property
    def keys(self) -> list[GroupingKey]:
        return list(map(GroupingKey, self.columns))

    @cached_property
    def units(self) -> Cells:
        """The distinct rows of the design's columns."""
        return self.source.count(self.keys)

    @property
    def has_implied_stage(self) -> bool:
        """Whether records count as sampled within clusters that were certain."""
        return self._levels[-1].is_implied

    @property
    def samples_records(self) -> bool:
        """Whether a variance needs the squares of single records, and not only totals by unit."""
        return self._levels[-1].member is None

    def stages(self, sampled: Array, everyone: Array) -> list[Stage]:
        """The stages of sampling, given each design unit's kept records, and all its records."""
        stages: list[Stage] = []
        above = np.broadcast_to(1.0, len(sampled))
        for depth, level in enumerate(self._levels):
            # Dropped records leave the design, but their clusters stay.
            counts, fraction = level.counts(sampled), level.fractions(sampled, everyone)
            reach = np.zeros(len(counts))
            reach[level.stratum_of_unit] = above
            lonely = (counts == 1) & (fraction < 1 - _CERTAIN) & (reach > 0)
            correction = reach * (1 - fraction) * (~lonely | (self.lonely == "adjust"))
            if not level.is_implied:
                self._require_company(level, depth, counts, lonely)
            if self.lonely == "average" and not level.is_implied:
                correction *= (counts > 0).sum() / ((counts > 0) & ~lonely).sum()
            nothing = np.broadcast_to(0.0, len(above))
            above = above * fraction[level.stratum_of_unit] if fraction.any() else nothing
            borrows = lonely & (self.lonely == "adjust")
            stages.append(
                Stage(level.member, level.stratum, counts, correction, borrows, lonely, above)
            )
        return stages

    def _require_company(self, level: _Level, depth: int, counts: Array, lonely: Mask) -> None:
        nothing_to_borrow = counts.sum() == 1 or (counts.max() == 1 and self.lonely != "adjust")
        if lonely.any() and (
            self.lonely == "fail"
            or (nothing_to_borrow and (depth == 0 or self.lonely == "average"))
        ):
            where = "The sample"
            if level.names:
                names = quoted(level_of(level.names, at) for at in np.flatnonzero(lonely))
                part = "cluster" if depth else "stratum"
                where = f"In {joint_name(level.names)!r}, the {part} {names}"
            unit = f"unit at stage {depth + 1}" if depth else "PSU"
            raise InputError(
                f"{where} has only one {unit}, so its variance cannot be estimated. Merge it with "
                f"a similar one, or set lonely_psu to one of {quoted(get_args(LonelyPsu)[1:])}."
            )

    def _read_levels(self) -> Iterator[_Level]:
        variables = [self._labelled(name, code_key) for name in self.strata]
        clusters = [self._labelled(name, normalise_text) for name in self.cluster]
        for depth in range(max(len(self.cluster), len(self.fpc)) if self.fpc else 1):
            stratum, representatives = number_combinations(variables, len(self.units))
            names = [variable.take(representatives) for variable in variables]
            fpc = self._read_fpc(depth, stratum, names, len(representatives))
            if depth < len(clusters):
                variables = [*variables, clusters[depth]]
                member, representatives = number_combinations(variables, len(self.units))
                of_members = stratum[representatives].astype(np.int32)
                level = _Level(member.astype(np.int32), of_members, names, fpc)
            else:
                level = _Level(None, stratum, names, fpc)
            if fpc.max() > 1:
                self._refuse_fpc(
                    depth,
                    names,
                    np.flatnonzero(fpc < level.counts(self.units.rows)),
                    "is below the number of sampled units"
                    if depth
                    else "is below the number of sampled PSUs",
                )
            yield level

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
            # Ids that are numbers go by their size, as in a frame, so that a seed draws alike.
            sizes = pd.to_numeric(variable.labels, errors="coerce")
            if not np.isnan(sizes).any():
                variable = variable.select_levels(np.argsort(sizes, kind="stable"))
        if missing.any():
            raise InputError(
                f"The design column {name!r} is missing in "
                f"{pluralise(self.units.rows[missing].sum())}. "
                "Every row needs its place in the design: fill it in, or remove those rows."
            )
        return variable.select_levels(variable.used())

    def _read_fpc(
        self, depth: int, stratum: Array, names: Sequence[CellVariable], count: int
    ) -> Floats:
        fpc, dialect = np.zeros(count), self.source.dialect
        if depth < len(self.fpc):
            values = numbers_of(self.units[self.fpc[depth]], dialect.notation if dialect else POINT)
            fpc[stratum] = values
            self._refuse_fpc(depth, names, stratum[fpc[stratum] != values], "varies")
        return fpc

    def _refuse_fpc(
        self, depth: int, names: Sequence[CellVariable], strata: Array, fault: str
    ) -> None:
        if strata.size:
            part = "cluster" if depth else "stratum"
            where = (
                f" in the {part} {quoted(level_of(names, at) for at in np.unique(strata))}"
                if names
                else ""
            )
            raise InputError(
                f"The fpc {self.fpc[depth]!r} {fault}{where}. Give one value for each {part}: its "
                "number of units in the population, or its sampling fraction."
            )
