"""A number's mean or total as a target."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from fastew._base.arguments import Names
from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.number_parsing import numbers_of
from fastew._kernels.arrays import stable_dot
from fastew._kernels.tiles import over_tiles, tiled
from fastew._targets.counts import CountTable

_NUMERIC = re.compile(r"\s*numeric\(\s*`?(.+?)`?\s*\)\s*")


def number_name(names: Names) -> str | None:
    """The x of a margin `numeric(x)`, or None for any other margin."""
    found = _NUMERIC.fullmatch(names[0]) if len(names) == 1 else None
    return found[1] if found else None


@dataclass(frozen=True)
class NumberTarget:
    """`value` is a mean unless it `is_total`. `sd` is the population's, where that is known."""

    name: str
    value: float
    is_total: bool = False
    sd: float | None = None

    @classmethod
    def given(cls, name: str, target: Any) -> "NumberTarget":
        stated = {str(kind).strip().lower(): value for kind, value in target.items()}
        kind, value = next(iter(stated.items()), (None, None))
        if (
            len(stated) != 1
            or kind not in ("mean", "total")
            or not isinstance(value, Real)
            or not np.isfinite(float(value))
        ):
            raise InputError(
                f"numeric({name}) takes one finite mean or total, as in {{'mean': 41.2}}; got "
                f"{stated!r}."
            )
        return cls(name, float(value), kind == "total")

    @classmethod
    def of(cls, name: str, counts: CountTable) -> "NumberTarget":
        """Among the population's rows that have the number."""
        values = numbers_of(counts[name])
        sizes = counts.sizes * np.isfinite(values)
        if not sizes.any() or np.isinf(values).any():
            raise InputError(f"Column {name!r} of the population needs finite numbers. Correct it.")
        values = np.nan_to_num(values)
        mean = stable_dot(sizes, values) / sizes.sum()
        return cls(name, mean, sd=(stable_dot(sizes, (values - mean) ** 2) / sizes.sum()) ** 0.5)


@dataclass(frozen=True, eq=False)
class MatchedNumber:
    """A target, and the value in each of some sample cells, which is NaN where it is missing."""

    target: NumberTarget
    cells: Array
    values: Floats
    rows: Array
    where: str = ""
    # For a reference survey: the columns that the value depends on, and the value in its cells.
    needs: Names = ()
    in_population: Callable[[CountTable], Floats] | None = None
    strength: float = np.inf  # if the target is soft

    @property
    def name(self) -> str:
        return self.target.name

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """Both are NaN if any value is."""
        return float(self.values.min()), float(self.values.max())

    @property
    def has_blanks(self) -> bool:
        return math.isnan(self._ends[0])

    @cached_property
    def answered(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def filled(self) -> Floats:
        """The values, with 0 for a blank in a total, and the target for one in a mean."""
        if not self.has_blanks:
            return self.values
        return np.where(
            self.answered, self.values, 0 if self.target.is_total else self.target.value
        )

    @property
    def range(self) -> tuple[float, float]:
        """Of the values that count towards the target."""
        if not self.has_blanks:
            return self._ends
        values = self.filled if self.target.is_total else self.values
        return float(np.nanmin(values)), float(np.nanmax(values))

    @cached_property
    def spread(self) -> float:
        """The population's sd, or else the sample's. It is the unit of a gap."""
        if self.target.sd:
            return self.target.sd
        rows = self.rows * self.answered if self.has_blanks else self.rows
        # Measuring from one of the values keeps the digits of a number that is far from 0.
        origin = self.filled[np.argmax(self.answered) if self.has_blanks else 0]

        def sums(_: slice, counts: Array, deviations: Floats) -> tuple[float, float, float]:
            if counts.strides == (0,) and counts[0] == 1:
                return len(counts), deviations.sum(), stable_dot(deviations, deviations)
            weighted = counts * deviations
            return counts.sum(), weighted.sum(), stable_dot(weighted, deviations)

        found = over_tiles(len(rows), sums, rows, tiled(self.filled) - origin)
        count, first, second = np.sum(found, axis=0)
        mean = float(origin + first / count)
        sd = float(max(second / count - (first / count) ** 2, 0.0) ** 0.5)
        # A number that never varies is left with the rounding of its mean.
        return sd if sd > 1e-12 * abs(mean) else abs(mean) or 1.0

    def among(self, cells: Array) -> "MatchedNumber":
        """The same target, for some of its cells."""
        at = np.searchsorted(self.cells, cells)
        return replace(self, cells=cells, values=self.values[at], rows=self.rows[at])

    def mean(self, weights: Floats) -> float:
        own = weights[self.cells] * self.answered
        return stable_dot(own, np.nan_to_num(self.values)) / own.sum()

    def wanted(self, weights: Floats) -> float:
        """The target as a mean."""
        answered = stable_dot(weights[self.cells], self.answered)
        return self.target.value / (answered if self.target.is_total else 1)

    def error(self, weights: Floats) -> float:
        """Relative to the target, or to the spread if the target is nearer 0 than that."""
        wanted = self.wanted(weights)
        return abs(self.mean(weights) - wanted) / max(abs(wanted), self.spread)
