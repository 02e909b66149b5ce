"""Write SPSS files.

pyreadstat's writer drops string widths, attributes and multiple-response sets. So an SPSS input is
not rewritten: the new variables are inserted among its own bytes.
"""

import itertools
import re
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from fastew._base.errors import InputError, import_extra
from fastew._base.typing import Array, Floats
from fastew._columns.arrow_types import holds_text
from fastew._columns.codebook import Codebook
from fastew._files.formats import suffix_of
from fastew._files.labelled.readstat import ReadstatReader
from fastew._files.labelled.times import SPSS_EPOCH
from fastew._files.storable import (
    Capacity,
    cannot_hold,
    checked_texts,
    milliseconds,
    shortened,
    storable,
)
from fastew._kernels.spss import LITERAL, append_to_cases

_CAPACITY = Capacity("SPSS", 2**53, sys.float_info.max, has_clock=True, first_day="1582-10-15")
_RESERVED = frozenset(
    ["all", "and", "by", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "to", "with"]
)
# These are all fixed by SPSS's format: its limits, byte offsets, record types and codes.
_LONGEST_TEXT = 32_767
_HEADER, _WIDTH_AT, _COMPRESSION_AT, _BIAS_AT = 176, 68, 72, 84
_PLAIN, _BY_ROW, _ZLIB = 0, 1, 2
_VARIABLE, _VALUE_LABELS, _LABELLED, _DOCUMENT, _EXTENSION, _LAST = 2, 3, 4, 6, 7, 999
_DISPLAY, _LONG_NAMES = 11, 13
_F10_4, _SCALE, _RIGHT = 0x050A04, 3, 1
_ZLIB_BLOCK = 0x3FF000


def require_spss_names(names: Sequence[str]) -> None:
    uses = Counter(name.casefold() for name in names)
    for name in names:
        is_word = re.fullmatch(r"([^\W\d_]|@)[\w.@#$]*", name) and not name.endswith(".")
        if (
            not is_word
            or len(name.encode()) > 64
            or name.lower() in _RESERVED
            or uses[name.casefold()] > 1
        ):
            raise cannot_hold(
                "SPSS",
                name,
                "a name that SPSS forbids (names are one word of at most 64 bytes, are no "
                "keyword, and differ in more than case)",
            )


def write_spss(table: pa.Table, codebook: Codebook, path: Path) -> None:
    readstat = import_extra("pyreadstat", "spss")
    require_spss_names(table.column_names)
    columns, formats = {}, {}
    for name in table.column_names:
        values = storable(name, table[name], _CAPACITY)
        if holds_text(values.type):
            columns[name] = checked_texts(name, values, "SPSS", _LONGEST_TEXT)
        elif pa.types.is_temporal(values.type):
            is_clock = pa.types.is_time(values.type) or pa.types.is_duration(values.type)
            columns[name] = milliseconds(values) / 1000 - (0 if is_clock else SPSS_EPOCH)
            formats[name] = (
                "TIME15.3"
                if is_clock
                else "DATE11"
                if pa.types.is_date(values.type)
                else "DATETIME24.3"
            )
        else:
            columns[name] = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            formats[name] = "F8.2" if pa.types.is_floating(values.type) else "F16.0"
    value_labels = {
        name: shortened(pairs, 120, f"In {name!r}, the labels of")
        for name, pairs in codebook.value_labels.items()
    }
    try:
        readstat.write_sav(
            pd.DataFrame(columns),
            str(path),
            file_label=codebook.title,
            column_labels=shortened(codebook.column_labels, 255, "The labels of"),
            variable_value_labels=value_labels,
            missing_ranges={
                name: [span["lo"] if span["lo"] == span["hi"] else span for span in spans]
                for name, spans in codebook.missing_ranges.items()
            },
            variable_format=formats,
            compress=suffix_of(path) == ".zsav",
            row_compress=suffix_of(path) != ".zsav",
        )
    except readstat.ReadstatError as error:
        if "write" not in str(error).lower():
            raise
        raise OSError("the disk is full, or the file is too large") from error


