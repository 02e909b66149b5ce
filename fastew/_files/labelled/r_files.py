"""Read a data frame from an .rds or .RData file."""

import bz2
import gzip
import io
import lzma
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, import_extra, quoted
from fastew._base.typing import Floats
from fastew._columns.codebook import Codebook
from fastew._files.contents import Contents, require_unpackable
from fastew._files.file import File
from fastew._files.labelled.readstat import as_times
from fastew._files.reader import Reader

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Classed(NamedTuple):
    """An R object that has a class, as its plain value and its attributes."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in self.attributes.get("class", ())


class _AnyClass(dict[Any, Any]):
    def get(self, key: Any, default: Any = None) -> Any:
        return _Classed


class RReader(Reader):
    """Factors keep the order of their levels, and haven's labels go to the codebook."""

    format = "r"

    def __init__(self, contents: Contents, file: File) -> None:
        rdata = import_extra("rdata", "rdata")
        with warnings.catch_warnings(action="ignore"):  # of what it assumes about the file
            parsed = rdata.parser.parse_data(_unpacked(contents), extension=None)
            found = rdata.conversion.convert(
                parsed,
                _AnyClass(),
                default_encoding=file.encoding or "utf-8",
                force_default_encoding=bool(file.encoding),
            )
        frame = _chosen(found, file.sheet, contents.path)
        self.codebook = Codebook()
        columns = {
            str(name): self._column(str(name), values) for name, values in frame.value.items()
        }
        if (row_names := np.asarray(frame.attributes["row.names"])).dtype.kind == "U":
            columns = {"row.names": pa.array(row_names), **columns}
        self._table = pa.table(columns)
        self.names, self.length = self._table.column_names, len(self._table)

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        yield self._table.select(names)

    def _column(self, name: str, column: Any) -> pa.Array:
        column = column if isinstance(column, _Classed) else _Classed(column, {})
        values, attributes = _plain_vector(name, column.value), column.attributes
        if "label" in attributes:
            self.codebook.column_labels[name] = str(attributes["label"][0])
        if column.is_a("factor"):
            levels = _plain_vector(name, attributes["levels"])
            return pa.DictionaryArray.from_arrays(
                pc.subtract(values, 1).cast(pa.int32()), levels, ordered=True
            )
        if column.is_a("integer64"):
            integers = np.asarray(column.value, "f8").view(np.int64)
            return pa.array(integers, mask=integers == np.iinfo(np.int64).min)
        if column.is_a("Date") or column.is_a("POSIXct") or column.is_a("difftime"):
            return _times(column, values.cast(pa.float64()).to_numpy(zero_copy_only=False))
        if "labels" in attributes:
            labels = attributes["labels"]
            texts = map(str, labels.coords[labels.dims[0]].to_numpy())
            pairs = zip(labels.to_numpy().tolist(), texts, strict=True)
            self.codebook.value_labels[name] = {
                value: text for value, text in pairs if value == value
            }
        spans = [(value, value) for value in np.asarray(attributes.get("na_values", [])).tolist()]
        spans += [attributes["na_range"].tolist()] if "na_range" in attributes else []
        if spans:
            self.codebook.missing_ranges[name] = [{"lo": low, "hi": high} for low, high in spans]
        return values


def _plain_vector(name: str, values: Any) -> pa.Array:
    values = getattr(values, "values", values)  # of a vector that has names
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise InputError(f"Column {name!r} is a list or a matrix. Remove it in R, or unnest it.")
    data = np.ma.getdata(values)
    missing = np.ma.getmaskarray(values) | pd.isna(data)
    return pa.array(data.astype(data.dtype.newbyteorder("=")), mask=missing)


def _times(column: _Classed, numbers: Floats) -> pa.ChunkedArray:
    if column.is_a("Date"):
        return as_times(numbers, 86_400, 0, has_hours=False)
    if column.is_a("difftime"):
        return as_times(numbers, _SECONDS[str(column.attributes["units"][0])], None, has_hours=True)
    # R's clock has digits below a microsecond that are only rounding.
    times = as_times(numbers.round(6), 1, 0, has_hours=True)
    zone = str(column.attributes.get("tzone", [""])[0]) or "UTC"
    return (
        times.cast(pa.timestamp(times.type.unit, zone))
        if pa.types.is_timestamp(times.type)
        else times
    )


def _unpacked(contents: Contents) -> bytes:
    data = contents.read()
    for mark, unpack in _UNPACKERS.items():
        if data.startswith(mark):
            with unpack(io.BytesIO(data)) as stream:
                size = 0
                while block := stream.read(1 << 24):  # measured first, in constant memory
                    require_unpackable(contents.path, size := size + len(block))
                stream.seek(0)
                return stream.read()
    return data


def _chosen(found: Any, name: str | None, path: Path) -> _Classed:
    objects = found if isinstance(found, dict) else {"": found}
    frames = {
        str(k): v for k, v in objects.items() if isinstance(v, _Classed) and v.is_a("data.frame")
    }
    if name in frames or (name is None and len(frames) == 1):
        return frames[name or next(iter(frames))]
    if not frames:
        raise InputError(f"{path} holds no data frame. Save one with saveRDS() or save().")
    raise InputError(
        f"{path} has the data frames {quoted(frames)}. Choose one with '{path.name}#NAME' on the "
        "command line, or fastew.File(path, sheet=...)."
    )
