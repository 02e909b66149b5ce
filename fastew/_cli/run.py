"""Run a recipe, and print its results."""

import json
import math
import textwrap
from typing import Any

import pandas as pd

from fastew._areas.report import ASSUMPTION, SUMMARY_COLUMNS
from fastew._base.errors import pluralise
from fastew._base.formatting import (
    as_text,
    formatted,
    formatted_balance,
    formatted_estimates,
    printable,
)
from fastew._cli.terminal import notice, progress
from fastew._design.resampling import ReplicateScheme
from fastew._diagnostics.summary import summarise
from fastew._recipes.answers import heading, is_test
from fastew._recipes.job import Job
from fastew._tables.method import left_out


def run_job(job: Job, warnings: list[str], as_json: bool) -> None:
    """`warnings` is where this run's warnings are being collected."""
    job.check_outputs()
    with progress("Weighting"):
        survey, areas = job.survey, job.areas
    with progress("Estimating"):
        answers, summary = job.answers(), summarise(survey._weighted, with_warnings=False)
    job.warn_of_unused_keys()
    rows = int(survey._state.chain.cells.rows.sum())
    with progress("Writing", rows if "data" in job.outputs and not areas else None) as advance:
        job.write(answers, warnings, advance)
    for kind, path in job.outputs.items():
        data = "each area's weights" if areas else pluralise(rows)
        notice(f"Wrote {data if kind == 'data' else f'the {kind}'} to {path}.")
    warnings += [warning for warning in summary.warnings if warning not in warnings]
    if as_json:
        is_replicated = isinstance(survey._state.scheme, ReplicateScheme)
        document = {
            "n": survey._weighted.sizes[0],
            "ess": survey.ess,
            "deff": survey.deff,
            "margin_of_error": survey.margin_of_error,
            "steps": _rows(summary.steps),
            "estimates": [
                row
                for kind, frame in answers
                if "estimate" in frame
                for row in _rows(frame.assign(statistic=kind))
            ],
            "tests": [row for _, frame in answers if is_test(frame) for row in _rows(frame)],
            "covariances": [
                row for kind, frame in answers if kind == "covariance" for row in _rows(frame)
            ],
            "balance": [
                row for kind, frame in answers if kind == "balance" for row in _rows(frame)
            ],
            "replicate_scales": survey.replicate_scales().tolist() if is_replicated else None,
            "replicates": job.replicate_arguments,
            "matches": summary.matches,
            "warnings": warnings,
        }
        document |= {"areas": _rows(areas.summary())} if areas else {}
        print(json.dumps(document, indent=2, default=str, allow_nan=False))
        return
    print(summary)
    if areas:
        table = formatted(areas.summary(), SUMMARY_COLUMNS)
        print(f"\nThe worst of {pluralise(len(table), 'area')}\n{as_text(table.head(5))}")
        print(textwrap.fill(ASSUMPTION, 100))
    else:
        ignored = left_out(survey._weighted)
        print(
            f"Design effect {survey.deff:.2f}, and margin of error "
            f"±{100 * survey.margin_of_error:.1f} points."
            + (f" Both are of the weights alone, and leave out {ignored}." if ignored else "")
        )
    for call, (kind, frame) in zip(job.recipe.get("estimates", []), answers, strict=True):
        table = formatted_balance(frame) if kind == "balance" else formatted_estimates(frame)
        print(f"\n{printable(heading(call))}\n{as_text(table)}")
    if instructions := job.instructions:
        print(f"\n{printable(instructions)}")


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return [{key: plain(value) for key, value in row.items()} for row in frame.to_dict("records")]
