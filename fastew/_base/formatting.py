"""Frames as text that people can read."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

BALANCE_COLUMNS = {
    "n": ("n", "{:,}"),
    **{name: (name, "{:.2%}") for name in ("before", "after", "target")},
    "difference": ("difference", "{:+z.2%}"),
}
_CONTROLS = {code: repr(chr(code))[1:-1] for code in [*range(32), *range(127, 160)] if code != 10}


def plain(label: Any) -> Any:
    """A joint level as people write it."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else label


def formatted(frame: pd.DataFrame, columns: Mapping[str, tuple[str, str]]) -> pd.DataFrame:
    """The frame as text. `columns` gives a heading and a format; others stay as they are."""

    def text(pattern: str) -> Callable[[Any], str]:
        return lambda value: "" if value is None or value != value else pattern.format(plain(value))

    chosen = {name: columns.get(name, (name, "{}")) for name in frame.columns}
    return pd.DataFrame(
        {head: list(map(text(pattern), frame[name])) for name, (head, pattern) in chosen.items()}
    )


def formatted_estimates(frame: pd.DataFrame) -> pd.DataFrame:
    if "estimate" not in frame:  # a test
        return formatted(frame, {name: (name, "{:.4g}") for name in frame.select_dtypes(float)})
    frame = frame.dropna(axis=1, how="all") if frame["estimate"].notna().any() else frame
    large = frame["estimate"].abs().max() >= 1e5
    pattern = "{:,.0f}" if large and frame["estimate"].abs().min() >= 100 else "{:.6g}"
    columns = {name: (name, pattern) for name in ("estimate", "ci_low", "ci_high")}
    columns |= {"se": ("se", pattern.replace(".6", ".4")), "n": ("n", "{:,.0f}")}
    columns |= {"ess": ("ess", "{:,.1f}"), "deff": ("deff", "{:.3g}"), "p_value": ("p", "{:.3g}")}
    return formatted(frame, columns)


def as_text(table: pd.DataFrame) -> str:
    """Aligned columns of text, the first to the left."""
    columns = [
        [str(name), *(printable(x).replace("\n", "\\n") for x in table[name])] for name in table
    ]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if at else cell.ljust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in zip(*columns, strict=True)
    )


def printable(text: str) -> str:
    """Control characters spelled out, so that a label cannot steer a terminal."""
    return text.translate(_CONTROLS)


def shares_of(balance: pd.DataFrame) -> pd.DataFrame:
    """The rows of a balance table that are for levels, and not for the means of numbers."""
    if balance.empty:
        return balance
    has_means = "smd" in balance or "gap" in balance
    return balance[~(is_total(balance) | ((balance["level"] == "mean") & has_means))]


def is_total(balance: pd.DataFrame) -> pd.Series:
    """Which rows of a balance table have a number's total in a domain."""
    return balance["variable"].str.contains(":numeric(", regex=False)


def formatted_balance(balance: pd.DataFrame) -> pd.DataFrame:
    smd = {"smd": ("smd", "{:+.3f}"), "gap": ("gap", "{:+z,.3f}")}
    shares = formatted(shares_of(balance), BALANCE_COLUMNS | smd)
    if len(shares) == len(balance):
        return shares
    plain = {
        name: (title, "{:,.6g}")
        for name, (title, pattern) in BALANCE_COLUMNS.items()
        if "%" in pattern
    }
    return pd.concat(
        [shares, formatted(balance.drop(shares_of(balance).index), BALANCE_COLUMNS | plain | smd)]
    )
