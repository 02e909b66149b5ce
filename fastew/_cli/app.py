"""The `fastew` command."""

from pathlib import Path
from typing import Annotated

import typer

import fastew
from fastew._cli.terminal import SingleOptions, application, notices, progress
from fastew._cli.weight import EstimateOptions, OutputOptions, run
from fastew._cli.weight_options import WeightingOptions, with_options

app = application("Weight surveys, with standard errors that account for the weighting.")

_EXAMPLES = """\b
Examples:
  # A logistic model's equivalent weights, floored and raked
  fastew weight poll.sav --population census.csv --count n \\
      --model "approve ~ sex + age + educ" --estimate approve -o weighted.sav
\b
  # Raking within bounds, and a report
  fastew weight poll.csv --margins targets.xlsx --bounds 0.3,3 --report report.html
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


@app.command(cls=SingleOptions, epilog=_EXAMPLES, no_args_is_help=True)
@with_options(WeightingOptions, EstimateOptions, OutputOptions)
def weight(job: WeightingOptions, questions: EstimateOptions, output: OutputOptions) -> None:
    """Weight a sample, estimate from it, and write the weights.

    With --model, the chain is equivalent, positive, rake. With --margins or --on alone, it rakes.
    """
    with notices() as warnings:
        run(job, questions, output, warnings)


@app.command(cls=SingleOptions)
def demo() -> None:
    """Weight a real sample whose truth is known, then a million simulated records."""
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
