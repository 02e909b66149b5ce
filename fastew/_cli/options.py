"""Declare options as the fields of dataclasses, check them, and read their values."""

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import typer

from fastew import InputError
from fastew._recipes.schema import Section
from fastew._targets.joint_names import splits


def option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def with_options(*groups: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the fields of some dataclasses as options, and pass it their instances."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        def command(**values: Any) -> None:
            function(
                *(group(**{f.name: values[f.name] for f in fields(group)}) for group in groups)
            )

        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for group in groups
            for parameter in inspect.signature(group).parameters.values()
        ]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        command.__name__, command.__doc__ = function.__name__, function.__doc__
        return command

    return decorate


def require(options: Any, needs: dict[str, tuple[str, ...]]) -> None:
    """Refuse an option that would have no effect without one of some others."""

    def given(name: str) -> bool:
        value = getattr(options, name)
        return value is not None and value is not False and value != []

    def flag(name: str) -> str:
        return "--" + name.replace("_", "-")

    for name, others in needs.items():
        if given(name) and not any(map(given, others)):
            raise InputError(
                f"{flag(name)} needs {' or '.join(map(flag, others))}. Add it, or leave "
                f"{flag(name)} out."
            )


def number_of(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes numbers, not {text!r}.") from None


def pair_of(flag: str, text: str | None) -> list[float] | None:
    """A blank side is infinite, since TOML has no null."""
    if not text:
        return None
    if text.count(",") != 1:
        raise InputError(f"{flag} takes two limits with a comma between, as in 0.3,3 or ,5.")
    sides = zip(text.split(","), (-math.inf, math.inf), strict=True)
    return [number_of(flag, part) if part.strip() else blank for part, blank in sides]


def present(**values: Any) -> Section:
    """The values that were given."""
    return {
        key: value for key, value in values.items() if value is not None and value not in ([], {})
    }


def split_in_two(
    flag: str, text: str, mark: str, example: str, fits: Callable[[str, str], bool]
) -> tuple[str, str]:
    """Where a name holds the mark too, the first way that `fits` the table's columns is taken."""
    ways = [(before, after) for before, after in splits(text, mark, 2) if before and after]
    if not ways:
        raise InputError(f"{flag} is written like {example}, not {text!r}.")
    return next((way for way in ways if fits(*way)), ways[0]) if ways[1:] else ways[0]


def expressions(flag: str, texts: list[str] | None, *, need_names: bool) -> dict[str, str]:
    """Each NAME=EXPRESSION. One that has no name is its own."""
    found: dict[str, str] = {}
    for text in texts or ():
        named = re.fullmatch(r"([^=<>!('\"`]+)=(?!=)(.*)", text, re.S)
        if need_names and not named:
            raise InputError(f"{flag} is written like 'each=income / size', not {text!r}.")
        name, expression = map(str.strip, named.groups() if named else (text, text))
        if name in found:
            raise InputError(f"{flag} has {name!r} twice. Give one of them another name.")
        found[name] = expression
    return found


def selections(flag: str, texts: list[str] | None, has: Callable[[str], bool]) -> dict[str, Any]:
    """Each COLUMN=VALUE. A column that is named again takes any of its values."""
    found: dict[str, Any] = {}
    for text in texts or ():
        column, value = split_in_two(flag, text, "=", "age=18-29 or sex=F", lambda x, _: has(x))
        found.setdefault(column, []).append(value)
    return found
