"""Read SPSS, Stata and SAS files through pyreadstat."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, import_extra
from fastew._base.typing import Floats
from fastew._columns.codebook import Codebook
from fastew._files.contents import Contents
from fastew._files.file import File
from fastew._files.reader import Reader

MOST_VALUES = 500_000_000
_DAY = 86_400
SPSS_EPOCH, _STATA_EPOCH = -141_428 * _DAY, -3_653 * _DAY  # in seconds from 1970
_READERS = {
    "spss": ("read_sav", "spss"),
    "portable": ("read_por", "spss"),
    "stata": ("read_dta", "stata"),
    "sas": ("read_sas7bdat", "sas"),
    "transport": ("read_xport", "sas"),
}
# By display format: the seconds in a unit, and the epoch, which a duration lacks.
_CLOCKS: dict[str, dict[str, tuple[float, int | None]]] = {
    "spss": {
        r"([AEJS]?DATE|DATETIME|YMDHMS)[\d.]*": (1, SPSS_EPOCH),
        r"[DM]?TIME[\d.]*": (1, None),
    },
    "stata": {r"%-?T?D.*": (_DAY, _STATA_EPOCH), r"%-?TC.*": (0.001, _STATA_EPOCH)},
    "sas": {
        r"(DATETIME|DATEAMPM|[EB]8601DT|IS8601DT)[\d.]*": (1, _STATA_EPOCH),
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|W(EEK|ORD)DAT[EX]|[EB]8601DA|IS8601DA)[\d.]*": (
            _DAY,
            _STATA_EPOCH,
        ),
        r"(TIME|HHMM|TOD|TIMEAMPM|[EB]8601TM)[\d.]*": (1, None),
    },
}
_TYPES = {"int8": pa.int64(), "int16": pa.int64(), "int32": pa.int64(), "float": pa.float32()}


class ReadstatReader(Reader):
    """Dates and durations are converted here, since pyreadstat wraps or cuts some."""

    def __init__(self, contents: Contents, file: File) -> None:
        self.contents, self.format, self._encoding = contents, contents.format, file.encoding
        self._function, self._program = _READERS[self.format]
        about = self._about = self._read(metadataonly=True)[1]
        self.names, self.encoding = about.column_names, about.file_encoding or "utf-8"
        self.length = about.number_rows or 0
        if self.length <= 0:  # some files do not say
            self.length = len(self._read(usecols=self.names[:1])[0])
        if self.length * len(self.names) > MOST_VALUES:
            raise InputError(
                f"{contents.path} has more than the limit of {MOST_VALUES:,} values for its "
                "format. Save it as CSV or Parquet, which may be of any size."
            )
        # A label of .a has no value to go with once .a is null.
        labels = {
            name: {
                value: text
                for value, text in pairs.items()
                if isinstance(value, str) == self._is_text(name)
            }
            for name, pairs in about.variable_value_labels.items()
        }
        self._ranges = Codebook(missing_ranges=about.missing_ranges)
        self.codebook = Codebook(
            {name: pairs for name, pairs in labels.items() if pairs and not self._clock(name)},
            {name: label for name, label in about.column_names_to_labels.items() if label},
            {name: spans for name, spans in about.missing_ranges.items() if not self._clock(name)},
            about.file_label or "",
        )

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        frame = self._read(usecols=list(names))[0]
        yield pa.table([self._column(name, frame[name]) for name in names], names)

    def columns_with_tags(self) -> list[str]:
        """The columns that tell kinds of missing value apart, with .a to .z."""
        if self.format not in ("stata", "sas"):
            return []
        return list(self._read(user_missing=True)[1].missing_user_values)

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        # Asked for Stata's tags, pyreadstat leaves a plain missing value after one uninitialised.
        if self.format == "spss":
            options["user_missing"] = True
        if self._encoding:
            options["encoding"] = self._encoding
        read = getattr(import_extra("pyreadstat", self._program), self._function)
        with self.contents.as_path() as path:
            return read(str(path), disable_datetime_conversion=True, **options)

    def _is_text(self, name: str) -> bool:
        return self._about.readstat_variable_types[name] == "string"

    def _clock(self, name: str) -> tuple[float, int | None] | None:
        shown = (self._about.original_variable_types.get(name) or "").upper()
        clocks = _CLOCKS[self._program].items()
        return next((clock for pattern, clock in clocks if re.fullmatch(pattern, shown)), None)

    def _column(self, name: str, values: pd.Series) -> pa.ChunkedArray:
        if self._is_text(name):
            texts = pa.chunked_array(
                [pa.array(values.to_numpy(object), pa.large_string(), from_pandas=True)]
            )
            return pc.if_else(pc.equal(texts, ""), pa.scalar(None, texts.type), texts)
        numbers = pa.chunked_array(
            [pa.array(values.to_numpy(float, na_value=np.nan), from_pandas=True)]
        )
        if clock := self._clock(name):
            has_hours = "TIME" in self._about.original_variable_types[name].upper() or clock[0] < 1
            return as_times(
                self._ranges.without_missing(name, numbers).to_numpy(), *clock, has_hours
            )
        return numbers.cast(_TYPES.get(self._about.readstat_variable_types[name], pa.float64()))


def as_times(numbers: Floats, unit: float, epoch: int | None, has_hours: bool) -> pa.ChunkedArray:
    """Dates, timestamps or durations, or the numbers themselves if those would change a value."""
    missing = np.isnan(numbers)
    known, start = np.where(missing, -(epoch or 0) / unit, numbers), -(epoch or 0) / unit
    choices = [(_DAY, pa.date32())] if epoch is not None and not has_hours else []
    kind = pa.duration if epoch is None else pa.timestamp
    for tick, time_type in [*choices, (1e-3, kind("ms")), (1e-6, kind("us"))]:
        per_unit = unit / tick if tick > unit else round(unit / tick)
        ticks = np.round((known - start) * per_unit)
        back = ticks * round(tick / unit) if tick > unit else ticks / per_unit
        in_range = np.abs(ticks * tick).max(initial=0) < 6e10  # about the years 100 to 3800
        if in_range and np.array_equal(back + start, known):
            integers = ticks.astype(np.int32 if tick == _DAY else np.int64)
            return pa.chunked_array([pa.array(integers, mask=missing).cast(time_type)])
    return pa.chunked_array([pa.array(numbers, from_pandas=True)])
