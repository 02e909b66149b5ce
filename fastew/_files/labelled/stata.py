"""Write Stata files.

No library keeps a file's storage types, notes, label sets and tagged missing values. So a Stata
input is not rewritten: the new variables are inserted among its own bytes.
"""

import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastew._base.errors import quoted, warn
from fastew._base.typing import Floats
from fastew._columns.arrow_types import holds_text
from fastew._columns.codebook import Codebook
from fastew._files.labelled.readstat import ReadstatReader
from fastew._files.storable import Capacity, cannot_hold, checked_texts, shortened, storable

_CAPACITY = Capacity("Stata", 2**53, 8.98e307, has_clock=False, first_day="0100-01-01")
# These are fixed by Stata's format, which keeps larger integers for missing values.
_LARGEST_INTEGER = 2_147_483_620
_LONGEST_TEXT = 2_000_000_000
_RESERVED = re.compile(
    r"_(all|b|coef|cons|n|N|pi|pred|rc|se|skip|weight)|byte|double|float|if|in|int|long|str\d+|strL"
    r"|using|with"
)
_TAGGED_START = b"<stata_dta><header><release>"
_OLD_VERSIONS, _TAGGED_VERSIONS = (113, 114, 115), (117, 118, 119)
_OLD_WIDTHS = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}
_WIDTHS = {32768: 8, 65526: 8, 65527: 4, 65528: 4, 65529: 2, 65530: 1}
_SECTIONS = (
    b"variable_types",
    b"varnames",
    b"sortlist",
    b"formats",
    b"value_label_names",
    b"variable_labels",
)


def require_stata_names(names: Iterable[str]) -> None:
    for name in names:
        if not re.fullmatch(r"[^\W\d]\w{0,31}", name) or _RESERVED.fullmatch(name):
            raise cannot_hold(
                "Stata",
                name,
                "a name that Stata forbids (names have at most 32 letters, digits and "
                "underscores, and are no keyword)",
            )


def write_stata(table: pa.Table, codebook: Codebook, path: Path) -> None:
    require_stata_names(table.column_names)
    columns, dates = {}, {}
    for name in table.column_names:
        values = storable(name, table[name], _CAPACITY)
        if holds_text(values.type):
            columns[name] = checked_texts(name, values, "Stata", _LONGEST_TEXT)
        elif pa.types.is_temporal(values.type):
            columns[name] = values.cast(pa.timestamp("ms")).to_numpy(zero_copy_only=False)
            dates[name] = "td" if pa.types.is_date(values.type) else "tc"
        else:
            numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            fits = (
                not pa.types.is_floating(values.type)
                and (np.abs(numbers) <= _LARGEST_INTEGER).all()
            )
            columns[name] = numbers.astype(np.int32) if fits else numbers
    labels = {
        name: {
            int(v): text
            for v, text in pairs.items()
            if not isinstance(v, str) and v % 1 == 0 and abs(v) <= _LARGEST_INTEGER
        }
        for name, pairs in codebook.value_labels.items()
    }
    if lost := [name for name in labels if len(labels[name]) < len(codebook.value_labels[name])]:
        warn(f"Only labels of whole numbers are kept in {quoted(lost)}.")
    _writer()(
        path,
        pd.DataFrame(columns),
        write_index=False,
        version=118 if len(columns) < 1 << 15 else 119,
        convert_dates=dates,
        data_label=codebook.title[:80],
        variable_labels=shortened(codebook.column_labels, 80, "The labels of"),
        value_labels={name: pairs for name, pairs in labels.items() if pairs},
    ).write_file()


def _writer() -> Any:
    from pandas.io.stata import StataWriterUTF8

    class Writer(StataWriterUTF8):  # type: ignore[misc]
        """pandas would rename columns such as `class`, which Stata itself allows."""

        RESERVED_WORDS = property(lambda _: (), lambda *_: None)

    return Writer


