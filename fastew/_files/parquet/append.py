"""Copy each row group's columns byte for byte, and put the new ones after them.

Arrow's writer would take four times as long, as it encodes every column anew on one thread.
"""

import itertools
import struct
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa

from fastew._files.arrow_files import ParquetReader, with_spark_fields
from fastew._files.new_columns import NewColumns
from fastew._files.parquet import thrift
from fastew._files.parquet.thrift import Struct
from fastew._kernels.threads import read_ahead

_MAGIC = b"PAR1"
# The numbers of fields in the format's FileMetaData, RowGroup, ColumnChunk and ColumnMetaData.
_SCHEMA, _ROWS, _GROUPS, _ENTRIES, _ORDERS, _CHILDREN = 2, 3, 4, 5, 7, 5
# The numbers of fields in Parquet's Thrift structures: of a row group, and then of a column.
_COLUMNS, _BYTES, _GROUP_START, _STORED_BYTES, _ORDINAL = 1, 2, 5, 6, 7
_CHUNK_START, _ABOUT, _PAGE_PLACES, _PAGE_RANGES = 2, 3, 4, 6  # an index's size follows its start
_SIZE, _DATA_PAGE, _INDEX_PAGE, _DICTIONARY_PAGE, _BLOOM_FILTER = 7, 9, 10, 11, 14


class _Index(NamedTuple):
    """A page index or a Bloom filter, whose place goes in the field `number` of its `owner`."""

    owner: Struct
    number: int
    data: bytes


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
    groups: list[thrift.Field] = []
    indexes: list[_Index] = []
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
                chunks = (chunk.value for group in stored for chunk in group[_COLUMNS].value)
                options = {
                    "compression": codec,
                    "write_page_index": any(_PAGE_PLACES in chunk for chunk in chunks),
                }
                encoded = (_encoded(added.of(slice(*rows)), **options) for rows in pairwise(ends))
                for group, new in zip(stored, read_ahead(encoded), strict=True):
                    indexes += _copy_group(group, stream, new, out)
                    groups.append(thrift.Field(thrift.STRUCT, group))
                    added.progress(group[_ROWS].value)
                done = ends[-1]
        # Readers fetch all indexes of a kind in one read, so those lie together.
        for owner, number, data in sorted(indexes, key=lambda index: -index.number):
            owner[number] = thrift.Field(thrift.I64, out.tell())
            owner[number + 1] = thrift.Field(thrift.I32, out.write(data))
        footer = _extended_footer(parts[0], added, groups, done)
        out.writelines([footer, struct.pack("<I", len(footer)), _MAGIC])


def _footer(stream: pa.NativeFile) -> Struct:
    (size,) = struct.unpack("<I", stream.read_at(4, stream.size() - 8))
    return thrift.decode(stream.read_at(size, stream.size() - 8 - size))


def _encoded(columns: Mapping[str, Any] | pa.Table, **options: Any) -> pa.NativeFile:
    """A file of one row group, in memory."""
    import pyarrow.parquet

    table, out = pa.table(columns), pa.BufferOutputStream()
    pyarrow.parquet.write_table(table, out, row_group_size=max(len(table), 1), **options)
    return pa.BufferReader(out.getvalue())


def _copy_group(
    group: Struct, stream: pa.NativeFile, new: pa.NativeFile, out: IO[bytes]
) -> list[_Index]:
    """Write the group with the columns of `new`, and change its description to match."""
    (extra,) = (each.value for each in _footer(new)[_GROUPS].value)
    start, indexes = out.tell(), []
    for source, chunks in ((stream, group[_COLUMNS].value), (new, extra[_COLUMNS].value)):
        for chunk in chunks:
            indexes += _copy_chunk(chunk.value, source, out)
    group[_COLUMNS].value += extra[_COLUMNS].value
    group[_BYTES].value += extra[_BYTES].value
    group.pop(_ORDINAL, None)
    group[_GROUP_START] = thrift.Field(thrift.I64, start)
    group[_STORED_BYTES] = thrift.Field(thrift.I64, out.tell() - start)
    for owner, number, data in indexes:
        if number == _BLOOM_FILTER:  # which may be too large to hold for all groups
            owner[number] = thrift.Field(thrift.I64, out.tell())
            out.write(data)
    return [index for index in indexes if index.number != _BLOOM_FILTER]


def _copy_chunk(chunk: Struct, source: pa.NativeFile, out: IO[bytes]) -> list[_Index]:
    about = chunk[_ABOUT].value
    pages = [
        about[at]
        for at in (_DATA_PAGE, _INDEX_PAGE, _DICTIONARY_PAGE)
        if at in about and about[at].value > 0
    ]
    start, size = min(page.value for page in pages), about[_SIZE].value
    shift, indexes = out.tell() - start, []
    for at in range(start, start + size, 1 << 24):
        out.write(_read(source, at, min(1 << 24, start + size - at)))
    for page in pages:
        page.value += shift
    chunk[_CHUNK_START] = thrift.Field(thrift.I64, 0)  # as the format now asks
    for number in sorted({_PAGE_PLACES, _PAGE_RANGES} & set(chunk)):
        data = _read(source, chunk[number].value, chunk[number + 1].value)
        if number == _PAGE_PLACES:
            places = thrift.decode(data)
            for page in places[1].value:
                page.value[1].value += shift
            data = thrift.encode(places)
        indexes.append(_Index(chunk, number, data))
    if _BLOOM_FILTER in about:  # whose header starts with the size of the rest
        start = about[_BLOOM_FILTER].value
        header, size = thrift.decode_start(_read(source, start, min(256, source.size() - start)))
        indexes.append(_Index(about, _BLOOM_FILTER, _read(source, start, size + header[1].value)))
    return indexes


def _read(source: pa.NativeFile, start: int, size: int) -> bytes:
    if not 0 <= start <= start + size <= source.size():
        raise ValueError("the input's metadata point outside it")
    return source.read_at(size, start)


def _extended_footer(
    first: ParquetReader, added: NewColumns, groups: list[thrift.Field], rows: int
) -> bytes:
    with first.contents.for_arrow() as stream:
        footer = _footer(stream)
    names = added.names
    metadata = {**(first.stored_schema.metadata or {}), **added.metadata} or None
    # An empty file of the whole schema shows how Arrow describes the new columns.
    fields = [*first.stored_schema, *(pa.field(name, pa.float64()) for name in names)]
    model = _footer(_encoded(with_spark_fields(pa.schema(fields, metadata)).empty_table()))
    footer[_SCHEMA].value += model[_SCHEMA].value[-len(names) :]
    footer[_SCHEMA].value[0].value[_CHILDREN].value += len(names)
    if _ORDERS in footer:
        footer[_ORDERS].value += model[_ORDERS].value[-len(names) :]
    if _ENTRIES in footer:
        updated = {entry.value[1].value: entry for entry in model[_ENTRIES].value}
        footer[_ENTRIES].value = [
            updated.get(entry.value[1].value, entry) for entry in footer[_ENTRIES].value
        ]
    if added.metadata:
        kept = footer[_ENTRIES].value if _ENTRIES in footer else []
        known = {entry.value[1].value for entry in kept}
        new = set(added.metadata) - known
        model[_ENTRIES].value = kept + [x for x in model[_ENTRIES].value if x.value[1].value in new]
        footer[_ENTRIES] = model[_ENTRIES]
    footer[_GROUPS].value, footer[_ROWS].value = groups, rows
    return thrift.encode(footer)
