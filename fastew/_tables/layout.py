"""The frame of tables, arranged as a reader sees it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd


class Line(NamedTuple):
    """`cells` has the frame's row for each column of the table, or None."""

    label: str
    kind: str
    cells: list[Any]

    @property
    def is_share(self) -> bool:
        return self.kind in ("share", "net")

    @property
    def decimals(self) -> int:
        """Enough for the largest figure to show two digits."""
        largest = max((abs(cell.estimate) for cell in self.cells if cell), default=0)
        if largest >= 1000:
            return 0
        return min(max(1 - math.floor(math.log10(largest)), 2), 15) if largest > 1e-14 else 2


@dataclass(frozen=True)
class Layout:
    """`columns` has the letter of each banner variable's level."""

    frame: pd.DataFrame
    columns: Mapping[tuple[str, Any], str]
    headings: Mapping[str, str]
    notes: Sequence[str]

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each banner variable's heading, and its number of columns."""
        runs = groupby(list(self.columns)[1:], lambda column: column[0])
        return [("", 1), *((self.headings[name], len(list(run))) for name, run in runs)]

    @property
    def questions(self) -> list[tuple[str, list[Line]]]:
        """Each one's wording and lines. The first line has the question's bases."""
        found = []
        for (_, wording), rows in groupby(
            self.frame.itertuples(), lambda row: (row.question, row.wording)
        ):
            lines = []
            for (label, kind), run in groupby(rows, lambda row: (row.level, row.kind)):
                cells = {
                    (row.banner, row.column): row for row in run if row.estimate == row.estimate
                }
                text = f"{label:g}" if isinstance(label, float) else str(label)
                lines.append(Line(text, kind, [cells.get(column) for column in self.columns]))
            found.append((wording, lines))
        return found