def append_to_spss(reader: ReadstatReader, columns: Mapping[str, Floats], path: Path) -> None:
    require_spss_names(list(columns))
    data = reader.contents.read()
    order = "<" if struct.unpack_from("<i", data, 64)[0] in (2, 3) else ">"
    records, end = _dictionary(data, order)
    width = sum(kind == _VARIABLE for kind, _ in records)
    (compression,) = struct.unpack_from(f"{order}i", data, _COMPRESSION_AT)
    wanted = _ZLIB if suffix_of(path) == ".zsav" else min(compression, _BY_ROW)
    header = bytearray(data[:_HEADER])
    header[:4] = b"$FL3" if wanted == _ZLIB else b"$FL2"
    struct.pack_into(f"{order}ii", header, _WIDTH_AT, width + len(columns), wanted)
    head = bytes(header) + _with_variables(
        records, [name.encode(reader.encoding) for name in columns], order
    )

    body = _inflated(data, end, order) if compression == _ZLIB else memoryview(data)[end:]
    words = np.frombuffer(body, np.uint64, len(body) // 8)
    added = np.column_stack(list(columns.values())).astype(f"{order}f8").view(np.uint64)
    if compression == _PLAIN:
        cases = np.hstack([words[: len(added) * width].reshape(len(added), width), added]).ravel()
        cases = cases if wanted == _PLAIN else _as_literals(cases)
    else:
        cases = np.empty(len(words) + 2 * added.size + 2, np.uint64)
        size = append_to_cases(
            words.view(np.uint8), words, width, added, cases.view(np.uint8), cases
        )
        if size < 0:
            raise InputError(f"{reader.contents.path} ends before its last case. Get a whole copy.")
        cases = cases[:size]
    with path.open("wb") as stream:
        stream.write(head)
        (bias,) = struct.unpack_from(f"{order}d", data, _BIAS_AT)
        stream.write(
            _deflated(cases.tobytes(), len(head), bias, order) if wanted == _ZLIB else cases.data
        )


def _dictionary(data: bytes, order: str) -> tuple[list[tuple[int, bytes]], int]:
    """The records that describe the variables, each with its kind, and where they end."""

    def integer(place: int) -> int:
        return struct.unpack_from(f"{order}i", data, start + 4 * place)[0]

    records: list[tuple[int, bytes]] = []
    start = _HEADER
    while not records or records[-1][0] != _LAST:
        kind, size = integer(0), 8
        if kind == _VARIABLE:
            label = 4 + (integer(8) + 3) // 4 * 4 if integer(2) else 0
            size = 32 + label + 8 * abs(integer(3))
        elif kind == _VALUE_LABELS:
            for _ in range(integer(1)):
                size += 8 + (data[start + size + 8] + 8) // 8 * 8
        elif kind == _EXTENSION:
            size = 16 + integer(2) * integer(3)
        elif kind != _LAST:
            size += integer(1) * {_LABELLED: 4, _DOCUMENT: 80}[kind]
        records.append((kind, data[start : start + size]))
        start += size
    return records, start


def _with_variables(records: list[tuple[int, bytes]], names: Sequence[bytes], order: str) -> bytes:
    """The dictionary with numeric variables added to each record that lists them all."""
    variables = [record for kind, record in records if kind == _VARIABLE]
    shown = sum(struct.unpack_from(f"{order}i", record, 4)[0] >= 0 for record in variables)
    taken = {record[24:32].upper() for record in variables}
    free = (name for number in itertools.count(1) if (name := b"W%07d" % number) not in taken)
    short_names = list(islice(free, len(names)))
    long_names = b"\t".join(b"=".join(pair) for pair in zip(short_names, names, strict=True))

    def extension(subtype: int, size: int, body: bytes) -> bytes:
        return struct.pack(f"{order}4i", _EXTENSION, subtype, size, len(body) // size) + body

    last_variable = max(at for at, (kind, _) in enumerate(records) if kind == _VARIABLE)
    pieces = []
    for at, (kind, record) in enumerate(records):
        subtype = struct.unpack_from(f"{order}i", record, 4)[0] if kind == _EXTENSION else None
        if subtype == _DISPLAY:
            entry = (_SCALE, 10, _RIGHT) if len(record) - 16 == 12 * shown else (_SCALE, _RIGHT)
            record = extension(
                subtype, 4, record[16:] + struct.pack(f"{order}{len(entry)}i", *entry) * len(names)
            )
        elif subtype == _LONG_NAMES:
            record = extension(subtype, 1, record[16:].rstrip(b"\t\0") + b"\t" + long_names)
            long_names = b""
        elif kind == _LAST and long_names:
            record = extension(_LONG_NAMES, 1, long_names) + record
        elif at == last_variable:
            record += b"".join(
                struct.pack(f"{order}6i8s", _VARIABLE, 0, 0, 0, _F10_4, _F10_4, name)
                for name in short_names
            )
        pieces.append(record)
    return b"".join(pieces)


def _as_literals(values: Array) -> Array:
    """Uncompressed values as a compressed stream."""
    codes = np.zeros(-(-len(values) // 8) * 8, np.uint8)
    codes[: len(values)] = LITERAL
    return np.insert(values, np.arange(0, len(values), 8), codes.view(np.uint64))


def _inflated(data: bytes, start: int, order: str) -> bytes:
    (trailer,) = struct.unpack_from(f"{order}q", data, start + 8)
    (count,) = struct.unpack_from(f"{order}i", data, trailer + 20)
    blocks = struct.iter_unpack(f"{order}qqii", data[trailer + 24 : trailer + 24 * (count + 1)])
    return b"".join(zlib.decompress(data[at : at + size]) for _, at, _, size in blocks)


def _deflated(body: bytes, start: int, bias: float, order: str) -> bytes:
    """A header, the compressed blocks, and a trailer that says where each is."""
    blocks, entries, position = [], [], start + 24
    for at in range(0, len(body), _ZLIB_BLOCK):
        block = body[at : at + _ZLIB_BLOCK]
        blocks.append(zlib.compress(block))
        entries.append(
            struct.pack(f"{order}qqii", start + at, position, len(block), len(blocks[-1]))
        )
        position += len(blocks[-1])
    header = struct.pack(f"{order}3q", start, position, 24 * (len(blocks) + 1))
    trailer = struct.pack(f"{order}qqii", -int(bias), 0, _ZLIB_BLOCK, len(blocks))
    return b"".join([header, *blocks, trailer, *entries])
