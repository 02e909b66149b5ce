"""Thrift's compact protocol, in which a Parquet file's footer is written.

A struct is a dict from each field's number to its `Field`, so fields that are unknown here survive,
in their order and with their types.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

_TRUE, _FALSE, _BYTE, I16, I32, I64, _DOUBLE, _BINARY = range(1, 9)
_LIST, _SET, _MAP, STRUCT, _UUID = range(9, 14)
_SIZES = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8, _UUID: 16}  # in bytes, as items of a list
_LONG_LIST, _DEEPEST = 15, 64


@dataclass(slots=True)
class Field:
    """A value and its type.

    A list's value is a list of fields, and a map's has its keys and values by turns. `items` has
    their types as the file gives them, which an empty list must keep too.
    """

    kind: int
    value: Any
    items: int = 0


Struct = dict[int, Field]


def decode(data: bytes) -> Struct:
    """Damage is a ValueError."""
    return decode_start(data)[0]


def decode_start(data: bytes) -> tuple[Struct, int]:
    """The struct that the data start with, and its size in bytes."""
    decoder = _Decoder(data)
    try:
        return decoder.field(STRUCT, 0).value, decoder.at
    except IndexError:
        raise ValueError("its metadata end too early") from None


class _Decoder:
    def __init__(self, data: bytes) -> None:
        self._data, self.at = data, 0

    def _byte(self) -> int:
        self.at += 1
        return self._data[self.at - 1]

    def _unsigned(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            number |= ((byte := self._byte()) & 127) << shift
            if byte < 128 and number < 1 << 64:
                return number
        raise ValueError("its metadata have a number that is too long")

    def _signed(self) -> int:
        return (number := self._unsigned()) >> 1 ^ -(number & 1)

    def field(self, kind: int, depth: int) -> Field:
        if kind in (I16, I32, I64):
            return Field(kind, self._signed())
        if kind == _BINARY or kind in _SIZES:
            size = _SIZES.get(kind) or self._unsigned()
            self.at += size
            return Field(kind, self._data[self.at - size : self.at])
        if depth > _DEEPEST or kind not in (_LIST, _SET, _MAP, STRUCT):
            raise ValueError("its metadata have an unknown type, or are nested too deeply")
        if kind == STRUCT:
            return Field(kind, self._struct(depth))
        if kind == _MAP:
            size = self._unsigned()
            items = self._byte() if size else 0
            kinds = list(divmod(items, 16))
        else:
            size, items = divmod(self._byte(), 16)
            size, kinds = self._unsigned() if size == _LONG_LIST else size, [items]
        if size > len(self._data) - self.at:  # every item takes a byte
            raise IndexError
        return Field(kind, [self.field(k, depth + 1) for _ in range(size) for k in kinds], items)

    def _struct(self, depth: int) -> Struct:
        fields, number = {}, 0
        while start := self._byte():
            step, kind = divmod(start, 16)
            number = number + step if step else self._signed()
            # A boolean field is all in its type.
            is_boolean = kind in (_TRUE, _FALSE)
            fields[number] = Field(kind, b"") if is_boolean else self.field(kind, depth + 1)
        return fields


def encode(fields: Struct) -> bytes:
    out = bytearray()

    def unsigned(number: int) -> None:
        while number > 127:
            out.append(number & 127 | 128)
            number >>= 7
        out.append(number)

    def write(field: Field) -> None:
        kind, value = field.kind, field.value
        if kind in (I16, I32, I64):
            unsigned(value << 1 ^ value >> 63)
        elif kind == STRUCT:
            for previous, number in pairwise([0, *value]):
                step = number - previous if 0 < number - previous < 16 else 0
                out.append(step << 4 | value[number].kind)
                if not step:
                    write(Field(I16, number))
                write(value[number])
            out.append(0)
        elif kind in (_LIST, _SET, _MAP):
            if kind == _MAP:
                unsigned(len(value) // 2)
                out.extend([field.items] if value else [])
            else:
                out.append(min(len(value), _LONG_LIST) << 4 | field.items)
                if len(value) >= _LONG_LIST:
                    unsigned(len(value))
            for item in value:
                write(item)
        else:
            if kind == _BINARY:
                unsigned(len(value))
            out.extend(value)

    write(Field(STRUCT, fields))
    return bytes(out)
