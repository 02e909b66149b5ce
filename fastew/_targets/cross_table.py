"""Turn a population that is laid out wide, with a column for each level, into one row a cell."""

import numpy as np
import pandas as pd

from fastew._base.arguments import Names
from fastew._base.errors import InputError, pluralise, warn
from fastew._cells.source import Source
from fastew._sources.in_memory import in_memory
from fastew._sources.opening import open_source

SIZE = "(size)"


def stacked(source: Source, columns: Names, across: str) -> Source:
    """A wide table in long form. Each of `columns` has the sizes of one level of `across`."""
    source = in_memory(source, "A cross-table", "Stack its columns in the engine")
    names = [source.find(name) for name in columns]
    if source.has(across):
        raise InputError(f"The population already has a column {across!r}. Choose another across.")
    rest = source.table.to_pandas().drop(columns=names)
    for name in names:
        if blanks := source.read_blanks_as_zero(name):
            warn(
                f"Column {name!r} of the population has no count in {pluralise(blanks)}, which "
                "was read as 0. If it is only unknown or withheld, fill it in."
            )
    sizes = np.concatenate([source.numbers(name) for name in names]).astype(float)
    frame = pd.concat([rest] * len(names), ignore_index=True)
    found = open_source(
        frame.assign(**{across: np.repeat(np.array(columns, object), len(rest)), SIZE: sizes}),
        source.role,
    )
    found.origin, found.inputs = source.origin, source.inputs
    return found
