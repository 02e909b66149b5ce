"""One imputed copy of a table."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from fastew._base.typing import Array
from fastew._columns.encoding import RecordCodes
from fastew._columns.table import Table
from fastew._kernels.arrays import readonly


class CopyTable(Table):
    """All copies share the columns that the `whole` table has decoded.

    Args:
        whole: The table that holds every copy.
        chosen: For each imputed variable, the column that it stands for in this copy.
        rows: The positions of this copy's rows, if the copies are stacked.
    """

    def __init__(self, whole: Table, chosen: Mapping[str, Any], rows: Array | None) -> None:
        self.whole = whole
        self._chosen = chosen
        self._rows = rows
        self._coded: dict[Any, RecordCodes] = {}
        self._numbers: dict[Any, Array] = {}
        self.names = [*whole.names, *chosen]
        self.dialect = whole.dialect
        self.inputs = whole.inputs
        self.on_disk = whole.on_disk

        def extended(by_column: dict[str, Any]) -> dict[str, Any]:
            return by_column | {x: by_column[own] for x, own in chosen.items() if own in by_column}

        book = whole.codebook
        self.codebook = replace(
            book,
            value_labels=extended(book.value_labels),
            missing_ranges=extended(book.missing_ranges),
            measures=extended(book.measures),
        )

    def __len__(self) -> int:
        return len(self.whole if self._rows is None else self._rows)

    def _stored(self, name: Any) -> Any:
        return self._chosen.get(name, name)

    def _own(self, values: Array) -> Array:
        return values if self._rows is None else readonly(values[self._rows])

    def load(self, names: Iterable[Any]) -> None:
        self.whole.load(map(self._stored, names))

    def coded(self, name: Any) -> RecordCodes:
        if name not in self._coded:
            column = self.whole.coded(self._stored(name))
            self._coded[name] = replace(column, codes=self._own(column.codes))
        return self._coded[name]

    def numbers(self, name: Any) -> Array:
        if name not in self._numbers:
            self._numbers[name] = self._own(self.whole.numbers(self._stored(name)))
        return self._numbers[name]

    def passing_numbers(self, name: str) -> Array:
        return self._own(self.whole.passing_numbers(self._stored(name)))

    def is_ordered(self, name: Any) -> bool:
        return self.whole.is_ordered(self._stored(name))

    def is_numeric(self, name: Any) -> bool:
        return self.whole.is_numeric(self._stored(name))

    def columns_holding(self, words: frozenset[str]) -> list[Any]:
        return self.whole.columns_holding(words)

    def typed_batches(self) -> Iterator[pa.Table]:
        assert self._rows is None  # stacked copies are never written
        return self.whole.typed_batches()

    def to_pandas(self) -> pd.DataFrame:
        assert self._rows is None
        return self.whole.to_pandas()
