"""Arrow has many ways to store the same values. These functions leave a few."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.typing import Array


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same values in a type that every compute function takes."""
    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return plain(pc.run_end_decode(column))
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        return column.cast(pa.dictionary(pa.int32(), pa.large_string(), kind.ordered))
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return column.cast(pa.decimal128(kind.precision, kind.scale))
    return column.cast(pa.float32()) if pa.types.is_float16(kind) else column


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As `plain`, and with each category written out."""
    column = plain(column)
    return (
        plain(column.cast(column.type.value_type))
        if pa.types.is_dictionary(column.type)
        else column
    )


def as_written(numbers: Array) -> Array:
    """Floats of single precision as the decimals that they stand for: 1.2, and not 1.20000005."""
    if numbers.dtype.kind != "f" or numbers.itemsize >= 8:
        return numbers
    texts = pa.array(numbers.astype(np.float32)).cast(pa.string())
    return texts.cast(pa.float64()).to_numpy()


def holds_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return holds_text(kind.value_type)
    return bool(kind in (pa.string(), pa.large_string(), pa.string_view()))


def holds_numbers(kind: pa.DataType) -> bool:
    """Categories are labels, even where they are numbers."""
    if pa.types.is_run_end_encoded(kind):
        return holds_numbers(kind.value_type)
    tests = (
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_decimal,
        pa.types.is_boolean,
        pa.types.is_null,
    )
    return any(test(kind) for test in tests)


def to_series(column: pa.ChunkedArray) -> pd.Series:
    """An Arrow column as a pandas one that shares its buffers and keeps its values exact."""
    column = plain(column)
    if isinstance(column.type, pa.BaseExtensionType):  # such as pandas' periods and intervals
        return column.to_pandas()
    if not pa.types.is_dictionary(column.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(column), copy=False)
    # A dictionary may repeat a label or hold a null, which pandas' categories may not.
    listed = pa.chunked_array([chunk.dictionary for chunk in column.chunks], column.type.value_type)
    levels = pd.Index(listed.drop_null().to_pandas()).dropna().unique()
    # An unordered dictionary lists labels as they appeared, which depends on the row order.
    levels = levels if column.type.ordered else levels.sort_values()
    codes = [np.zeros(0, np.int8)]
    for chunk in column.chunks:
        positions = np.append(levels.get_indexer(chunk.dictionary.to_pandas()), -1)
        narrow = positions.astype(np.min_scalar_type(-len(levels) - 1))
        codes.append(narrow[chunk.indices.cast(pa.int32()).fill_null(-1).to_numpy()])
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, column.type.ordered))
