"""Write a table with new columns: into a copy of its own file where that can be, else converted."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from fastew._base.errors import FastewError, InputError, quoted, warn
from fastew._columns.codebook import Codebook
from fastew._columns.dialect import Dialect
from fastew._columns.table import Table
from fastew._files.arrow_files import ArrowReader, ParquetReader, write_feather, write_parquet
from fastew._files.drafts import replacing
from fastew._files.excel.reader import ExcelReader
from fastew._files.excel.writer import cell_values, require_sheet_room, write_excel
from fastew._files.file_table import FileTable
from fastew._files.formats import Format, output_format, suffix_of
from fastew._files.labelled.r_files import RReader
from fastew._files.labelled.readstat import ReadstatReader
from fastew._files.labelled.spss import append_to_spss, write_spss
from fastew._files.labelled.stata import append_to_stata, can_append_to_stata, write_stata
from fastew._files.new_columns import NewColumns
from fastew._files.parquet.append import append_to_parquet, can_append_to_parquet
from fastew._files.parts import PartsReader
from fastew._files.reader import Reader
from fastew._files.text.reader import TextReader
from fastew._files.text.writer import append_to_text, delimiter_for, write_text
from fastew._kernels.threads import read_ahead


def write_table(table: Table, added: NewColumns, path: Path, inputs: Sequence[Path]) -> None:
    """Whole or not at all. Of the job's `inputs`, it may replace only a file that it copies."""
    kind, copy, copied = output_format(path), None, None
    if isinstance(table, FileTable) and (copy := _copier(table, kind, path)):
        copied = None if table.paths[1:] else table.inputs[0]
    with replacing(path, inputs, copied) as draft, _writing(path):
        if copy:
            copy(added, draft)
        else:
            _convert(table, added, kind, draft)


def write_batches(batches: Iterator[pa.Table], path: Path, inputs: Sequence[Path]) -> None:
    """A new table of any length, in one of the formats that are streamed."""
    if (kind := output_format(path)) not in ("text", "parquet", "feather"):
        raise InputError(f"{path} would be too long for its format. Write .csv or .parquet.")
    with replacing(path, inputs) as draft, _writing(path):
        if kind == "text":
            dialect = Dialect(delimiter_for(path, None))
            write_text(batches, draft, dialect, whole_as_integer=(), trusted=False)
        else:
            (write_parquet if kind == "parquet" else write_feather)(batches, draft, {})


def _copier(
    table: FileTable, kind: Format, path: Path
) -> Callable[[NewColumns, Path], None] | None:
    """A way to keep everything, if the output has the input's format."""
    whole = table.reader
    readers = whole.readers if isinstance(whole, PartsReader) else [whole]
    first = readers[0]
    if whole.format != kind:
        return None
    if isinstance(first, TextReader):
        texts = [reader for reader in readers if isinstance(reader, TextReader)]
        layouts = {(each.delimiter, each.encoding.name, *each.header.names) for each in texts}
        keeps_delimiter = (
            suffix_of(path) == suffix_of(first.contents.name)
            or delimiter_for(path, first.dialect) == first.delimiter
        )
        if keeps_delimiter and len(layouts) == 1 and whole.names == first.names:
            return partial(append_to_text, texts)
    parquets = [reader for reader in readers if isinstance(reader, ParquetReader)]
    if parquets and whole.names == first.names and can_append_to_parquet(parquets):
        return partial(append_to_parquet, parquets)
    if isinstance(first, ArrowReader):
        write = write_parquet if kind == "parquet" else write_feather
        options = next(
            each for each in readers if isinstance(each, ArrowReader) and each.length
        ).storage_options()
        return lambda added, draft: write(
            added.beside(read_ahead(table.batches(table.names))), draft, options
        )
    if isinstance(first, ReadstatReader) and (kind == "spss" or can_append_to_stata(first)):
        append = append_to_spss if kind == "spss" else append_to_stata

        def copy(added: NewColumns, draft: Path) -> None:
            append(first, added.of(slice(0, len(table))), draft)
            added.progress(len(table))

        return copy
    return None


def _convert(table: Table, added: NewColumns, kind: Format, draft: Path) -> None:
    reader, codebook = table.reader if isinstance(table, FileTable) else None, table.codebook
    is_text = reader is not None and reader.format == "text"
    if kind == "excel":
        require_sheet_room(len(table), len(table.names) + len(added.names))
    _warn_of_losses(reader, codebook, kind)
    if isinstance(table, FileTable) and table.dialect and kind == "text":
        rows = table.batches(table.names)
    else:
        rows = table.typed_batches()
    batches = added.beside(read_ahead(rows))
    if kind == "text":
        dialect = replace(table.dialect or Dialect(), delimiter=delimiter_for(draft, table.dialect))
        # These programs store every code as a float, and 1.0 is not how anyone wrote it.
        codes = set(table.names) if isinstance(reader, ReadstatReader | RReader) else ()
        write_text(batches, draft, dialect, whole_as_integer=codes, trusted=is_text)
    elif kind in ("parquet", "feather"):
        write = write_parquet if kind == "parquet" else write_feather
        write((_with_codebook(batch, codebook) for batch in batches), draft, {})
    elif kind == "excel":
        whole = pa.concat_tables(batches)
        cells = reader.cells if isinstance(reader, ExcelReader) else {}  # whose types may be mixed
        write_excel(
            {
                name: cells.get(name) or cell_values(name, whole[name])
                for name in whole.column_names
            },
            draft,
        )
    else:
        codebook = replace(codebook, column_labels={**codebook.column_labels, **added.labels})
        (write_spss if kind == "spss" else write_stata)(pa.concat_tables(batches), codebook, draft)


def _with_codebook(batch: pa.Table, codebook: Codebook) -> pa.Table:
    if not codebook:
        return batch
    return batch.replace_schema_metadata(
        {**(batch.schema.metadata or {}), b"codebook": codebook.to_json()}
    )


def _warn_of_losses(reader: Reader | None, codebook: Codebook, kind: Format) -> None:
    tagged = reader.columns_with_tags() if isinstance(reader, ReadstatReader) else []
    if coded := [*codebook.missing_ranges, *tagged]:
        warn(f"The missing-value codes of {quoted(coded)} are written as plain missing values.")
    if codebook.value_labels and kind in ("text", "excel"):
        warn(
            "This format holds codes but no value labels. Write .sav, .dta or .parquet to keep "
            "both."
        )
    if reader and reader.format == kind and kind != "text":
        warn(
            "Only the table's values and labels are written, without formats, notes or other "
            "sheets."
        )


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Each format's library has its own errors; make them one of ours."""
    try:
        yield
    except (FastewError, Warning, OSError):
        raise
    except Exception as error:
        cause = (
            "it does not fit in memory"
            if isinstance(error, MemoryError)
            else str(error).rstrip(".")
        )
        raise FastewError(
            f"Could not write {path}: {cause}. Nothing was changed. Try another format."
        ) from error
