"""How labels and figures are printed, so that a page and a workbook show the same."""

import datetime
import math
from collections.abc import Sequence
from decimal import ROUND_HALF_UP, Decimal, localcontext
from typing import Any, NamedTuple

import numpy as np

_YEARS = 1800, 2200  # between which a figure is printed with no comma


class Notation(NamedTuple):
    decimals: int = 0
    is_percent: bool = False
    has_commas: bool = True

    @classmethod
    def for_amounts(cls, values: Sequence[float]) -> "Notation":
        """With enough decimals for the largest to show two digits."""
        largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
        if values and all(_YEARS[0] <= value <= _YEARS[1] for value in values):
            return cls(1, has_commas=False)
        if largest >= 1000:
            return cls()
        return cls(min(max(1 - math.floor(math.log10(largest)), 2), 15) if largest > 1e-14 else 2)

    @property
    def pattern(self) -> str:
        """As a spreadsheet writes it."""
        whole = "#,##0" if self.has_commas and not self.is_percent else "0"
        return f"{whole}.{'0' * self.decimals}".removesuffix(".") + "%" * self.is_percent

    def stored(self, value: float) -> float:
        """For a spreadsheet, which may print a figure that rounds to zero as -0.0."""
        return 0.0 if value < 0 and not self._rounded(value) else float(_without_noise(value))

    def text(self, value: float) -> str:
        if not math.isfinite(value):
            return str(value)
        return f"{self._rounded(value):z{',' * self.has_commas}f}" + "%" * self.is_percent

    def _rounded(self, value: float) -> Decimal:
        """Halves go away from zero, as in a spreadsheet. Python's own go to the even digit."""
        with localcontext(prec=400):  # enough for any double
            scaled = _without_noise(value) * (100 if self.is_percent else 1)
            return scaled.quantize(Decimal(1).scaleb(-self.decimals), ROUND_HALF_UP)


def _without_noise(value: float) -> Decimal:
    """An eighth may come out of a sum as 0.12499999999999997, and should still round up."""
    return Decimal(f"{value:.14g}")


def label_text(label: Any) -> str:
    """2020 and not 2020.0, a long code in full, and a date without its midnight."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, float):
        return np.format_float_positional(label + 0.0, 15, fractional=False, trim="-")
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        return str(label.date())
    return str(label)
