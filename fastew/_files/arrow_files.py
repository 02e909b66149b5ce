"""Parquet and Feather, which store Arrow's types."""

import itertools
import json
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from fastew._columns.codebook import Codebook
from fastew._columns.range_index import RangeIndex
from fastew._files.contents import Contents
from fastew._files.file import File
from fastew._files.reader import Reader, batch_rows
from fastew._files.storable import cannot_hold

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_COMPRESSION_MARKS = {"zstd": b"\x28\xb5\x2f\xfd", "lz4": b"\x04\x22\x4d\x18"}
_LARGEST_BATCH = 64 << 20  # bytes, which keeps memory flat when values are long


def _register_pandas_types() -> None:
    """pandas does so only on first use, and until then Arrow reads a period as its number."""
    pa.array(pd.period_range("2000", periods=0, freq="M").array)


class ArrowReader(Reader):
    """A file with an Arrow schema, whose metadata may hold a codebook and an index.

    Attributes:
        stored_schema: The file's own.
        schema: The same, with a column for any index.
    """

    def __init__(self, contents: Contents, schema: pa.Schema, length: int) -> None:
        self.contents, self.format, self.stored_schema = contents, contents.format, schema
        self.index = RangeIndex.of(schema, length)
        self.schema = self.index.as_column_of(schema) if self.index else schema
        self.names, self.length = self.schema.names, length
        self.codebook = Codebook.from_json((schema.metadata or {}).get(b"codebook", b""))

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        if not self.index or self.index.name not in names:
            yield from self._stored_batches(names)
            return
        schema, done = pa.schema(map(self.schema.field, names), self.schema.metadata), 0
        stored = [name for name in names if name != self.index.name]
        for batch in self._stored_batches(stored or self.stored_schema.names[:1]):
            ids = self.index.values(slice(done, done := done + len(batch)))
            yield pa.table(
                [ids if n == self.index.name else batch[n] for n in names], schema=schema
            )

    @abstractmethod
    def _stored_batches(self, names: Sequence[str]) -> Iterator[pa.Table]: ...

    @abstractmethod
    def storage_options(self) -> dict[str, Any]:
        """What to tell the format's writer, so that it stores a copy as this file is stored."""


