"""Check a recipe's values against the type annotations of the arguments that they become."""

import datetime
import json
import math
import re
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from fastew._base.arguments import require_known
from fastew._base.errors import InputError, quoted
from fastew._base.formatting import printable

_NOUNS = {
    str: "text in quotes",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    Hashable: "a value",
}


@dataclass(frozen=True, eq=False)
class Keys:
    """The kind of a table with fixed keys. A kind is an annotation, `Keys`, or `OneOf` those."""

    kinds: Mapping[str, Any]
    required: Sequence[str] = ()

    def plus(self, **kinds: Any) -> "Keys":
        return Keys({**self.kinds, **kinds}, self.required)


class OneOf:
    """A union of kinds, which unlike Python's own may hold `Keys`."""

    def __init__(self, *kinds: Any) -> None:
        self.kinds = kinds


class UnknownKey(InputError):
    """So that the caller can say where the key belongs."""

    key = ""


def choices_of(kind: Any) -> list[Any]:
    """The members of a union, or the kind itself."""
    if isinstance(kind, OneOf):
        return [choice for each in kind.kinds for choice in choices_of(each)]
    if get_origin(kind) in (Union, UnionType):
        return choices_of(OneOf(*get_args(kind)))
    return [] if kind is NoneType else [kind]


def conformed(value: Any, kind: Any, place: str) -> Any:
    """The value as its argument takes it. A number in quotes, or a name without, is converted."""
    choices = choices_of(kind)
    for choice in choices:
        if _has_shape(value, choice):
            return _with_conformed_parts(value, choice, place)
    for choice in choices:
        if (converted := _converted(value, choice)) is not None:
            return converted
    wanted = " or ".join(dict.fromkeys(map(_in_words, choices)))
    raise InputError(f"{place} takes {wanted}, and not {as_toml(value)[:80]}. Correct it.")


def _has_shape(value: Any, kind: Any) -> bool:
    origin = get_origin(kind)
    if isinstance(kind, Keys) or origin is Mapping:
        return isinstance(value, dict)
    if origin in (Sequence, tuple):
        return isinstance(value, list) and (origin is Sequence or len(value) == len(get_args(kind)))
    if origin is Literal:
        return any(value == each and type(value) is type(each) for each in get_args(kind))
    if kind is Hashable:
        return not isinstance(value, list | dict)
    return type(value) is kind or (kind is float and type(value) is int)


def _with_conformed_parts(value: Any, kind: Any, place: str) -> Any:
    if isinstance(kind, Keys):
        _require_keys(value, kind, place)
        return {key: conformed(x, kind.kinds[key], f"{key} in {place}") for key, x in value.items()}
    if isinstance(value, dict):
        inner = get_args(kind)[1]
        return {key: conformed(x, inner, f"{key!r} of {place}") for key, x in value.items()}
    if isinstance(value, list):
        return [conformed(each, get_args(kind)[0], f"an item of {place}") for each in value]
    return value


def _require_keys(given: Iterable[str], keys: Keys, place: str) -> None:
    for key in given:
        try:
            require_known([key], keys.kinds, place)
        except InputError as error:
            unknown = UnknownKey(str(error))
            unknown.key = key
            raise unknown from None
    if absent := [key for key in keys.required if key not in given]:
        raise InputError(f"{place} needs {quoted(absent)}. Add it.")


def _converted(value: Any, kind: Any) -> Any:
    """None if the value cannot be meant as that kind."""
    if kind is str and type(value) in (int, float, datetime.date):
        return str(value)
    if kind is bool and type(value) is int and value in (0, 1):
        return bool(value)
    if kind is Hashable and isinstance(value, list):  # a level of several columns
        return tuple(value) if all(_has_shape(each, Hashable) for each in value) else None
    if kind in (int, float) and type(value) in (str, float):
        with suppress(ValueError):
            number = float(value)
            return number if kind is float else int(number) if number.is_integer() else None
    return None


def _in_words(kind: Any) -> str:
    origin = get_origin(kind)
    if isinstance(kind, Keys):
        return f"a table with keys such as {quoted(list(kind.kinds)[:3])}"
    if origin is Literal:
        return " or ".join(map(as_toml, get_args(kind)))
    shapes = {Mapping: "a table in braces", Sequence: "a list", tuple: "a list of two numbers"}
    return shapes.get(origin) or _NOUNS[kind]


def as_toml(value: Any) -> str:
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, dict):
        keys = (x if re.fullmatch(r"[\w-]+", x, re.A) else as_toml(x) for x in map(str, value))
        pairs = (f"{key} = {as_toml(x)}" for key, x in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")


def as_comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, initial_indent="# ", subsequent_indent="#   ")
