"""The columns that a write adds to its input's."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from fastew._base.typing import Floats


@dataclass(frozen=True)
class NewColumns:
    """`of(rows)` computes them for some rows, and `progress` is told of rows that are written.

    The `metadata` of the file and the columns' `labels` are written where a format has room.
    """

    names: Sequence[str]
    of: Callable[[slice], dict[str, Floats]]
    progress: Callable[[int], object]
    metadata: Mapping[bytes, bytes] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)

    def beside(self, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """The batches of a table, each with its rows of the new columns."""
        done = 0
        for table in tables:
            columns = self.of(slice(done, done + len(table)))
            schema = pa.schema(
                [*table.schema, *(pa.field(name, pa.float64()) for name in columns)],
                {**(table.schema.metadata or {}), **self.metadata} or None,
            )
            done += len(table)
            yield pa.table([*table.columns, *columns.values()], schema=schema)
            self.progress(len(table))
