"""Copy scanned files to one output with their weights, in order and in constant memory."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from fastew._base.errors import InputError
from fastew._base.typing import Floats
from fastew._cells.cells import Cells, data_changed
from fastew._columns.categorical import CellVariable, find_cells
from fastew._columns.table import Table
from fastew._files.write import output_format, replacing, write_text
from fastew._sources.in_memory import MemorySource
from fastew._sources.scanned_file import FileSource


def stream_weighted(
    source: FileSource,
    cells: Cells,
    factors: Floats,
    name: str,
    path: Path,
    progress: Callable[[int], object],
) -> None:
    """DuckDB's join loses the row order and a sort would spill, so kernels weigh each batch."""
    kind = output_format(path)
    if kind not in ("text", "parquet"):
        raise InputError(f"Only CSV and Parquet can be written as a stream. Rename {path}.")
    failures: list[BaseException] = []

    def weighted() -> Iterator[Table]:
        try:
            for batch in source.batches():
                table = Table(batch, dialect=source.dialect)
                yield table.plus({name: _weigh(table, source, cells, factors)})
                progress(len(batch))
        except BaseException as error:  # DuckDB would report it as one of its own
            failures.append(error)
            raise

    with replacing(path) as draft:
        try:
            if kind == "text":
                write_text(weighted(), draft)
            else:
                _write_parquet(weighted(), source, draft)
        except Exception:
            if failures:
                raise failures[0] from None
            raise


def _write_parquet(tables: Iterator[Table], source: FileSource, path: Path) -> None:
    first = next(tables).native
    rest = (batch for table in tables for batch in table.native.to_batches())
    stream = pa.RecordBatchReader.from_batches(
        first.schema, itertools.chain(first.to_batches(), rest)
    )
    try:
        source.connect().from_arrow(stream).write_parquet(str(path))
    except duckdb.Error as error:
        raise OSError(str(error)) from error


def _weigh(table: Table, source: FileSource, cells: Cells, factors: Floats) -> Floats:
    batch = MemorySource(table, source.role)
    fine_cells = batch.count(list(cells.variables))
    batch.weights = source.weights
    known = list(cells.variables.values())
    wanted = []
    for in_batch, theirs in zip(fine_cells.variables.values(), known, strict=True):
        position = {label: at for at, label in enumerate(theirs.labels.tolist())}
        found = np.array([position.get(label, -1) for label in in_batch.labels.tolist()], np.intp)
        if (found < 0).any():
            raise data_changed()
        wanted.append(CellVariable(in_batch.name, in_batch.map_levels(found), theirs.labels))
    cell = find_cells(wanted, known) if known else np.zeros(1, np.intp)
    if cell.min() < 0:
        raise data_changed()
    return batch.weigh(fine_cells, factors[cell])
