"""The frame that every statistic returns."""

from typing import Any

import pandas as pd


def result_frame(domains: dict[str, Any], **columns: Any) -> pd.DataFrame:
    """A `by` column that shares a name with one of ours gets the prefix `by_`."""
    named = {f"by_{name}" if name in columns else name: labels for name, labels in domains.items()}
    return pd.DataFrame({**named, **columns}, copy=False)
