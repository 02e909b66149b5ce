"""Read a file of any supported format into memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastew._base.errors import FastewError, InputError
from fastew._columns.table import Table
from fastew._files.excel import read_excel
from fastew._files.file import File, format_of, paths_of
from fastew._files.spss_stata import read_labelled
from fastew._files.text import read_delimited

LARGE_BYTES = 256 << 20
LARGE_ROWS = 20_000_000
_GZIP_RATIO = 8
APPLIES_TO = {
    "decimal": ("text", "excel"),
    "encoding": ("text", "spss", "stata"),
    "sheet": ("excel",),
    "memory_limit": ("text", "parquet"),
}


def is_large(file: File) -> bool:
    """Whether to scan the file with DuckDB instead of loading it."""
    path, *others = paths_of(file)
    kind = format_of(path)
    for option, kinds in APPLIES_TO.items():
        if getattr(file, option) is not None and kind not in kinds:
            raise InputError(f"The {option} option does not apply to {path}. Leave it out.")
    if kind not in ("text", "parquet"):
        if others:
            raise InputError("Only CSV and Parquet tables can span files. Combine them first.")
        return False
    size = path.stat().st_size * (_GZIP_RATIO if path.suffix == ".gz" else 1)
    if others or file.memory_limit or size > LARGE_BYTES:
        return True
    if kind == "text":
        return False
    import pyarrow.parquet

    with readable(path):
        return bool(pyarrow.parquet.read_metadata(path).num_rows > LARGE_ROWS)


def read_file(file: File) -> Table:
    path = paths_of(file)[0]
    readers = {
        "text": read_delimited,
        "parquet": _read_parquet,
        "excel": read_excel,
        "spss": read_labelled,
        "stata": read_labelled,
    }
    with readable(path):
        return readers[format_of(path)](path, file)


def _read_parquet(path: Path, file: File) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as stored:
        return Table(stored.read(), from_file=True)


@contextmanager
def readable(path: object) -> Iterator[None]:
    """Each format's library has its own errors for a damaged file; make them one of ours."""
    try:
        yield
    except (FastewError, Warning, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split("Possible ")[0].split()[:60])  # not DuckDB's own options
        raise InputError(
            f"Cannot read {path}: {cause.rstrip('.')}. Check that it is complete, and that its "
            "extension matches its format."
        ) from error
