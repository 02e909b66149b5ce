"""The population that a survey is weighted to."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from fastew._sources.opening import TableLike
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetsInput
from fastew._variance.reference import ReferenceTable
from fastew._variance.weighted_design import WeightedDesign


class Population:
    """A table of population cells, or of the units themselves.

    Args:
        table: A pandas, Polars or Arrow table, a file, or a lazy frame of an engine.
        count: The column of cell sizes, or `None` if each row is one unit. Repeated cells add
            up, and rows labelled "Total" are not counted.

    >>> import pandas as pd
    >>> cells = pd.DataFrame({"sex": ["F", "M"], "n": [510, 490]})
    >>> fastew.Population(cells, count="n").size
    1000.0
    """

    def __init__(self, table: TableLike, *, count: str | None) -> None:
        self._table = PopulationTable(table, count)

    @property
    def size(self) -> float:
        """The number of units.

        >>> population.size
        6194.0
        """
        return float(self._table.counts(()).sizes.sum())

    def __repr__(self) -> str:
        return f"<fastew.Population with columns {self._table.source.names}>"


class Reference:
    """What lets a `Survey` stand in for a population."""

    @cached_property
    def _weighted(self) -> WeightedDesign:
        raise NotImplementedError


TargetsLike = Population | Reference | Mapping[Any, Mapping[Any, Any]] | TableLike


def unwrapped(targets: TargetsLike) -> TargetsInput:
    """Targets as the lower layers take them."""
    if isinstance(targets, Reference):
        return ReferenceTable(targets._weighted)
    return targets._table if isinstance(targets, Population) else targets
