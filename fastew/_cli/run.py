"""Run a recipe, and print its results."""

import json
import math
from typing import Any

import pandas as pd

from fastew._base.errors import pluralise
from fastew._base.formatting import as_text, formatted_balance, formatted_estimates
from fastew._cli.terminal import notice, progress
from fastew._diagnostics.summary import summarise
from fastew._recipes.job import Job
from fastew._variance.resampling import ReplicateScheme


def run_job(job: Job, warnings: list[str], as_json: bool) -> None:
    """`warnings` is where this run's warnings are being collected."""
    job.check_outputs()
    with progress("Weighting"):
        survey = job.survey
    with progress("Estimating"):
        answers, summary = job.answers(), summarise(survey._weighted, with_warnings=False)
    job.warn_of_unused_keys()
    rows = int(survey._state.chain.cells.rows.sum())
    with progress("Writing", rows if "data" in job.outputs else None) as advance:
        job.write(answers, warnings, advance)
    for kind, path in job.outputs.items():
        notice(f"Wrote {pluralise(rows) if kind == 'data' else f'the {kind}'} to {path}.")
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
            "tests": [
                row for kind, frame in answers if kind == "chi square" for row in _rows(frame)
            ],
            "balance": [
                row for kind, frame in answers if kind == "balance" for row in _rows(frame)
            ],
            "replicate_scales": survey.replicate_scales().tolist() if is_replicated else None,
            "matches": summary.matches,
            "warnings": warnings,
        }
        print(json.dumps(document, indent=2, default=str, allow_nan=False))
        return
    print(summary)
    print(
        f"Design effect {survey.deff:.2f}, and margin of error "
        f"±{100 * survey.margin_of_error:.1f} points."
    )
    for kind, frame in answers:
        table = formatted_balance(frame) if kind == "balance" else formatted_estimates(frame)
        print(f"\n{kind.capitalize()}\n{as_text(table)}")


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return [{key: plain(value) for key, value in row.items()} for row in frame.to_dict("records")]
