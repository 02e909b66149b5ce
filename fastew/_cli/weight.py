"""`fastew weight`: what to estimate, and what to write."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from fastew import InputError, Survey, set_threads
from fastew._base.errors import import_extra, pluralise
from fastew._base.formatting import (
    as_text,
    formatted_balance,
    formatted_estimates,
)
from fastew._base.typing import Deff, Family, Interval, Resampling, Scale
from fastew._cli.terminal import notice, progress
from fastew._cli.weight_options import (
    WeightingOptions,
    option,
    require,
    selections,
    split_on_option,
)
from fastew._diagnostics.report import Report
from fastew._diagnostics.summary import summarise
from fastew._files.drafts import check_writable
from fastew._files.formats import output_format
from fastew._files.locating import parts_of
from fastew._statistics.intervals import USUAL


@dataclass(frozen=True)
class EstimateOptions:
    """The options that say what to estimate."""

    estimate: Annotated[list[str] | None, option("COLUMN", "A mean to estimate. Repeatable.")] = (
        None
    )
    estimate_total: Annotated[list[str] | None, option("COLUMN", "A total to estimate.")] = None
    ratio: Annotated[list[str] | None, option("TOP/BOTTOM", "A ratio to estimate.")] = None
    quantile: Annotated[list[str] | None, option("COLUMN=Q", "A quantile, as in income=0.5.")] = (
        None
    )
    difference: Annotated[
        list[str] | None, option("COLUMN", "Compare the --by domains' means.")
    ] = None
    reference: Annotated[str | None, option("LEVEL", "The domain to compare with.")] = None
    glm: Annotated[str | None, option("FORMULA", "A weighted regression.")] = None
    glm_family: Annotated[Family | None, option("F", "linear (the default) or logistic.")] = None
    glm_reference: Annotated[
        list[str] | None, option("COLUMN=LEVEL", "A reference level for --glm.")
    ] = None
    chi_square: Annotated[list[str] | None, option("A,B", "Test two columns for independence.")] = (
        None
    )
    subset: Annotated[
        list[str] | None,
        option("COLUMN=VALUE", "Estimate within these rows, as in age=65+. Repeatable."),
    ] = None
    model_estimate: Annotated[
        bool, option(None, "The model's own prediction.", "--model-estimate")
    ] = False
    by: Annotated[list[str] | None, option("COLUMN", "Domains for the estimates. Repeatable.")] = (
        None
    )
    confidence: Annotated[float | None, option("LEVEL", "Of the intervals; 0.95 by default.")] = (
        None
    )
    interval: Annotated[
        Interval | None, option("KIND", "wald, or for shares logit, wilson or beta.")
    ] = None
    deff: Annotated[
        Literal["without", "replace"] | None, option("KIND", "Design effects: without or replace.")
    ] = None
    balance: Annotated[list[str] | None, option("MARGIN", "Show the balance on a margin.")] = None
    balance_used: Annotated[
        bool, option(None, "Show the balance on the steps' own targets.", "--balance-used")
    ] = False
    replicates: Annotated[
        Resampling | None, option("METHOD", "bootstrap or jackknife; -o gets the columns.")
    ] = None
    replicate_count: Annotated[
        int | None, option("NUMBER", "Bootstrap replicates; 200 by default.")
    ] = None
    seed: Annotated[int | None, option("NUMBER", "Makes the bootstrap repeatable.")] = None

    def check(self) -> None:
        means = ("estimate", "estimate_total", "ratio")
        by_domain = (*means, "quantile", "difference", "model_estimate")
        needs: dict[str, tuple[str, ...]] = {
            **dict.fromkeys(("replicate_count", "seed"), ("replicates",)),
            "reference": ("difference",),
            "difference": ("by",),
            **dict.fromkeys(("glm_family", "glm_reference"), ("glm",)),
            "subset": (*by_domain, "glm", "chi_square"),
            "by": by_domain,
            "confidence": (*by_domain, "glm"),
            "interval": ("estimate", "model_estimate"),
            "deff": means,
        }
        require(self, needs)
        if self.balance and self.balance_used:
            raise InputError("Give --balance or --balance-used, and not both.")

    def answers(self, survey: Survey) -> list[tuple[str, pd.DataFrame]]:
        """Each statistic's name and frame."""
        confidence = 0.95 if self.confidence is None else self.confidence
        common: dict[str, Any] = {"by": self.by, "confidence": confidence}
        deff: Deff = "replace" if self.deff == "replace" else self.deff == "without"
        found = []
        if self.subset:
            survey = survey.subset(selections("--subset", self.subset))
        if self.estimate:
            interval = self.interval or USUAL
            found.append(
                ("mean", survey.mean(self.estimate, interval=interval, deff=deff, **common))
            )
        if self.estimate_total:
            found.append(("total", survey.total(self.estimate_total, deff=deff, **common)))
        for text in self.ratio or ():
            top, bottom = _split("--ratio", text, "/", "income/hours")
            found.append(("ratio", survey.ratio(top, bottom, deff=deff, **common)))
        for text in self.quantile or ():
            column, shares = _split("--quantile", text, "=", "income=0.25,0.5")
            q: Any = shares.split(",")
            found.append(("quantile", survey.quantile(column, q, **common)))
        for column in self.difference or ():
            found.append(
                ("difference", survey.difference(column, reference=self.reference, **common))
            )
        if self.glm:
            family = self.glm_family or "linear"
            levels = dict(
                _split("--glm-reference", text, "=", "sex=F") for text in self.glm_reference or ()
            )
            found.append(
                (
                    "glm",
                    survey.glm(self.glm, family=family, confidence=confidence, reference=levels),
                )
            )
        for text in self.chi_square or ():
            a, b = _split("--chi-square", text, ",", "sex,vote")
            found.append(("chi-square", survey.chi_square(a, b).assign(variable=f"{a}:{b}")))
        if self.model_estimate:
            found.append(
                ("model estimate", survey.model.estimate(interval=self.interval, **common))
            )
        return found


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

    def check(self, job: WeightingOptions) -> None:
        """Fail before the work, not after it."""
        require(self, dict.fromkeys(("name", "scale"), ("output",)))
        if self.output:
            output_format(self.output)
        if self.report:
            import_extra("matplotlib", "report")
            import_extra("jinja2", "report")
        targets = [job.file(name) for name in (job.population, *(job.margins or ())) if name]
        taken = [part.path.resolve() for file in targets for part in parts_of(file)]
        sample = (
            [part.path.resolve() for part in parts_of(job.file(*job.sample))] if job.sample else []
        )
        # The output may replace the sample's only file, since it keeps all of it.
        for path, inputs in ((self.output, sample if sample[1:] else []), (self.report, sample)):
            if path:
                check_writable(path)
                if path.resolve() in [*taken, *inputs]:
                    raise InputError(f"{path} is already an input or output. Choose another name.")
                taken.append(path.resolve())


