"""`fastew weight`: what to write, and the run of all its options as a recipe."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from fastew import InputError, set_threads
from fastew._base.typing import Scale
from fastew._cli.estimate_options import EstimateOptions
from fastew._cli.options import option, present, require
from fastew._cli.run import run_job
from fastew._cli.weight_options import WeightingOptions
from fastew._recipes.job import Job
from fastew._recipes.schema import Section


@dataclass(frozen=True)
class OutputOptions:
    """The options that say what to write."""

    output: Annotated[
        Path | None, option("FILE", "Write the rows and weights.", "--output", "-o")
    ] = None
    name: Annotated[str | None, option("COLUMN", "The new column; weight by default.")] = None
    scale: Annotated[Scale | None, option("KIND", "population (the default), sample or raw.")] = (
        None
    )
    report: Annotated[Path | None, option("FILE", "Write an HTML report.")] = None
    as_json: Annotated[bool, option(None, "Print one JSON object.", "--json")] = False
    threads: Annotated[int | None, option("NUMBER", "Limit the threads.")] = None
    tables: Annotated[Path | None, option("FILE", "Write tables: .xlsx, .html or .csv.")] = None
    question: Annotated[
        list[str] | None, option("COLUMN", "For --tables; by default all. Repeatable.")
    ] = None
    banner: Annotated[
        list[str] | None, option("COLUMN", "Columns beside the total. Repeatable.")
    ] = None
    save_recipe: Annotated[Path | None, option("FILE", "Save this command as a recipe.")] = None

    def recipe(self) -> Section:
        require(
            self,
            {
                **dict.fromkeys(("name", "scale"), ("output",)),
                **dict.fromkeys(("question", "banner"), ("tables",)),
            },
        )
        paths = {"data": self.output, "tables": self.tables, "report": self.report}
        output = present(
            **{kind: path and str(path) for kind, path in paths.items()},
            name=self.name,
            scale=self.scale,
        )
        return present(tables=present(questions=self.question, banner=self.banner), output=output)


def run_weight(
    job: WeightingOptions, questions: EstimateOptions, output: OutputOptions, warnings: list[str]
) -> None:
    """The options become a recipe, which is then run like any other."""
    questions.check()
    recipe = job.recipe()
    recipe["steps"] += questions.steps(job)
    recipe |= present(estimates=list(questions.estimates(job))) | output.recipe()
    set_threads(output.threads)
    if output.save_recipe and output.save_recipe.suffix != ".toml":
        raise InputError(f"A recipe's name ends in .toml, unlike {output.save_recipe}. Change it.")
    run_job(Job(recipe, Path(), save_as=output.save_recipe), warnings, output.as_json)
