"""The bytes of one file, which stay as they were when it was opened."""

import gzip
import io
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from typing import IO, Any

import pyarrow as pa

from fastew._base.errors import InputError, data_changed, quoted
from fastew._files.formats import Format, format_of, is_gzipped, known_format, suffix_of
from fastew._files.reader import reading
from fastew._kernels import methods

LARGEST_UNPACKED = 1 << 30


class Contents:
    """The bytes of one file. A zip archive stands for the one table in it.

    With `snapshot` the bytes are copied, so the file may change or go. Otherwise it is read where
    it is, and a change is an error.
    """

    def __init__(self, path: Path, *, snapshot: bool) -> None:
        self.path = self._stored = path
        self._stamp, self._bytes = self._current_stamp(), None
        self._stored = path.absolute()
        if snapshot and path.stat().st_size <= methods.file_sizes().held_bytes:
            self._bytes = path.read_bytes()
        elif snapshot:
            with suppress(OSError):  # with no room for a copy, the file itself will do
                self._stored = self._copy()
                self._stamp = self._current_stamp()
        self._member = self._table_in_archive() if format_of(path) == "zip" else None
        self.name = PurePath(self._member.filename) if self._member else path
        self.format = format_of(self.name)
        if self._member and self.format != "text":
            require_unpackable(path, self._member.file_size)

    def __getstate__(self) -> dict[str, Any]:
        is_copy = self._stored != self.path.absolute()  # which goes when this process ends
        return {**vars(self), "_bytes": self._stored.read_bytes()} if is_copy else vars(self)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """A new stream of the table's bytes, unpacked."""
        with ExitStack() as stack:
            stream: Any = stack.enter_context(self._open_stored())
            if self._member:
                stream = stack.enter_context(zipfile.ZipFile(stream).open(self._member))
            if is_gzipped(self.name):
                stream = stack.enter_context(gzip.open(stream))
            yield stream
        self._require_unchanged()

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    @contextmanager
    def as_path(self) -> Iterator[Path]:
        """For a library that takes only a path."""
        if self._bytes is None and not self._member:
            self._require_unchanged()
            yield self._stored
            self._require_unchanged()
            return
        with tempfile.TemporaryDirectory(prefix="fastew-") as folder:
            path = Path(folder) / f"table{suffix_of(self.name)}"
            with self.open() as stream, path.open("wb") as out:
                shutil.copyfileobj(stream, out)
            yield path

    @contextmanager
    def for_arrow(self) -> Iterator[pa.NativeFile]:
        if self._bytes is not None and not self._member:
            yield pa.BufferReader(self._bytes)
        else:
            with self.as_path() as path, pa.OSFile(str(path)) as stream:
                yield stream

    def _open_stored(self) -> IO[bytes]:
        self._require_unchanged()
        return self._stored.open("rb") if self._bytes is None else io.BytesIO(self._bytes)

    def _current_stamp(self) -> tuple[int, int]:
        status = self._stored.stat()
        return status.st_size, status.st_mtime_ns

    def _require_unchanged(self) -> None:
        if self._bytes is None and not (
            self._stored.exists() and self._current_stamp() == self._stamp
        ):
            raise data_changed()

    def _copy(self) -> Path:
        folder = tempfile.mkdtemp(prefix="fastew-")
        weakref.finalize(self, _remove, folder, os.getpid())
        return Path(shutil.copyfile(self.path, Path(folder) / f"table{self.path.suffix}"))

    def _table_in_archive(self) -> zipfile.ZipInfo:
        with self._open_stored() as stream:
            members = zipfile.ZipFile(stream).infolist()
        tables = [
            member
            for member in members
            if known_format(name := PurePath(member.filename)) not in (None, "zip")
            and not any(part.startswith((".", "__MACOSX")) for part in name.parts)
        ]
        # A .txt beside a table is its read-me.
        tables = [each for each in tables if not each.filename.lower().endswith(".txt")] or tables
        if len(tables) != 1:
            raise InputError(
                f"{self.path} must hold one table, but it has "
                f"{quoted(each.filename for each in tables) or 'none'}. Unpack it, and name the "
                "file."
            )
        return tables[0]


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child shares its parent's copy
        shutil.rmtree(folder, ignore_errors=True)


def require_unpackable(path: Path, size: int) -> None:
    if size > LARGEST_UNPACKED:
        raise InputError(
            f"{path} unpacks to more than the limit of {LARGEST_UNPACKED >> 30} GB for its format. "
            "Save the table as CSV or Parquet, which may be of any size."
        )


def table_format(path: Path) -> Format:
    """The format of a file, or of the table in it if it is an archive."""
    with reading(path):
        return Contents(path, snapshot=False).format
