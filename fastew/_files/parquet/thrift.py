"""Thrift's compact protocol, in which a Parquet file's footer is written.

A struct is a dict from each field's number to its `Field`, so fields that are unknown here survive.
"""

from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

_TRUE, _FALSE, _BYTE, I16, I32, I64, _DOUBLE, _BINARY, _LIST, _SET, STRUCT = *range(1, 11), 12


@dataclass(slots=True)
class Field:
    """A value and its type. A list's value is a list of fields."""

    kind: int
    value: Any


Struct = dict[int, Field]


def decode(data: bytes) -> Struct:
    stream = iter(data)

    def unsigned() -> int:
        number = shift = 0
        while (byte := next(stream)) & 128:
            number, shift = number | (byte & 127) << shift, shift + 7
        return number | byte << shift

    def read(kind: int) -> Any:
        if kind in (I16, I32, I64):
            return (number := unsigned()) >> 1 ^ -(number & 1)
        if kind in (_LIST, _SET):
            size, inner = divmod(next(stream), 16)
            return [Field(inner, read(inner)) for _ in range(unsigned() if size == 15 else size)]
        if kind != STRUCT:
            return bytes(
                islice(stream, unsigned() if kind == _BINARY else 8 if kind == _DOUBLE else 1)
            )
        fields, number = {}, 0
        while start := next(stream):
            step, inner = divmod(start, 16)
            number = number + step if step else read(I16)
            fields[number] = Field(inner, None if inner in (_TRUE, _FALSE) else read(inner))
        return fields

    return read(STRUCT)


def encode(fields: Struct) -> bytes:
    out = bytearray()

    def unsigned(number: int) -> None:
        while number > 127:
            out.append(number & 127 | 128)
            number >>= 7
        out.append(number)

    def write(kind: int, value: Any) -> None:
        if kind in (I16, I32, I64):
            unsigned(value << 1 ^ value >> 63)
        elif kind in (_LIST, _SET):
            out.append(min(len(value), 15) << 4 | (value[0].kind if value else STRUCT))
            if len(value) >= 15:
                unsigned(len(value))
            for item in value:
                write(item.kind, item.value)
        elif kind == STRUCT:
            for previous, number in pairwise([0, *sorted(value)]):
                step = number - previous if number - previous < 16 else 0
                out.append(step << 4 | value[number].kind)
                if not step:
                    write(I16, number)
                write(value[number].kind, value[number].value)
            out.append(0)
        elif value is not None:
            if kind == _BINARY:
                unsigned(len(value))
            out.extend(value)

    write(STRUCT, fields)
    return bytes(out)
