"""The table of comparisons, as it appears in the docs."""

import re
from pathlib import Path

import pandas as pd

from r_bridge import _table


def markdown() -> str:
    """One line a quantity, with its largest difference from R's recording on any fixture."""
    recording = _table.recording()
    rows = pd.DataFrame(each.run(recording["values"]) for each in _table.comparisons())
    rows[["fixture", "quantity"]] = rows["quantity"].str.split(": ", n=1, expand=True)
    lines = [
        "| quantity | fixtures | tolerance | R's usual formula is off by up to | largest "
        "difference |",
        "| --- | --- | --- | --- | --- |",
    ]
    for (quantity, tolerance), of_quantity in rows.groupby(
        ["quantity", "tolerance"], sort=False, dropna=False
    ):
        off = (of_quantity["R's usual"] / of_quantity["R"] - 1).abs().max()
        limit = f"{tolerance:.0e} | {'' if pd.isna(off) else f'{off:.1%}'}"
        fixtures = ", ".join(of_quantity["fixture"])
        lines.append(
            f"| {quantity} | {fixtures} | {limit} | {of_quantity['difference'].max():.0e} |"
        )
    return "\n".join([f"{len(rows)} comparisons, with {recording['versions']}:", "", *lines])


def rewrite(page: Path) -> None:
    block = re.compile(r"(?s)(?<=<!-- comparisons -->\n).*?(?=<!-- end -->)")
    text = block.sub(lambda _: f"{markdown()}\n", page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
