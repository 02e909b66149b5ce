"""Several files that form one table, with the columns that their folders' names give."""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from fastew._base.errors import InputError, listing
from fastew._columns.arrow_types import holds_text
from fastew._columns.dialect import Dialect
from fastew._files.arrow_files import ArrowReader
from fastew._files.locating import Part
from fastew._files.reader import Reader


class PartsReader(Reader):
    """The parts must agree in their columns and in those columns' types."""

    def __init__(self, parts: Sequence[Part], readers: Sequence[Reader]) -> None:
        first = readers[0]
        if first.format not in ("text", "parquet", "feather"):
            raise InputError(
                "Only CSV, Parquet and Feather tables can span files. Combine them first."
            )
        self._parts, self.readers = parts, readers
        self.format, self.codebook = first.format, first.codebook
        self.length = sum(reader.length for reader in readers)
        self._partitions = [key for key in parts[0].partition if key not in first.names]
        self.names = [*first.names, *self._partitions]
        for part, reader in zip(parts, readers, strict=True):
            if differing := {*reader.names, *part.partition} ^ set(self.names):
                raise self._disagree(part, f"the columns {listing(sorted(differing))}")
            if reader.codebook != first.codebook:
                raise self._disagree(part, "their labels or missing-value codes")
        self.dialect = self._common_dialect() if first.dialect else None
        self._schema = self._common_schema()

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        schema = pa.schema(map(self._schema.field, names), self._schema.metadata)
        in_folders = set(self._partitions)
        for part, reader in zip(self._parts, self.readers, strict=True):
            for batch in reader.batches(
                [name for name in names if name not in in_folders] or reader.names[:1]
            ):
                columns = [
                    self._repeated(part.partition[name], len(batch))
                    if name in in_folders
                    else batch[name]
                    for name in names
                ]
                yield pa.table(
                    [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)],
                    schema=schema,
                )

    def _repeated(self, value: str | None, rows: int) -> pa.Array:
        return pa.repeat(
            pa.scalar(value or ("" if self.dialect else None), pa.large_string()), rows
        )

    def _disagree(self, part: Part, what: str) -> InputError:
        return InputError(
            f"{part.path} and {self._parts[0].path} differ in {what}. Make them agree."
        )

    def _common_dialect(self) -> Dialect:
        dialects = [reader.dialect for reader in self.readers if reader.dialect]
        shown = {dialect.notation for dialect in dialects} - {None}
        return Dialect(dialects[0].delimiter, shown.pop() if len(shown) == 1 else None)

    def _common_schema(self) -> pa.Schema:
        if self.dialect:
            return pa.schema((name, pa.large_string()) for name in self.names)
        schemas = [reader.schema for reader in self.readers if isinstance(reader, ArrowReader)]
        fields = {each.name: each for each in schemas[0]}
        for part, schema in zip(self._parts, schemas, strict=True):
            for other in schema:
                known = fields[other.name]
                if pa.types.is_null(known.type):
                    known = other.with_nullable(True)
                elif not pa.types.is_null(other.type) and _meaning(other.type) != _meaning(
                    known.type
                ):
                    raise self._disagree(
                        part, f"the type of {other.name!r}, {other.type} and {known.type}"
                    )
                elif other.type != known.type and not pa.types.is_null(other.type):
                    known = known.with_type(_meaning(known.type))
                fields[other.name] = known.with_nullable(known.nullable or other.nullable)
        for key in self._partitions:
            values = [part.partition[key] for part in self._parts]
            whole = all(
                value is None or re.fullmatch(r"0|-?[1-9]\d{0,17}", value) for value in values
            )
            fields[key] = pa.field(key, pa.int64() if whole else pa.large_string())
        return pa.schema(fields.values(), schemas[0].metadata)


def _meaning(kind: pa.DataType) -> pa.DataType:
    """The type without the width of its offsets or codes, which writers choose part by part."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _meaning(kind.value_type), kind.ordered)
    return pa.large_string() if holds_text(kind) else kind
