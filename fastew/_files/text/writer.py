"""Write CSV and TSV: a text file's own bytes with fields appended, or a table put into text."""

import codecs
import gzip
import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import quoted, warn
from fastew._base.typing import Array, Floats
from fastew._columns.arrow_types import holds_text
from fastew._columns.dialect import Dialect
from fastew._columns.number_parsing import COMMA
from fastew._files.formats import is_gzipped, suffix_of
from fastew._files.new_columns import NewColumns
from fastew._files.storable import joined, number_texts, value_texts
from fastew._files.text.reader import TextReader
from fastew._files.text.rows import TextRows
from fastew._kernels.threads import read_ahead

_FORMULA = r"^[\t\r ]*(=|[-+@].*[A-Za-z(])"
_ROWS_AT_ONCE = 1 << 16


def delimiter_for(path: Path, dialect: Dialect | None) -> str:
    """The input's own, unless the extension asks for another."""
    delimiter = dialect.delimiter if dialect else ","
    if suffix_of(path) in (".tsv", ".tab"):
        return "\t"
    return "," if suffix_of(path) == ".csv" and delimiter == "\t" else delimiter


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with path.open("wb") as stream:
        if not is_gzipped(path):
            yield stream
            return
        # With no name given, gzip would record the draft's.
        with gzip.GzipFile("", "wb", 6, stream) as packed:
            yield packed


def append_to_text(parts: Sequence[TextReader], added: NewColumns, path: Path) -> None:
    """Copy every byte of the parts' rows, with the header and titles of the first."""
    first, done = parts[0], 0
    width = max(part.width for part in parts)
    encoder = codecs.getincrementalencoder(first.encoding.name)()
    assert first.dialect

    def pieces(part: TextReader, is_last: bool) -> Iterator[bytes | pa.Buffer]:
        nonlocal done
        for rows in part.rows():
            records = rows.records(part.header.end)
            columns = added.of(slice(done, done + len(records))).values()
            done += len(records)
            texts = [_field_texts(_weight_texts(each), first.dialect) for each in columns]
            yield from _extended(
                rows,
                part,
                width,
                records,
                joined(*texts, between=part.delimiter),
                added.names,
                part is first,
            )
            added.progress(len(records))
        if not is_last and rows.stop == rows.ends[-1]:
            yield b"\n"

    with _open(path) as stream:
        stream.write(first.encoding.mark)
        for part in parts:
            for piece in read_ahead(pieces(part, part is parts[-1])):
                is_utf8 = first.encoding.name == "utf-8"
                stream.write(piece if is_utf8 else encoder.encode(bytes(piece).decode()))


def _weight_texts(weights: Floats) -> pa.Array:
    """The records of a cell often share one weight, which is then spelled once."""
    distinct = pa.array(weights).dictionary_encode()
    return number_texts(distinct.dictionary).take(distinct.indices)


def _field_texts(numbers: pa.Array, dialect: Dialect | None) -> pa.Array:
    if dialect and dialect.notation == COMMA:
        return _quoted(pc.replace_substring(numbers, ".", ","), dialect.delimiter)
    return numbers


def _extended(
    rows: TextRows,
    part: TextReader,
    width: int,
    records: Array,
    fields: pa.Array,
    names: Sequence[str],
    with_header: bool,
) -> Iterator[bytes | pa.Buffer]:
    """The rows' bytes, with the new fields before each line end."""
    header, first = part.header, 0
    in_header = range(max(header.start - rows.number, 0), min(header.end - rows.number, len(rows)))
    if not with_header and (first := min(max(header.end - rows.number, 0), len(rows))) == len(rows):
        return
    headings = [_headings(part, rows.number + at - header.start, names) for at in in_header]
    padding = np.zeros(len(rows), np.int64)
    source = np.full(len(rows), len(records) + len(headings))
    source[records] = np.arange(len(records))
    source[in_header] = len(records) + np.arange(len(headings))
    padding[records] = width + 1 - rows.fields[records]
    padding[in_header] = np.maximum(width + 1 - header.row_names - rows.fields[in_header], 1)
    endings = pa.concat_arrays([fields, pa.array([*headings, ""], pa.large_string())]).take(
        source[first:]
    )
    # Each piece runs from the end of one row to the end of the next, so line ends go along.
    offsets = np.concatenate([[rows.starts[first]], rows.ends[first:]])
    text = pa.LargeStringArray.from_buffers(
        len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(rows.data)
    )
    gaps = pc.binary_repeat(pa.scalar(part.delimiter, pa.large_string()), pa.array(padding[first:]))
    yield _bytes_of(joined(text, gaps, endings))
    yield rows.data[rows.ends[-1] : rows.stop].tobytes()


