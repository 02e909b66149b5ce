"""Version 1 of the recipe. It is a stored format, so keys may only be added."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, get_type_hints

from fastew import Areas, File, Model, Population, Replicates, Survey
from fastew._base.arguments import require_known
from fastew._base.errors import InputError, quoted
from fastew._base.typing import Columns, QuestionKind, Scale
from fastew._recipes.values import Keys, OneOf, UnknownKey, conformed

VERSION = 1
Section = dict[str, Any]
STEPS: dict[str, Callable[..., Any]] = {
    name: getattr(Survey, name)
    for name in (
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
        "areas",
    )
}
STATISTICS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(Survey, name)
        for name in (
            "mean",
            "total",
            "ratio",
            "quantile",
            "difference",
            "estimate",
            "covariance",
            "glm",
            "term_tests",
            "adjusted_means",
            "chi_square",
            "balance",
        )
    },
    "model_estimate": Model.estimate,
}
AREA_STATISTICS: dict[str, Callable[..., Any]] = {
    name: getattr(Areas, name) for name in ("mean", "total", "estimate", "balance")
}
# The sections that are lists of calls, with the key that names each call.
CALLS = {"steps": ("step", STEPS), "estimates": ("statistic", STATISTICS)}
TARGET_ARGUMENTS = ("targets", "population", "reference")
OUTPUTS = ("data", "tables", "report", "estimates")


def arguments(function: Callable[..., Any], skip: int = 1, /, **own_kinds: Any) -> Keys:
    """A function's arguments as keys. `own_kinds` are for those that TOML writes in its own way."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    kinds = get_type_hints(function.__init__ if isinstance(function, type) else function)  # type: ignore[misc]
    return Keys(
        {each.name: own_kinds.get(each.name, kinds[each.name]) for each in parameters},
        [each.name for each in parameters if each.default is each.empty],
    )


def target_argument(function: Callable[..., Any]) -> str | None:
    first = list(inspect.signature(function).parameters)[1:3]
    return next((name for name in TARGET_ARGUMENTS if name in first), None)


FILE_OPTIONS = arguments(File).kinds
_FILE = Keys({"file": Columns, **FILE_OPTIONS}, ["file"])
_TABLE = OneOf(Columns, _FILE)
_MARGINS = OneOf(str, _FILE, Sequence[_TABLE])  # type: ignore[valid-type]
_SIZES = Mapping[str, float | str | Mapping[str, float | str]]
_SELECTOR = Hashable | Sequence[Hashable]
_SELECTORS = Mapping[str, _SELECTOR]
_RECODE = Keys(
    {
        "from": str,
        "levels": Sequence[Hashable] | _SELECTORS,
        "else": Hashable,
        "missing": _SELECTOR,
        "numbers": bool,
    }
)
_QUESTION = Keys(
    {
        **dict.fromkeys(("column", "title", "delimiter"), str),
        **dict.fromkeys(("missing", "ticked"), _SELECTOR),
        **dict.fromkeys(("nets", "where"), _SELECTORS),
        "columns": Columns,
        "kind": QuestionKind,
        "order": Sequence[Hashable],
        "scores": Mapping[str, float],
        "labels": Mapping[str, str],
        "sort": bool,
    }
)
_WHERE = OneOf(_SELECTORS, str)
_REPLICATE_COLUMNS = arguments(Replicates, 0)
_REPLICATE_ZONES = arguments(Replicates.from_zones, 0)
_REPLICATES = Keys({**_REPLICATE_COLUMNS.kinds, **_REPLICATE_ZONES.kinds})
_PREPARING = {"where": _WHERE, "recode": Mapping[str, _RECODE], "lookup": _TABLE}  # type: ignore[valid-type]
_SURVEY = _FILE.plus(**arguments(Survey, replicates=_REPLICATES, **_PREPARING).kinds)
SECTIONS = {
    "sample": _SURVEY,
    "population": _FILE.plus(
        **arguments(Population, count=Columns | Literal[False], **_PREPARING).kinds
    ),
    "reference": _SURVEY,
    "tables": arguments(
        Survey.tables,
        questions=OneOf(str, _QUESTION, Sequence[OneOf(str, _QUESTION)]),  # type: ignore[misc]
        missing=_SELECTOR,
    ),
    "output": Keys({**dict.fromkeys(OUTPUTS, str), "name": str, "scale": Scale}),
}
_TOP = ("version", "title", *SECTIONS, *CALLS)


