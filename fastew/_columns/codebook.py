"""The labels and missing-value codes that come with an SPSS or Stata file."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fastew._columns.categorical import CellVariable


@dataclass(frozen=True)
class Codebook:
    """What a file says about its columns, by column name."""

    format: str
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    column_labels: dict[str, str] = field(default_factory=dict)
    missing_ranges: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # SPSS
    missing_letters: dict[str, list[str]] = field(default_factory=dict)  # Stata's .a to .z
    display_formats: dict[str, str] = field(default_factory=dict)
    measures: dict[str, str] = field(default_factory=dict)
    title: str = ""

    def without_missing(self, column: pd.Series) -> pd.Series:
        """The column with NaN for the codes that the file declares missing."""
        for span in self.missing_ranges.get(column.name, ()):
            column = column.mask(column.between(span["lo"], span["hi"]))
        if letters := self.missing_letters.get(column.name):
            column = pd.to_numeric(column.mask(column.isin(letters)))
        return column

    def is_labelled(self, column: pd.Series) -> bool:
        """Whether every value has a label. A scale with labels on its ends stays a number."""
        labels = self.value_labels.get(column.name)
        return bool(labels) and bool(column.dropna().isin(list(labels or ())).all())

    def relabel(self, variable: CellVariable, column: str) -> CellVariable:
        """The variable with value labels, keeping the stored values as a second way to match."""
        if not (labels := self.value_labels.get(column)):
            return variable
        stored = variable.labels.tolist()
        plain = [int(v) if isinstance(v, float) and v.is_integer() else v for v in stored]
        uses = Counter(labels.get(value) for value in stored)
        shown = [
            f"{labels[value]} ({value})" if value in labels and uses[labels[value]] > 1
            else labels.get(value, value)
            for value in plain
        ]  # fmt: skip
        return CellVariable(variable.name, variable.codes, np.array(shown, object), variable.labels)
