"""SPSS and Stata files."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from fastew._base.errors import InputError, import_extra, quoted, warn
from fastew._columns.codebook import Codebook
from fastew._columns.table import Table
from fastew._files.file import File, format_of

_EXACT_IN_A_DOUBLE = 2**53
_LARGEST_STATA_INTEGER = 2_147_483_620


def read_labelled(path: Path, file: File) -> Table:
    kind = format_of(path)
    readstat = import_extra("pyreadstat", kind)
    read = readstat.read_sav if kind == "spss" else readstat.read_dta
    frame, about = read(str(path), user_missing=True, encoding=file.encoding)
    codebook = Codebook(
        kind,
        about.variable_value_labels,
        {name: label for name, label in about.column_names_to_labels.items() if label},
        about.missing_ranges,
        about.missing_user_values,
        about.original_variable_types,
        about.variable_measure,
        about.file_label or "",
    )
    return Table(frame, from_file=True, codebook=codebook)


def write_labelled(table: Table, path: Path, kind: str, *, compress: bool) -> None:
    readstat = import_extra("pyreadstat", kind)
    frame = table.to_pandas()
    book = table.codebook or Codebook(kind)
    value_labels = book.value_labels
    options: dict[str, Any] = {"file_label": book.title, "column_labels": book.column_labels}
    if book.format == kind:
        options["variable_format"] = book.display_formats
        if kind == "spss":
            options |= {"missing_ranges": book.missing_ranges, "variable_measure": book.measures}
        else:
            options["missing_user_values"] = book.missing_letters
    else:
        frame, value_labels = _for_another_format(frame, book)
    for name in frame.columns:
        frame[name] = _storable(frame[name], kind)
    if kind == "spss":
        write, options["compress"] = readstat.write_sav, compress
    else:
        write = readstat.write_dta
    try:
        write(frame, str(path), variable_value_labels=value_labels, **options)
    except (readstat.ReadstatError, readstat.PyreadstatError) as error:
        allowed = r"[^\W\d][\w.@#$]{0,63}" if kind == "spss" else r"[^\W\d]\w{0,31}"
        odd = [name for name in frame.columns if not re.fullmatch(allowed, str(name))]
        raise InputError(
            f"The data cannot be stored in {kind.upper() if kind == 'spss' else 'Stata'} format: "
            f"{error}. Rename or convert {quoted(odd) or 'that column'}, or write CSV or Parquet."
        ) from error


def _for_another_format(frame: pd.DataFrame, book: Codebook) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Each format has missing-value codes and labels that the other cannot hold."""
    if declared := [*book.missing_ranges, *book.missing_letters]:
        warn(f"The missing-value codes of {quoted(declared)} are written as plain missing values.")
        frame = frame.apply(book.without_missing)
    labels = {
        name: {int(v): text for v, text in pairs.items() if not isinstance(v, str) and v % 1 == 0}
        for name, pairs in book.value_labels.items()
    }
    if lost := [name for name in labels if len(labels[name]) < len(book.value_labels[name])]:
        warn(f"Only labels of whole numbers are kept in {quoted(lost)}.")
    return frame, {name: pairs for name, pairs in labels.items() if pairs}


def _storable(column: pd.Series, kind: str) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.kind not in "iu":
        return column
    largest = max(int(column.fillna(0).max()), -int(column.fillna(0).min()))
    if largest >= _EXACT_IN_A_DOUBLE:
        return column.astype("str")
    fits = kind == "stata" and largest <= _LARGEST_STATA_INTEGER and not column.hasnans
    return column.astype("int32" if fits else "float64")
