"""Write a survey's rows with their weights."""

from collections.abc import Callable
from pathlib import Path

from fastew._base.errors import InputError
from fastew._base.typing import Floats
from fastew._cells.cells import Cells
from fastew._cells.source import Source
from fastew._files.write import write_table
from fastew._sources.in_memory import MemorySource


def export(
    source: Source,
    cells: Cells,
    factors: Floats,
    name: str,
    path: Path,
    replicates: Floats | None,
    progress: Callable[[int], object] | None,
) -> None:
    progress = progress or (lambda rows: None)
    source.refuse_existing(name)
    if isinstance(source, MemorySource):
        columns = {name: source.weigh(cells, factors)}
        for number, weights in enumerate(() if replicates is None else replicates.T, 1):
            source.refuse_existing(f"{name}_rep{number}")
            columns[f"{name}_rep{number}"] = weights
        write_table(source.table.plus(columns), path)
        progress(len(source))
        return

    from fastew._sources.scanned_file import FileSource
    from fastew._sources.stream_weights import stream_weighted

    if not isinstance(source, FileSource):
        raise InputError("This survey's records are in an engine. Have it write attach()'s frame.")
    stream_weighted(source, cells, factors, name, path, progress)
