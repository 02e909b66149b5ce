"""Carry out a recipe, by making the calls that it names."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from fastew import Areas, File, Population, Replicates, Survey
from fastew._base.arguments import as_names, user_path
from fastew._base.errors import InputError, quoted, warn
from fastew._diagnostics.report import Report, check_report_name
from fastew._files.drafts import all_or_none, check_output, replacing, require_apart
from fastew._files.formats import output_format
from fastew._files.locating import parts_of
from fastew._models.formula import parse
from fastew._recipes.answers import (
    covariance_rows,
    heading,
    is_test,
    replicate_instructions,
    statistic_name,
    write_estimates,
)
from fastew._recipes.margins import margin_names, with_joint_levels, with_margins
from fastew._recipes.paths import input_entries, margin_entries, moved
from fastew._recipes.schema import (
    AREA_STATISTICS,
    FILE_OPTIONS,
    OUTPUTS,
    STATISTICS,
    STEPS,
    Section,
    areas_step,
    checked_recipe,
    target_argument,
)
from fastew._recipes.text import SLASHES
from fastew._sources.new_replicates import ReplicateNote
from fastew._tables.tables import table_file_kind
from fastew._targets.amounts import Measure
from fastew._targets.joint_names import JointNames
from fastew._targets.margins_file import merged_margins, read_margins
from fastew._targets.numbers import number_name

_NAME_CHECKS: dict[str, Callable[[Path], object]] = {
    "data": output_format,
    "tables": table_file_kind,
    "report": check_report_name,
    "estimates": output_format,
}


class _Margins(dict[Any, Any]):
    """Targets that remember their files."""

    origin = ""


def _recode(name: str, spec: Section) -> Section:
    """A recode as Python takes it. The keys of TOML are text, even if they look like numbers."""
    found = {key: value for key, value in spec.items() if key != "numbers"}
    levels = spec.get("levels")
    if spec.get("numbers"):
        if not isinstance(levels, dict):
            raise InputError(
                f"In the recode of {name!r}, numbers needs levels, as in {{ 1 = 'yes' }}. Add them."
            )
        found["levels"] = {}
        for label, selector in levels.items():  # "1" and "1.0" are one level
            found["levels"].setdefault(_number(name, label), []).append(selector)
        if "else" in spec:
            found["else"] = _number(name, spec["else"])
    elif isinstance(levels, dict) and "else" in spec and str(spec["else"]) in levels:
        found["else"] = str(spec["else"])
    return found


def _number(name: str, label: Any) -> float:
    with suppress(TypeError, ValueError):
        if math.isfinite(number := float(label)):
            return int(number) if number.is_integer() else number
    raise InputError(
        f"The recode of {name!r} has numbers = true, but {label!r} is no number. Correct it, and "
        'put a key with a point in quotes, as in "0.5".'
    )


class Job:
    """A checked recipe.

    Args:
        recipe: Its keys.
        folder: What its paths are relative to.
        own_file: The file that it was read from.
        save_as: A file to save it in, along with its outputs.
    """

    def __init__(
        self,
        recipe: Section,
        folder: Path,
        own_file: Path | None = None,
        save_as: Path | None = None,
    ) -> None:
        self.recipe, self._folder = checked_recipe(recipe), folder
        self._own_file, self._save_as = own_file, save_as
        self.outputs = {
            kind: self._path(name)
            for kind, name in self.recipe.get("output", {}).items()
            if kind in OUTPUTS
        }

    def _path(self, name: str) -> Path:
        if re.search(r"[\0-\x1f]", name):
            raise InputError(f"In the path {name!r}, TOML took backslashes for escapes. {SLASHES}")
        return self._folder / user_path(name)

    def _file(self, given: Any) -> File:
        """A path, several, or a table with `file` and the options of `File`."""
        options = given if isinstance(given, dict) else {"file": given}
        names = options["file"]
        paths = tuple(map(self._path, names if isinstance(names, list) else [names]))
        return File(paths, **{key: options[key] for key in FILE_OPTIONS if key in options})

    def _options(self, name: str) -> Section:
        section = self.recipe[name]
        options = {
            key: value for key, value in section.items() if key not in ("file", *FILE_OPTIONS)
        }
        if "lookup" in options:
            options["lookup"] = self._file(options["lookup"])
        if "replicates" in options:
            given = options["replicates"]
            make = Replicates.from_zones if "zone" in given else Replicates
            options["replicates"] = make(**given)
        if "recode" in options:
            options["recode"] = {key: _recode(key, x) for key, x in options["recode"].items()}
        return options

    @cached_property
    def population(self) -> Population | Survey | None:
        if "reference" in self.recipe:
            return Survey(self._file(self.recipe["reference"]), **self._options("reference"))
        if "population" not in self.recipe:
            return None
        options = self._options("population")
        count = options.pop("count", None)
        population = Population(
            self._file(self.recipe["population"]), count=count or None, **options
        )
        if count is None:
            self._confirm_units(population)
        return population

    def _confirm_units(self, population: Population) -> None:
        if suspect := population._table.likely_count(list(self._population_columns())):
            raise InputError(
                f"The population has a column {suspect!r}. If it holds cell sizes, add --count "
                f"{suspect}. If each row is one unit, add --units. In a recipe, that is "
                f'count = "{suspect}" or count = false.'
            )
        warn(
            f"Without --count, each of the population's {population.size:,.0f} rows is one "
            "unit. --units confirms that, or in a recipe count = false."
        )

    def _population_columns(self) -> Iterator[str]:
        joint = JointNames(self._sample._state.source)
        for step in self.recipe.get("steps", []):
            margins = [
                *margin_names(step.get("on", []), joint),
                as_names(step.get("by", step.get("each")), "by"),
            ]
            margins = [(Measure.of(names) or Measure(names, None)).variables for names in margins]
            yield from (number_name((name,)) or name for margin in margins for name in margin)
            for text in (
                *as_names(step.get("formula"), "formula"),
                *as_names(step.get("model"), "model"),
            ):
                yield from parse(text).variables

    def _arguments(self, call: Section, key: str, function: Callable[..., Any]) -> Section:
        """A call's arguments, with its targets: its own, files of margins, or the population."""
        found = {name: value for name, value in call.items() if name not in (key, "margins")}
        if (name := target_argument(function)) is None:
            return found
        sample = self._sample._state.source
        joint = JointNames(sample)
        found |= with_margins(call, joint)
        if "margins" in call and name in call:
            raise InputError(f"Give {name} or margins, and not both.")
        given = call.get("margins", call.get(name))
        if isinstance(given, dict) and "margins" not in call:
            found[name] = with_joint_levels(given, joint)
        elif given is not None and isinstance(call.get("on"), dict):  # a wide table
            entries = margin_entries(call)
            found[name] = self._file(entries[0] if len(entries) == 1 else entries)
        elif given is not None:
            files = list(map(self._file, margin_entries(call)))
            by = as_names(call.get("by", call.get("each")), "by")
            found[name] = read = _Margins(
                merged_margins([read_margins(file, by, sample) for file in files])
            )
            read.origin = ", ".join(part.path.name for file in files for part in parts_of(file))
        elif function is not Survey.balance or "on" in call:
            if self.population is None:
                raise InputError(
                    f"{call[key]} needs targets. Add a [population], or give it margins or {name}."
                )
            found[name] = self.population
        return found

    @cached_property
    def _sample(self) -> Survey:
        options = {"small_sample": True, **self._options("sample")}
        return Survey(self._file(self.recipe["sample"]), **options)

    @cached_property
    def survey(self) -> Survey:
        """After all its steps, except any for areas."""
        survey = self._sample
        for step in (each for each in self.recipe.get("steps", []) if each["step"] != "areas"):
            function = STEPS[step["step"]]
            survey = function(survey, **self._arguments(step, "step", function))
        return survey

    @cached_property
    def areas(self) -> Areas | None:
        if (step := areas_step(self.recipe)) is None:
            return None
        return self.survey.areas(**self._arguments(step, "step", Survey.areas))

    def answers(self) -> list[tuple[str, pd.DataFrame]]:
        """Each statistic's name and frame."""
        found = []
        for call in self.recipe.get("estimates", []):
            kind, function = call["statistic"], STATISTICS[call["statistic"]]
            owner: Any = self.survey.model if kind == "model_estimate" else self.survey
            if self.areas:
                owner, function = self.areas, AREA_STATISTICS[kind]
            frame = function(owner, **self._arguments(call, "statistic", function))
            if kind == "chi_square":
                frame["variable"] = f"{call['a']}:{call['b']}"
            if kind == "term_tests":
                frame.insert(1, "variable", parse(call["formula"]).response)
            if kind == "covariance":
                frame = covariance_rows(frame)
            found.append((kind.replace("_", " "), frame))
        return found

    @property
    def replicate_arguments(self) -> Section | None:
        """Those of `Replicates` that read the replicates in the output, if it has new ones."""
        note = self._replicate_note
        return note.arguments(self._weight_name) if note else None

    @property
    def instructions(self) -> str:
        """The same for people, or nothing."""
        note = self._replicate_note
        if note is None:
            return ""
        return replicate_instructions(note, self._weight_name, self.outputs["data"].name)

    @property
    def _replicate_note(self) -> ReplicateNote | None:
        is_written = "data" in self.outputs and not self.areas
        return self.survey._state.replicate_note() if is_written else None

    @property
    def _weight_name(self) -> str:
        return self.recipe.get("output", {}).get("name", "weight")

    def warn_of_unused_keys(self) -> None:
        """Call it once the steps and estimates are done. Released recipes may have such keys."""
        recipe = self.recipe
        for name in {"population", "reference"} & set(recipe):
            if "population" not in vars(self):
                warn(
                    f"No step uses the [{name}], so the weights take no account of it. Add one, "
                    'such as step = "rake" with on = ["sex", "age"], or remove the section.'
                )
        if "title" in recipe and not {"report", "tables"} & set(self.outputs):
            warn("The title is for the report or the tables, and [output] has neither. Add one.")
        unused = [key for key in recipe.get("tables", {}) if key not in ("questions", "missing")]
        if unused and "tables" not in self.outputs:
            warn(f"The report does not use {quoted(unused)} of [tables]. Add tables to [output].")
        elif "adjust" in unused and not recipe["tables"].get("banner"):
            warn("In [tables], adjust has no effect without a banner. Add one, or remove it.")

    def check_outputs(self) -> None:
        """Fail before the work, and not after it.

        The data may replace the sample's only file, if `Survey.write` finds that it keeps it all.
        """
        for kind, path in self.outputs.items():
            _NAME_CHECKS[kind](path)
        sample, *others = map(self._paths_of, input_entries(self.recipe))
        inputs = [*sample, *itertools.chain(*others), *filter(None, [self._own_file])]
        outputs = self.outputs | ({"recipe": self._save_as} if self._save_as else {})
        require_apart(list(outputs.values()))
        for kind, path in outputs.items():
            may_copy = kind == "data" and len(sample) == 1 and not areas_step(self.recipe)
            check_output(path, inputs, sample[0] if may_copy else None)

    def _paths_of(self, entry: Any) -> list[Path]:
        with suppress(InputError):  # a file that is missing is reported if it is read
            return [part.path for part in parts_of(self._file(entry))]
        return []

    def write(
        self,
        answers: Sequence[tuple[str, pd.DataFrame]],
        warnings: Sequence[str],
        progress: Callable[[int], object],
    ) -> None:
        """All the outputs, or none."""
        survey, paths = self.survey, self.outputs
        output, tables = self.recipe.get("output", {}), self.recipe.get("tables", {})
        title = self.recipe.get("title")
        with all_or_none():
            if "tables" in paths:
                survey.tables(**{"title": title} | tables).write(paths["tables"])
            if "data" in paths:  # before the report, which tells of its replicates
                options = {key: output[key] for key in ("name", "scale") if key in output}
                if self.areas:
                    self.areas.write(paths["data"], **options)
                else:
                    survey.write(paths["data"], progress=progress, **options)
            if "estimates" in paths:
                write_estimates(answers, paths["estimates"], survey._state.chain.inputs)
            if "report" in paths:
                calls = self.recipe.get("estimates", [])
                asked = [(call, frame) for call, (_, frame) in zip(calls, answers, strict=True)]
                estimates = [(statistic_name(call), x) for call, x in asked if "estimate" in x]
                tests = [(heading(call), x) for call, x in asked if is_test(x)]
                if self.areas:
                    self.areas._report(paths["report"], estimates, warnings, title)
                else:
                    report = Report.of(survey._weighted, (), (), estimates, warnings)
                    report = replace(report, instructions=self.instructions, tests=tests)
                    report.write(
                        paths["report"], tables.get("questions"), title, tables.get("missing")
                    )
            if self._save_as:
                import tomli_w

                text = tomli_w.dumps(moved(self.recipe, self._save_as.resolve().parent))
                with replacing(self._save_as, ()) as draft:
                    draft.write_text(text, encoding="utf-8")
