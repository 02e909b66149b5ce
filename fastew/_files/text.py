"""CSV and TSV. Every field is kept as written; it is given a meaning only when it is used."""

import codecs
import csv
import io
from collections.abc import Sequence
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fastew._base.errors import InputError
from fastew._columns.dialect import Dialect, filled, header_position, usual_width
from fastew._columns.number_parsing import POINT, Notation, NumberParser
from fastew._columns.table import Table
from fastew._files.file import File, open_bytes

_DELIMITERS = ",;\t|"
_PREVIEW_ROWS = 500
_PREVIEW_BYTES = 1 << 22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_delimited(path: Path, file: File) -> Table:
    text, encoding = _decode(path, file.encoding, whole=True)
    dialect = _sniff(path, text[:_PREVIEW_BYTES], encoding, file.decimal)
    lines = io.StringIO(text, newline="")
    for _ in range(dialect.lines_before_data):
        lines.readline()
    body = lines.read()
    names = [f"f{at}" for at in range(len(dialect.header))]
    if not body.strip():
        return text_table([pa.array([], pa.string())] * len(names), dialect)
    if body.count('"') % 2:
        _read_strictly(path, body, dialect)  # Arrow would let an open quote swallow the rest
    try:
        columns = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).columns
    except pa.ArrowInvalid:
        columns = _read_strictly(path, body, dialect)
    else:
        if any(pc.any(pc.match_substring(column, "\n")).as_py() for column in columns):
            _read_strictly(path, body, dialect)  # or two stray quotes swallow the rows between
    return text_table(columns, dialect)


def preview_dialect(path: Path, file: File) -> Dialect:
    """The dialect of a file, from its start alone."""
    return _sniff(path, *_decode(path, file.encoding, whole=False), file.decimal)


def text_table(columns: Sequence[pa.Array], dialect: Dialect) -> Table:
    """A table without its blank rows, or the columns that have neither a name nor a value."""
    used = [
        pc.not_equal(pc.utf8_trim_whitespace(column), "").to_numpy(zero_copy_only=False)
        for column in columns
    ]
    rows = pa.array(np.logical_or.reduce(used))
    kept = [at for at, name in enumerate(dialect.header) if name.strip() or used[at].any()]
    frame = pd.DataFrame({at: columns[at].filter(rows).to_pandas() for at in kept})
    frame.columns = pd.Index([dialect.header[at] for at in kept])
    return Table(frame, from_file=True, dialect=dialect)


def usual_notation(rows: Sequence[Sequence[str]], decimal: str | None) -> Notation | None:
    """The notation asked for, or the one that the columns of numbers agree on."""
    if decimal:
        return Notation(decimal)
    shown = {NumberParser(set(column)).evidence() for column in zip_longest(*rows, fillvalue="")}
    shown.discard(None)
    return shown.pop() if len(shown) == 1 else None


def _decode(path: Path, encoding: str | None, *, whole: bool) -> tuple[str, str]:
    with open_bytes(path, "rb") as stream:
        data = stream.read(-1 if whole else _PREVIEW_BYTES)
    if data.startswith((b"PK\x03\x04", b"PAR1", b"$FL", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is not a text file. Give it the extension of its real format.")
    marked = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    if encoding or marked:
        candidates = [encoding or marked[0]]
    elif (start := data[:200]).count(0) > len(start) // 4:
        candidates = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    else:
        candidates = ["utf-8", "cp1252"]
    for candidate in candidates:
        try:
            text = codecs.getincrementaldecoder(candidate)().decode(data, final=whole)
        except UnicodeDecodeError as error:
            # Windows-1252 would read the stray byte, and garble every accent around it.
            if candidate == "utf-8" and not encoding and _is_mostly_utf8(data):
                line = data.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{path} is UTF-8, but line {line} has a byte that is not. Retype that line."
                ) from None
            continue
        except UnicodeError:
            continue
        except LookupError as error:
            raise InputError(f"There is no encoding {candidate!r}. Try 'cp1250'.") from error
        return text.removeprefix("\ufeff").removesuffix("\x1a"), candidate
    raise InputError(
        f"{path} is not valid {' or '.join(candidates)} text. Save it as UTF-8, or name its "
        "encoding with --encoding or fastew.File(path, encoding=...)."
    )


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def _sniff(path: Path, text: str, encoding: str, decimal: str | None) -> Dialect:
    if not text.strip():
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    declared = text[4] if text[:4].lower() == "sep=" and len(text) > 4 else None
    parsed = {each: _preview(text, each) for each in declared or _DELIMITERS}

    def regularity(delimiter: str) -> tuple[bool, bool, int, int]:
        rows = [row for row, _ in parsed[delimiter]]
        width, count = usual_width(rows)
        # Decimal commas split every row but the header evenly, so the header has a say.
        named = width > 0 and len(rows[header_position(rows)]) == width
        return width > 1, named, count, width

    delimiter = max(parsed, key=regularity)
    preview = parsed[delimiter][1 if declared else 0 :]
    rows = [row for row, _ in preview]
    if not any(map(filled, rows)):
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    at = header_position(rows)
    plain = delimiter == "," and not decimal
    notation = POINT if plain else usual_notation(rows[at + 1 :], decimal)
    return Dialect(delimiter, notation, encoding, preview[at][1], tuple(rows[at]))


def _preview(text: str, delimiter: str) -> list[tuple[list[str], int]]:
    """The first rows, each with the line on which it ends."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    rows = []
    try:
        for row in islice(reader, _PREVIEW_ROWS):
            rows.append((row, reader.line_num))
    except csv.Error:  # an open quote, which reading the whole file will report
        pass
    return rows


def _read_strictly(path: Path, body: str, dialect: Dialect) -> list[pa.Array]:
    """Read row by row, to get past harmless irregularities and to locate the others."""
    lines = io.StringIO(body, newline="")
    reader = csv.reader(lines, delimiter=dialect.delimiter, strict=True, skipinitialspace=True)
    header = dialect.header
    named = max(at for at, name in enumerate(header) if name.strip()) + 1
    rows, line = [], dialect.lines_before_data + 1
    try:
        for row in reader:
            if filled(row) and (len(row) < named or filled(row[len(header) :])):
                raise InputError(
                    f"Line {line} of {path} has {len(row)} fields, but the header has {named}: "
                    f"{dialect.delimiter.join(row)[:80]!r}. Put quotes around values that contain "
                    f"{dialect.delimiter!r}, and remove notes from below the table."
                )
            rows.append((row + [""] * len(header))[: len(header)])
            line = dialect.lines_before_data + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {path} has a quote that is not closed where its field ends "
            f"({error}). Close it, or double a quote that is part of a value."
        ) from error
    return [pa.array(column, pa.large_string()) for column in zip(*rows, strict=True)]