def _headings(part: TextReader, row: int, names: Sequence[str]) -> str:
    """What one of the header's rows says over the new columns."""
    header = part.header
    if header.has_import_ids and header.start + row == header.end - 1:
        names = [json.dumps({"ImportId": name}) for name in names]
    elif row and (row > 1 or header.labels is header.names):
        names = [""] * len(names)
    return part.delimiter.join(
        _quoted(pa.array(names, pa.large_string()), part.delimiter).to_pylist()
    )


def _quoted(texts: pa.Array, delimiter: str) -> pa.Array:
    needs_quotes = pc.match_substring_regex(texts, f'["\\r\\n\\x{ord(delimiter):02x}]')
    if not pc.any(needs_quotes).as_py():
        return texts
    return pc.if_else(needs_quotes, joined('"', pc.replace_substring(texts, '"', '""'), '"'), texts)


def _bytes_of(texts: pa.Array) -> pa.Buffer:
    _, offsets, data = texts.buffers()
    start, stop = np.frombuffer(offsets, np.int64)[[texts.offset, texts.offset + len(texts)]]
    return data[start:stop]


def write_text(
    tables: Iterator[pa.Table],
    path: Path,
    dialect: Dialect,
    *,
    whole_as_integer: Collection[str],
    trusted: bool,
) -> None:
    """Text that is `trusted` came from a text file, where a spreadsheet saw it just the same."""
    formulas: dict[str, None] = {}
    is_ascii = True

    def field_texts(name: str, column: pa.ChunkedArray) -> pa.Array:
        nonlocal is_ascii
        texts = value_texts(
            name, column, "CSV", whole_as_integer=name in whole_as_integer
        ).fill_null("")
        if pa.types.is_floating(column.type):
            return _field_texts(texts, dialect)
        if holds_text(column.type) and pc.any(pc.match_substring_regex(texts, _FORMULA)).as_py():
            formulas[name] = None
        is_ascii &= pc.all(pc.string_is_ascii(texts)).as_py()
        return _quoted(texts, dialect.delimiter)

    with _open(path) as stream:
        for number, table in enumerate(tables):
            if number == 0:
                names = table.column_names
                heading = field_texts(
                    "the header", pa.chunked_array([names], pa.string())
                ).to_pylist()
                stream.write(f"{dialect.delimiter.join(heading)}\n".encode())
            for start in range(0, len(table), _ROWS_AT_ONCE):
                columns = map(field_texts, names, table.slice(start, _ROWS_AT_ONCE).columns)
                stream.write(_bytes_of(joined(joined(*columns, between=dialect.delimiter), "\n")))
    if not is_ascii and not is_gzipped(path):
        _prepend(path, codecs.BOM_UTF8)  # without which Excel garbles accents
    if formulas and not trusted:
        warn(
            f"Text in {quoted(formulas)} starts as a formula does, and a spreadsheet that opens "
            "the file may run it. Write .xlsx, in which it stays text."
        )


def _prepend(path: Path, start: bytes) -> None:
    """Shift the file's bytes along in place, since only the last row may have shown the need."""
    with path.open("rb+") as stream:
        position, waiting = 0, start
        while waiting:
            stream.seek(position)
            following = stream.read(1 << 22)
            stream.seek(position)
            block = waiting + following
            kept = len(following) if len(following) > len(start) else len(block)
            position += stream.write(block[:kept])
            waiting = block[kept:]
