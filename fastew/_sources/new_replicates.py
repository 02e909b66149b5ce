"""Replicate weights that are to be written, and the note that says how to read them."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Floats
from fastew._cells.source import Source
from fastew._files.arrow_files import ArrowReader
from fastew._files.file_table import FileTable
from fastew._sources.in_memory import MemorySource


class ReplicateNote(NamedTuple):
    """What a reader needs beside the columns. `name` is always that of the main weight."""

    method: str
    scales: Floats
    freedom: float

    def columns(self, name: str) -> list[str]:
        return [f"{name}_rep{at}" for at in range(1, len(self.scales) + 1)]

    def arguments(self, name: str) -> dict[str, Any]:
        """Those of `Replicates`. No named method covers strata, an fpc or failed replicates."""
        scales = [float(f"{each:.15g}") for each in self.scales]
        return {
            "columns": f"{name}_rep*",
            "method": "other",
            "scale": scales if len(set(scales)) > 1 else scales[0],
            "df": int(self.freedom) if self.freedom % 1 == 0 else self.freedom,
        }

    def metadata(self, name: str) -> dict[bytes, bytes]:
        """For Parquet and Feather. It is a stored format, so keys may only be added."""
        arguments = self.arguments(name) | {"columns": self.columns(name)}
        note = {"made_by": self.method, "arguments": arguments}
        return {_key(name): json.dumps(note).encode()}

    def labels(self, name: str) -> dict[str, str]:
        """For SPSS and Stata, which have 80 characters for each column."""
        return {
            column: f"Replicate ({self.method}): scale {scale:.15g}, df {self.freedom:g}"
            for column, scale in zip(self.columns(name), self.scales, strict=True)
        }


class NewReplicates(NamedTuple):
    """`weights` has a column for each replicate."""

    weights: Floats
    note: ReplicateNote


def _key(name: str) -> bytes:
    return f"replicates.{name}".encode()


def stored_scales(source: Source) -> dict[str, float]:
    """The scale of each replicate of the source's weights, if its file has a note of them."""
    table = source.stored if isinstance(source, MemorySource) else None
    if source.weights and isinstance(table, FileTable) and isinstance(table.reader, ArrowReader):
        metadata = table.reader.stored_schema.metadata or {}
        with suppress(KeyError, TypeError, ValueError):  # there is none, or it is not ours
            arguments = json.loads(metadata[_key(source.find(source.weights))])["arguments"]
            scales = np.asarray(arguments["scale"], float) * np.ones(len(arguments["columns"]))
            return dict(zip(arguments["columns"], scales.tolist(), strict=True))
    return {}
