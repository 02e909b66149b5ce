"""The frame of tables, arranged as a reader sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from fastew._tables.printing import Notation, label_text

_PERCENT, _WHOLE = Notation(is_percent=True), Notation()
_NOTATIONS = {
    **dict.fromkeys(("share", "net", "no_answer", "row_share"), _PERCENT),
    **dict.fromkeys(("count", "weighted_count", "weighted_base"), _WHOLE),
    "nps": Notation(1),
}
# These lines stand under their answer's own, and so need not repeat its label.
_LABELS = {
    "count": "Unweighted count",
    "weighted_count": "Weighted count",
    "row_share": "Row share",
    "no_answer": "No answer, of all who were asked",
}


class Line(NamedTuple):
    """`cells` has the frame's row for each column of the table, or None."""

    label: str
    kind: str
    cells: list[Any]
    notation: Notation

    @property
    def is_share(self) -> bool:
        return self.notation.is_percent

    @property
    def is_tested(self) -> bool:
        """Whether its figures may have letters."""
        return self.kind in ("share", "net", "no_answer", "mean", "nps")


class Base(NamedTuple):
    """One row of bases. Those that are `flagged` get an asterisk."""

    label: str
    sizes: list[float]
    flagged: list[bool]
    notation: Notation = _WHOLE


class Table(NamedTuple):
    wording: str
    bases: list[Base]
    lines: list[Line]
    remarks: Sequence[str]


@dataclass(frozen=True)
class Layout:
    """What a page or a workbook shows.

    Attributes:
        frame: The figures.
        columns: The letter of each banner variable's level.
        headings: The wording of each banner variable.
        notes: The paragraphs of the method.
        title: Of the whole book.
        remarks: What is printed under each table, by the table's first row in the frame.
    """

    frame: pd.DataFrame
    columns: Mapping[tuple[str, Any], str]
    headings: Mapping[str, str]
    notes: Sequence[str]
    title: str
    remarks: Mapping[int, Sequence[str]]

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each banner variable's heading, and its number of columns."""
        runs = groupby(list(self.columns)[1:], lambda column: column[0])
        return [("", 1), *((self.headings[name], len(list(run))) for name, run in runs)]

    @property
    def column_labels(self) -> list[tuple[str, str]]:
        """Each column's label and letter."""
        return [(label_text(level), letter) for (_, level), letter in self.columns.items()]

    def tables(self) -> list[Table]:
        runs: list[list[Any]] = []
        for _, rows in groupby(self.frame.itertuples(), lambda row: (row.question, row.wording)):
            for at, row in enumerate(rows):
                if not at or row.Index in self.remarks:
                    runs.append([])
                runs[-1].append(row)
        return list(map(self._table, runs))

    def _table(self, rows: Sequence[Any]) -> Table:
        lines = []
        for (label, kind), run in groupby(rows, lambda row: (row.level, row.kind)):
            known = {(row.banner, row.column): row for row in run if row.estimate == row.estimate}
            values = [row.estimate for row in known.values()]
            notation = _NOTATIONS.get(kind) or Notation.for_amounts(values)
            cells = [known.get(column) for column in self.columns]
            lines.append(Line(_LABELS.get(kind) or label_text(label), kind, cells, notation))
        figures = [line for line in lines if line.kind != "weighted_base"]
        return Table(rows[0].wording, _bases(lines), figures, self.remarks.get(rows[0].Index, ()))


def _bases(lines: Sequence[Line]) -> list[Base]:
    """Those of the shares, or else of the mean. In the summary of a grid, they are the smallest."""
    shares = [line for line in lines if line.kind in ("share", "net")]
    counted = shares or [line for line in lines if line.kind == "mean"] or lines
    cells = [
        min(filter(None, column), key=lambda cell: cell.n, default=None)
        for column in zip(*(line.cells for line in counted), strict=True)
    ]
    never = [False] * len(cells)
    is_small = [cell is None or cell.small_base for cell in cells]
    return [
        Base("Unweighted base", [getattr(cell, "n", 0) for cell in cells], never),
        *(
            Base(line.label, [getattr(cell, "estimate", 0) for cell in line.cells], never)
            for line in lines
            if line.kind == "weighted_base"
        ),
        Base("Effective base", [getattr(cell, "ess", 0) for cell in cells], is_small),
    ]
