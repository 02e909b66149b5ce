"""One self-contained HTML file about a weighted survey."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fastew._base.errors import FastewError, InputError, collected_warnings
from fastew._base.formatting import (
    formatted,
    formatted_balance,
    formatted_estimates,
    plain,
    shares_of,
)
from fastew._base.pages import render
from fastew._base.typing import Questions, Selector
from fastew._diagnostics.balance import balance_on_used_margins
from fastew._diagnostics.summary import STEP_COLUMNS, Summary, summarise
from fastew._diagnostics.weights import weight_distribution
from fastew._files.drafts import replacing
from fastew._files.formats import known_format
from fastew._inference.results import margin_of_error
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics import model_estimates
from fastew._statistics.means import of_columns
from fastew._steps.equivalent.model import latest_model
from fastew._tables.book import BookOptions, tabulate
from fastew._tables.layout import Layout
from fastew._tables.method import left_out, method_statement
from fastew._targets.population_table import PopulationTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_ROWS_UNASKED = 200_000  # past which a topline of every column would be slow
_OTHER_FORMATS = (
    *(".pdf", ".doc", ".docx", ".odt", ".rtf", ".ppt", ".pptx", ".md", ".tex", ".json"),
    *(".csv", ".tsv", ".toml", ".gz", ".png", ".jpg", ".jpeg", ".svg"),
)
Answer = tuple[str, pd.DataFrame]


@dataclass(frozen=True, eq=False)
class Report:
    """What the report shows, ready to be drawn or written."""

    weighted: WeightedDesign
    summary: Summary
    balance: pd.DataFrame
    estimates: dict[str, Answer]  # by the name of their figure
    warnings: list[str]
    instructions: str = ""  # for reading any replicates that were written beside it
    tests: Sequence[Answer] = ()  # each under its heading

    @classmethod
    def of(
        cls,
        weighted: WeightedDesign,
        columns: Sequence[str],
        by: Sequence[str],
        answers: Sequence[Answer] = (),
        warned: Sequence[str] = (),
    ) -> "Report":
        """`answers` and `warned` are those that the caller already has."""
        chain, summary = weighted.chain, summarise(weighted)
        applied = latest_model(chain.applied)
        response = applied.fit.formula.response if applied else None
        if response is not None and not columns and not answers:
            columns = [response]
        if by and not columns:
            raise InputError("by needs something to estimate. Name a column with estimate=.")
        with collected_warnings() as raised:
            found = [
                ("mean", of_columns(weighted, column, by).frame()) for column in columns
            ] + list(answers)
            estimates = {
                f"estimates_{at}" if at > 1 else "estimates": each
                for at, each in enumerate(found, 1)
            }
            if applied and response and isinstance(applied.fit.population, PopulationTable):
                areas = [
                    term.categoricals[0]
                    for term in applied.fit.formula.pooled
                    if len(term.categoricals) == 1
                ]
                is_shown = any(kind == "model estimate" for kind, _ in found)
                if areas and not is_shown and not weighted.subset:
                    area = max(areas, key=lambda name: len(chain.target_levels[name].labels))
                    estimates["small_areas"] = (
                        "model estimate",
                        model_estimates.estimate(weighted, [area]).frame(),
                    )
        noted = list(dict.fromkeys([*summary.warnings, *warned, *raised]))
        return cls(weighted, summary, balance_on_used_margins(chain), estimates, noted)

    def figures(self) -> "dict[str, Figure]":
        from fastew._diagnostics import plots

        return {
            **(
                {"margins": plots.margins(shares)} if len(shares := shares_of(self.balance)) else {}
            ),
            "weights": plots.weights(*weight_distribution(self.weighted.chain)),
            "ess": plots.ess(self.summary.steps),
            **{name: plots.estimates(frame) for name, (_, frame) in self.estimates.items()},
        }

    def _topline(self, questions: Questions, missing: Selector) -> Layout | None:
        """By default of the estimated columns, or else of all, if those can be tabulated."""

        def of(chosen: Questions) -> Layout:
            with collected_warnings():
                return tabulate(self.weighted, chosen, BookOptions(missing=missing))._layout

        if questions is not None:
            return of(questions) if questions else None
        means = (frame for kind, frame in self.estimates.values() if kind == "mean")
        estimated = [name for frame in means for name in frame["variable"].unique()]
        is_small = self.weighted.records and len(self.weighted.records.source) <= _MOST_ROWS_UNASKED
        with suppress(FastewError):
            return of(estimated or None) if estimated or is_small else None
        return None

    def write(
        self,
        path: Path,
        questions: Questions = None,
        title: str | None = None,
        missing: Selector = None,
    ) -> None:
        """`questions` and `missing` are those of the topline."""
        check_report_name(path)
        weighted = self.weighted
        scheme = weighted.scheme
        applied = latest_model(weighted.chain.applied)
        rows, ess = weighted.sizes
        targets = dict.fromkeys(step.origin for step in weighted.chain.steps if step.origin)
        sources = [("Sample", weighted.chain.source.origin), ("Targets", ", ".join(targets))]
        page = render(
            "report.html",
            title=title or "Weighting report",
            date=f"{(today := date.today()).day} {today:%B %Y}",
            sources=[(role, origin) for role, origin in sources if origin],
            rows=rows,
            ess=ess,
            left_out=left_out(weighted),
            margin=margin_of_error(ess),
            method=method_statement(weighted),
            topline=self._topline(questions, missing),
            summary=self.summary,
            facts=self.summary._facts,
            warnings=self.warnings,
            instructions=self.instructions,
            pooled=applied and applied.fit.formula.pooled,
            variance=f"{scheme.method} replicates" if scheme else "linearisation",
            steps=formatted(self.summary.steps, STEP_COLUMNS),
            balance=formatted_balance(self.balance),
            estimates={
                name: (_title(kind, frame), formatted_estimates(frame))
                for name, (kind, frame) in self.estimates.items()
            },
            tests=[(heading, formatted_estimates(frame)) for heading, frame in self.tests],
            figures={name: as_svg(figure, name) for name, figure in self.figures().items()},
        )
        with replacing(path, weighted.chain.inputs) as draft:
            draft.write_text(page, encoding="utf-8")


def check_report_name(path: Path) -> None:
    """Refuse an extension that promises another format."""
    if known_format(path) not in (None, "text") or path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"The report is a web page, which {path.name} would not open as. End its name in .html."
            " A browser can then print it to PDF."
        )


def _title(kind: str, frame: pd.DataFrame) -> str:
    leading = frame.columns[: frame.columns.get_loc("variable")]
    by = ", ".join(name for name in leading if name not in ("term", "reference"))
    names = ", ".join(frame["variable"].unique())
    title = f"{kind.capitalize()} of {names}{f' by {by}' if by else ''}"
    if kind != "difference" and "reference" in leading and "p_value" in frame:
        title += f", less that for {plain(frame['reference'].iloc[0])}"
    return title


def as_svg(figure: "Figure", name: str) -> str:
    """Text stays text, so that the browser's fonts draw labels in any script."""
    import matplotlib

    stream = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        figure.savefig(
            stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = stream.getvalue()
    return svg[svg.index("<svg") :]
