"""One self-contained HTML file about many areas."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from fastew._areas.each import EachArea, margin_name
from fastew._base.formatting import formatted, formatted_balance, formatted_estimates
from fastew._base.pages import render
from fastew._diagnostics.report import as_svg, check_report_name
from fastew._files.drafts import replacing

SUMMARY_COLUMNS = {
    "total": ("total", "{:,.10g}"),
    "ess": ("ESS", "{:,.1f}"),
    "largest_gap": ("largest gap", "{:,.3f}"),
}
ASSUMPTION = (
    "Each area's figures come from the whole sample. They assume that areas differ only through "
    "the margins, and their standard errors allow for no other difference."
)
_WORST, _MOST_ROWS = 10, 2_000


def write_report(
    path: Path,
    inputs: Sequence[Path],
    each: EachArea,
    summary: pd.DataFrame,
    balance: pd.DataFrame,
    estimates: Sequence[tuple[str, pd.DataFrame]],
    warnings: Sequence[str],
    title: str | None,
) -> None:
    from fastew._diagnostics import plots

    check_report_name(path)
    inhabited, names = summary[summary["total"] > 0], list(map(margin_name, each.targets.levels))
    worst = balance.head(len(balance) // len(inhabited))
    page = render(
        "areas.html",
        title=title or "Weighting report",
        areas=len(summary),
        inhabited=inhabited,
        rows=each.base.chain.weighted_rows,
        margins=[f"{name} (soft)" if each.soft.is_soft(name) else name for name in names],
        assumption=ASSUMPTION,
        warnings=warnings,
        figure=as_svg(plots.areas(inhabited), "areas"),
        summary=formatted(summary.head(_WORST), SUMMARY_COLUMNS),
        balance=formatted_balance(worst),
        estimates=[
            (
                f"{kind.capitalize()} of {', '.join(frame['variable'].unique())}",
                len(frame),
                formatted_estimates(frame.head(_MOST_ROWS)),
            )
            for kind, frame in estimates
        ],
    )
    with replacing(path, inputs) as draft:
        draft.write_text(page, encoding="utf-8")
