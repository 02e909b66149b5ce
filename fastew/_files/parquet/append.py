"""Copy each row group's columns byte for byte, and put the new ones after them.

Arrow's writer would take four times as long, as it encodes every column anew on one thread.
"""

import itertools
import struct
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from fastew._files.arrow_files import ParquetReader, with_spark_fields
from fastew._files.new_columns import NewColumns
from fastew._files.parquet import thrift
from fastew._files.parquet.thrift import Struct
from fastew._kernels.threads import read_ahead

_MAGIC = b"PAR1"
# The numbers of fields in the format's FileMetaData, RowGroup, ColumnChunk and ColumnMetaData.
_SCHEMA, _ROWS, _GROUPS, _ENTRIES, _ORDERS, _CHILDREN = 2, 3, 4, 5, 7, 5
_COLUMNS, _BYTES, _GROUP_START, _STORED_BYTES, _ORDINAL = 1, 2, 5, 6, 7
_CHUNK_START, _ABOUT = 2, 3
_SIZE, _DATA_PAGE, _INDEX_PAGE, _DICTIONARY_PAGE, _BLOOM_FILTER = 7, 9, 10, 11, (14, 15)


def can_append_to_parquet(parts: Sequence[ParquetReader]) -> bool:
    """Whether all the parts store their columns alike."""
    first = parts[0]
    if parts[1:] and any(part.index for part in parts):  # one footer cannot hold several
        return False
    return all(
        part.metadata.schema.equals(first.metadata.schema) and part.schema.equals(first.schema)
        for part in parts
    )


def append_to_parquet(parts: Sequence[ParquetReader], added: NewColumns, path: Path) -> None:
    codec = next(
        iter(next(part for part in parts if part.length).storage_options()["compression"].values())
    )
    groups = []
    with path.open("wb") as out:
        out.write(_MAGIC)
        done = 0
        for part in parts:
            with part.contents.for_arrow() as stream:
                stored = [
                    group.value
                    for group in _footer(stream)[_GROUPS].value
                    if group.value[_ROWS].value
                ]
                ends = list(
                    itertools.accumulate((group[_ROWS].value for group in stored), initial=done)
                )
                encoded = (_encoded(added.of(slice(*rows)), codec) for rows in pairwise(ends))
                for group, new in zip(stored, read_ahead(encoded), strict=True):
                    groups.append(thrift.Field(thrift.STRUCT, _copy_group(group, stream, new, out)))
                    added.progress(group[_ROWS].value)
                done = ends[-1]
        footer = _extended_footer(parts[0], added.names, groups, done)
        out.writelines([footer, struct.pack("<I", len(footer)), _MAGIC])


def _footer(stream: pa.NativeFile) -> Struct:
    (size,) = struct.unpack("<I", stream.read_at(4, stream.size() - 8))
    return thrift.decode(stream.read_at(size, stream.size() - 8 - size))


def _encoded(columns: Mapping[str, Any] | pa.Table, codec: str) -> pa.NativeFile:
    """A file of one row group, in memory."""
    import pyarrow.parquet

    table, out = pa.table(columns), pa.BufferOutputStream()
    pyarrow.parquet.write_table(table, out, row_group_size=max(len(table), 1), compression=codec)
    return pa.BufferReader(out.getvalue())


def _copy_group(group: Struct, stream: pa.NativeFile, new: pa.NativeFile, out: IO[bytes]) -> Struct:
    (extra,) = (each.value for each in _footer(new)[_GROUPS].value)
    start = out.tell()
    for source, chunks in ((stream, group[_COLUMNS].value), (new, extra[_COLUMNS].value)):
        for chunk in chunks:
            chunk.value = _copy_chunk(chunk.value[_ABOUT], source, out)
    group[_COLUMNS].value += extra[_COLUMNS].value
    group[_BYTES].value += extra[_BYTES].value
    group.pop(_ORDINAL, None)
    return group | {
        _GROUP_START: thrift.Field(thrift.I64, start),
        _STORED_BYTES: thrift.Field(thrift.I64, out.tell() - start),
    }


def _copy_chunk(about: thrift.Field, source: pa.NativeFile, out: IO[bytes]) -> Struct:
    """Page indexes and Bloom filters are left out. They only speed up readers."""
    fields = about.value
    pages = [
        fields[at]
        for at in (_DATA_PAGE, _INDEX_PAGE, _DICTIONARY_PAGE)
        if at in fields and fields[at].value > 0
    ]
    start, size = min(page.value for page in pages), fields[_SIZE].value
    for page in pages:
        page.value += out.tell() - start
    for at in _BLOOM_FILTER:
        fields.pop(at, None)
    for at in range(start, start + size, 1 << 24):
        out.write(source.read_at(min(1 << 24, start + size - at), at))
    return {_CHUNK_START: thrift.Field(thrift.I64, 0), _ABOUT: about}


def _extended_footer(
    first: ParquetReader, names: Sequence[str], groups: list[thrift.Field], rows: int
) -> bytes:
    with first.contents.for_arrow() as stream:
        footer = _footer(stream)
    # An empty file of the whole schema shows how Arrow describes the new columns.
    fields = [*first.stored_schema, *(pa.field(name, pa.float64()) for name in names)]
    model = _footer(
        _encoded(
            with_spark_fields(pa.schema(fields, first.stored_schema.metadata)).empty_table(), "none"
        )
    )
    footer[_SCHEMA].value += model[_SCHEMA].value[-len(names) :]
    footer[_SCHEMA].value[0].value[_CHILDREN].value += len(names)
    if _ORDERS in footer:
        footer[_ORDERS].value += model[_ORDERS].value[-len(names) :]
    if _ENTRIES in footer:
        updated = {entry.value[1].value: entry for entry in model[_ENTRIES].value}
        footer[_ENTRIES].value = [
            updated.get(entry.value[1].value, entry) for entry in footer[_ENTRIES].value
        ]
    footer[_GROUPS].value, footer[_ROWS].value = groups, rows
    return thrift.encode(footer)
