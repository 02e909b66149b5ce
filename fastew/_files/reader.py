"""What every format's reader offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa

from fastew._base.errors import FastewError, InputError
from fastew._columns.codebook import Codebook
from fastew._columns.dialect import Dialect
from fastew._files.formats import Format
from fastew._kernels import methods

MOST_COLUMNS = 100_000
_BATCH_VALUES = 1 << 23


class Reader(ABC):
    """Opening one checks the file, and finds its columns and its length."""

    names: list[str]
    length: int
    format: Format
    dialect: Dialect | None = None  # set when every column is text as it was written
    codebook = Codebook()

    @abstractmethod
    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        """These columns as they are stored, some rows at a time and in order."""

    def typed_batches(self) -> Iterator[pa.Table]:
        """All columns, in the types that their values have."""
        return self.batches(self.names)


def batch_rows(columns: int) -> int:
    """Rows for a batch that is small in memory, and long enough to outweigh its fixed costs."""
    return min(max(_BATCH_VALUES // max(columns, 1), 4096), methods.file_sizes().batch_rows)


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Each format's library has its own errors for a damaged file; make them one of ours."""
    try:
        yield
    except (FastewError, Warning):
        raise
    except MemoryError as error:
        raise FastewError(
            f"{path} does not fit in memory. Save it as CSV or Parquet, which are streamed."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split()[:60])
        raise InputError(
            f"Cannot read {path}: {cause.rstrip('.')}. Check that it is complete, and that its "
            "extension matches its format."
        ) from error