class ParquetReader(ArrowReader):
    """Reads batches of about the same size, whatever the row groups are."""

    def __init__(self, contents: Contents, file: File) -> None:
        import pyarrow.parquet

        _register_pandas_types()
        with contents.for_arrow() as stream:
            stored = pyarrow.parquet.ParquetFile(stream)
            self.metadata = stored.metadata
            super().__init__(contents, stored.schema_arrow, stored.metadata.num_rows)

    def _stored_batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        import pyarrow.parquet

        with self.contents.for_arrow() as stream:
            stored = pyarrow.parquet.ParquetFile(
                stream, metadata=self.metadata, buffer_size=1 << 16, pre_buffer=False
            )
            groups = map(self.metadata.row_group, range(stored.num_row_groups))
            size = sum(group.total_byte_size for group in groups) * len(names) // len(self.names)
            rows = min(batch_rows(len(names)), self.length // (size // _LARGEST_BATCH + 1) + 1)
            for batch in stored.iter_batches(rows, columns=list(names)):
                yield pa.table(batch).select(names)

    def storage_options(self) -> dict[str, Any]:
        first = self.metadata.row_group(0)
        columns = [first.column(at) for at in range(first.num_columns)]
        codecs = [column.compression.replace("UNCOMPRESSED", "NONE") for column in columns]
        return {
            "compression": {
                c.path_in_schema: codec for c, codec in zip(columns, codecs, strict=True)
            },
            "use_dictionary": [c.path_in_schema for c in columns if c.has_dictionary_page],
            "use_deprecated_int96_timestamps": any(c.physical_type == "INT96" for c in columns),
        }


class FeatherReader(ArrowReader):
    """Reads the file's own batches."""

    def __init__(self, contents: Contents, file: File) -> None:
        self.contents = contents
        _register_pandas_types()
        with contents.for_arrow() as stream:
            schema = pa.ipc.open_file(stream).schema
        super().__init__(contents, schema, sum(map(len, self._read([0]))))

    def _stored_batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        places = map(self.stored_schema.get_field_index, names)
        return (batch.select(names) for batch in self._read(places))

    def _read(self, places: Iterable[int]) -> Iterator[pa.Table]:
        with self.contents.for_arrow() as stream:
            stored = pa.ipc.open_file(
                stream, options=pa.ipc.IpcReadOptions(included_fields=list(places))
            )
            for at in range(stored.num_record_batches):
                yield pa.table(stored.get_batch(at))

    def storage_options(self) -> dict[str, Any]:
        with self.contents.open() as stream:  # Arrow does not tell, but each codec marks its frames
            start = stream.read(1 << 22)
        marked = {
            start.find(mark): name for name, mark in _COMPRESSION_MARKS.items() if mark in start
        }
        return {"compression": marked[min(marked)] if marked else None}


def write_parquet(tables: Iterator[pa.Table], path: Path, options: dict[str, Any]) -> None:
    """`options` are those of the input, and a column that they do not name follows the first."""
    import pyarrow.parquet

    first = next(tables)
    if codecs := options.get("compression"):
        added = [name for name in first.column_names if name not in codecs]
        options = options | {
            "compression": dict.fromkeys(added, next(iter(codecs.values()))) | codecs,
            "use_dictionary": [*options["use_dictionary"], *added],
        }
    _require_storable(
        first, lambda column: pyarrow.parquet.write_table(column, pa.MockOutputStream())
    )
    with pyarrow.parquet.ParquetWriter(path, with_spark_fields(first.schema), **options) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def write_feather(tables: Iterator[pa.Table], path: Path, options: dict[str, Any]) -> None:
    first = next(tables)
    batches: Iterable[pa.Table] = itertools.chain([first], tables)
    if any(map(pa.types.is_dictionary, first.schema.types)):  # the format has one for each column
        whole = pa.concat_tables(batches).unify_dictionaries()
        batches = [pa.table(list(map(_with_valid_codes, whole.columns)), schema=whole.schema)]
    settings = pa.ipc.IpcWriteOptions(**(options or {"compression": "lz4"}))
    with pa.ipc.new_file(str(path), first.schema, options=settings) as writer:
        for table in batches:
            writer.write_table(table)


def _with_valid_codes(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """pandas leaves -1 beneath a missing category, which Polars refuses to read."""
    if not pa.types.is_dictionary(column.type) or not column.null_count:
        return column
    whole = column.combine_chunks()
    codes = pa.array(
        whole.indices.fill_null(0).to_numpy(), mask=whole.is_null().to_numpy(zero_copy_only=False)
    )
    return pa.chunked_array(
        [pa.DictionaryArray.from_arrays(codes, whole.dictionary, ordered=column.type.ordered)]
    )


def _require_storable(table: pa.Table, write: Callable[[pa.Table], None]) -> None:
    for at, kind in enumerate(table.schema.types):
        if not pa.types.is_primitive(kind) and kind not in (pa.string(), pa.large_string()):
            try:
                write(table.select([at]).slice(0, 1))
            except pa.ArrowException as error:
                raise cannot_hold(
                    "Parquet", table.column_names[at], f"values of type {kind}"
                ) from error


def with_spark_fields(schema: pa.Schema) -> pa.Schema:
    """Spark reads only the columns that its own entry in the metadata lists."""
    metadata = schema.metadata or {}
    if _SPARK_SCHEMA not in metadata:
        return schema
    listed = json.loads(metadata[_SPARK_SCHEMA])
    known = {each["name"] for each in listed["fields"]}
    added = [each for each in schema if each.name not in known]
    if any(each.type != pa.float64() for each in added):
        return schema.with_metadata({k: v for k, v in metadata.items() if k != _SPARK_SCHEMA})
    listed["fields"] += [
        {"name": each.name, "type": "double", "nullable": True, "metadata": {}} for each in added
    ]
    return schema.with_metadata({**metadata, _SPARK_SCHEMA: json.dumps(listed)})
