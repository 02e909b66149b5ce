"""Decide what a user's table is, and open it as a source of records."""

import os

from fastew._base.errors import InputError
from fastew._base.typing import FilePath, Frame
from fastew._cells.source import Source
from fastew._columns.frame_table import FrameTable
from fastew._columns.table import Table
from fastew._files.file import File
from fastew._files.file_table import FileTable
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

    if engine := engine_of(data):
        return LazySource(data, engine, role)
    raise InputError(
        f"The {role} must be a pandas, Polars or Arrow table, a file path, or a lazy frame of "
        f"DuckDB, Polars, Dask or Spark, not a {type(data).__name__}."
    )


def open_table(data: TableLike) -> Table | None:
    """A frame or a file as a table, or None for anything else."""
    if isinstance(data, str | os.PathLike | File):
        return FileTable(data if isinstance(data, File) else File(data))
    return FrameTable(data) if FrameTable.accepts(data) else None
