"""Read a data frame from an .rds or .RData file."""

import bz2
import gzip
import io
import json
import lzma
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, collected_warnings, quoted, warn
from fastew._columns.codebook import Codebook
from fastew._files.contents import Contents, require_unpackable
from fastew._files.file import File
from fastew._files.header import numbered_apart
from fastew._files.labelled.r_objects import RObject
from fastew._files.labelled.times import DAY, as_times, first_days, times_or_numbers
from fastew._files.reader import Reader

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}


class RReader(Reader):
    """Factors keep the order of their levels, and haven's labels go to the codebook."""

    format = "r"

    def __init__(self, contents: Contents, file: File) -> None:
        self.codebook = Codebook()
        # rdata warns of what it assumes about any file, so only our own warnings pass.
        with collected_warnings() as own, warnings.catch_warnings(action="ignore"):
            frame = _chosen(_parsed(contents, file.encoding), file.sheet, contents.path)
            columns = list(self._columns_of("", frame))
            if (rows := frame.attributes.get("row.names")) and rows.kind == "STR":
                columns.insert(0, ("row.names", rows.values))
        for message in own:
            warn(message)
        names = numbered_apart([name for name, _ in columns])
        self._table = pa.table([values for _, values in columns], names)
        self.names, self.length = self._table.column_names, len(self._table)

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        yield self._table.select(names)

    def _columns_of(self, name: str, column: RObject) -> Iterator[tuple[str, pa.Array]]:
        """A matrix or an inner frame gives several, named as by R's write.csv."""
        if column.is_a("data.frame"):
            for at, (own, part) in enumerate(column.named_parts(), 1):
                own = own or f"column{at}"
                yield from self._columns_of(f"{name}.{own}" if name else own, part)
            return
        values, shape = self._values(name, column), column.attribute("dim") or [0]
        if np.prod(shape[1:]) <= 1:
            yield name, values
            return
        headings = [part for _, part in column.attributes.get("dimnames", column).named_parts()]
        is_named = len(headings) == len(shape) == 2 and headings[1].kind == "STR"
        for at in range(len(values) // shape[0]):
            heading = headings[1].values[at].as_py() if is_named else at + 1
            yield f"{name}.{heading}", values.slice(at * shape[0], shape[0])

    def _values(self, name: str, column: RObject) -> pa.Array:
        if label := column.texts("label"):
            self.codebook.column_labels[name] = label[0]
        if column.is_a("POSIXlt"):
            return _from_fields(dict(column.named_parts()))
        if not column.is_vector:
            texts = (json.dumps(_plain(x), ensure_ascii=False) for _, x in column.named_parts())
            return pa.array([None if text == "null" else text for text in texts], pa.large_string())
        if column.is_a("factor"):
            return _factor(column)
        if column.is_a("integer64"):
            integers = column.stored.view(np.int64)
            return pa.array(integers, mask=integers == np.iinfo(np.int64).min)
        if column.is_a("Date", "POSIXct", "difftime", "yearmon", "yearqtr"):
            return _times(name, column)
        self._note_codes(name, column)
        return column.values

    def _note_codes(self, name: str, column: RObject) -> None:
        if (labels := column.attributes.get("labels")) and labels.texts("names"):
            pairs = zip(column.attribute("labels"), labels.texts("names"), strict=True)
            self.codebook.value_labels[name] = {x: text for x, text in pairs if x is not None}
        spans = [[value, value] for value in column.attribute("na_values")]
        if spans := [*spans, *filter(None, [column.attribute("na_range")])]:
            self.codebook.missing_ranges[name] = [{"lo": low, "hi": high} for low, high in spans]


def _factor(column: RObject) -> pa.Array:
    """A level may be NA, or be listed twice."""
    levels = column.attributes["levels"].values.cast(pa.large_string()).dictionary_encode()
    codes = levels.indices.take(pc.subtract(column.values, 1).cast(pa.int32()))
    return pa.DictionaryArray.from_arrays(codes, levels.dictionary, ordered=True)


def _plain(item: RObject) -> Any:
    """An entry of a column of lists, as JSON can hold it."""
    if item.is_vector:
        return (_factor(item) if item.is_a("factor") else item.values).to_pylist()
    if item.kind != "VEC":
        return None if item.kind == "NILVALUE" else "(an R object)"
    parts = [(name, _plain(part)) for name, part in item.named_parts()]
    is_named = all(name for name, _ in parts) and len(dict(parts)) == len(parts) > 0
    return dict(parts) if is_named else [part for _, part in parts]


def _times(name: str, column: RObject) -> pa.Array:
    numbers = column.values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if column.is_a("yearmon", "yearqtr"):  # a year and its fraction
        months = np.round(12 * numbers)
        return times_or_numbers(name, months, partial(first_days, per_year=12, first_year=0))
    is_date, epoch = column.is_a("Date"), None if column.is_a("difftime") else 0
    unit = DAY if is_date else _SECONDS[column.texts("units")[0]] if epoch is None else 1
    clock = partial(as_times, unit=unit, epoch=epoch, has_hours=not is_date)
    times = times_or_numbers(name, numbers, clock)
    if not column.is_a("POSIXct") or not pa.types.is_timestamp(times.type):
        return times
    with suppress(pa.ArrowInvalid):  # R takes a zone that it does not know for UTC too
        zone = pa.timestamp(times.type.unit, [*column.texts("tzone"), ""][0] or "UTC")
        pa.scalar(0, zone).cast(pa.string())
        return times.cast(zone)
    return times.cast(pa.timestamp(times.type.unit, "UTC"))


def _from_fields(fields: dict[str, RObject]) -> pa.Array:
    """The time on the clock, from the list that strptime gives."""
    own = {name: fields[name].values.to_pandas() for name in ("year", "mon", "mday")}
    days = pd.DataFrame({"year": own["year"] + 1900, "month": own["mon"] + 1, "day": own["mday"]})
    units = {"hour": 3600, "min": 60, "sec": 1}
    seconds = sum(fields[name].values.to_pandas() * size for name, size in units.items())
    times = pd.to_datetime(days, errors="coerce") + pd.to_timedelta(seconds, "s").dt.round("us")
    return pa.array(times)


def _parsed(contents: Contents, encoding: str | None) -> RObject:
    try:
        return RObject.parse(_unpacked(contents), encoding)
    except NotImplementedError as error:
        if "RObjectType" not in str(error) and "Type " not in str(error):
            raise
        raise InputError(
            f"{contents.path} holds an object that cannot be read outside R, such as raw bytes "
            f"({error}). Save the data frame alone and without that, with saveRDS()."
        ) from error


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


def _chosen(found: RObject, name: str | None, path: Path) -> RObject:
    objects = [("", found)] if found.is_a("data.frame") else found.named_parts()
    frames = {own: each for own, each in objects if each.is_a("data.frame")}
    if name in frames or (name is None and len(frames) == 1):
        return frames[name or next(iter(frames))]
    if not frames:
        raise InputError(f"{path} holds no data frame. Save one with saveRDS() or save().")
    raise InputError(
        f"{path} has the data frames {quoted(frames)}. Choose one with '{path.name}#NAME' on the "
        "command line, or fastew.File(path, sheet=...)."
    )
