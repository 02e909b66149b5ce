"""The question texts, value labels and missing-value codes that come with a file."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastew._columns.categorical import CellVariable
from fastew._columns.encoding import RecordCodes
from fastew._kernels.threads import blocks


class ResponseSet(NamedTuple):
    """SPSS's declaration that some columns form one tick-all question.

    Each column is a box, which holds `counted` if it is ticked. If `counted` is None, each column
    holds one of the options that a person named.
    """

    name: str
    title: str
    columns: Sequence[str]
    counted: Any


@dataclass(frozen=True)
class Codebook:
    """What a file says about its columns, by column name.

    `measures` has SPSS's level of measurement: "nominal", "ordinal" or "scale".
    """

    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    column_labels: dict[str, str] = field(default_factory=dict)
    missing_ranges: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    title: str = ""
    measures: dict[str, str] = field(default_factory=dict)
    response_sets: Sequence[ResponseSet] = ()

    def __bool__(self) -> bool:
        return bool(self.value_labels or self.column_labels or self.missing_ranges)

    def to_json(self) -> str:
        """The `codebook` of a Parquet file. This is a stored format: keys may only be added."""
        labels = {name: list(pairs.items()) for name, pairs in self.value_labels.items()}
        kept = {"column_labels": self.column_labels, "missing_ranges": self.missing_ranges}
        return json.dumps({"value_labels": labels, **kept})

    @classmethod
    def from_json(cls, text: bytes) -> "Codebook":
        """An entry of that name that another program wrote gives an empty codebook."""
        try:
            stored = json.loads(text)
            labels = {name: dict(pairs) for name, pairs in stored["value_labels"].items()}
            return cls(labels, dict(stored["column_labels"]), dict(stored["missing_ranges"]))
        except (ValueError, KeyError, TypeError, AttributeError):
            return cls()

    def without_missing(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """The column with null for the codes that the file declares missing."""
        is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        for span in self.missing_ranges.get(name, ()):
            if is_text if isinstance(span["lo"], str) else is_number:
                inside = pc.and_(
                    pc.greater_equal(column, span["lo"]), pc.less_equal(column, span["hi"])
                )
                column = pc.if_else(inside, pa.scalar(None, column.type), column)
        return column

    def offered(self, name: str) -> dict[Any, str]:
        """The column's value labels in the order of their codes, without those declared missing."""
        spans = self.missing_ranges.get(name, ())
        return {
            code: label
            for code, label in sorted(self.value_labels.get(name, {}).items())
            if not any(
                isinstance(code, str) == isinstance(span["lo"], str)
                and span["lo"] <= code <= span["hi"]
                for span in spans
            )
        }

    def labels_all(self, name: str, column: RecordCodes) -> bool:
        """Whether every value has a label. A scale with labels on its ends stays a number."""
        if not (labels := self.value_labels.get(name)):
            return False
        unlabelled = np.array([*(value not in labels for value in column.labels.tolist()), False])
        return not any(
            unlabelled[column.positions(block)].any()
            for block in blocks(slice(0, len(column.codes)))
        )

    def relabel(self, variable: CellVariable, column: str) -> CellVariable:
        """The variable with value labels, keeping the codes as a second way to match."""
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
