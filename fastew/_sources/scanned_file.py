"""CSV and Parquet files that stay on disk, scanned by an embedded DuckDB."""

import glob
import io
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from fastew._base.errors import InputError, listing
from fastew._cells.cells import data_changed
from fastew._columns.dialect import Dialect
from fastew._files.file import File, format_of, open_bytes, paths_of
from fastew._files.read import readable
from fastew._files.text import preview_dialect
from fastew._kernels.threads import thread_count
from fastew._sources.engine import LazySource
from fastew._sources.engine_adapters import DuckDB

_BATCH_VALUES, _BATCH_ROWS = 1 << 23, 4 * 122_880  # whole row groups, as DuckDB writes them


class FileSource(LazySource):
    """Files that DuckDB scans each time that their records are needed."""

    def __init__(self, file: File, role: str) -> None:
        self.paths = paths_of(file)
        self._file = file
        self._stamps = self._current_stamps()
        self._scratch = tempfile.mkdtemp(prefix="fastew-")
        weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        with readable(listing(self.paths, 3)):
            dialect = self._common_dialect() if format_of(self.paths[0]) == "text" else None
            names = self._header(dialect)
            self._scanned = [
                self._as_utf8(p, at) if dialect else p for at, p in enumerate(self.paths)
            ]
            native = self._scan(self.connect(), dialect, len(names))
        super().__init__(native, DuckDB(), role, dialect, names)

    def connect(self) -> Any:
        settings = {"threads": thread_count(), "temp_directory": self._scratch}
        if self._file.memory_limit:
            settings["memory_limit"] = self._file.memory_limit
        try:
            connection = duckdb.connect(config=settings)
        except duckdb.Error as error:
            raise InputError(
                f"The memory limit {self._file.memory_limit!r} is not a size. Write it like '1GB'."
            ) from error
        connection.execute("set enable_progress_bar = false")
        return connection

    def batches(self) -> Iterator[pa.Table]:
        """All rows in their order, a few at a time."""
        self._check_unchanged()
        with readable(listing(self.paths, 3)):
            relation = self._scan(self.connect(), self.dialect, len(self.names))
            rows = min(_BATCH_ROWS, _BATCH_VALUES // len(self.names))
            for batches in _gathered(relation.to_arrow_reader(rows), rows):
                yield pa.Table.from_batches(batches).rename_columns(self.names)

    def _collect(self, frame: Any) -> pa.Table:
        self._check_unchanged()
        with readable(listing(self.paths, 3)):
            return super()._collect(frame)

    def _current_stamps(self) -> list[tuple[int, int]]:
        return [(path.stat().st_size, path.stat().st_mtime_ns) for path in self.paths]

    def _check_unchanged(self) -> None:
        if not all(map(Path.exists, self.paths)) or self._current_stamps() != self._stamps:
            raise data_changed()

    def _common_dialect(self) -> Dialect:
        first, *others = (preview_dialect(path, self._file) for path in self.paths)
        for path, other in zip(self.paths[1:], others, strict=True):
            layout = ("delimiter", "lines_before_data", "header")
            if any(getattr(first, part) != getattr(other, part) for part in layout):
                raise InputError(f"{path} is not laid out as {self.paths[0]} is. Make them agree.")
        return first

    def _as_utf8(self, path: Path, number: int) -> Path:
        """The file, or a copy of it in the one encoding that DuckDB reads in full."""
        encoding = preview_dialect(path, self._file).encoding
        if encoding.startswith("utf-8"):
            return path
        copy = Path(self._scratch) / f"{number}.csv"
        with open_bytes(path, "rb") as stream, copy.open("w", encoding="utf-8", newline="") as out:
            shutil.copyfileobj(io.TextIOWrapper(stream, encoding, newline=""), out)
        return copy

    def _header(self, dialect: Dialect | None) -> list[str]:
        if dialect:
            return list(dialect.header)
        import pyarrow.parquet

        first, *others = (pyarrow.parquet.read_schema(path).names for path in self.paths)
        for path, other in zip(self.paths[1:], others, strict=True):
            if differing := set(first) ^ set(other):
                raise InputError(
                    f"{path} and {self.paths[0]} differ in the columns {listing(differing)}. "
                    "Give every file the same columns."
                )
        return list(first)

    def _scan(self, connection: Any, dialect: Dialect | None, width: int) -> Any:
        files = [glob.escape(str(path.resolve())) for path in self._scanned]
        if not dialect:
            return connection.read_parquet(files, union_by_name=True, hive_partitioning=False)
        names = [f"f{at}" for at in range(width)]
        rows = connection.read_csv(
            files,
            auto_detect=False,
            header=False,
            columns=dict.fromkeys(names, "VARCHAR"),
            skiprows=dialect.lines_before_data,
            sep=dialect.delimiter,
            quotechar='"',
            escapechar='"',
            hive_partitioning=False,
        )
        return rows.filter(" or ".join(f"trim({name}) <> ''" for name in names))


def _gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[list[pa.RecordBatch]]:
    """DuckDB may end a batch with each row group, and every batch has a fixed cost to weigh."""
    waiting: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        if waiting and held + len(batch) > rows:
            yield waiting
            waiting, held = [], 0
        waiting.append(batch)
        held += len(batch)
    if waiting:
        yield waiting
