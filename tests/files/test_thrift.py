"""Footers that Apache's own Thrift library writes, whole and damaged."""

import contextlib
import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TMemoryBuffer

from fastew import FastewError, Survey
from fastew._files.parquet import thrift

INTEGERS = {TType.BYTE: ("Byte", 7), TType.I16: ("I16", 15), TType.I32: ("I32", 31)}
INTEGERS |= {TType.I64: ("I64", 63)}
SIMPLE = [*INTEGERS, TType.BOOL, TType.DOUBLE, TType.STRING]
NESTED = [TType.LIST, TType.SET, TType.MAP, TType.STRUCT]


def generated(seed):
    rng, buffer = random.Random(seed), TMemoryBuffer()
    out = TCompactProtocol(buffer)

    def write(kind, depth):
        kinds, size = SIMPLE + NESTED * (depth < 3), rng.choice([0, 0, 1, 2, 14, 15, 16])
        if kind in INTEGERS:
            name, bits = INTEGERS[kind]
            edges = [0, -1, -(2**bits), 2**bits - 1, rng.randrange(-(2**bits), 2**bits)]
            getattr(out, f"write{name}")(rng.choice(edges))
        elif kind == TType.BOOL:
            out.writeBool(rng.random() < 0.5)
        elif kind == TType.DOUBLE:
            out.writeDouble(rng.gauss(0, 1e9))
        elif kind == TType.STRING:
            out.writeBinary(rng.randbytes(10 * size))
        elif kind == TType.STRUCT:
            out.writeStructBegin("")
            numbers = rng.sample(range(1, rng.choice([20, 3000])), size + (depth == 0))
            for number in sorted(numbers) if rng.random() < 0.7 else numbers:
                out.writeFieldBegin("", inner := rng.choice(kinds), number)
                write(inner, depth + 1)
                out.writeFieldEnd()
            out.writeFieldStop()
            out.writeStructEnd()
        else:
            name = {TType.LIST: "List", TType.SET: "Set", TType.MAP: "Map"}[kind]
            inners = rng.choices(kinds, k=1 + (kind == TType.MAP))
            getattr(out, f"write{name}Begin")(*inners, size)
            for inner in inners * size:
                write(inner, depth + 1)
            getattr(out, f"write{name}End")()

    write(TType.STRUCT, 0)
    return buffer.getvalue()


def damaged(data, rng):
    at = rng.randrange(len(data))
    return data[:at] + rng.choice([rng.randbytes(1), b"\xff"]) + data[at + 1 :]


def test_every_field_comes_back_byte_for_byte():
    for seed in range(300):
        data = generated(seed)
        assert thrift.encode(thrift.decode(data)) == data, seed


def test_damage_is_an_error_or_another_footer():
    rng = random.Random(0)
    for seed in range(100):
        data = generated(seed)
        with pytest.raises(ValueError, match="end too early"):
            thrift.decode(data[: rng.randrange(len(data))])
        with contextlib.suppress(ValueError):
            found = thrift.decode(damaged(data, rng))
            assert thrift.decode(thrift.encode(found)) == found


@pytest.mark.parametrize(
    "data", [b"\x1c" * 9999, b"\x19\xfc" + b"\xff" * 8 + b"\1", b"\x16\xff" * 9]
)
def test_a_footer_without_end_is_refused_at_once(data):
    with pytest.raises(ValueError, match="its metadata"):
        thrift.decode(data)


def test_a_file_with_a_damaged_footer_is_refused_or_copied_as_it_reads():
    table, rng = pa.table({"y": range(30), "g": list("abc") * 10}), random.Random(1)
    pq.write_table(table, "whole.parquet", 20, write_page_index=True, store_schema=False)
    data, refused = Path("whole.parquet").read_bytes(), 0
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    for _ in range(150):
        Path("t.parquet").write_bytes(data[:start] + damaged(data[start:-8], rng) + data[-8:])
        try:
            Survey("t.parquet").write("out.parquet")
        except FastewError:
            refused += 1
            continue
        with contextlib.suppress(OSError, ValueError, pa.ArrowException):
            before = pq.read_table("t.parquet")
            if before.num_rows == 30:
                assert pq.read_table("out.parquet").drop_columns("weight").equals(before)
    assert 30 < refused < 150
