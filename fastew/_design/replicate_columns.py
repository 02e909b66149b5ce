"""Replicate weights that came with the data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from fastew._base.arguments import as_names, check_choice, matching, require_above_zero
from fastew._base.errors import InputError, pluralise, quoted, warn
from fastew._base.typing import Array, Columns, Floats, Mask, ReplicateMethod
from fastew._cells.cells import GroupingKey
from fastew._cells.computed import Algebra, Calculation
from fastew._cells.source import LARGEST, Source
from fastew._design.agreement import Sums, are_unrelated, scale_ratio
from fastew._design.resampling import MOST_REPLICATES
from fastew._kernels.arrays import readonly, stable_dot
from fastew._kernels.threads import in_parallel
from fastew._sources.algebras import ArrayAlgebra
from fastew._sources.in_memory import MemorySource, in_memory
from fastew._sources.new_replicates import stored_scales

_WEIGHT_STEM = re.compile(r"(?i)wg?t|weight|brr|jk|jack|fay|boot|bsw|rep_?w")
_MANY_COLUMNS = 10  # numbered alike, from which they look like a set of replicates
_READ_IN_PLACE = (np.int16, np.int32, np.int64, np.float32, np.float64)


@dataclass(frozen=True)
class Replicates:
    """Which columns hold replicate weights, and how they were made.

    The variance is Σ scale·(θᵣ − θ)², about the estimate from the full sample.

    Args:
        columns: A list, or a pattern such as `"BRRWT*"`.
        method: Sets the scale for R replicates: `"brr"` 1/R, `"fay"` 1/(R(1 − ρ)²), `"jk1"`
            (R − 1)/R, `"sdr"` 4/R, or `"bootstrap"` 1/(R − 1). `"other"` needs `scale`.
        rho: Fay's coefficient.
        scale: A number, or one for each replicate, in place of the method's.
        df: The degrees of freedom, R − 1 by default.
        factors: Whether the columns multiply the main weight. By default they are whole weights.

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
    factors: bool = False

    @staticmethod
    def from_zones(
        zone: str, half: str, *, per_zone: Literal[1, 2] = 2, df: float | None = None
    ) -> "Replicates":
        """The paired jackknife of TIMSS and PIRLS, from the two columns that describe it.

        A replicate doubles the weights of one half of a zone, and gives the other half none.

        Args:
            zone: The column that numbers the zones, such as `"JKZONE"`.
            half: The column that is 0 in one half of each zone and 1 in the other, such as
                `"JKREP"`. With two replicates a zone, any two numbers will do.
            per_zone: 2, as in TIMSS since 2015, doubles each half in turn, with scale 1/2. 1, as
                before that, doubles only the half that is marked 1, with scale 1.
            df: The degrees of freedom, by default the number of zones.

        Examples:
            >>> rows = sample.assign(zone=sample.index // 4, half=sample.index % 2)
            >>> zones = fastew.Replicates.from_zones("zone", "half")
            >>> fastew.Survey(rows, weights="pw", replicates=zones).replicates().shape
            (200, 100)
        """
        check_choice("per_zone", per_zone, (1, 2))
        return ZoneReplicates((zone, half), "other", scale=1 / per_zone, df=df, per_zone=per_zone)

    def __post_init__(self) -> None:
        check_choice("factors", self.factors, (False, True))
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


@dataclass(frozen=True, kw_only=True)
class ZoneReplicates(Replicates):
    """What `Replicates.from_zones` gives. Its `columns` are the zone and the half."""

    per_zone: int