def call_keys(key: str, function: Callable[..., Any]) -> Keys:
    """The keys of one step or estimate, whose targets are the population's unless it has some."""
    found = arguments(function, where=_WHERE)
    if function in (Survey.mean, Survey.total):  # `checked_recipe` sees that areas came first
        found = Keys({**found.kinds, "actual": bool}, found.required)
    if name := target_argument(function):
        targets = OneOf(Mapping[str, _SIZES], _MARGINS)
        found = Keys({**found.kinds, name: targets, "margins": _MARGINS}, found.required)
    return Keys({key: str, **found.kinds}, [each for each in found.required if each != name])


def checked_recipe(recipe: Section) -> Section:
    """Refuse what is unknown, absent or of the wrong kind, before any file is read."""
    if str(recipe.get("version")) not in (f"{VERSION}", f"{VERSION}.0"):
        raise InputError(
            f"A recipe starts with version = {VERSION}, and this one has "
            f"{recipe.get('version')!r}. Add the line above all sections, or upgrade fastew."
        )
    try:
        found = {name: _checked_section(name, section) for name, section in recipe.items()}
    except UnknownKey as error:
        raise InputError(f"{error}{_home_of(error.key)}") from None
    output = found.get("output", {})
    if "sample" not in found:
        raise InputError("A recipe needs a [sample], with its file. Add it.")
    if "population" in found and "reference" in found:
        raise InputError("Give [population] or [reference], and not both.")
    for name in ("sample", "reference"):
        if (given := found.get(name, {}).get("replicates")) is not None:
            keys = _REPLICATE_ZONES if {"zone", "half"} & set(given) else _REPLICATE_COLUMNS
            conformed(given, keys, f"replicates in [{name}]")
    if "estimates" in output and not found.get("estimates"):
        raise InputError("In [output], estimates needs some [[estimates]]. Add them.")
    if "data" not in output and {"name", "scale"} & set(output):
        raise InputError("In [output], name and scale need data. Add it, or leave them out.")
    if "tables" in found and not {"tables", "report"} & set(output):
        raise InputError('[tables] needs a file to go to. Add tables = "tables.xlsx" to [output].')
    if areas_step(found):
        _check_for_areas(found)
    elif any("actual" in call for call in found.get("estimates", [])):
        raise InputError(
            'In [[estimates]], actual is for areas. Add step = "areas", or leave it out.'
        )
    return found


def areas_step(recipe: Section) -> Section | None:
    return next((step for step in recipe.get("steps", []) if step["step"] == "areas"), None)


def _check_for_areas(recipe: Section) -> None:
    """The estimates and the outputs are then those of `Areas`."""
    if areas_step(recipe) is not recipe["steps"][-1]:
        raise InputError("areas must be the last of the [[steps]], and the only one of its kind.")
    for number, call in enumerate(recipe.get("estimates", []), 1):
        _checked_call(
            call, f"[[estimates]] number {number} after areas", "statistic", AREA_STATISTICS
        )
    if "tables" in recipe or {"tables", "scale"} & set(recipe.get("output", {})):
        raise InputError(
            "areas has no tables and no scale, as each area has weights of its own. Leave them out."
        )


def _checked_section(name: str, section: Any) -> Any:
    if name in CALLS:
        if not isinstance(section, list):
            raise InputError(f"Write each of the {name} under [[{name}]], with two brackets.")
        places = (f"[[{name}]] number {number}" for number in range(1, len(section) + 1))
        return [_checked_call(*pair, *CALLS[name]) for pair in zip(section, places, strict=True)]
    if name in SECTIONS and isinstance(section, list):
        raise InputError(f"There is only one [{name}], so write it with single brackets.")
    if name in SECTIONS:
        return conformed(section, SECTIONS[name], f"[{name}]")
    top = Keys(dict.fromkeys(_TOP, str))
    return section if name == "version" else conformed({name: section}, top, "the recipe")[name]


def _checked_call(
    call: Any, place: str, key: str, functions: Mapping[str, Callable[..., Any]]
) -> Section:
    if not isinstance(call, dict) or not isinstance(call.get(key), str):
        raise InputError(f"{place} needs {key} = one of {quoted(functions, 20)}.")
    require_known([call[key]], functions, f"{key} in {place}")
    return conformed(call, call_keys(key, functions[call[key]]), f"{place} ({call[key]})")


def _home_of(key: str) -> str:
    """A key belongs to the last heading above it, which is easy to miss."""
    if key == "title":
        return " The recipe's title goes above all sections."
    homes = [f"[{name}]" for name, keys in SECTIONS.items() if key in keys.kinds]
    for name, (naming, functions) in CALLS.items():
        if any(key in call_keys(naming, each).kinds for each in functions.values()):
            homes.append(f"some of the [[{name}]]")
    return f" There is such a key under {' and '.join(homes)}." if homes else ""
