"""Dates, typed or written, as months, quarters and years."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array
from fastew._columns.categorical import CellVariable

PERIODS = ("month", "quarter", "year")
_DAY = r"^\s*(\d{4}|\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d{1,2})(?:[ T]\d|\s*$)"


def are_dates(labels: Sequence[Any]) -> bool:
    """Whether they surely are: typed as dates, or all written as days in one way."""
    return bool(labels) and len(_readings(labels[:1])) > 0 and len(_readings(labels)) == 1


def look_like_dates(labels: Array) -> bool:
    """Whether the first label does. `days_of` says if the others do not, or are ambiguous."""
    return bool(_readings(labels[:1].tolist())) if len(labels) else False


def _readings(labels: Sequence[Any]) -> list[pd.Series]:
    """The labels as days, in each order of year, month and day that fits them all."""
    if isinstance(labels[0], datetime.date):
        with suppress(TypeError, ValueError):  # as when they have several time zones
            return [pd.Series(pd.DatetimeIndex(labels))]
    elif not (isinstance(labels[0], str) and re.match(_DAY, labels[0])):
        return []
    parts = pd.Series(labels, dtype=object).map(str).str.extract(_DAY)
    if parts[0].isna().any():
        return []
    days = parts[0] + " " + parts[2] + " " + parts[3]
    year = "%Y" if len(parts[3][0]) == 4 else "%y"
    orders = ["%Y %m %d"] if len(parts[0][0]) == 4 else [f"%d %m {year}", f"%m %d {year}"]
    found = [pd.to_datetime(days, format=order, errors="coerce") for order in orders]
    found = [each for each in found if each.notna().all()]
    return found[:1] if len(found) == 2 and found[0].equals(found[1]) else found


def days_of(name: str, labels: Sequence[Any]) -> pd.Series:
    """The day of each label, by its own clock."""
    readings = _readings(labels) if labels else []
    if len(readings) == 1:
        return readings[0]
    odd = [label for label in labels[:1000] if not _readings([label])] or labels
    problem = "could have the day or the month first" if readings else "are not all dates"
    raise InputError(
        f"The values of {name!r}, such as {quoted(odd[:3])}, {problem}. Write them as 2024-03-31, "
        "or recode any others as missing."
    )


def periods_of(variable: CellVariable, period: str) -> CellVariable:
    """The same cells, labelled as 2024-03, 2024 Q1 or 2024."""
    days = days_of(variable.name, variable.labels.tolist()).dt
    parts = {"month": days.month, "quarter": days.quarter, "year": 0}[period]
    keys, codes = np.unique(np.asarray(days.year * 100 + parts, np.int64), return_inverse=True)
    labels = [
        {"month": f"{year}-{part:02}", "quarter": f"{year} Q{part}", "year": year}[period]
        for year, part in (divmod(key, 100) for key in keys.tolist())
    ]
    by_cell = variable.map_levels(codes.astype(np.int32))
    return CellVariable(variable.name, by_cell, np.array(labels, object))
