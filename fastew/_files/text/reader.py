"""Read CSV and TSV. Every field is kept as written, and gets a meaning only when it is used."""

import contextlib
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, warn
from fastew._base.typing import Array
from fastew._columns.dialect import Dialect, usual_notation
from fastew._columns.number_parsing import Notation
from fastew._files.contents import Contents
from fastew._files.file import File
from fastew._files.formats import suffix_of
from fastew._files.header import (
    PREVIEW_ROWS,
    filled,
    find_header,
    first_full_row,
    named_columns,
    question_texts,
    usual_width,
)
from fastew._files.reader import Reader
from fastew._files.text.encodings import LEGACY, Encoding, NotUtf8, declared_encoding, utf8_blocks
from fastew._files.text.rows import LONGEST_ROW, OpenQuote, TextRows, first_rows, split
from fastew._kernels import methods
from fastew._kernels.threads import read_ahead

_DELIMITERS = ",;\t|"
_LARGEST_BLOCK = 64 << 20  # bytes that are read at once, however wide the file is
_TRIAL_BYTES, _PREVIEW_BYTES = 8 << 10, 64 << 10


class TextReader(Reader):
    """One pass at the start checks every row, so that later passes only pick fields."""

    format = "text"

    def __init__(self, contents: Contents, file: File) -> None:
        self.contents = contents
        self._file = file
        self._sizes = methods.file_sizes()
        self._block = self._sizes.block
        self.encoding = declared_encoding(contents, file.encoding)
        try:
            self._open()
        except NotUtf8 as found:
            example = found.word
        else:
            return
        self.encoding = Encoding(LEGACY)
        self._open()
        warn(
            f"{contents.path} is not UTF-8, so it was read as Windows-1252, in which it has "
            f"{example!r}. If that is garbled, name the encoding with --encoding or "
            "fastew.File(path, encoding=...), as in cp1250 or cp1251."
        )

    def rows(self, columns: Sequence[int] = ()) -> Iterator[TextRows]:
        blocks = utf8_blocks(self.contents, self.encoding, self._block)
        return split(read_ahead(blocks), self.delimiter, columns, self._known)

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        places = sorted(self._places[name] for name in names)
        which = {place: at for at, place in enumerate(places)}
        for rows in self.rows(places):
            if (records := rows.records(self.header.end)).size:
                yield pa.table([rows.column(which[self._places[n]], records) for n in names], names)

    def _open(self) -> None:
        self._known: list[Array] = []
        self.delimiter = self._find_delimiter()
        preview = self._preview(self.delimiter, _PREVIEW_BYTES)
        if not any(map(filled, preview)):
            self._raise_for_open_quote()
        self.header = find_header(preview, self._file.header_rows, self.contents.path)
        for_width = self._sizes.block_by_column * len(self.header.names)
        self._block = min(max(self._sizes.block, for_width), _LARGEST_BLOCK)
        columns = named_columns(self.header, self._check_rows())
        self.names, self._places = list(columns.values()), {n: at for at, n in columns.items()}
        self.codebook = question_texts(self.header, columns)
        notation = (
            Notation(self._file.decimal)
            if self._file.decimal
            else usual_notation(preview[self.header.end :], self.delimiter)
        )
        self.dialect = Dialect(self.delimiter, notation)

    def _preview(self, delimiter: str, size: int) -> list[list[str]]:
        """The first rows. Long ones take more bytes, until there are enough to judge by."""
        while True:
            with contextlib.closing(utf8_blocks(self.contents, self.encoding, size)) as stream:
                blocks = list(islice(stream, 2))
            is_whole = not blocks[-1]
            rows = first_rows(blocks, delimiter, PREVIEW_ROWS)
            if (
                is_whole
                or len(rows) == PREVIEW_ROWS
                or sum(map(bool, map(filled, rows))) > 20
                or size > LONGEST_ROW // 8
            ):
                return rows
            size *= 4

    def _find_delimiter(self) -> str:
        start = next(utf8_blocks(self.contents, self.encoding, _PREVIEW_BYTES))
        if declared := re.match(rb'(?i)"?sep=([^\w\r\n"\x80-\xff])', start):
            return declared[1].decode()

        def regularity(delimiter: str) -> tuple[bool, bool, int, int]:
            rows = self._preview(delimiter, _TRIAL_BYTES)
            width, count = usual_width(rows)
            # Decimal commas split every row but the header evenly, so the header has a say.
            named = width > 0 and len(rows[first_full_row(rows)]) == width
            return width > 1, named, count, width

        usual = "\t" if suffix_of(self.contents.name) in (".tsv", ".tab") else ","
        candidates = [
            usual,
            *(each for each in _DELIMITERS if each != usual and each.encode() in start),
        ]
        return max(candidates, key=regularity) if candidates[1:] else usual

    def _check_rows(self) -> set[int]:
        """Count the records and the fields. Returns the unnamed columns that have values."""
        names, end = self.header.names, self.header.end
        unnamed = [at for at, name in enumerate(names) if not name.strip()]
        needed = max((at + 1 for at, name in enumerate(names) if name.strip()), default=len(names))
        self.length, self.width, has_values, heading = 0, len(names), set(), b""
        tables: dict[int, list[Array]] = {}
        for rows in read_ahead(self._checked(unnamed)):
            if rows.number < self._sizes.remembered_rows or rows.block in tables:
                tables.setdefault(rows.block, []).append(rows.table.copy())
            records = rows.records(end)
            short, long = rows.fields[records] < needed, rows.filled[records] > len(names)
            if (wrong := records[short | long]).size:
                raise InputError(
                    f"Line {self._line(rows.number + wrong[0])} of {self.contents.path} has "
                    f"{rows.fields[wrong[0]]} fields, but the header has {needed}: "
                    f"{rows.text(wrong[0])[:80]!r}. Put quotes around values that contain "
                    f"{self.delimiter!r}, and remove notes from below the table."
                )
            if needed > 1 and 0 <= (at := self.header.start - rows.number) < min(
                len(rows), end - rows.number
            ):
                heading = rows.text(at).encode()
            if heading and not self._file.header_rows:
                self._refuse_repeated(heading, rows, records)
            self.length += len(records)
            self.width = int(rows.fields[records].max(initial=self.width))
            for at, place in enumerate(unnamed):
                if (
                    place not in has_values
                    and pc.any(pc.match_substring_regex(rows.column(at, records), r"\S")).as_py()
                ):
                    has_values.add(place)
        none = [np.zeros((0, 4), np.int32)]
        self._known = [np.vstack(tables.get(at, none)) for at in range(max(tables, default=-1) + 1)]
        return has_values

    def _refuse_repeated(self, heading: bytes, rows: TextRows, records: Array) -> None:
        starts = rows.starts
        same = records[rows.ends[records] - starts[records] == len(heading)]
        for at, byte in enumerate(heading):
            if not same.size:
                return
            same = same[rows.data[starts[same] + at] == byte]
        if same.size:
            raise InputError(
                f"Line {self._line(rows.number + same[0])} of {self.contents.path} repeats the "
                "header, as when files are pasted together. Remove it, or pass the files as a "
                "list. If it is a record, say so with --header-rows 1 or header_rows=1."
            )

    def _checked(self, columns: Sequence[int] = ()) -> Iterator[TextRows]:
        try:
            yield from self.rows(columns)
        except OpenQuote as error:
            raise InputError(
                f"Line {self._line(error.row)} of {self.contents.path} has a quote that is not "
                f"closed where its field ends, or is over the limit of {LONGEST_ROW >> 20} MB for "
                "a row. Close it, or double a quote that is part of a value."
            ) from None

    def _raise_for_open_quote(self) -> None:
        deque(self._checked(), maxlen=0)

    def _line(self, row: int) -> int:
        """The line on which a row starts, since a quoted field may take several."""
        line = 1
        with suppress(OpenQuote):
            for rows in self.rows():
                reached = row < rows.number + len(rows)
                text = rows.data[
                    rows.start : rows.starts[row - rows.number] if reached else rows.stop
                ].tobytes()
                line += text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")
                if reached:
                    break
        return line