def can_append_to_stata(reader: ReadstatReader) -> bool:
    with reader.contents.open() as stream:
        return _version(stream.read(40)) in _OLD_VERSIONS + _TAGGED_VERSIONS


def _version(data: bytes) -> int:
    return int(data[len(_TAGGED_START) :][:3]) if data.startswith(_TAGGED_START) else data[0]


def append_to_stata(reader: ReadstatReader, columns: Mapping[str, Floats], path: Path) -> None:
    require_stata_names(columns)
    data, count = reader.contents.read(), len(reader.names)
    version = _version(data[:40])
    is_tagged = version in _TAGGED_VERSIONS
    is_little = b"<byteorder>LSF" in data[:70] if is_tagged else data[1] == 2
    order, index = "<" if is_little else ">", "I" if version == 119 else "H"
    if count + len(columns) >= 1 << 15 and version != 119:
        raise cannot_hold("Stata", next(iter(columns)), "no room in a file of so many variables")
    count_at = data.index(b"<K>") + 3 if is_tagged else 4
    map_at = data.index(b"</timestamp></header><map>") + 26 if is_tagged else 0
    position = map_at + 14 * 8 + len(b"</map>") if is_tagged else 109
    out = bytearray(data[:position])
    struct.pack_into(order + index, out, count_at, count + len(columns))

    starts, types_at = [], position + (len(b"<variable_types>") if is_tagged else 0)
    for section, entries in zip(
        _SECTIONS, _descriptors(list(columns), version, order), strict=True
    ):
        tag = len(section) + 2 if is_tagged else 0
        end = position + tag + len(entries) // len(columns) * (count + (section == b"sortlist"))
        starts.append(len(out))
        after = end + tag + 1 if is_tagged else end
        out += data[position:end] + entries + data[end:after]
        position = after

    if is_tagged:
        places = list(struct.unpack_from(f"{order}14Q", data, map_at))
        start = places[9] + len(b"<data>")
        widths = [
            _WIDTHS.get(kind, kind)
            for kind in struct.unpack_from(f"{order}{count}H", data, types_at)
        ]
        grown, values = len(out) - position, 8 * len(columns) * reader.length
        moved = [place + grown + (values if at > 1 else 0) for at, place in enumerate(places[8:])]
        struct.pack_into(f"{order}14Q", out, map_at, *places[:2], *starts, *moved)
    else:
        start, kind = position, 1
        while kind:  # past the notes and other characteristics
            kind, size = struct.unpack_from(f"{order}Bi", data, start)
            start += 5 + size
        widths = [_OLD_WIDTHS.get(kind, kind) for kind in data[types_at : types_at + count]]
    rows = np.frombuffer(data, np.uint8, reader.length * sum(widths), start).reshape(
        reader.length, -1
    )
    added = np.column_stack(list(columns.values())).astype(f"{order}f8").view(np.uint8)
    with path.open("wb") as stream:
        stream.writelines(
            [out, data[position:start], np.hstack([rows, added]).data, data[start + rows.size :]]
        )


def _descriptors(names: Sequence[str], version: int, order: str) -> list[bytes]:
    """What each of the sections gains, for some variables of doubles."""
    name_size, format_size, label_size = (
        (129, 57, 321) if version >= 118 else (33, 49 if version > 113 else 12, 81)
    )
    if version < 118 and (odd := [name for name in names if not name.isascii()]):
        raise cannot_hold("old Stata", odd[0], "a name with accents")
    return [
        (struct.pack(f"{order}H", 65526) if version in _TAGGED_VERSIONS else b"\xff") * len(names),
        b"".join(name.encode().ljust(name_size, b"\0") for name in names),
        bytes((4 if version == 119 else 2) * len(names)),
        b"%10.0g".ljust(format_size, b"\0") * len(names),
        bytes(name_size * len(names)),
        bytes(label_size * len(names)),
    ]
