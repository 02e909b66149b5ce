"""Read SPSS, Stata and SAS files through pyreadstat."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, import_extra
from fastew._columns.codebook import Codebook, ResponseSet
from fastew._files.contents import Contents
from fastew._files.file import File
from fastew._files.labelled.times import Clock, clock_of, times_or_numbers
from fastew._files.reader import Reader

MOST_VALUES = 500_000_000
_READERS = {
    "spss": ("read_sav", "spss"),
    "portable": ("read_por", "spss"),
    "stata": ("read_dta", "stata"),
    "sas": ("read_sas7bdat", "sas"),
    "transport": ("read_xport", "sas"),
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
            about.variable_measure if self.format == "spss" else {},
            [
                ResponseSet(name, each["label"] or "", each["variable_list"], each["counted_value"])
                for name, each in (about.mr_sets or {}).items()
            ],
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

    def _clock(self, name: str) -> Clock | None:
        shown = self._about.original_variable_types.get(name) or ""
        return None if self._is_text(name) else clock_of(self._program, shown)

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
            stored = self._ranges.without_missing(name, numbers).to_numpy()
            return pa.chunked_array([times_or_numbers(name, stored, clock)])
        return numbers.cast(_TYPES.get(self._about.readstat_variable_types[name], pa.float64()))
