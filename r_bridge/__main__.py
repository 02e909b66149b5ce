"""`python -m r_bridge`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from fastew import InputError
from fastew._base.formatting import as_text, formatted
from fastew._cli.terminal import SingleOptions, application, notice, notices, progress
from fastew._cli.weight_options import WeightingOptions, option, with_options
from r_bridge import _own_data, _page, _replay, _table
from r_bridge._session import require, versions

app = application("Check fastew against R.")
_COLUMNS = {
    "fastew": ("fastew", "{:.10g}"),
    "R": ("R", "{:.10g}"),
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
    """Compare fastew with R on the fixtures, or on your own files. Exits 1 on a mismatch.

    Of a vector, the entry with the largest gap is shown.
    """
    with notices():
        has_files = job != WeightingOptions() or options.estimate or options.by
        if has_files and options.recorded:
            raise InputError("Only the fixtures are recorded. Leave out --recorded.")
        if not options.recorded:
            require("survey")
        chosen = (
            _own_data.comparisons(job, options.estimate or (), options.by)
            if has_files
            else _table.comparisons()
        )
        if not chosen:
            raise InputError("There is nothing to compare. Add --model, --margins or --estimate.")
        recording = _table.recording() if options.recorded else None
        rows = []
        with progress("Comparing", len(chosen)) as advance:
            for comparison in chosen:
                rows.append(
                    comparison.run(recording["values"][comparison.quantity] if recording else None)
                )
                advance(1)
        if recording:
            notice(f"Checked against results recorded with {recording['versions']}.")
        notes = list(dict.fromkeys(comparison.note for comparison in chosen if comparison.note))
        marks = [f" [{notes.index(each.note) + 1}]" if each.note else "" for each in chosen]
        table = formatted(pd.DataFrame(rows), _COLUMNS)
        print(as_text(table.assign(verdict=table["verdict"] + marks)))
        for number, note in enumerate(notes, 1):
            print(f"[{number}] {note}")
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
