"""A table in files. Whatever its size, it is read by batches and a few columns at a time."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, data_changed, listing, quoted, warn
from fastew._base.typing import Array
from fastew._columns.arrow_types import decoded, holds_numbers, holds_text, plain, to_series
from fastew._columns.encoding import CodesBuilder, RecordCodes
from fastew._columns.missing import ERROR_CELLS, MISSING_MARKS, is_among, warn_of_errors
from fastew._columns.number_parsing import POINT, NumberParser, parse_numbers
from fastew._columns.table import Table
from fastew._columns.text_types import TextType
from fastew._files.arrow_files import FeatherReader, ParquetReader
from fastew._files.contents import Contents
from fastew._files.excel.reader import ExcelReader
from fastew._files.file import File
from fastew._files.formats import APPLIES_TO, Format, is_gzipped
from fastew._files.labelled.r_files import RReader
from fastew._files.labelled.readstat import ReadstatReader
from fastew._files.locating import parts_of
from fastew._files.parts import PartsReader
from fastew._files.reader import Reader, reading
from fastew._files.storable import value_texts
from fastew._files.text.reader import TextReader
from fastew._kernels import methods
from fastew._kernels.arrays import readonly
from fastew._kernels.scratch import allocate, release_pages
from fastew._kernels.threads import blocks, read_ahead

_READERS: dict[Format, Callable[[Contents, File], Reader]] = {
    "text": TextReader,
    "parquet": ParquetReader,
    "feather": FeatherReader,
    "excel": ExcelReader,
    "r": RReader,
    **dict.fromkeys(("spss", "portable", "stata", "sas", "transport"), ReadstatReader),
}
# Past these sizes a file is not copied, and `attach` stays lazy. Text packs about eightfold.
LARGE_BYTES, LARGE_ROWS, _GZIP_RATIO = 256 << 20, 20_000_000, 8
_FEW_VALUES = 256  # which are quick to turn into numbers again


class FileTable(Table):
    """The size only decides whether the decoded columns are kept in memory or on disk."""

    def __init__(self, file: File) -> None:
        self.file, parts = file, parts_of(file)
        self.paths = [part.path for part in parts]
        self.inputs = [path.absolute() for path in self.paths]
        size = sum(path.stat().st_size for path in self.paths)
        readers = [
            self._open(
                part.path, snapshot=size <= LARGE_BYTES and not file.memory_limit and not parts[1:]
            )
            for part in parts
        ]
        self.reader = PartsReader(parts, readers) if parts[1:] or parts[0].partition else readers[0]
        self.names = self.reader.names
        self.dialect = self.reader.dialect
        self.codebook = self.reader.codebook
        self.on_disk = bool(file.memory_limit) or len(self) > methods.file_sizes().held_rows
        self.is_large = self.reader.format in ("text", "parquet") and (
            bool(parts[1:] or file.memory_limit)
            or size * (_GZIP_RATIO if is_gzipped(self.paths[0]) else 1) > LARGE_BYTES
            or (self.reader.format == "parquet" and len(self) > LARGE_ROWS)
        )
        self._types: dict[str, pa.DataType] = {}
        self._coded: dict[str, RecordCodes] = {}
        self._numbers: dict[str, Array] = {}
        self._parsers: dict[str, NumberParser] = {}
        self._is_numeric: dict[str, bool] = {}
        self._warned_of: set[str] = set()

    def _open(self, path: Path, snapshot: bool) -> Reader:
        with reading(path):
            contents = Contents(path, snapshot=snapshot)
            for option, kinds in APPLIES_TO.items():
                if getattr(self.file, option) is not None and contents.format not in kinds:
                    raise InputError(f"The {option} option does not apply to {path}. Leave it out.")
            return _READERS[contents.format](contents, self.file)

    def __len__(self) -> int:
        return self.reader.length

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        """These columns as they are stored."""
        return self._checked(self.reader.batches(names))

    def _checked(self, batches: Iterator[pa.Table]) -> Iterator[pa.Table]:
        rows = 0
        with reading(listing(self.paths, 3)):
            for batch in batches:
                if (rows := rows + len(batch)) > len(self):
                    break
                yield batch
        if rows != len(self):
            raise data_changed()

    def load(self, names: Iterable[str]) -> None:
        """Each column is encoded, unless it has so many values that it is likely a measurement."""
        if wanted := [name for name in dict.fromkeys(names) if name not in self._types]:
            self._encode(wanted, methods.file_sizes().held_labels)

    def _encode(self, names: Sequence[str], most_labels: float) -> None:
        builders = {name: CodesBuilder(name, len(self), self.on_disk) for name in names}
        types: dict[str, pa.DataType] = {}

        for batch in read_ahead(self.batches(names)):
            for name in list(builders):
                types[name] = batch[name].type
                values, fits = self.codebook.without_missing(name, batch[name]), False
                try:
                    fits = builders[name].add(values, most_labels)
                except InputError:
                    if most_labels == math.inf:  # and not just loaded in case it is used
                        raise
                if not fits:
                    del builders[name]
            if not builders:
                break
        for name, builder in builders.items():
            self._coded[name] = self._without_marks(name, builder.finish(), types[name])
        self._types |= types

    def _without_marks(self, name: str, column: RecordCodes, kind: pa.DataType) -> RecordCodes:
        """Count the error cells. Outside text files, make the marks for no value missing."""
        if not holds_text(kind):
            return column
        labels = pa.array(column.labels, pa.large_string())
        is_error, is_mark = (
            is_among(labels, words).to_numpy(zero_copy_only=False)
            for words in (ERROR_CELLS, MISSING_MARKS)
        )
        everything = slice(0, len(self))
        if is_error.any():
            counts = sum(
                np.bincount(column.positions(at) + 1, minlength=len(labels) + 1)
                for at in blocks(everything)
            )
            self._warn_of_errors(
                name,
                dict(zip(column.labels[is_error], np.asarray(counts)[1:][is_error], strict=True)),
            )
        if self.dialect or not is_mark.any():
            return column
        for block in blocks(everything):
            codes = column.codes[block]
            codes[np.append(is_mark, False)[codes]] = -1
        return replace(column, complete=False)

    def _warn_of_errors(self, name: str, counts: Mapping[str, int]) -> None:
        if name not in self._warned_of:
            self._warned_of.add(name)
            warn_of_errors(name, counts)

    def coded(self, name: str) -> RecordCodes:
        if name not in self._coded:
            self._encode([name], math.inf)
        return self._coded[name]

    def is_ordered(self, name: str) -> bool:
        self.load([name])
        return bool(pa.types.is_dictionary(kind := self._types[name]) and kind.ordered)

    def is_numeric(self, name: str) -> bool:
        if name not in self._is_numeric:
            self.load([name])
            if self.dialect:
                found = self._parser(name).are_numbers(self.dialect.notation)
            else:
                is_labelled = name in self._coded and self.codebook.labels_all(
                    name, self._coded[name]
                )
                found = holds_numbers(self._types[name]) and not is_labelled
            self._is_numeric[name] = found
        return self._is_numeric[name]

    def _parser(self, name: str) -> NumberParser:
        if name not in self._parsers:
            parser, errors = NumberParser(name), Counter[str]()
            if column := self._coded.get(name):
                parser.see(pa.array(map(str, column.labels), pa.large_string()))
            else:
                for texts in self._texts(name):
                    parser.see(texts)
                    if pc.any(pc.starts_with(texts, "#")).as_py():
                        errors.update(texts.filter(is_among(texts, ERROR_CELLS)).to_pylist())
                self._warn_of_errors(name, errors)
            self._parsers[name] = parser
        return self._parsers[name]

    def _texts(self, name: str) -> Iterator[pa.Array]:
        for batch in read_ahead(self.batches([name])):
            yield value_texts(
                name, self.codebook.without_missing(name, batch[name]), "number"
            ).fill_null("")

    def numbers(self, name: str) -> Array:
        if name not in self._numbers:
            self.load([name])
            self._numbers[name] = self._decoded(name)
        return self._numbers[name]

    def passing_numbers(self, name: str) -> Array:
        self.load([name])
        is_small = name in self._coded and len(self._coded[name].labels) <= _FEW_VALUES
        return self._decoded(name) if is_small and name not in self._numbers else self.numbers(name)

    def _decoded(self, name: str) -> Array:
        pieces, dtype = self._number_pieces(name)
        numbers = allocate(len(self), dtype, self.on_disk)
        done = 0
        for piece in pieces:
            numbers[done : done + len(piece)] = piece
            done += len(piece)
            release_pages()
        return readonly(numbers)

    def _number_pieces(self, name: str) -> tuple[Iterable[Array], type]:
        """The column's numbers, and a type that holds them: bytes where they will do."""
        notation = None
        if not holds_numbers(self._types[name]):
            notation = self._parser(name).notation(self.dialect.notation if self.dialect else POINT)
        if column := self._coded.get(name):
            texts = pa.array(map(str, column.labels), pa.large_string())
            values = parse_numbers(texts, notation) if notation else column.labels.astype(float)
            are_bytes = column.complete and np.isin(values, np.arange(128)).all()
            lookup = values.astype(np.int8) if are_bytes else np.append(values, np.nan)
            return (
                lookup.take(column.codes[block]) for block in blocks(slice(0, len(self)))
            ), lookup.dtype.type
        if notation:
            return (parse_numbers(texts, notation) for texts in self._texts(name)), np.float64
        stored = (
            self.codebook.without_missing(name, plain(batch[name]))
            for batch in read_ahead(self.batches([name]))
        )
        return (each.cast(pa.float64(), safe=False).to_numpy() for each in stored), np.float64

    def columns_holding(self, words: frozenset[str]) -> list[str]:
        found = set()
        for batch in self.batches(self.names):
            for name, column in zip(self.names, batch.columns, strict=True):
                if (
                    holds_text(column.type)
                    and pc.any(is_among(decoded(column).unique(), words)).as_py()
                ):
                    found.add(name)
        return [name for name in self.names if name in found]

    def typed_batches(self) -> Iterator[pa.Table]:
        if self.reader.format == "text":
            types = self._text_types
            for batch in self.batches(self.names):
                yield pa.table(
                    [kind.convert(x) for kind, x in zip(types, batch.columns, strict=True)],
                    self.names,
                )
        else:
            for batch in self._checked(self.reader.typed_batches()):
                columns = map(self.codebook.without_missing, self.names, batch.columns)
                yield pa.table(list(columns), schema=batch.schema)

    @cached_property
    def _text_types(self) -> list[TextType]:
        assert self.dialect
        types = [TextType(name, self.dialect.notation) for name in self.names]
        for batch in read_ahead(self.batches(self.names)):
            for kind, column in zip(types, batch.columns, strict=True):
                kind.see(column)
        if tagged := [
            name
            for name, kind in zip(self.names, types, strict=True)
            if kind.has_tags and kind.notation
        ]:
            warn(
                f"Error cells and tagged missing values in {quoted(tagged)} become plain missing "
                "values."
            )
        return types

    def to_pandas(self) -> pd.DataFrame:
        table = pa.concat_tables(self.typed_batches())

        def series(column: pa.ChunkedArray) -> pd.Series:
            # pandas would make floats of integers that have gaps, and round the long ones.
            has_gaps = pa.types.is_integer(column.type) and column.null_count
            if pa.types.is_dictionary(column.type) and column.type.ordered:
                return to_series(column)
            return (
                to_series(column)
                if has_gaps and self.reader.format in ("parquet", "feather")
                else plain(column).to_pandas()
            )

        return pd.DataFrame(dict(zip(self.names, map(series, table.columns), strict=True)))
