"""Find the files that a name stands for: itself, a folder's parts, or a glob's matches."""

import glob
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from fastew._base.errors import InputError, listing, warn
from fastew._files.file import File
from fastew._files.formats import format_of, known_format, suffix_of

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_FOLDER_FORMATS = (
    (".parquet", ".pq"),
    (".feather", ".arrow"),
    (".csv",),
    (".tsv", ".tab"),
    (".txt",),
)


class Part(NamedTuple):
    """One file of a table, and the values that folders such as `wave=1` give its rows."""

    path: Path
    partition: dict[str, str | None]


def parts_of(file: File) -> list[Part]:
    """The files of the table, in the order that a file manager shows. All have one format."""
    names = file.path if isinstance(file.path, tuple | list) else [file.path]
    if not names:
        raise InputError("No file is named. Give a path.")
    paths, roots = [], []
    for name in names:
        found, root = _matches(Path(name).expanduser())
        if not found:
            raise InputError(f"There is no file {str(name)!r}. Check the path.")
        paths += sorted(found, key=_natural_order)
        roots.append(root.absolute())
    if len({format_of(path) for path in paths}) > 1:
        raise InputError(f"The files {listing(paths)} differ in format. Convert them to one.")
    if twice := [path for path, count in Counter(map(Path.resolve, paths)).items() if count > 1]:
        raise InputError(f"{twice[0]} is named twice, so its rows would count twice. Name it once.")
    root = Path(os.path.commonpath(roots))
    return [Part(path, _partition(path.absolute().relative_to(root))) for path in paths]


def _matches(path: Path) -> tuple[list[Path], Path]:
    """The files, and the folder below which partitions start."""
    if path.is_dir():
        return _in_folder(path), path
    if path.exists():
        return [path], path.parent
    root = next(folder for folder in path.parents if not glob.has_magic(str(folder)))
    found = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207 (it may be absolute)
    named = path.name.startswith(("_", "."))
    return [
        each for each in found if each.is_file() and (named or _is_visible(each.relative_to(root)))
    ], root


def _is_visible(path: Path) -> bool:
    """Drafts, lock files and the bookkeeping of Spark are no parts of a table."""
    return not any(part.startswith((".", "_", "~$")) for part in path.parts)


def _in_folder(folder: Path) -> list[Path]:
    files, waiting = [], [folder]
    while waiting:
        for entry in waiting.pop().iterdir():
            if entry.is_dir() and "=" in entry.name and not entry.name.startswith("."):
                waiting.append(entry)
            elif (
                entry.is_file()
                and not entry.name.startswith((".", "_", "~$"))
                and known_format(entry)
            ):
                files.append(entry)
    for suffixes in _FOLDER_FORMATS:
        if found := [path for path in files if suffix_of(path) in suffixes]:
            if others := sorted(
                path.name for path in set(files) - set(found) if suffix_of(path) != ".txt"
            ):
                warn(
                    f"Only the {suffixes[0]} files of {folder} were read, and not "
                    f"{listing(others)}."
                )
            return found
    return files


def _natural_order(path: Path) -> list[Any]:
    """Part 2 comes before part 10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.parts[:-1] if "=" in folder)
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}
