"""Write a table whole or not at all."""

import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from fastew._base.errors import FastewError, InputError, warn
from fastew._columns.dialect import Dialect
from fastew._columns.table import Table
from fastew._files.file import format_of, open_bytes
from fastew._files.spss_stata import write_labelled


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only if the block succeeds."""
    target = path.resolve()
    check_writable(path)
    draft = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise FastewError(
            f"Could not write {path}: {error.strerror or error}. Nothing was changed."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    if not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Choose another name.")


def output_format(path: Path) -> str:
    if (kind := format_of(path)) == "excel":
        raise InputError(f"Cannot write {path}. Choose .csv, .tsv, .parquet, .sav or .dta.")
    return kind


def write_table(table: Table, path: Path) -> None:
    kind = output_format(path)
    if not isinstance(table.native, pd.DataFrame | pa.Table):
        table = Table(table.native.to_arrow())
    with replacing(path) as draft:
        if kind == "text":
            write_text([table], draft)
        elif kind == "parquet":
            import pyarrow.parquet

            pyarrow.parquet.write_table(_as_arrow(table), draft)
        else:
            write_labelled(table, draft, kind, compress=path.suffix.lower() == ".zsav")


def write_text(tables: Iterable[Table], path: Path) -> None:
    """Write pieces of one table, with the delimiter and decimal mark that it came with."""
    name = path.name.lower()
    with open_bytes(path, "wb") as stream:
        for at, table in enumerate(tables):
            dialect = table.dialect or Dialect()
            delimiter = dialect.delimiter
            if name.removesuffix(".gz").endswith((".tsv", ".tab")):
                delimiter = "\t"
            elif name.removesuffix(".gz").endswith(".csv") and delimiter == "\t":
                delimiter = ","
            if table.codebook and table.codebook.value_labels:
                warn(
                    "A text file holds codes but no value labels. Write .sav or .dta to keep both."
                )
            as_text = partial(
                _as_written(table).to_csv,
                index=False,
                header=at == 0,
                sep=delimiter,
                decimal=dialect.notation.decimal if dialect.notation else ".",
            )
            text = as_text(lineterminator="\n")
            if "\r" in text:  # Python quotes it only if lines end with it
                text = as_text(lineterminator="\r\n")
            # Excel needs the byte-order mark to recognise UTF-8.
            stream.write(text.encode("utf-8" if at or dialect.encoding == "utf-8" else "utf-8-sig"))


def _as_written(table: Table) -> pd.DataFrame:
    if not isinstance(table.native, pd.DataFrame):
        return table.to_pandas()
    frame = table.native.copy(deep=False)
    # SPSS stores every code as a float, and 1.0 is not how anyone wrote it.
    for name in table.codebook.display_formats if table.codebook else ():
        column = frame[name]
        if (
            column.dtype.kind == "f"
            and ((column.dropna() % 1 == 0) & (column.dropna().abs() < 2**53)).all()
        ):
            frame[name] = column.astype("Int64")
    return frame


def _as_arrow(table: Table) -> pa.Table:
    if isinstance(table.native, pa.Table):
        return table.native
    frame, book = table.to_pandas(), table.codebook
    for name in book.missing_letters if book else ():
        frame[name] = table.series(name)
    arrow = pa.Table.from_pandas(frame, preserve_index=False)
    if book is None:
        return arrow
    labels = {name: list(pairs.items()) for name, pairs in book.value_labels.items()}
    kept = {"value_labels": labels, "column_labels": book.column_labels}
    kept |= {"missing_ranges": book.missing_ranges}
    return arrow.replace_schema_metadata({**arrow.schema.metadata, "codebook": json.dumps(kept)})
