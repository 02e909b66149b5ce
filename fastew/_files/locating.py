"""Find the files that a name stands for: itself, a folder's parts, or a glob's matches."""

import glob
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from fastew._base.arguments import natural_order, user_path
from fastew._base.errors import InputError, listing, warn
from fastew._base.typing import FilePath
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
        found, root = _matches(user_path(name))
        if not found:
            raise InputError(f"There is no file {str(name)!r}. Check the path{_hint(name)}.")
        paths += sorted(found, key=natural_order)
        roots.append(root.absolute())
    if len({format_of(path) for path in paths}) > 1:
        raise InputError(f"The files {listing(paths)} differ in format. Convert them to one.")
    if twice := [path for path, count in Counter(map(Path.resolve, paths)).items() if count > 1]:
        raise InputError(f"{twice[0]} is named twice, so its rows would count twice. Name it once.")
    try:
        depth = len(Path(os.path.commonpath(roots)).parts)
    except ValueError:  # on different drives
        depth = 1
    return [Part(path, _partition(path.absolute().parts[depth:-1])) for path in paths]


def _hint(name: FilePath) -> str:
    is_foreign = "\\" in str(name) and os.sep == "/"
    return ", and write it with forward slashes" if is_foreign else ""


def _matches(path: Path) -> tuple[list[Path], Path]:
    """The files, and the folder below which partitions start."""
    if os.path.isdir(path):  # noqa: PTH112 (unlike Path's, it takes any name on any system)
        return _in_folder(path), path
    if os.path.exists(path):  # noqa: PTH110
        return [path], path.parent
    # A folder that exists is only a name. Brackets are too, unless nothing is called that.
    root = next((each for each in path.parents if os.path.isdir(each)), path.parent)  # noqa: PTH112
    pattern, named = str(path.relative_to(root)), path.name.startswith(("_", "."))
    for reading in (pattern.replace("[", "[[]"), pattern):
        names = map(Path, glob.glob(reading, root_dir=root, recursive=True))  # noqa: PTH207
        found = [root / name for name in names if named or _is_visible(name)]
        if files := [each for each in found if each.is_file()]:
            return files, root
    return [], root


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


def _partition(folders: Sequence[str]) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}
