"""Margins that add up something other than persons: households, or a number."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

from fastew._base.arguments import Names
from fastew._base.errors import InputError
from fastew._base.typing import Floats
from fastew._targets.counts import CountTable
from fastew._targets.numbers import number_name


class Measure(NamedTuple):
    """The variables of a margin, and the number that it adds up, or None for households."""

    variables: Names
    number: str | None

    @classmethod
    @lru_cache(maxsize=256)  # each of many groups names the same margins
    def of(cls, names: Names) -> "Measure | None":
        """That of `households(size)` or `("region", "numeric(income)")`, and else None."""
        homes = [re.fullmatch(r"\s*households\(\s*`?(.+?)`?\s*\)\s*", name) for name in names]
        numbers = [number for name in names if (number := number_name((name,)))]
        if numbers[1:] or (numbers and any(homes)):
            raise InputError(f"A margin adds up one thing, unlike {names!r}. Make two of it.")
        if any(homes):
            return cls(tuple(x[1] if x else n for x, n in zip(homes, names, strict=True)), None)
        if numbers and names[1:]:
            return cls(tuple(name for name in names if not number_name((name,))), numbers[0])
        return None

    @property
    def name(self) -> str:
        joint = ":".join(self.variables)
        return f"households({joint})" if self.number is None else f"{joint}:numeric({self.number})"


@dataclass(frozen=True, eq=False)
class AmountTable:
    """The targets of a `Measure`.

    The `basis` says what the sizes of `counts` are: totals, totals for each person of the
    population, or shares of all households.
    """

    counts: CountTable
    number: str | None
    basis: Literal["total", "person", "share"] = "total"

    @property
    def measure(self) -> Measure:
        return Measure(self.counts.names, self.number)

    def wanted(self, totals: Floats, persons: float) -> Floats:
        """The targets as totals, given those that the weights reach and the weights' sum."""
        scales = {"total": 1.0, "person": persons, "share": totals.sum()}
        return self.counts.sizes * scales[self.basis]
