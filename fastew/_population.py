"""The population that a survey is weighted to."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

from fastew._base.arguments import as_names
from fastew._base.errors import InputError
from fastew._base.typing import Columns, Derive, Recode, Where
from fastew._files.file import File
from fastew._files.locating import parts_of
from fastew._inference.reference import ReferenceTable
from fastew._inference.variances import covariances_of
from fastew._inference.weighted_design import WeightedDesign
from fastew._sources.opening import TableLike, open_source
from fastew._sources.preparation import prepare
from fastew._targets.cross_table import SIZE, stacked
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetsInput


class Population:
    """A table of population cells, or of the units themselves.

    Args:
        table: A pandas, Polars or Arrow table, a file, or a lazy frame of an engine.
        count: The column of cell sizes, or `None` if each row is one unit. Repeated cells add
            up, and rows labelled "Total" are not counted.
        across: For a cross-table, the variable whose levels are the columns listed in `count`.
        where: Count only these rows. It, `recode`, `derive` and `lookup` are as for `Survey`.

    Examples:
        >>> import pandas as pd
        >>> cells = pd.DataFrame({"sex": ["F", "M"], "n": [510, 490]})
        >>> fastew.Population(cells, count="n").size
        1000.0
    """

    def __init__(
        self,
        table: TableLike,
        *,
        count: Columns | None,
        across: str | None = None,
        where: Where = None,
        recode: Recode = None,
        derive: Derive = None,
        lookup: TableLike | None = None,
    ) -> None:
        source = open_source(table, "population")
        if isinstance(count, list | tuple) != (across is not None):
            raise InputError(
                "A cross-table takes both a list of columns and their variable, as in "
                "count=['Male', 'Female'], across='sex'."
            )
        if across is not None:
            source, count = stacked(source, as_names(count, "count"), across), SIZE
        prepare(source, where, recode, lookup, derive)
        self._table = PopulationTable(source, cast(str | None, count))

    @property
    def size(self) -> float:
        """The number of units.

        Examples:
            >>> population.size
            6194.0
        """
        return float(self._table.counts(()).sizes.sum())

    def __repr__(self) -> str:
        return f"<fastew.Population with columns {self._table.source.names}>"


class Reference:
    """What lets a `Survey` stand in for a population."""

    @property
    def _weighted(self) -> WeightedDesign:
        raise NotImplementedError


TargetsLike = Population | Reference | Mapping[Any, Mapping[Any, Any]] | TableLike


def unwrapped(targets: TargetsLike) -> TargetsInput:
    """Targets as the lower layers take them."""
    if isinstance(targets, Reference):
        return ReferenceTable(targets._weighted, partial(covariances_of, targets._weighted))
    return targets._table if isinstance(targets, Population) else targets


def origin_of(targets: TargetsLike | None) -> str:
    """The name of the targets' file, if they have one."""
    if isinstance(targets, Population | Reference):
        return (
            targets._table if isinstance(targets, Population) else targets._weighted.chain
        ).source.origin
    path = targets.path if isinstance(targets, File) else targets
    path = path[0] if isinstance(path, tuple) else path
    return Path(path).name if isinstance(path, str | Path) else getattr(targets, "origin", "")


def inputs_of(targets: TargetsLike | None) -> list[Path]:
    """Every file that the targets came from."""
    if isinstance(targets, Population):
        return targets._table.source.inputs
    if isinstance(targets, Reference):
        return targets._weighted.chain.inputs
    if isinstance(targets, str | os.PathLike | File):
        file = targets if isinstance(targets, File) else File(targets)
        return [part.path.absolute() for part in parts_of(file)]
    return []
