"""Reading and writing users' files."""

import glob
import gzip
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from fastew._base.arguments import check_choice
from fastew._base.errors import InputError, listing
from fastew._base.typing import DecimalMark, FilePath

_FORMATS = {
    "text": (".csv", ".tsv", ".tab", ".txt"),
    "parquet": (".parquet", ".pq"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "spss": (".sav", ".zsav"),
    "stata": (".dta",),
}


@dataclass(frozen=True)
class File:
    """A path with instructions for reading it. It is accepted wherever a path is.

    Args:
        path: A file, a glob, or several files that form one table.
        decimal: `"."` or `","`, for a text file whose numbers could be read either way.
        encoding: The encoding of a text, SPSS or Stata file, where detection is not enough.
        sheet: The sheet of a workbook.
        memory_limit: Scan CSV or Parquet files with DuckDB within this much memory, such as
            `"1GB"`, whatever their size.

    >>> import fastew
    >>> fastew.File("targets.xlsx", sheet="Adults").sheet
    'Adults'
    """

    path: FilePath | tuple[FilePath, ...]
    _: KW_ONLY
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    memory_limit: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ",", None))


def paths_of(file: File) -> list[Path]:
    """The files that exist under the name or pattern, which must all have one format."""
    found: list[Path] = []
    for name in file.path if isinstance(file.path, tuple | list) else [file.path]:
        path = Path(name).expanduser()
        if path.is_dir():
            matches = sorted(path.glob("*.parquet")) or sorted(path.glob("*.csv"))
        else:
            pattern = glob.glob(str(path), recursive=True)  # noqa: PTH207 (it may be absolute)
            matches = [path] if path.exists() else sorted(map(Path, pattern))
        if not matches:
            raise InputError(f"There is no file {str(name)!r}. Check the path.")
        found += matches
    if len({format_of(path) for path in found}) > 1:
        raise InputError(f"The files {listing(found)} differ in format. Convert them to one.")
    return found


def open_bytes(path: Path, mode: str) -> Any:
    return gzip.open(path, mode) if path.suffix.lower() == ".gz" else path.open(mode)


def format_of(path: Path) -> str:
    name = path.name.lower()
    for kind, suffixes in _FORMATS.items():
        if (name.removesuffix(".gz") if kind == "text" else name).endswith(suffixes):
            return kind
    known = ", ".join(suffix for suffixes in _FORMATS.values() for suffix in suffixes)
    raise InputError(f"Cannot tell the format of {path} from its name. Use one of: {known}.")
