"""The `fastew` command."""

from pathlib import Path
from typing import Annotated

import typer

import fastew
from fastew import InputError
from fastew._cli.estimate_options import EstimateOptions
from fastew._cli.options import with_options
from fastew._cli.run import run_job
from fastew._cli.terminal import SingleOptions, application, for_shell, notice, notices, progress
from fastew._cli.weight import OutputOptions, run_weight
from fastew._cli.weight_options import WeightingOptions
from fastew._files.drafts import replacing
from fastew._recipes.draft import draft_recipe
from fastew._recipes.job import Job
from fastew._recipes.text import read_recipe

app = application("Weight surveys, with standard errors that account for the weighting.")

_EXAMPLES = """\b
Examples:
  # Rake to a file of margins, and write the weights and tables
  fastew weight poll.csv --margins targets.xlsx -o weighted.csv --tables tables.xlsx --banner sex
\b
  # Rake to a population, and to a logistic model's predictions
  fastew weight poll.sav --population census.csv --count n \\
      --rake-model "approve ~ sex + age + educ" --estimate approve --report report.html
\b
  # Files larger than memory
  fastew weight big/*.parquet --margins targets.csv --memory-limit 1GB -o out.parquet
"""


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fastew {fastew.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


class _Weight(SingleOptions):
    """The options of `fastew weight`, under headings. Any that is not listed comes last."""

    headings = {  # noqa: RUF012
        "Raking": "margins population count units on bounds trim trim_quantiles missing "
        "rake_by total within rake_model",
        "Output": "output name scale tables question banner report as_json save_recipe",
        "Preparing": "where population_where lookup population_lookup decimal encoding header_rows",
        "Estimates": "estimate by subset estimate_total ratio quantile difference reference "
        "chi_square glm glm_family glm_reference balance balance_used",
        "Uncertainty": "small_sample confidence interval deff replicates replicate_count seed",
        "The sample's design": "weights strata cluster fpc lonely_psu replicate_weights "
        "replicate_method rho replicate_scale replicate_df",
        "Models": "model family sd raw no_rake model_estimate propensity nonresponse "
        "nonresponse_by nonresponse_model",
        "A reference survey": "reference_survey reference_weights reference_strata "
        "reference_cluster",
        "Other calibration": "calibrate ratio_bounds poststratify tol max_iter",
    }


@app.command(cls=_Weight, epilog=_EXAMPLES, no_args_is_help=True)
@with_options(WeightingOptions, EstimateOptions, OutputOptions)
def weight(job: WeightingOptions, questions: EstimateOptions, output: OutputOptions) -> None:
    """Weight a sample, estimate from it, and write the weights.

    With --margins or --on, it rakes. With --model, the chain is equivalent, positive, rake.
    """
    with notices() as warnings:
        run_weight(job, questions, output, warnings)


@app.command(cls=SingleOptions, no_args_is_help=True)
def run(
    recipe: Annotated[Path, typer.Argument(help="A TOML file, as from 'fastew init'.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Carry out a recipe. All of its outputs are written, or none."""
    with notices() as warnings:
        run_job(Job(read_recipe(recipe), recipe.parent, recipe), warnings, as_json)


@app.command(cls=SingleOptions, no_args_is_help=True)
def init(
    sample: Annotated[str, typer.Argument(help="The survey's file.")],
    targets: Annotated[str | None, typer.Argument(help="Margins, or a population table.")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The recipe to write.")] = Path(
        "job.toml"
    ),
) -> None:
    """Look at the files, and draft a recipe for them."""
    with notices():
        if output.exists():
            raise InputError(f"{output} already exists. Name another file with -o.")
        text, to_do = draft_recipe(sample, targets, output.resolve().parent)
        with replacing(output, ()) as draft:
            draft.write_text(text, encoding="utf-8")
        for each in to_do:
            notice(f"To do: {each}")
        first = "Edit" if to_do else "Read"
        notice(f"Wrote {output}. {first} it, and then: fastew run {for_shell(output)}")


@app.command(cls=SingleOptions)
def example(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.")] = Path("example"),
) -> None:
    """Write a made-up export, its census table and a recipe, to learn from."""
    from fastew._cli.example import write_example

    with notices():
        if folder.is_dir() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Name another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        notice(
            f"Wrote export.csv, census.csv and job.toml. Next: fastew run "
            f"{for_shell(write_example(folder))}"
        )


@app.command(cls=SingleOptions)
def demo() -> None:
    """Weight a real sample whose truth is known, a million records, and a messy export."""
    from fastew._cli.demo import run_demo

    with notices():
        run_demo()


@app.command("compile", cls=SingleOptions)
def compile_kernels() -> None:
    """Compile the kernels and cache them, as when building an image. It takes about a minute."""
    from fastew._cli.compile import run_compile

    with notices(), progress("Compiling"):
        run_compile()


@app.command(cls=SingleOptions, epilog="\b\nExample:\n  fastew study --replications 50 -o results")
def study(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(
        "study-results"
    ),
    replications: Annotated[int, typer.Option(min=2, help="Samples to draw.")] = 300,
    seed: Annotated[int, typer.Option(min=0, help="Makes the study repeatable.")] = 1,
    extended: Annotated[
        int,
        typer.Option(
            min=0,
            metavar="REPLICATIONS",
            help="Also study coverage in large samples, polls, clusters and small areas.",
        ),
    ] = 0,
) -> None:
    """Run the simulation of Lee (2026), and write its tables and figures."""
    from fastew._cli.study import run_study

    with notices():
        run_study(output, replications, seed, extended)
