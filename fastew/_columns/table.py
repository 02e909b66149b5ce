"""A snapshot of an in-memory table: pandas, Polars, Arrow, or what a file held."""

from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastew._base.typing import Array
from fastew._columns.codebook import Codebook
from fastew._columns.dialect import Dialect
from fastew._columns.encoding import RecordCodes, encode, from_arrow
from fastew._columns.number_parsing import POINT, NumberParser, typed
from fastew._kernels.jit import readonly


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are decoded when first used, and kept."""

    native: Any
    from_file: bool = False
    dialect: Dialect | None = None  # set when every column is text as it was written
    codebook: Codebook | None = None
    _series: dict[Any, pd.Series] = field(default_factory=dict, init=False, repr=False)
    _coded: dict[Any, RecordCodes] = field(default_factory=dict, init=False, repr=False)
    _numbers: dict[Any, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def names(self) -> list[Any]:
        native = self.native
        return list(native.column_names if isinstance(native, pa.Table) else native.columns)

    def __len__(self) -> int:
        return len(self.native)

    def series(self, name: Any) -> pd.Series:
        if name not in self._series:
            self._series[name] = self._read_series(name)
        return self._series[name]

    def _read_series(self, name: Any) -> pd.Series:
        column = self.native[name]
        if isinstance(column, pd.Series):
            return self.codebook.without_missing(column) if self.codebook else column
        if not isinstance(column, pa.ChunkedArray):
            column = pa.chunked_array([column.to_arrow()])
        series = from_arrow(column)
        series.name = name  # rename() would build a second series
        return series

    def coded(self, name: Any) -> RecordCodes:
        if name not in self._coded:
            self._coded[name] = encode(self.series(name))
        return self._coded[name]

    def is_text(self, name: Any) -> bool:
        return self.series(name).dtype.kind in "OU"

    def is_numeric(self, name: Any) -> bool:
        column = self.series(name)
        if self.dialect:
            return NumberParser(self.coded(name).labels).are_numbers(name)
        if self.codebook and self.codebook.is_labelled(column):
            return False
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            return all(isinstance(label, Number | np.bool_) for label in self.coded(name).labels)
        return bool(column.dtype.kind in "biuf")

    def numbers(self, name: Any) -> Array:
        """The column in any numeric dtype, with NaN for missing values."""
        if name not in self._numbers:
            self._numbers[name] = readonly(self._read_numbers(name))
        return self._numbers[name]

    def _read_numbers(self, name: Any) -> Array:
        column = self.series(name)
        if column.dtype.kind in "biuf":
            values = column.to_numpy() if isinstance(column.dtype, np.dtype) else None
            return column.to_numpy(float, na_value=np.nan) if values is None else values
        coded = self.coded(name)
        written = NumberParser(coded.labels)
        notation = written.notation(name, self.dialect.notation if self.dialect else POINT)
        return np.append(written.values(notation), np.nan)[coded.codes]

    def to_pandas(self) -> pd.DataFrame:
        """What a file held. Written numbers become numbers only where nothing is lost."""
        if isinstance(self.native, pa.Table):
            names = self.names
            return pd.DataFrame({name: _exact_series(self.native[name]) for name in names})
        frame = self.native.copy(deep=False)
        for name in self.names if self.dialect else ():
            if self.dialect and self.is_text(name):
                coded = self.coded(name)
                if (values := typed(coded.labels, self.dialect.notation)) is not None:
                    whole = (values == np.round(values)).all() and np.abs(values).max() < 2**53
                    frame[name] = (values.astype(np.int64) if whole else values)[coded.codes]
        return frame

    def plus(self, columns: dict[str, Array]) -> "Table":
        """A new table with more columns."""
        native = self.native
        if isinstance(native, pd.DataFrame):
            added = pd.DataFrame(columns, index=native.index, copy=False)
            return replace(self, native=pd.concat([native, added], axis=1).__finalize__(native))
        for name, values in columns.items():
            if isinstance(native, pa.Table):
                native = native.append_column(name, pa.array(values))
            else:
                native = native.with_columns(**{name: values})
        return replace(self, native=native)


def _exact_series(column: pa.ChunkedArray) -> pd.Series:
    # pandas would make floats of integers that have gaps, and round the long ones.
    gaps = pa.types.is_integer(column.type) and column.null_count
    return from_arrow(column) if gaps else column.to_pandas()
