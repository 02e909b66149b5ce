"""The files that a recipe names, and the way to write their paths."""

import copy
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fastew._base.arguments import user_path
from fastew._recipes.schema import OUTPUTS, TARGET_ARGUMENTS, Section


def input_entries(recipe: Section) -> Iterator[Any]:
    """Each mention of a table to read: a path, a list of its parts, or a table with `file`."""
    for name in ("sample", "population", "reference"):
        if section := recipe.get(name):
            yield section
            yield from [section["lookup"]] if "lookup" in section else []
    for call in (*recipe.get("steps", []), *recipe.get("estimates", [])):
        if call.get("statistic") not in ("difference", "glm"):  # whose reference is a level
            yield from margin_entries(call)


def margin_entries(call: Section) -> list[Any]:
    """The files of margins that a step names."""
    own = (call[name] for name in TARGET_ARGUMENTS if isinstance(call.get(name), str | list))
    given = call.get("margins", next(own, []))
    return given if isinstance(given, list) else [given]


def relative_path(path: Path, folder: Path) -> str:
    """With forward slashes, which every system takes. Another drive has only its whole path."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return path.absolute().as_posix()


def moved(recipe: Section, folder: Path) -> Section:
    """A command's recipe, whose inputs are all tables with `file`, as seen from `folder`."""

    def seen(name: str | list[str]) -> str | list[str]:
        if isinstance(name, list):
            return [str(seen(each)) for each in name]
        return relative_path(user_path(name).resolve(), folder)

    recipe = copy.deepcopy(recipe)
    for entry in input_entries(recipe):
        entry["file"] = seen(entry["file"])
    for kind in set(OUTPUTS) & set(recipe.get("output", {})):
        recipe["output"][kind] = seen(recipe["output"][kind])
    return {key: section for key, section in recipe.items() if section != []}


def file_and_sheet(name: str) -> tuple[str, str | None]:
    """On the command line, `book.xlsx#Sheet` names a sheet. Either part may have a # of its own."""
    places = [at for at, mark in enumerate(name) if mark == "#" and not user_path(name).exists()]
    for at in reversed(places):
        if user_path(name[:at]).is_file():
            return name[:at], name[at + 1 :]
    return name, None
