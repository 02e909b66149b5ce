"""What fastew asks of a table whose records it can read itself: a frame or a file."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from fastew._base.typing import Array
from fastew._columns.codebook import Codebook
from fastew._columns.dialect import Dialect
from fastew._columns.encoding import RecordCodes


class Table(ABC):
    """Columns are decoded when first used, and kept. Those that are only carried never are."""

    names: list[Any]
    dialect: Dialect | None = None  # set when every column is text as it was written
    codebook = Codebook()
    inputs: Sequence[Path] = ()  # the whole paths of its files
    on_disk = False  # whether arrays with an entry for each record go to temporary files

    @abstractmethod
    def __len__(self) -> int: ...

    def load(self, names: Iterable[Any]) -> None:  # noqa: B027
        """A hint that these columns are about to be used, so that one pass can read them all."""

    @abstractmethod
    def coded(self, name: Any) -> RecordCodes: ...

    @abstractmethod
    def is_ordered(self, name: Any) -> bool:
        """Whether the column is an ordered category, whose labels are all declared."""

    @abstractmethod
    def numbers(self, name: Any) -> Array:
        """The column in any numeric dtype, with NaN for missing values."""

    @abstractmethod
    def is_numeric(self, name: Any) -> bool: ...

    @abstractmethod
    def columns_holding(self, words: frozenset[str]) -> list[Any]:
        """The text columns that have one of these lower-case labels."""

    @abstractmethod
    def typed_batches(self) -> Iterator[pa.Table]:
        """All rows and columns as any format could take them, with null for what is missing."""

    @abstractmethod
    def to_pandas(self) -> pd.DataFrame: ...

    def passing_numbers(self, name: str) -> Array:
        """As `numbers`, for one of many columns that had better not all be kept as doubles."""
        return self.numbers(name)