def run(
    job: WeightingOptions, questions: EstimateOptions, output: OutputOptions, warnings: list[str]
) -> None:
    """`warnings` is where this run's warnings are being collected."""
    questions.check()
    output.check(job)
    set_threads(output.threads)
    with progress("Weighting"):
        survey, targets = job.survey()
        replicated, scales = survey, None
        if questions.replicates:
            random = questions.seed is None and questions.replicates == "bootstrap"
            seed = int(np.random.default_rng().integers(2**31)) if random else questions.seed
            scheme: dict[str, Any] = {"count": questions.replicate_count, "seed": seed}
            replicated = survey.with_replicates(questions.replicates, **scheme)
            scales = survey.replicate_scales(questions.replicates, **scheme).tolist()
        answers = questions.answers(replicated)
        estimates = [(kind, frame) for kind, frame in answers if "estimate" in frame]
        balance = None
        if questions.balance:
            if targets is None:
                raise InputError("--balance needs --population or --margins. Add one.")
            balance = survey.balance(targets, on=split_on_option(questions.balance))
        elif questions.balance_used:
            balance = survey.balance()
    if output.output:
        rows = int(survey._chain.cells.rows.sum())
        with progress("Writing", rows) as advance:
            name, scale = output.name or "weight", output.scale or "population"
            replicated.write(output.output, name=name, scale=scale, progress=advance)
        notice(f"Wrote {pluralise(rows)} to {output.output}.")
    if output.report:
        with progress("Drawing the report"):
            Report.of(replicated._weighted, (), (), estimates, warnings).write(output.report)
        notice(f"Wrote the report to {output.report}.")

    summary = summarise(survey._weighted, with_warnings=False)
    warnings += [warning for warning in summary.warnings if warning not in warnings]
    if output.as_json:
        document = {
            "n": survey._chain.weighted_rows,
            "ess": survey.ess,
            "deff": survey.deff,
            "margin_of_error": survey.margin_of_error,
            "steps": _rows(summary.steps),
            "estimates": [
                row for kind, frame in estimates for row in _rows(frame.assign(statistic=kind))
            ],
            "tests": [
                row for _, frame in answers if "estimate" not in frame for row in _rows(frame)
            ],
            "balance": [] if balance is None else _rows(balance),
            "replicate_scales": scales,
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
        print(f"\n{kind.capitalize()}\n{as_text(formatted_estimates(frame))}")
    if balance is not None:
        print(f"\nBalance\n{as_text(formatted_balance(balance))}")


def _split(flag: str, text: str, mark: str, representative: str) -> tuple[str, str]:
    before, _, after = text.rpartition(mark)
    if not before or not after:
        raise InputError(f"{flag} is written like {representative}, not {text!r}.")
    return before, after


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return [{key: plain(value) for key, value in row.items()} for row in frame.to_dict("records")]