class ReplicateColumns:
    """The `Replicates` of a source, found and checked.

    Attributes:
        names: The columns that they come from.
        ratio: What each is divided by, to bring it to the scale of the main weight.
    """

    def __init__(self, given: Replicates, source: Source, blank_is_zero: bool) -> None:
        if not isinstance(given, Replicates):
            raise InputError("replicates takes a fastew.Replicates(columns, method).")
        if source.weights is None:
            raise InputError(
                "Replicate weights need the full sample's too. Name them with weights=."
            )
        self._source = source
        self._main = source.weights
        self._are_factors = given.factors
        self._zones: list[tuple[float, float]] = []
        self.ratio = 1.0
        if isinstance(given, ZoneReplicates):
            self._from_zones(given)
        else:
            self._from_columns(given, blank_is_zero)

    def _from_zones(self, given: ZoneReplicates) -> None:
        self.method: str = "paired jackknife"
        self.names = [self._source.find(name) for name in given.columns]
        zone, half = self.names
        self._source.load(self.names)
        self._zones = _zones(self._source, zone, half, given.per_zone)
        self.count = len(self._zones)
        zones = self.count // given.per_zone
        if zones < 2 or self.count > MOST_REPLICATES:
            raise InputError(
                f"{zone!r} has {pluralise(zones, 'zone')}, and there must be 2 to "
                f"{MOST_REPLICATES // given.per_zone:,}. Check the column's name."
            )
        self.scales = _scales(given, self.count)
        self.freedom = given.df or zones

    def _from_columns(self, given: Replicates, blank_is_zero: bool) -> None:
        source = self._source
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
        if not given.factors:  # a factor may well be 1 throughout
            _warn_of_strays(self.names, source)
        _warn_of_other_scales(self.names, self.scales, source)
        with np.errstate(all="ignore"):
            self._compare_with_main()

    def _compare_with_main(self) -> None:
        """Warn if they disagree with it. If only their scale does, also set the `ratio`."""
        sums = self._sums()
        advice = (
            "If they are whole weights, leave out factors."
            if self._are_factors
            else "If they are factors, add factors=True, or --replicate-factors."
        )
        if sums.total > 0 and sums.totals.mean() > 0 and np.isfinite(np.hstack(sums)).all():
            if are_unrelated(sums):
                warn(
                    f"The replicate weights do not rise and fall with {self._main!r}, so every "
                    "standard error may be wrong. Check that they belong to that weight, and that "
                    f"their rows are in its order. {advice}"
                )
                return
            self.ratio = scale_ratio(sums, self.scales)
        heaviest = max(self._source.extent(name).high for name in self.names)
        main = self._source.extent(self._main).high
        if self.ratio != 1:
            warn(
                f"The replicate weights are {self.ratio:.6g} times the size of {self._main!r}, so "
                "each is divided by that. Means and quantiles do not depend on it. Totals are on "
                f"the scale of {self._main!r}, and so are their standard errors. {advice}"
            )
        elif not self._are_factors and not 0.2 < heaviest / main < 100:
            warn(
                f"The replicate weights reach {heaviest:.4g}, but the weights {main:.4g}. {advice}"
            )

    def _sums(self) -> Sums:
        source: Any = self._source
        if isinstance(source, MemorySource):
            main = source.base_weights()

            def add_up(replicate: int) -> tuple[float, float]:
                weights = self.base_weights(replicate).astype(float, copy=False)
                return weights.sum(), stable_dot(weights, main)

            totals, products = np.transpose(in_parallel(add_up, range(self.count)))
            return Sums(len(main), main.sum(), stable_dot(main, main), totals, products)
        rows, totals, products = source.sums_beside_weights(self.calculations)
        return Sums(rows, totals[0], products[0], totals[1:], products[1:])

    @property
    def calculations(self) -> list[Calculation]:
        """Each replicate's weights, which are worked out when needed and never kept."""
        return [partial(self._weights, at) for at in range(self.count)]

    def _weights(self, replicate: int, algebra: Algebra) -> Any:
        if self._zones:
            zone, half = map(algebra.column, self.names)
            own, doubled = self._zones[replicate]
            inside = algebra.choose(half == doubled, algebra.number(2), algebra.number(0))
            factors = algebra.choose(zone == own, inside, algebra.number(1))
            return factors * algebra.column(self._main)
        weights = algebra.column(self.names[replicate])
        if self._are_factors:
            weights = weights * algebra.column(self._main)
        return weights if self.ratio == 1 else weights / algebra.number(self.ratio)

    def base_weights(self, replicate: int) -> Array:
        source = in_memory(self._source, "An array of replicates", "Ask for standard errors")

        def read(name: str) -> Array:
            if name == self._main:  # as doubles, so that no product overflows
                return source.base_weights()
            return source.numbers(name) if self._zones else source.passing_numbers(name)

        column = self._weights(replicate, ArrayAlgebra(read))
        return readonly(column if column.dtype in _READ_IN_PLACE else column.astype(float))

    def scales_of(self, usable: Mask) -> Floats:
        return usable * self.scales * self.scales.sum() / (self.scales[usable].sum() or 1)


def _zones(source: Source, zone: str, half: str, per_zone: int) -> list[tuple[float, float]]:
    """For each replicate, its zone and the half that it doubles."""
    if zone == half:
        raise InputError(f"zone and half are both {zone!r}. Name a column for each.")
    for name in (zone, half):
        source.require_range(name, -LARGEST, LARGEST, "every row needs a zone and a half")
    keys = [GroupingKey(name, "number") for name in (zone, half)]
    cells = source.count(keys)
    zones, halves = (cells.variables[key] for key in keys)
    marks = halves.labels.astype(float).tolist()
    if len(marks) != 2 or (per_zone == 1 and marks != [0, 1]):
        raise InputError(
            f"{half!r} must be 0 in one half of each zone and 1 in the other, but it has "
            f"{quoted(halves.labels.tolist())}. Name the zone and then the half, or recode it."
        )
    numbers = zones.labels.astype(float).tolist()
    if lone := [numbers[at] for at in np.flatnonzero(np.bincount(zones.codes) < 2)]:
        warn(
            f"In {zone!r}, only one half has rows in {pluralise(len(lone), 'zone')}, such as "
            f"{lone[0]:g}. That is right if the file is part of a sample, and else inflates "
            "standard errors."
        )
    return [(number, mark) for number in numbers for mark in marks[::-1][:per_zone]]


def _warn_of_other_scales(names: Sequence[str], scales: Floats, source: Source) -> None:
    stored = stored_scales(source)
    if set(stored) == set(names) and not np.allclose([stored[x] for x in names], scales, 1e-4, 0):
        warn(
            "fastew wrote these replicates with other scales than those given, so standard errors "
            f"will differ. The file's metadata have them, under 'replicates.{source.weights}'."
        )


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
