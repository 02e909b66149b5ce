"""Replicate weights that came with the data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import get_args

import numpy as np

from fastew._base.arguments import as_names, check_choice, matching, require_above_zero
from fastew._base.errors import InputError, pluralise, quoted, warn
from fastew._base.typing import Array, Columns, Floats, Mask, ReplicateMethod
from fastew._cells.source import LARGEST, Source
from fastew._design.resampling import MOST_REPLICATES
from fastew._kernels.arrays import readonly
from fastew._sources.in_memory import in_memory

_WEIGHT_STEM = re.compile(r"(?i)wg?t|weight|brr|jk|jack|fay|boot|bsw|rep_?w")
_MANY_COLUMNS = 10  # numbered alike, from which they look like a set of replicates
_READ_IN_PLACE = (np.int16, np.int32, np.int64, np.float32, np.float64)


@dataclass(frozen=True)
class Replicates:
    """Which columns hold replicate weights, and how they were made.

    The variance is Σ scale·(θᵣ − θ)², about the estimate from the full sample.

    Args:
        columns: A list, or a pattern such as `"BRRWT*"`. Each holds whole weights, not factors.
        method: Sets the scale for R replicates: `"brr"` 1/R, `"fay"` 1/(R(1 − ρ)²), `"jk1"`
            (R − 1)/R, `"sdr"` 4/R, or `"bootstrap"` 1/(R − 1). `"other"` needs `scale`.
        rho: Fay's coefficient.
        scale: A number, or one for each replicate, in place of the method's.
        df: The degrees of freedom, R − 1 by default.

    Examples:
        >>> rows = sample.assign(r1=sample["pw"] * (sample.index % 2) * 2)
        >>> rows["r2"] = 2 * rows["pw"] - rows["r1"]
        >>> halves = fastew.Replicates(["r1", "r2"], "brr")
        >>> len(fastew.Survey(rows, weights="pw", replicates=halves).mean("api00"))
        1
    """

    columns: Columns
    method: ReplicateMethod
    _: KW_ONLY
    rho: float | None = None
    scale: float | Sequence[float] | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(ReplicateMethod))
        if self.rho is not None and (self.method != "fay" or self.scale is not None):
            raise InputError(
                "rho is for method='fay', and has no effect beside scale. Leave one out."
            )
        has_rho = isinstance(self.rho, Real) and 0 <= self.rho < 1
        if self.method == "fay" and self.scale is None and not has_rho:
            raise InputError(
                f"Fay's method needs rho, from 0 up to but not 1; got {self.rho!r}. The file's "
                "documentation gives it, and it is often 0.5 or 0.3."
            )
        if self.method == "other" and self.scale is None:
            raise InputError("method='other' needs scale. The file's documentation gives it.")
        if self.df is not None:
            require_above_zero("df", self.df)


class ReplicateColumns:
    """The `Replicates` of a source, found and checked."""

    def __init__(self, given: Replicates, source: Source, blank_is_zero: bool) -> None:
        if not isinstance(given, Replicates):
            raise InputError("replicates takes a fastew.Replicates(columns, method).")
        if source.weights is None:
            raise InputError(
                "Replicate weights need the full sample's too. Name them with weights=."
            )
        self._source = source
        self.method = given.method
        self.names = _matching(given.columns, source)
        self.count = count = len(self.names)
        if not 2 <= count <= MOST_REPLICATES:
            raise InputError(
                f"{given.columns!r} gives {pluralise(count, 'column')} of replicate weights, and "
                f"there must be 2 to {MOST_REPLICATES:,}. The columns are "
                f"{quoted(source.names, 20)}."
            )
        self.scales = _scales(given, count)
        self.freedom = given.df or count - 1
        source.load_extents(self.names)
        for name in self.names:
            if blank_is_zero:
                source.read_blanks_as_zero(name)
            source.require_range(
                name, -LARGEST, LARGEST, "replicate weights must be finite numbers"
            )
        _warn_of_strays(self.names, source)
        heaviest = max(source.extent(name).high for name in self.names)
        if not 0.2 < heaviest / source.extent(source.weights).high < 100:
            warn(
                f"The replicate weights reach {heaviest:.4g}, but the weights "
                f"{source.extent(source.weights).high:.4g}. If they are factors, multiply each by "
                f"{source.weights!r} first."
            )

    def base_weights(self, replicate: int) -> Array:
        source = in_memory(self._source, "An array of replicates", "Ask for standard errors")
        column = source.numbers(self.names[replicate])
        return readonly(column if column.dtype in _READ_IN_PLACE else column.astype(float))

    def scales_of(self, usable: Mask) -> Floats:
        return usable * self.scales * self.scales.sum() / (self.scales[usable].sum() or 1)


def _warn_of_strays(names: Sequence[str], source: Source) -> None:
    """A replicate of weights that vary cannot be the same in every row."""
    assert source.weights is not None
    flat = [name for name in names if source.extent(name).low == source.extent(name).high]
    if flat and source.extent(source.weights).low < source.extent(source.weights).high:
        warn(
            f"Among the replicate weights, {quoted(flat, 3)} has one value in every row, like a "
            "flag. If it is no replicate, every standard error is wrong. Leave it out."
        )


def _matching(columns: Columns, source: Source) -> list[str]:
    """In the file's order. A pattern never takes in the full sample's weight."""
    assert source.weights is not None
    own = source.find(source.weights)
    if isinstance(columns, str):
        found = [name for name in matching(columns, source.names) if name != own]
        _require_one_set(columns, found)
        return found
    names = [source.find(name) for name in as_names(columns, "columns")]
    if own in names:
        raise InputError(f"{own!r} is the full sample's weight. Leave it out of the replicates.")
    return names


def _require_one_set(pattern: str, names: Sequence[str]) -> None:
    """The columns of one set differ only in their number. IPUMS puts a flag beside them."""
    sets: dict[str, list[str]] = {}
    for name in names:
        sets.setdefault(re.sub(r"\d+", "#", str(name).casefold()), []).append(name)
    largest = max(sets.values(), key=len, default=[])
    if len(sets) > 1 and len(largest) > 1:
        others = [name for name in names if name not in set(largest)]
        raise InputError(
            f"The pattern {pattern!r} takes in {quoted(others, 3)}, beside the "
            f"{len(largest):,} numbered columns from {largest[0]!r} to {largest[-1]!r}. A flag or "
            "a second set of weights would make every standard error wrong. Narrow the pattern, "
            "or list the columns."
        )
    runs = Counter(re.sub(r"\d+(?=\D*$)", "*", str(name)) for name in names)
    if len(runs) > 1 and min(runs.values()) >= _MANY_COLUMNS:
        warn(
            f"The pattern {pattern!r} takes in {quoted(runs, 3)}, which look like separate sets of "
            "replicate weights. If they are, every standard error is wrong. Narrow the pattern."
        )


def _scales(given: Replicates, count: int) -> Floats:
    usual = {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (given.rho or 0)) ** 2),
        "jk1": (count - 1) / count,
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }
    try:
        scales = np.asarray(usual[given.method] if given.scale is None else given.scale, float)
    except (TypeError, ValueError):
        scales = np.zeros(0)
    if (
        scales.shape not in ((), (count,))
        or not (np.isfinite(scales) & (scales >= 0)).all()
        or not scales.any()
    ):
        raise InputError(
            f"scale must be a positive number, or one for each of the {count} replicates."
        )
    return scales * np.ones(count)


def warn_of_unused_replicates(source: Source) -> None:
    numbered = (re.fullmatch(r"(.*\D)\d+(\D{0,4})", str(name)) for name in source.names)
    patterns = Counter(f"{found[1]}*{found[2]}" for found in numbered if found)
    for pattern, count in patterns.items():
        if count >= _MANY_COLUMNS and _WEIGHT_STEM.search(pattern):
            warn(
                f"The {count} columns {pattern!r} look like replicate weights. Without them, "
                "standard errors may be far too small. Use "
                f"replicates=fastew.Replicates({pattern!r}, method), or --replicate-weights."
            )
