"""Version 1 of the recipe. It is a stored format, so keys may only be added."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fastew import File, Model, Population, Replicates, Survey
from fastew._base.arguments import require_known
from fastew._base.errors import InputError, quoted

VERSION = 1
Section = dict[str, Any]
STEPS = (
    "nonresponse",
    "propensity",
    "equivalent",
    "positive",
    "rake",
    "calibrate",
    "poststratify",
    "trim",
    "with_replicates",
    "subset",
)
STATISTICS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(Survey, name)
        for name in (
            "mean",
            "total",
            "ratio",
            "quantile",
            "difference",
            "glm",
            "chi_square",
            "balance",
        )
    },
    "model_estimate": Model.estimate,
}
TARGET_ARGUMENTS = ("targets", "population", "reference")
_SECTIONS = (
    "version",
    "title",
    "sample",
    "population",
    "reference",
    "steps",
    "estimates",
    "tables",
    "output",
)
OUTPUTS = ("data", "tables", "report")


def arguments(function: Callable[..., Any], skip: int = 1) -> dict[str, bool]:
    """Each argument's name, and whether it is required."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return {each.name: each.default is each.empty for each in parameters}


FILE_OPTIONS = tuple(arguments(File))


def target_argument(function: Callable[..., Any]) -> str | None:
    first = list(arguments(function))[:2]
    return next(
        (name for name in TARGET_ARGUMENTS if name in first and function is not Survey.difference),
        None,
    )


def read_recipe(path: Path) -> Section:
    try:
        return tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}. Correct it there.") from None


def check_recipe(recipe: Section) -> None:
    """Refuse what is unknown or absent, before any file is read."""
    if recipe.get("version") != VERSION:
        raise InputError(
            f"A recipe starts with version = {VERSION}, and this one has "
            f"{recipe.get('version')!r}. Add the line, or upgrade fastew."
        )
    _check(recipe, {**dict.fromkeys(_SECTIONS, False), "sample": True}, "the recipe")
    file = {"file": True, **dict.fromkeys(FILE_OPTIONS, False)}
    for name, maker in (("sample", Survey), ("reference", Survey), ("population", Population)):
        if name in recipe:
            _check(recipe[name], file | dict.fromkeys(arguments(maker), False), f"[{name}]")
            if "replicates" in recipe[name]:
                _check(recipe[name]["replicates"], arguments(Replicates, 0), f"[{name}.replicates]")
    _check_calls(recipe, "steps", "step", {name: getattr(Survey, name) for name in STEPS})
    _check_calls(recipe, "estimates", "statistic", STATISTICS)
    _check(recipe.get("tables", {}), arguments(Survey.tables), "[tables]")
    _check(
        output := recipe.get("output", {}),
        dict.fromkeys((*OUTPUTS, "name", "scale"), False),
        "[output]",
    )
    if "data" not in output and {"name", "scale"} & set(output):
        raise InputError("In [output], name and scale need data. Add it, or leave them out.")
    if "tables" in recipe and not {"tables", "report"} & set(output):
        raise InputError('[tables] needs a file to go to. Add tables = "tables.xlsx" to [output].')


def _check_calls(
    recipe: Section, section: str, key: str, functions: Mapping[str, Callable[..., Any]]
) -> None:
    if not isinstance(calls := recipe.get(section, []), list):
        raise InputError(f"Write each of the {section} under [[{section}]], with two brackets.")
    for number, call in enumerate(calls, 1):
        place = f"[[{section}]] number {number}"
        if not isinstance(call, dict) or not isinstance(call.get(key), str):
            raise InputError(f"{place} needs {key} = one of {quoted(functions, 20)}.")
        require_known([call[key]], functions, f"{key} in {place}")
        known = {key: True, **arguments(functions[call[key]])}
        if name := target_argument(functions[call[key]]):
            known |= {name: False, "margins": False}
        _check(call, known, f"{place} ({call[key]})")


def _check(section: Any, known: Mapping[str, bool], place: str) -> None:
    if not isinstance(section, dict):
        raise InputError(f"{place} must be a table of keys, such as {quoted(known, 3)}.")
    require_known(section, known, place)
    if absent := [key for key, is_required in known.items() if is_required and key not in section]:
        raise InputError(f"{place} needs {quoted(absent)}. Add it.")
