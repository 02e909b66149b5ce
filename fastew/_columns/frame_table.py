"""A snapshot of a pandas, Polars or Arrow table."""

from collections.abc import Iterator
from numbers import Number, Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastew._base.errors import InputError
from fastew._base.typing import Array
from fastew._columns.arrow_types import to_series
from fastew._columns.codebook import Codebook
from fastew._columns.encoding import RecordCodes, encode
from fastew._columns.number_parsing import as_numbers
from fastew._columns.range_index import RangeIndex
from fastew._columns.table import Table
from fastew._kernels.arrays import readonly


class FrameTable(Table):
    """Later edits to the original frame do not reach it. A named index counts as columns."""

    def __init__(self, frame: Any) -> None:
        self._index_names: list[Any] = []
        self._range: RangeIndex | None = None
        if isinstance(frame, pd.DataFrame):
            self.native = frame.copy(deep=False)
            self._index_names = [
                name for name in frame.index.names if name is not None and name not in frame
            ]
        elif isinstance(frame, pa.Table | pa.RecordBatch):
            self.native = frame if isinstance(frame, pa.Table) else pa.table(frame)
            self.codebook = Codebook.from_json((frame.schema.metadata or {}).get(b"codebook", b""))
            self._range = RangeIndex.of(frame.schema, len(frame))
        else:
            self.native = frame.clone()
        columns = self.native.column_names if isinstance(self.native, pa.Table) else frame.columns
        self.names = [*([self._range.name] if self._range else self._index_names), *columns]
        self._series: dict[Any, pd.Series] = {}
        self._coded: dict[Any, RecordCodes] = {}
        self._numbers: dict[Any, Array] = {}

    @staticmethod
    def accepts(data: object) -> bool:
        is_polars = (
            type(data).__module__.startswith("polars") and type(data).__name__ == "DataFrame"
        )
        return is_polars or isinstance(data, pd.DataFrame | pa.Table | pa.RecordBatch)

    def __len__(self) -> int:
        return len(self.native)

    def series(self, name: Any) -> pd.Series:
        if name not in self._series:
            if name in self._index_names:
                series = pd.Series(self.native.index.get_level_values(name), self.native.index)
            elif isinstance(self.native, pd.DataFrame):
                series = self.native[name]
            else:
                series = to_series(self.codebook.without_missing(name, self._arrow(name)))
                series.name = name  # rename() would build a second series
            self._series[name] = series
        return self._series[name]

    def _arrow(self, name: Any) -> pa.ChunkedArray:
        if self._range and name == self._range.name:
            return pa.chunked_array([self._range.values()])
        column = self.native[name]
        if isinstance(column, pa.ChunkedArray):
            return column
        if str(column.dtype) in ("Int128", "UInt128"):  # which Arrow lacks
            narrow = column.cast(int, strict=False)
            if narrow.null_count() > column.null_count():
                return pa.chunked_array([column.cast(str).to_arrow().cast(pa.decimal256(39, 0))])
            column = narrow
        return pa.chunked_array([column.to_arrow()])

    def coded(self, name: Any) -> RecordCodes:
        if name not in self._coded:
            self._coded[name] = encode(self.series(name))
        return self._coded[name]

    def is_ordered(self, name: Any) -> bool:
        return bool(getattr(self.series(name).dtype, "ordered", False))

    def is_numeric(self, name: Any) -> bool:
        column = self.series(name)
        if name in self.codebook.value_labels and self.codebook.labels_all(name, self.coded(name)):
            return False
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            return all(isinstance(label, Number | np.bool_) for label in self.coded(name).labels)
        return bool(column.dtype.kind in "biuf")

    def numbers(self, name: Any) -> Array:
        if name not in self._numbers:
            self._numbers[name] = readonly(self._read_numbers(name))
        return self._numbers[name]

    def _read_numbers(self, name: Any) -> Array:
        column = self.series(name)
        if column.dtype.kind in "biuf":
            values = column.to_numpy() if isinstance(column.dtype, np.dtype) else None
            return column.to_numpy(float, na_value=np.nan) if values is None else values
        coded = self.coded(name)
        return np.append(as_numbers(name, coded.labels), np.nan)[coded.codes]

    def columns_holding(self, words: frozenset[str]) -> list[Any]:
        def holds(name: Any) -> bool:
            try:
                labels = self.coded(name).labels
            except InputError:  # a column of lists has no labels
                return False
            return labels.dtype == object and any(str(x).strip().lower() in words for x in labels)

        return [name for name in self.names if self.series(name).dtype.kind in "OU" and holds(name)]

    def typed_batches(self) -> Iterator[pa.Table]:
        if isinstance(self.native, pd.DataFrame):
            columns = {str(name): _for_arrow(self.series(name)).array for name in self.names}
            yield pa.Table.from_pandas(pd.DataFrame(columns, copy=False), preserve_index=False)
        else:
            arrays = [self.codebook.without_missing(name, self._arrow(name)) for name in self.names]
            metadata = self.native.schema.metadata if isinstance(self.native, pa.Table) else None
            if self._range:
                metadata = self._range.as_column_of(self.native.schema).metadata
            yield pa.table(arrays, self.names, metadata=metadata)

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.series(name).array for name in self.names})

    def plus(self, name: str, values: Array) -> Any:
        """The frame, of its own kind, with one more column."""
        native = self.native
        if isinstance(native, pd.DataFrame):
            added = pd.DataFrame({name: values}, index=native.index, copy=False)
            return pd.concat([native, added], axis=1).__finalize__(native)
        if isinstance(native, pa.Table):
            return native.append_column(name, pa.array(values))
        return native.with_columns(**{name: values})


def _for_arrow(column: pd.Series) -> pd.Series:
    """The column, or its text where Arrow has no type that keeps its values."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if isinstance(levels, pd.IntervalIndex | pd.PeriodIndex) or levels.inferred_type.startswith(
            "mixed"
        ):
            names = levels.map(str)
            return column.cat.rename_categories(names) if names.is_unique else _as_texts(column)
    elif column.dtype.kind in "Oc" and isinstance(column.dtype, np.dtype):
        kinds: set[type] = set(map(type, column.dropna()))
        try:
            pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            return _as_texts(column)
        if len(kinds) > 1 and not all(
            kind is not bool and issubclass(kind, Real) for kind in kinds
        ):
            return _as_texts(column)  # Arrow would coerce one kind to the other
    return column


def _as_texts(column: pd.Series) -> pd.Series:
    return column.astype(object).map(str, na_action="ignore").astype("str")
