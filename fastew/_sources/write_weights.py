"""Give a survey's rows their weights: in a file, or in a frame."""

import secrets
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from fastew._base.errors import InputError, listing
from fastew._cells.source import Source
from fastew._cells.weights import CellWeights
from fastew._columns.frame_table import FrameTable
from fastew._files.file_table import FileTable
from fastew._files.new_columns import NewColumns
from fastew._files.reader import reading
from fastew._files.write import write_table
from fastew._kernels.threads import thread_count
from fastew._sources.in_memory import MemorySource
from fastew._sources.new_replicates import NewReplicates


def weight_columns(
    source: MemorySource,
    weights: CellWeights,
    name: str,
    replicates: NewReplicates | None = None,
    progress: Callable[[int], object] | None = None,
) -> NewColumns:
    """The weight, and after it any replicates' weights."""
    extra = {}
    if replicates:
        extra = dict(zip(replicates.note.columns(name), replicates.weights.T, strict=True))
    for each in (name, *extra):
        source.refuse_existing(each)
    weigh = source.weigher(weights)
    return NewColumns(
        [name, *extra],
        lambda rows: {name: weigh(rows), **{key: column[rows] for key, column in extra.items()}},
        progress or (lambda rows: None),
        replicates.note.metadata(name) if replicates else {},
        replicates.note.labels(name) if replicates else {},
    )


def export(
    source: Source,
    weights: CellWeights,
    name: str,
    path: Path,
    inputs: Sequence[Path],
    replicates: NewReplicates | None,
    progress: Callable[[int], object] | None,
) -> None:
    if not isinstance(source, MemorySource):
        raise InputError("This survey's records are in an engine. Have it write attach()'s frame.")
    added = weight_columns(source, weights, name, replicates, progress)
    write_table(source.stored, added, path, inputs)


def attach(source: Source, weights: CellWeights, name: str) -> Any:
    """The table in its own kind of frame, plus the weight. A large file gives a DuckDB relation."""
    source.refuse_existing(name)
    if not isinstance(source, MemorySource):
        from fastew._sources.engine import LazySource

        assert isinstance(source, LazySource)
        return source.attach(weights, name)
    table = source.stored
    if isinstance(table, FileTable) and table.is_large:
        return _relation(table, weight_columns(source, weights, name))
    frame = table if isinstance(table, FrameTable) else FrameTable(table.to_pandas())
    return frame.plus(name, source.weigh(weights))


class _Rescanned:
    """An Arrow stream that starts again each time that it is read."""

    def __init__(self, batches: Callable[[], Iterator[pa.Table]]) -> None:
        self._batches, self._schema = batches, next(batches()).schema

    def __arrow_c_schema__(self) -> Any:
        return self._schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        batches = (batch for table in self._batches() for batch in table.to_batches())
        return pa.RecordBatchReader.from_batches(self._schema, batches).__arrow_c_stream__()


def _relation(table: FileTable, added: NewColumns) -> Any:
    import duckdb

    settings: dict[str, Any] = {"threads": thread_count(), "autoinstall_known_extensions": False}
    settings["temp_directory"] = str(Path(tempfile.gettempdir()) / f"fastew-{secrets.token_hex(8)}")
    if table.file.memory_limit:
        settings["memory_limit"] = table.file.memory_limit
    rows = _Rescanned(lambda: added.beside(table.typed_batches()))
    with reading(listing(table.paths, 3)):
        return duckdb.connect(config=settings).from_arrow(rows)
