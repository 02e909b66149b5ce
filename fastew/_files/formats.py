"""The file formats, by their extensions."""

from pathlib import PurePath
from typing import Literal

from fastew._base.errors import InputError

Format = Literal[
    "text",
    "parquet",
    "feather",
    "excel",
    "spss",
    "portable",
    "stata",
    "sas",
    "transport",
    "r",
    "zip",
]

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "text": (".csv", ".tsv", ".tab", ".txt"),
    "parquet": (".parquet", ".pq"),
    "feather": (".feather", ".arrow"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "spss": (".sav", ".zsav"),
    "portable": (".por",),
    "stata": (".dta",),
    "sas": (".sas7bdat",),
    "transport": (".xpt",),
    "r": (".rds", ".rdata", ".rda"),
    "zip": (".zip",),
}
APPLIES_TO: dict[str, tuple[Format, ...]] = {
    "decimal": ("text", "excel"),
    "header_rows": ("text", "excel"),
    "encoding": ("text", "spss", "stata", "sas", "transport", "r"),
    "sheet": ("excel", "r"),
    "memory_limit": ("text", "parquet", "feather"),
}


def suffix_of(path: PurePath) -> str:
    """The extension in lower case, looking past .gz."""
    return PurePath(path.name.lower().removesuffix(".gz")).suffix


def is_gzipped(path: PurePath) -> bool:
    return path.suffix.lower() == ".gz"


def known_format(path: PurePath) -> Format | None:
    found = next(
        (kind for kind, suffixes in _SUFFIXES.items() if suffix_of(path) in suffixes), None
    )
    return None if is_gzipped(path) and found != "text" else found


def format_of(path: PurePath) -> Format:
    if kind := known_format(path):
        return kind
    known = ", ".join(suffix for suffixes in _SUFFIXES.values() for suffix in suffixes)
    raise InputError(f"Cannot tell the format of {path} from its name. Use one of: {known}.")


def output_format(path: PurePath) -> Format:
    kind = format_of(path)
    if kind in ("text", "parquet", "feather", "spss", "stata") or suffix_of(path) == ".xlsx":
        return kind
    raise InputError(
        f"Cannot write {path}. Choose .csv, .tsv, .xlsx, .parquet, .feather, .sav or .dta."
    )
