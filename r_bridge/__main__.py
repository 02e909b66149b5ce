"""`python -m r_bridge`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from fastew import InputError
from fastew._base.formatting import as_text, formatted, printable
from fastew._cli.options import option, with_options
from fastew._cli.terminal import SingleOptions, application, notice, notices, progress
from fastew._cli.weight_options import WeightingOptions
from fastew._recipes.job import Job
from fastew._recipes.text import read_recipe
from r_bridge import _own_data, _page, _recipe_check, _replay, _table
from r_bridge._session import RError, require, versions

app = application("Check fastew against R.")
_COLUMNS = {
    "fastew": ("fastew", "{:.10g}"),
    "R": ("R", "{:.10g}"),
    "R's usual": ("R's usual", "{:.6g}"),
    "difference": ("difference", "{:.1e}"),
    "tolerance": ("tolerance", "{:.0e}"),
}


@dataclass(frozen=True)
class Check:
    """The options that `check` adds to those of the weighting."""

    estimate: Annotated[list[str] | None, option("COLUMN", "A mean to compare. Repeatable.")] = None
    by: Annotated[str | None, option("COLUMN", "Domains for the means.")] = None
    recorded: Annotated[bool, option(None, "Use R's recorded results.", "--recorded")] = False


@app.command(
    cls=SingleOptions,
    epilog="\b\nExamples:\n  python -m r_bridge check\n  python -m r_bridge check poll.csv "
    "--population census.csv --count n --model 'y ~ sex + age'",
)
@with_options(WeightingOptions, Check)
def check(job: WeightingOptions, options: Check) -> None:
    """Compare fastew with R on the fixtures, a recipe or your own files. Exits 1 on a mismatch.

    Of a vector, the entry with the largest gap is shown.
    """
    with notices():
        has_files = job != WeightingOptions() or options.estimate or options.by
        if has_files and options.recorded:
            raise InputError("Only the fixtures are recorded. Leave out --recorded.")
        if not options.recorded:
            require("survey")
        unchecked: list[str] = []
        if job.sample and job.sample[0].endswith(".toml"):
            if job != WeightingOptions(sample=job.sample[:1]) or options != Check():
                raise InputError("A recipe has all of its own options. Leave the others out.")
            path = Path(job.sample[0])
            chosen = list(_recipe_check.comparisons(Job(read_recipe(path), path.parent), unchecked))
        elif has_files:
            chosen = _own_data.comparisons(job, options.estimate or (), options.by)
        else:
            chosen = _table.comparisons()
        if not chosen:
            raise InputError(
                "There is nothing to compare. Add --model, --margins or --estimate. "
                f"{' '.join(unchecked)}"
            )
        recording = _table.recording() if options.recorded else None
        rows = []
        with progress("Comparing", len(chosen)) as advance:
            for comparison in chosen:
                try:
                    rows.append(comparison.run(recording["values"] if recording else None))
                except RError as error:
                    if not has_files:
                        raise
                    unchecked.append(f"{comparison.quantity}. {error}")
                advance(1)
        if recording:
            notice(f"Checked against results recorded with {recording['versions']}.")
        if not rows:
            raise InputError(f"R could check nothing. {' '.join(unchecked)}")
        print(as_text(table := formatted(pd.DataFrame(rows), _COLUMNS)))
        if unchecked:
            print(
                "\nR cannot check:",
                *(f"- {printable(each)}" for each in dict.fromkeys(unchecked)),
                sep="\n",
            )
    _conclude(table)


@app.command(cls=SingleOptions)
def record(
    page: Annotated[Path | None, option("FILE", "A docs page whose table to rewrite.")] = None,
) -> None:
    """Have R rewrite its recorded results for the fixtures."""
    with notices():
        _table.record()
        if page:
            _page.rewrite(page)
        notice(f"Recorded with {versions()}.")


@app.command(cls=SingleOptions)
def paper(
    replications: Annotated[
        int, typer.Option(min=2, max=_replay.REPLICATIONS, help="Replay only the first few draws.")
    ] = _replay.REPLICATIONS,
) -> None:
    """Have R make the paper's random draws, and print fastew's figures beside the paper's."""
    with notices():
        with progress("Replaying", replications) as advance:
            study, in_r = _replay.replay(replications, advance)
        table = _replay.beside_the_paper(study, in_r, complete=replications == _replay.REPLICATIONS)
        print(f"Population mean probability: {study.truth:.6f}\n{as_text(table)}")
    _conclude(table)


def _conclude(table: pd.DataFrame) -> None:
    counts = table["verdict"].value_counts()
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    if "MISMATCH" in counts:
        raise typer.Exit(1)


if __name__ == "__main__":
    app(prog_name="python -m r_bridge")
