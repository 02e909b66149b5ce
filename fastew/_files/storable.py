"""Values in the few types that text, SPSS, Stata and Excel hold. What would change becomes text."""

import json
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Array, Floats
from fastew._columns.arrow_types import decoded

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def cannot_hold(format_name: str, column: str, what: str) -> InputError:
    return InputError(
        f"The {format_name} format cannot hold the column {column!r}, which has {what}. "
        "Change or remove it, or write another format."
    )


def number_texts(numbers: pa.Array, *, whole_as_integer: bool = False) -> pa.Array:
    """The shortest texts that read back as these floats."""
    texts = numbers.cast(pa.large_string())
    is_whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))
    if not pc.any(is_whole).as_py():
        return texts
    whole = (
        pc.if_else(is_whole, numbers, pa.scalar(0, numbers.type))
        .cast(pa.float64())
        .cast(pa.int64())
        .cast(pa.large_string())
    )
    return pc.if_else(is_whole, whole if whole_as_integer else joined(whole, ".0"), texts)


def joined(*pieces: pa.Array | str, between: str = "") -> pa.Array:
    """Texts and constants put together, row by row."""
    large = [
        pa.scalar(x, pa.large_string()) if isinstance(x, str) else x for x in (*pieces, between)
    ]
    return pc.binary_join_element_wise(*large)


def value_texts(
    name: str, column: pa.ChunkedArray, format_name: str, *, whole_as_integer: bool = False
) -> pa.Array:
    """Each value as text that loses nothing, with null for a missing one."""
    values = _values(column)
    kind = values.type
    if pa.types.is_floating(kind):
        return number_texts(values, whole_as_integer=whole_as_integer)
    if pa.types.is_boolean(kind):
        return pc.if_else(values, "True", "False").cast(pa.large_string())
    if pa.types.is_duration(kind):
        texts = [
            None if x is None else _clock(x, _TICKS[kind.unit])
            for x in values.cast(pa.int64()).to_pylist()
        ]
    elif isinstance(kind, pa.BaseExtensionType):
        texts = values.to_pandas().astype(object).map(str, na_action="ignore")
    elif pa.types.is_nested(kind):
        texts = [
            None if x is None else json.dumps(x, ensure_ascii=False, default=str)
            for x in values.to_pylist()
        ]
    else:
        try:
            texts = values.cast(pa.large_string())
        except pa.ArrowException as error:
            raise cannot_hold(format_name, name, f"values of type {kind}") from error
        if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
            texts = pc.replace_substring_regex(texts, r"\.0+([-+Z]|$)", r"\1")
        return texts
    return pa.array(texts, pa.large_string(), from_pandas=True)


def _values(column: pa.ChunkedArray) -> pa.Array:
    column = decoded(column)
    if column.type == pa.string():
        column = column.cast(pa.large_string())
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), pa.scalar(None, column.type), column)
    return column.combine_chunks()


def _clock(ticks: int, per_second: int) -> str:
    """A duration in hours, minutes and seconds, which does not wrap around after a day."""
    seconds, fraction = divmod(abs(ticks), per_second)
    decimals = f".{fraction:0{len(str(per_second)) - 1}}".rstrip("0") if fraction else ""
    sign = "-" if ticks < 0 else ""
    return f"{sign}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}{decimals}"


class Capacity(NamedTuple):
    """What one of these formats holds exactly."""

    name: str
    largest_integer: int
    largest_number: float
    has_clock: bool  # times of day, and durations
    first_day: str  # of its calendar, which ends with the year 9999


def storable(name: str, column: pa.ChunkedArray, limits: Capacity) -> pa.Array:
    """The column as numbers, booleans, dates, times to the millisecond, or else text."""
    values = _values(column)
    kind = values.type
    if pa.types.is_null(kind):
        return values.cast(pa.float64())
    if pa.types.is_floating(kind):
        if (pc.max(pc.abs(values)).as_py() or 0) > limits.largest_number:
            raise cannot_hold(limits.name, name, "an infinite or too large number")
        return values.cast(pa.string()).cast(pa.float64()) if kind == pa.float32() else values
    if pa.types.is_integer(kind):
        ends = pc.min_max(values).as_py().values()
        if all(abs(end or 0) <= limits.largest_integer for end in ends):
            return values
    if pa.types.is_decimal(kind):
        numbers = values.cast(pa.string()).cast(pa.float64())
        pairs = zip(numbers.to_pylist(), values.to_pylist(), strict=True)
        if all(exact is None or Decimal(repr(number)) == exact for number, exact in pairs):
            return numbers
    if pa.types.is_boolean(kind):
        return values
    with suppress(pa.ArrowInvalid):  # a cast that would lose a fraction of a millisecond fails
        if pa.types.is_date(kind) and _is_within(values, limits.first_day):
            return values.cast(pa.date32())
        if pa.types.is_timestamp(kind) and kind.tz is None and _is_within(values, limits.first_day):
            return values.cast(pa.timestamp("ms"))
        if pa.types.is_time(kind) and limits.has_clock:
            return values.cast(pa.time32("ms"))
        if pa.types.is_duration(kind) and limits.has_clock:
            return values.cast(pa.duration("ms"))
    return value_texts(name, column, limits.name)


def _is_within(times: pa.Array, first_day: str) -> bool:
    days = times.drop_null().to_numpy(zero_copy_only=False).astype("M8[D]")
    return bool(((days >= np.datetime64(first_day)) & (days <= np.datetime64("9999-12-31"))).all())


def milliseconds(values: pa.Array) -> Floats:
    """Since 1970, since midnight or in all, for a column that `storable` left as times."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    ticks = values.cast(pa.int32() if pa.types.is_time(values.type) else pa.int64())
    return ticks.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def shortened(texts: Mapping[Any, str], most_bytes: int, what: str) -> dict[Any, str]:
    """Labels cut to what a format holds, with a warning that names them."""
    if long := [key for key, text in texts.items() if len(text.encode()) > most_bytes]:
        warn(f"{what} {quoted(long)} were cut to the format's limit of {most_bytes} bytes.")
    return {key: text.encode()[:most_bytes].decode(errors="ignore") for key, text in texts.items()}


def checked_texts(name: str, texts: pa.Array, format_name: str, most_bytes: int) -> Array:
    """For SPSS and Stata, whose missing text is empty, and which end a text at a zero byte."""
    if (pc.max(pc.binary_length(texts)).as_py() or 0) > most_bytes:
        raise cannot_hold(format_name, name, f"a text of more than {most_bytes:,} bytes")
    if pc.any(pc.match_substring(texts, "\0")).as_py():
        raise cannot_hold(format_name, name, "a text with a zero byte")
    if format_name == "SPSS" and pc.any(pc.ends_with(texts, " ")).as_py():
        warn(f"SPSS does not keep the spaces at the end of texts in {name!r}.")
    return texts.fill_null("").to_numpy(zero_copy_only=False)
