"""The result of `Survey.tables`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fastew._base.arguments import user_path
from fastew._base.errors import InputError, pluralise
from fastew._base.pages import render
from fastew._base.typing import FilePath
from fastew._files.drafts import replacing
from fastew._questions.answers import tidy_number
from fastew._tables.layout import Layout
from fastew._tables.printing import label_text
from fastew._tables.workbook import write_workbook


class Tables:
    """Toplines and banners. Get them from `Survey.tables`.

    Attributes:
        frame: A row for each `question`, `level`, `banner` and `column`, with `estimate`, `se`,
            `ci_low`, `ci_high`, `n`, `ess`, `letters`, `small_base`, `kind` and `wording`. The
            whole sample has "Total" for its banner and column. A kind is share, net, mean, median
            or nps. `show` adds count, weighted_count, weighted_base, sd, row_share and no_answer.
        notes: What is printed under each question's table, such as its base and any assumptions.
        letters: The letter of each pair of a banner variable and a level.

    Examples:
        >>> weighted.tables("awards", banner="stype").letters
        {('stype', 'E'): 'A', ('stype', 'H'): 'B', ('stype', 'M'): 'C'}
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        columns: Mapping[tuple[str, Any], str],
        headings: Mapping[str, str],
        notes: Sequence[str],
        inputs: Sequence[Path] = (),
        *,
        title: str | None = None,
        remarks: Mapping[int, Sequence[str]] | None = None,
    ) -> None:
        self.frame, self._inputs, remarks = frame, inputs, remarks or {}
        self._layout = Layout(frame, columns, headings, notes, title or "Tables", remarks)
        self.notes: dict[str, list[str]] = {}
        for start, sentences in remarks.items():
            if sentences:
                self.notes.setdefault(frame["question"][start], []).extend(sentences)
        self.letters = {column: letter for column, letter in columns.items() if letter}

    def write(self, path: FilePath) -> None:
        """Write a workbook (.xlsx), a page (.html) or the frame (.csv), whole or not at all.

        Examples:
            >>> weighted.tables(["awards", "api00"], banner="stype").write(folder / "tables.xlsx")
        """
        kind = table_file_kind(path := user_path(path))
        with replacing(path, self._inputs) as draft:
            if kind == ".xlsx":
                write_workbook(self._layout, draft)
            elif kind == ".html":
                draft.write_text(self._rendered("tables.html"), encoding="utf-8")
            else:
                _for_csv(self.frame).to_csv(draft, index=False, encoding="utf-8-sig")

    def _repr_html_(self) -> str:
        return self._rendered("banners.html")

    def _rendered(self, template: str) -> str:
        layout = self._layout
        return render(template, layout=layout, tables=layout.tables(), title=layout.title)

    def __repr__(self) -> str:
        questions, columns = self.frame["question"].nunique(), len(self._layout.columns)
        return (
            f"<fastew.Tables: {pluralise(questions, 'question')}, {pluralise(columns, 'column')}>"
        )


def table_file_kind(path: Path) -> str:
    if (kind := path.suffix.lower()) not in (".xlsx", ".html", ".csv"):
        raise InputError(
            f"Tables are written as .xlsx, .html or .csv, unlike {path.name}. Change the extension."
        )
    return kind


def _for_csv(frame: pd.DataFrame) -> pd.DataFrame:
    found = frame.map(_inert)
    for name in ("level", "column"):
        found[name] = pd.Series([_inert(_as_printed(x)) for x in frame[name]], frame.index, object)
    return found


def _as_printed(label: Any) -> Any:
    """A number stays one, so that -1 is not taken for a formula."""
    return tidy_number(label) if isinstance(label, int | float) else label_text(label)


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )
