"""Decide what a user's table is, and open it as a source of records."""

import os
from typing import Any

import pandas as pd
import pyarrow as pa

from fastew._base.errors import InputError
from fastew._base.typing import FilePath, Frame
from fastew._cells.source import Source
from fastew._columns.table import Table
from fastew._files.file import File
from fastew._files.read import is_large, read_file
from fastew._sources.in_memory import MemorySource

TableLike = Frame | FilePath | File


def open_source(data: TableLike | Source, role: str) -> Source:
    """The records of any kind of table. `role` names it in messages."""
    if isinstance(data, Source):
        return data
    if (table := open_table(data)) is not None:
        return MemorySource(table, role)

    from fastew._sources.engine import LazySource
    from fastew._sources.engine_adapters import engine_of
    from fastew._sources.scanned_file import FileSource

    if isinstance(data, str | os.PathLike | File):
        return FileSource(as_file(data), role)
    if engine := engine_of(data):
        return LazySource(data, engine, role)
    raise InputError(
        f"The {role} must be a pandas, Polars or Arrow table, a file path, or a lazy frame of "
        f"DuckDB, Polars, Dask or Spark, not a {type(data).__name__}."
    )


def open_table(data: Any) -> Table | None:
    """A snapshot of a table that is, or fits, in memory. Later edits to the original miss it."""
    if isinstance(data, pd.DataFrame):
        return Table(data.copy(deep=False))
    if isinstance(data, pa.Table | pa.RecordBatch):
        return Table(data if isinstance(data, pa.Table) else pa.table(data))
    if type(data).__module__.startswith("polars") and type(data).__name__ == "DataFrame":
        return Table(data.clone())
    if isinstance(data, str | os.PathLike | File) and not is_large(as_file(data)):
        return read_file(as_file(data))
    return None


def as_file(path: FilePath | File) -> File:
    return path if isinstance(path, File) else File(path)
