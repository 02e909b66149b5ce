"""Move data between Python and R, keeping level order, missing values and any characters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_MISSING_INTEGER = -(2**31)


def to_r(value: Any) -> Any:
    """Frames become data frames, text columns factors, mappings and nested lists R lists."""
    import rpy2.rinterface as ri

    if value is None:
        return ri.NULL
    if isinstance(value, ri.Sexp):
        return value
    if isinstance(value, pd.DataFrame):
        return ri.baseenv["list2DF"](to_r({str(name): column for name, column in value.items()}))
    if isinstance(value, Mapping):
        items = ri.ListSexpVector([to_r(item) for item in value.values()])
        items.do_slot_assign("names", ri.StrSexpVector(list(value)))
        return items
    if isinstance(value, list):
        return ri.ListSexpVector([to_r(item) for item in value])
    if isinstance(value, str) or (
        isinstance(value, tuple) and all(isinstance(x, str) for x in value)
    ):
        return ri.StrSexpVector([value] if isinstance(value, str) else list(value))
    return _vector(value if isinstance(value, pd.Series) else pd.Series(np.atleast_1d(value)))


def _vector(column: pd.Series) -> Any:
    import rpy2.rinterface as ri

    if column.dtype == object:
        column = column.convert_dtypes()
    if column.dtype.kind == "b":
        return ri.BoolSexpVector([ri.NA_Logical if x is pd.NA else bool(x) for x in column])
    is_whole = column.dtype.kind in "iu"
    if column.dtype.kind == "f" or (is_whole and not (column.abs() > 2**53).any()):
        values = column.to_numpy(float, na_value=np.nan, copy=True)
        values.view(np.uint64)[np.isnan(values)] = 0x7FF00000000007A2  # R's NA, not NaN
        return ri.FloatSexpVector.from_memoryview(values.data)
    levels = pd.Categorical(column)
    codes = np.where(levels.codes < 0, _MISSING_INTEGER, levels.codes.astype(np.int32) + 1)
    factor = ri.IntSexpVector.from_memoryview(codes.astype(np.int32).data)
    factor.do_slot_assign("levels", ri.StrSexpVector([str(level) for level in levels.categories]))
    factor.rclass = "factor"
    return factor


def from_r(value: Any) -> Any:
    import rpy2.rinterface as ri

    classes = set(value.rclass)
    if "data.frame" in classes:
        return pd.DataFrame(dict(zip(value.do_slot("names"), map(from_r, value), strict=True)))
    if "factor" in classes:
        codes = np.array(value.memoryview())
        levels = list(value.do_slot("levels"))
        return pd.Categorical.from_codes(np.where(codes == _MISSING_INTEGER, 0, codes) - 1, levels)
    if classes == {"list"}:
        return dict(zip(value.do_slot("names"), map(from_r, value), strict=True))
    if isinstance(value, ri.StrSexpVector):
        return [None if text is ri.NA_Character else text for text in value]
    if isinstance(value, ri.BoolSexpVector | ri.IntSexpVector):
        values = np.array(value.memoryview())
        missing = values == _MISSING_INTEGER
        values = values.astype(bool) if isinstance(value, ri.BoolSexpVector) else values
        return pd.Series(values).convert_dtypes().mask(missing).array if missing.any() else values
    if isinstance(value, ri.FloatSexpVector):
        values = np.array(value.memoryview())
        return np.where(np.isnan(values), np.nan, values)
    return value
