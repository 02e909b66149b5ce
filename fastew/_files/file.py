"""A path, with instructions for reading it."""

import re
from dataclasses import KW_ONLY, dataclass

from fastew._base.arguments import check_choice, require_whole
from fastew._base.errors import InputError
from fastew._base.typing import DecimalMark, FilePath

_SIZE = re.compile(r"(?i)\s*\d+(\.\d+)?\s*([kmgt]i?b?|b|(kilo|mega|giga|tera)?bytes?|%)\s*")


@dataclass(frozen=True)
class File:
    """A path with instructions for reading it. It is accepted wherever a path is.

    Args:
        path: A file, a folder, a glob, or several files that form one table.
        decimal: `"."` or `","`, for a text file whose numbers could be read either way.
        encoding: The encoding of a text, SPSS, Stata, SAS or R file, where detection is not enough.
        sheet: The sheet of a workbook, or the data frame of an .RData file.
        header_rows: How many rows of a text file or sheet form its header, where that is in doubt.
            The first has the names, and the second the questions. With 0, the names are
            `column1` and on.
        memory_limit: Stream a CSV or Parquet file whatever its size, and hold the DuckDB relation
            that `attach` then returns to this much memory, such as `"1GB"`.

    Examples:
        >>> import fastew
        >>> fastew.File("targets.xlsx", sheet="Adults").sheet
        'Adults'
    """

    path: FilePath | tuple[FilePath, ...]
    _: KW_ONLY
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_rows: int | None = None
    memory_limit: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ",", None))
        if self.header_rows is not None:
            require_whole("header_rows", self.header_rows, 0)
        if self.memory_limit and not _SIZE.fullmatch(str(self.memory_limit)):
            raise InputError(
                f"The memory limit {self.memory_limit!r} is not a size. Write it like '1GB'."
            )
