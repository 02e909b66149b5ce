"""A pandas index of consecutive ids, which Arrow keeps only in a table's metadata."""

import json
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa


class RangeIndex(NamedTuple):
    """The index's name, and the id of each row."""

    name: str
    ids: range

    @classmethod
    def of(cls, schema: pa.Schema, length: int) -> "RangeIndex | None":
        """None for an index with no name, or one that is left over from other rows."""
        with suppress(ValueError, KeyError, TypeError):
            (found,) = json.loads((schema.metadata or {})[b"pandas"])["index_columns"]
            name, ids = found["name"], range(found["start"], found["stop"], found["step"])
            if name is not None and str(name) not in schema.names and len(ids) == length:
                return cls(str(name), ids)
        return None

    def values(self, rows: slice = slice(None)) -> pa.Array:
        ids = self.ids[rows]
        return pa.array(np.arange(ids.start, ids.stop, ids.step, dtype=np.int64))

    def as_column_of(self, schema: pa.Schema) -> pa.Schema:
        """The schema with the ids first, from which pandas will again make its index."""
        about = json.loads(schema.metadata[b"pandas"])
        kinds = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
        about["columns"].append({"name": self.name, "field_name": self.name, **kinds})
        about["index_columns"] = [self.name]
        fields = [pa.field(self.name, pa.int64()), *schema]
        return pa.schema(fields, {**schema.metadata, b"pandas": json.dumps(about)})
