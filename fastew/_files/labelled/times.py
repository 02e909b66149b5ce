"""The numbers that SPSS, Stata, SAS and R store for dates and times, as Arrow's types."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from fastew._base.errors import warn
from fastew._base.typing import Floats

DAY = 86_400
SPSS_EPOCH, _STATA_EPOCH = -141_428 * DAY, -3_653 * DAY  # in seconds from 1970
_FIRST, _LAST = -719_162 * DAY, 2_932_897 * DAY  # the years 1 to 9999, which Python can hold
_LONGEST = 9e12  # seconds, whose microseconds still fit 64 bits

# From a column's numbers to its times, or to None if some are beyond the calendar.
Clock = Callable[[Floats], pa.Array | None]


def as_times(numbers: Floats, unit: float, epoch: int | None, has_hours: bool) -> pa.Array | None:
    """In the coarsest type that keeps the values, down to a microsecond.

    Args:
        numbers: With NaN for a missing value.
        unit: The seconds in a unit.
        epoch: The time of the number 0, in seconds from 1970. A duration has none.
        has_hours: Whether whole days are still shown with a time.
    """
    missing = ~np.isfinite(numbers)
    known = np.where(missing, 0.0, numbers + (epoch or 0) / unit)
    low, high = (-_LONGEST, _LONGEST) if epoch is None else (_FIRST, _LAST)
    if ((known * unit < low) | (known * unit >= high)).any():
        return None
    days = known * (unit / DAY) if unit == DAY else known / round(DAY / unit)
    if epoch is not None and not has_hours and not (days % 1).any():
        return pa.array(days.astype(np.int32), mask=missing).cast(pa.date32())
    # Whole units and fractions go apart, since a double cannot count microseconds for centuries.
    whole, per_unit = np.floor(known), round(unit * 1e6)
    fractions = (known - whole) * per_unit
    ticks, name = np.round(fractions, -3), "ms"
    if (np.abs(ticks - fractions) > np.maximum(np.spacing(np.abs(numbers)) * per_unit, 0.5)).any():
        ticks, name = np.round(fractions), "us"
    kind = pa.duration if epoch is None else pa.timestamp
    micros = whole.astype(np.int64) * per_unit + ticks.astype(np.int64)
    return pa.array(micros, mask=missing).cast(kind("us")).cast(kind(name))


def first_days(periods: Floats, per_year: int, first_year: int) -> pa.Array | None:
    """The date on which each month, quarter, half-year or week starts. Stata's year has 52."""
    years, within = np.divmod(np.floor(np.nan_to_num(periods)).clip(-1e9, 1e9), per_year)
    months = 12 * (years + first_year - 1970) + (0 if per_year == 52 else within * 12 / per_year)
    days = months.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(float)
    days += 7 * within * (per_year == 52)
    return as_times(np.where(np.isnan(periods), np.nan, days), DAY, 0, has_hours=False)


def _clock(unit: float, epoch: int | None, has_hours: bool = True) -> Clock:
    return partial(as_times, unit=unit, epoch=epoch, has_hours=has_hours)


_SAS_DAYS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|W(EEK|ORD)DAT[EX]|[EB]8601DA|IS8601DA"
    r"|MONYY|YYMON|YEAR|JULIAN|WEEK[UVW]|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)|MONTH|MONNAME|QTR|DOWNAME"
)
# By program and by display format.
_CLOCKS: dict[str, dict[str, Clock]] = {
    "spss": {
        r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*": _clock(1, SPSS_EPOCH, has_hours=False),
        r"(DATETIME|YMDHMS)[\d.]*": _clock(1, SPSS_EPOCH),
        r"[DM]?TIME[\d.]*": _clock(1, None),
    },
    "stata": {
        r"%-?T?D.*": _clock(DAY, _STATA_EPOCH, has_hours=False),
        r"%-?TC.*": _clock(0.001, _STATA_EPOCH),
        **{
            rf"%-?T{letter}.*": partial(first_days, per_year=count, first_year=1960)
            for letter, count in {"W": 52, "M": 12, "Q": 4, "H": 2}.items()
        },
    },
    "sas": {
        r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|DTMONYY|NLDATM\w*|([EB]|IS)8601D[TNZ])[\d.]*": _clock(
            1, _STATA_EPOCH
        ),
        rf"({_SAS_DAYS})[\d.]*": _clock(DAY, _STATA_EPOCH, has_hours=False),
        r"(TIME|HHMM|MMSS|TOD|TIMEAMPM|([EB]|IS)8601TM)[\d.]*": _clock(1, None),
    },
}


def clock_of(program: str, display_format: str) -> Clock | None:
    """How to read a column that this program shows in this format, if it holds times."""
    clocks = _CLOCKS[program].items()
    return next((own for shown, own in clocks if re.fullmatch(shown, display_format.upper())), None)


def times_or_numbers(name: str, numbers: Floats, clock: Clock) -> pa.Array:
    if (times := clock(numbers)) is not None:
        return times
    warn(f"{name!r} has dates outside the years 1 to 9999, so it is read as the stored numbers.")
    return pa.array(numbers, from_pandas=True)
